"""Times that a program has stored as a date and time on the first day of its calendar."""

import datetime
import re
from dataclasses import replace

from il7jax._data.numerals import is_missing
from il7jax._data.table import Column, Table, as_text, clock_text
from il7jax._data.vocabulary import Vocabulary

_FIRST_DAYS = ("1899-12-30", "1899-12-31", "1900-01-01", "1904-01-01", "1960-01-01", "1970-01-01")
"""Where the calendars of Access, R's readxl, pandas, Excel for Mac, Stata and SAS, and Unix put a bare time."""
_STAMP = re.compile(r"(1[89]\d\d-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?)(Z|\+00:00)?")


def with_plain_clocks(table: Table, vocabulary: Vocabulary) -> Table:
    """The table with times such as 1960-01-02 04:00 written as 28:00."""

    def is_time(column: Column) -> bool:
        return bool(vocabulary.roles_in([column.header]) & {"time", "ii", "tinf"})

    return replace(table, columns=[_as_clock(column) if is_time(column) else column for column in table.columns])


def _as_clock(column: Column) -> Column:
    stamps = {}
    for cell in column.cells:
        if match := _STAMP.fullmatch(as_text(cell)):
            try:
                stamps[cell] = datetime.datetime.fromisoformat(match[1])
            except ValueError:
                return column
        elif not is_missing(cell):
            return column
    first_day = next((day for day in _FIRST_DAYS[::-1] if any(str(s.date()) == day for s in stamps.values())), None)
    if first_day is None or not any(stamp.time() != datetime.time() for stamp in stamps.values()):
        return column
    origin = datetime.datetime.fromisoformat(first_day)
    if first_day < "1901":  # These three calendars overlap, so a long time may reach the next one's first day.
        origin = datetime.datetime.combine(min(stamps.values()).date(), datetime.time())
    return replace(column, cells=[clock_text(stamps[cell] - origin) if cell in stamps else "" for cell in column.cells])
