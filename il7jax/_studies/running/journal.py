"""Finished refits on disk, so that a run that was stopped can carry on.

`run.json` says what is being computed. `refits.jsonl` has a line for each refit, which starts with its own checksum.
"""

import errno
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from il7jax._data.store import PathLike
from il7jax._errors import InputError, WriteError
from il7jax._results.files import FORMAT_VERSION, jsonable
from il7jax._results.integrity import checksum
from il7jax._results.sharing import folder_without_data, shared_warnings, vetted_again

Record = dict[str, Any]
_ABOUT, _DRAFT, _REFITS, _LOCK, _LEASE = _FILES = "run.json", "run.draft", "refits.jsonl", "lock", "lease"
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)  # as Lustre and NFS may answer
_LEASE_SECONDS = 10.0  # a run that has not renewed its lease for this long counts as dead


class Journal:
    """The records of the finished refits, by key. Without a folder they are kept only in memory."""

    def __init__(self, folder: Path | None) -> None:
        self._file = folder / _REFITS if folder else None
        self._without_data = folder is not None and folder_without_data(folder) is not None
        lines = self._file.read_bytes().split(b"\n") if self._file and self._file.exists() else []
        self.records: dict[str, Record] = dict(
            json.loads(line[8:]) for line in lines if line[8:] and line[:8] == _checksum(line[8:])
        )

    def add(self, records: Mapping[str, Record]) -> None:
        texts = [json.dumps(pair).encode() for pair in records.items()]
        # Read back, so that a fresh record and a resumed one cannot differ.
        self.records.update(map(json.loads, texts))
        if self._without_data:
            texts = [json.dumps((key, _shared(record))).encode() for key, record in records.items()]
        if self._file is not None:
            with _writing(self._file.parent), self._file.open("ab") as file:
                # The newline comes first, to end whatever a killed run left half written.
                file.write(b"".join(b"\n" + _checksum(text) + text for text in texts))
                file.flush()
                os.fsync(file.fileno())


@contextmanager
def opened(path: PathLike | None, identity: Mapping[str, Any]) -> Iterator[Journal]:
    """Open the journal in a folder, and lock it against other runs. A journal with another `identity` is refused."""
    if path is None:
        yield Journal(None)
        return
    folder = Path(path)
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # Network file systems leave hidden files of their own.
        if any(entry.name not in _FILES and not entry.name.startswith(".") for entry in folder.iterdir()):
            raise InputError(f"{folder} holds other files, which are left alone. Keep the refits in another folder.")
        try:
            lock = _locked(folder)
        except Timeout:
            raise InputError(f"Another run is using {folder}. Wait for it, or choose another folder.") from None
    try:
        with _writing(folder):
            _claim(folder, json.loads(json.dumps(jsonable(identity))))
            journal = Journal(folder)
        yield journal
    finally:
        lock.release()


def discard(path: PathLike, only_if_empty: bool = False) -> None:
    """Remove a journal that is no longer needed, unless another run has it open."""
    folder = Path(path)
    if not (folder / _ABOUT).exists() or (only_if_empty and (folder / _REFITS).exists()):
        return
    with suppress(OSError):
        lock = _locked(folder)
        try:
            for name in (_REFITS, _ABOUT):
                (folder / name).unlink(missing_ok=True)
        finally:
            lock.release()
        (folder / _LOCK).unlink(missing_ok=True)
        folder.rmdir()


def _locked(folder: Path) -> BaseFileLock:
    """Take the folder's lock, or raise `Timeout` if a live run has it.

    Without flock the lock is a lease, which its holder keeps renewing. A plain marker file would shut out for good the
    next run of a job that was killed on another machine.
    """
    lock: BaseFileLock = FileLock(folder / _LOCK, fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        lock = SoftFileLease(folder / _LEASE, lease_duration=_LEASE_SECONDS)
        lock.acquire(timeout=1.5 * _LEASE_SECONDS)
    return lock


def _shared(record: Record) -> Record:
    """A record less what may quote the data. Its only free text is in `warnings` and `error`."""
    if "warnings" in record:
        warnings = shared_warnings(vetted_again(record["warnings"], record["shared_warnings"]))
        record = record | {"warnings": warnings, "shared_warnings": warnings}
    if isinstance(record.get("error"), str):
        record = record | {"error": "A refit could not start."}
    return record


def _claim(folder: Path, identity: dict[str, Any]) -> None:
    if not (folder / _REFITS).exists():
        _describe(folder, identity)
        return
    cure = f"Repeat that run exactly, choose another folder, or delete {folder} to start afresh."
    try:
        before = dict(json.loads((folder / _ABOUT).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        raise InputError(f"{folder} holds refits but no record of their run. Delete it to start afresh.") from None
    if differing := [name for name, now in identity.items() if before.get(name) not in (now, _hashed(now))]:
        raise InputError(f"{folder} holds the refits of a run that differs in: {', '.join(differing)}. {cure}")


def _hashed(value: Any) -> str:
    return checksum(json.dumps(value, sort_keys=True).encode())


def _describe(folder: Path, identity: dict[str, Any]) -> None:
    if folder_without_data(folder):
        identity = {name: _hashed(value) for name, value in identity.items()}
    text = json.dumps({"format_version": FORMAT_VERSION, **identity}, indent=1)
    (folder / _DRAFT).write_text(text, encoding="utf-8")
    (folder / _DRAFT).replace(folder / _ABOUT)


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot keep refits in {folder}: {error.strerror}. Make room, or choose another.") from error
