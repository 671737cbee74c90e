"""SAS data sets (sas7bdat) and transport files (xpt)."""

import datetime
import re
from pathlib import Path
from typing import Any

import pandas as pd

from il7jax._data import limits
from il7jax._data.formats.encoding import identify
from il7jax._data.formats.frames import optional_library

_BYTE_FOR_BYTE = "ISO-8859-1"
"""An encoding with a character for every byte, so that text read in it can be turned back into its bytes."""
_ORIGIN = datetime.datetime(1960, 1, 1)
_SECONDS_IN_A_DAY = 86_400
_LONGEST_DURATION = 10 * 365 * _SECONDS_IN_A_DAY
"""A larger number of seconds is a date and time, of which the format shows only the time."""

# SAS stores plain numbers. Only a column's format, less its width, says that they count days or seconds.
_DATES = re.compile(r"(NL)?DATE|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA")
_DATETIMES = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|E|B)8601D[TNZ]")
_TIMES = re.compile(r"(NL)?TIME|HHMM|HOUR|MMSS|TOD|TIMEAMPM|(IS|E|B)8601(TM|TZ|LZ)")


def read_sas7bdat(name: str, path: Path) -> pd.DataFrame:
    """The table in a data set, in the encoding that it names. One that names ASCII may hold any text."""
    reader = optional_library(name, "pyreadstat").read_sas7bdat
    _, about = reader(str(path), metadataonly=True)
    return _read_undeclared(reader, path) if about.file_encoding == "US-ASCII" else _read(reader, path, encoding=None)


def read_xpt(name: str, path: Path) -> pd.DataFrame:
    """The table in a transport file, which names no encoding. pandas' own reader turns each 0 into 5.4e-79."""
    return _read_undeclared(optional_library(name, "pyreadstat").read_xport, path)


def _read_undeclared(reader: Any, path: Path) -> pd.DataFrame:
    frame = _read(reader, path, encoding=_BYTE_FOR_BYTE)
    texts = {cell for _, cells in frame.items() for cell in cells.unique() if isinstance(cell, str)}
    lines = "".join(f"{text}\n" for text in [*frame.columns, *sorted(texts)])
    encoding = identify(lines.encode(_BYTE_FOR_BYTE)).encoding

    def decoded(cell: Any) -> Any:
        return cell.encode(_BYTE_FOR_BYTE).decode(encoding) if isinstance(cell, str) else cell

    return frame if lines.isascii() else frame.map(decoded).rename(columns=decoded)


def _read(reader: Any, path: Path, encoding: str | None) -> pd.DataFrame:
    # pyreadstat would turn a time into a time of day, and 28:00 into 04:00.
    frame, about = reader(str(path), row_limit=limits.ROWS + 1, encoding=encoding, disable_datetime_conversion=True)
    for header, written in about.original_variable_types.items():
        style = (written or "").upper().rstrip("0123456789.")
        for styles, convert in ((_DATES, _date), (_DATETIMES, _datetime), (_TIMES, _time)):
            if styles.fullmatch(style):
                frame[header] = frame[header].map(convert, na_action="ignore")
    return frame


def _date(days: float) -> datetime.date:
    return _ORIGIN.date() + datetime.timedelta(days=int(days))


def _datetime(seconds: float) -> datetime.datetime:
    return _ORIGIN + datetime.timedelta(seconds=seconds)


def _time(seconds: float) -> datetime.time | datetime.timedelta | datetime.datetime:
    if 0 <= seconds < _SECONDS_IN_A_DAY:
        return _datetime(seconds).time()
    return datetime.timedelta(seconds=seconds) if seconds < _LONGEST_DURATION else _datetime(seconds)
