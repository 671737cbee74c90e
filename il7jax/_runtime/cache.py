"""Compiled code on disk. Whatever goes wrong here costs a compilation, and nothing else."""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import platformdirs

from il7jax._runtime.devices import whole_number_setting

_DEFAULT_MEGABYTES = 1024
_SUFFIX = ".kernel"


def read(key: str) -> bytes | None:
    """What `write` stored under this key, if it is whole."""
    with suppress(OSError):
        if path := _path(key):
            stored = path.read_bytes()
            if stored[:32] == _checksum(path, stored[32:]):
                with suppress(OSError):
                    path.touch()
                return stored[32:]
    return None


def write(key: str, payload: bytes) -> None:
    """Store atomically, then drop the entries that were used longest ago until the size limit holds."""
    with suppress(OSError):
        if path := _path(key):
            with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as file:
                file.write(_checksum(path, payload) + payload)
            os.replace(file.name, path)
            room = _limit()
            for entry in sorted(path.parent.glob(f"*{_SUFFIX}"), key=lambda entry: -entry.stat().st_mtime):
                room -= entry.stat().st_size
                if room < 0:
                    entry.unlink()


def _limit() -> int:
    return whole_number_setting("IL7JAX_CACHE_MB", _DEFAULT_MEGABYTES) * 2**20


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _path(key: str) -> Path | None:
    if not _limit():
        return None
    folder = Path(os.environ.get("IL7JAX_CACHE_DIR") or platformdirs.user_cache_dir("il7jax"))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Entries are executable code, so a folder that others can write to is not used.
    if hasattr(os, "getuid") and (folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o022):
        return None
    return folder / (hashlib.sha256((_environment() + key).encode()).hexdigest() + _SUFFIX)


@cache
def _environment() -> str:
    """All that compiled code depends on besides its key: the engine's source, the libraries and the processor."""
    source = hashlib.sha256()
    package = Path(__file__).parent.parent
    for folder in ("_model", "_runtime", "_solve", "_likelihood", "_optimize"):
        for file in sorted((package / folder).glob("*.py")):
            source.update(file.read_bytes())
    processor = [platform.machine()]
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor += sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    except OSError:
        processor += [platform.processor(), platform.node()]
    versions = [version(name) for name in ("il7jax", "jax", "jaxlib", "diffrax", "equinox")]
    return repr((source.hexdigest(), versions, platform.python_version(), processor, os.environ.get("XLA_FLAGS")))
