"""Writing results: whole or not at all, and never over an earlier one unless asked."""

import json
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.store import PathLike, write_csv
from il7jax._errors import InputError, WriteError
from il7jax._results.integrity import checksum, damaged

FORMAT_VERSION = 3
FIT_FILE, RESULT_FILE = "fit.json", "result.json"


def jsonable(value: Any) -> Any:
    """Plain JSON values, with None wherever there is no finite number."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in ("il7jax", "jax", "jaxlib", "diffrax", "optax", "numpy", "pandas")}


def write_record(record: Mapping[str, Any], path: Path) -> None:
    plain = jsonable({"format_version": FORMAT_VERSION, **record})
    text = json.dumps(plain | {"checksum": _checksum_of(plain)}, indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """A result's table as CSV. Empty text, such as a missing unit, is written as an empty cell."""
    write_csv(frame.mask(frame.eq("")), path)


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        newer = record["format_version"] > FORMAT_VERSION
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a folder that il7jax saved.") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or il7jax did not write it. Save it again.") from error
    if newer:
        raise InputError(f"{path} has format version {record['format_version']}. Upgrade il7jax to open it.")
    if record["format_version"] >= 2 and record.pop("checksum", None) != _checksum_of(record):
        raise damaged(path, "it was changed after it was saved")
    return record


def _checksum_of(record: dict[str, Any]) -> str:
    """The checksum of a record's content, which does not depend on the spacing or key order of its JSON."""
    return checksum(json.dumps(record, sort_keys=True).encode())


def check_destination(path: PathLike, overwrite: bool, folder: bool) -> Path:
    """Check that a result can be written to `path`, before the work starts, and return the resolved path.

    Even with `overwrite`, a folder that is not empty is accepted only if it holds an il7jax result.
    """
    target = Path(path).resolve()
    with _writing(path):
        if target.exists() and not (target.is_dir() if folder else target.is_file()):
            raise WriteError(f"{path} is not a {'folder' if folder else 'plain file'}. Choose another --out.")
        if target.exists() and (not folder or any(target.iterdir())):
            if folder and not any((target / name).is_file() for name in (FIT_FILE, RESULT_FILE)):
                raise WriteError(f"{path} holds other files, which are left alone. Choose another --out.")
            if not overwrite:
                raise WriteError(f"{path} already exists. Choose another --out, or add --overwrite.")
        tempfile.TemporaryFile(dir=next(parent for parent in target.parents if parent.exists())).close()
    return target


@contextmanager
def new_path(path: PathLike, overwrite: bool, folder: bool) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the `with` block raises no error.

    With `folder`, the temporary path is an empty folder. Otherwise the caller creates the file.
    """
    target = check_destination(path, overwrite, folder)
    with _writing(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        # On Windows, what is made inside a folder of `mkdtemp` stays private to its owner after it is moved out.
        scratch = target.parent / f".il7jax-{uuid.uuid4().hex[:12]}"
        scratch.mkdir()
        draft, old = scratch / f"new{target.suffix}", scratch / "old"
        try:
            if folder:
                draft.mkdir()
            yield draft
            for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
                with file.open("rb+") as handle:
                    os.fsync(handle.fileno())
            check_destination(path, overwrite, folder)
            if folder and target.exists():
                target.rename(old)
            draft.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
            shutil.rmtree(scratch, ignore_errors=True)


def save_figure(axes: Any, path: PathLike, overwrite: bool) -> None:
    """Write the figure of these Axes in the format that the path ends in."""
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"A figure's file must end in .png, .svg or .pdf; got {path}.")
    with new_path(path, overwrite, folder=False) as draft:
        np.ravel(axes)[0].figure.savefig(draft, dpi=150)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.__cause__ or error
        if isinstance(error, WriteError) and cause is error:
            raise
        reason = getattr(cause, "strerror", None) or cause
        raise WriteError(f"Cannot write {path}: {reason}. Make room there, or choose another --out.") from cause
