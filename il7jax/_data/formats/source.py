"""Choosing the reader for a source."""

import os
from pathlib import Path

import pandas as pd
import puremagic
from pandas.io.sas import sas_constants

from il7jax._data import limits
from il7jax._data.findings import Findings, printable
from il7jax._data.formats.encoding import identify
from il7jax._data.formats.frames import read_frame, read_parquet, read_stata
from il7jax._data.formats.sas import read_sas7bdat, read_xpt
from il7jax._data.formats.text import read_text
from il7jax._data.formats.workbook import read_workbook
from il7jax._data.options import Source
from il7jax._data.table import Table
from il7jax._data.vocabulary import Vocabulary
from il7jax._errors import InputError

_FORMATS = {
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": "xlsx",
    "application/zip": "xlsx",
    "application/vnd.apache.parquet": "parquet",
    "SAS Transport dataset": "xpt",
}
_UNREADABLE = {
    "application/x-ole-storage": "an old Excel file (xls) or one with a password. Save it as xlsx, without a password",
    "application/vnd.oasis.opendocument.spreadsheet": "an OpenDocument spreadsheet (ods). Save it as xlsx",
    "application/gzip": "compressed. Unpack it first",
}
_SAS7BDAT = sas_constants.magic[:16]
_READERS = {"parquet": read_parquet, "dta": read_stata, "sas7bdat": read_sas7bdat, "xpt": read_xpt}


def load_table(source: Source, sheet: str | int | None, vocabulary: Vocabulary, findings: Findings) -> Table:
    """The headers and cells of a file or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        table = read_frame("The injections" if vocabulary.for_doses else "The DataFrame", source, "DataFrame")
    elif isinstance(source, str | os.PathLike):
        table = _load_file(Path(os.path.expanduser(source)), sheet, vocabulary, findings)
    else:
        raise InputError(f"Data must be the path of a file or a pandas DataFrame, not a {type(source).__name__}.")
    if sheet is not None and "sheet" not in table.how:
        raise InputError(f"{table.name} is not a workbook, so it has no sheets. Leave out --sheet.")
    return table


def _load_file(path: Path, sheet: str | int | None, vocabulary: Vocabulary, findings: Findings) -> Table:
    name = printable(path.name)
    data = _read_bytes(name, path)
    content = identify(data)
    # chardet knows xlsx and Parquet, and puremagic knows xpt and xls.
    types = [content.media_type, *_types_by_signature(data)]
    if reason := next((_UNREADABLE[known] for known in types if known in _UNREADABLE), None):
        raise InputError(f"{name} is {reason}.")
    kind = next((_FORMATS[known] for known in types if known in _FORMATS), None)
    if kind is None and (text := _as_text(data, content.encoding)) is not None:
        return read_text(name, text, content.encoding, vocabulary, findings)
    # Neither library knows the last two formats. Stata's reader checks for itself that a file is one of its own.
    kind = kind or ("sas7bdat" if data.startswith(_SAS7BDAT) else "dta")
    try:
        if kind == "xlsx":
            return read_workbook(name, path, sheet, vocabulary, findings)
        frame = _READERS[kind](name, path)
    except InputError:
        raise
    except Exception as error:  # These libraries raise errors of any type on a damaged file.
        raise InputError(f"{name} {_failure(kind, error)}") from error
    return read_frame(name, frame, kind)


def _types_by_signature(data: bytes) -> list[str]:
    try:
        return [match.mime_type or match.name for match in puremagic.magic_string(data)]
    except (puremagic.PureError, ValueError):  # Nothing matched, or the file is empty.
        return []


def _as_text(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    return None if "\0" in text else text.lstrip("\ufeff")


def _failure(kind: str, error: Exception) -> str:
    if kind == "dta":
        return (
            "is not text in UTF-8, UTF-16 or Windows-1252, nor an Excel, Stata, SAS or Parquet file, or it is damaged. "
            "Save it as CSV or xlsx."
        )
    reason = printable(str(error)[:200]) or type(error).__name__
    return f"cannot be read as {kind} ({reason}). Export it again, or as CSV."


def _read_bytes(name: str, path: Path) -> bytes:
    try:
        limits.check_limit(name, path.stat().st_size, limits.FILE_BYTES, "bytes")
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)  # A pipe has no size until it is read.
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {printable(str(path)[:300])}: {reason}. Give the path of a data file.") from None
    limits.check_limit(name, len(data), limits.FILE_BYTES, "bytes")
    return data
