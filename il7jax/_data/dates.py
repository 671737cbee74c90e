"""Calendar dates and times of day."""

import datetime
import math
import re
from typing import NamedTuple

import numpy as np

from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import DATE_ORDERS
from il7jax._data.numerals import is_missing
from il7jax._data.table import Cell, Column, as_text

# Not from `calendar`, whose names follow the locale.
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_CLOCK = re.compile(r"(-?)(\d{1,7}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE | re.ASCII)
_ENDING = r"(?:[ tT:,]+(?P<clock>\d\d?:\d\d.*?)(?P<zone>[zZ]|[+-]\d\d:?\d\d)?)?"
_FORMS = [
    re.compile(form + _ENDING, re.ASCII)
    for form in (
        r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})",
        r"(\d{1,4})[-/. ]*([A-Za-z]{3,9})[-/., ]*(\d{1,4})",
        r"([A-Za-z]{3,9})[-/. ]+(\d\d?)[-/, ]+(\d{4}|\d\d)",
        r"((?:19|20)\d\d)([01]\d)([0-3]\d)",
    )
]
_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()


class _Written(NamedTuple):
    """A date as it was written, before the order of its day, month and year is settled.

    Attributes:
        parts: the three parts of the date, as text.
        order: their order, such as "ymd", if the date itself shows it.
        hours: the time of day, in hours.
        zone: the time zone's offset from UTC, in hours.
    """

    parts: tuple[str, ...]
    order: str | None
    hours: float
    zone: float


class Dates(NamedTuple):
    """Each row's date and time as `hours` since a fixed day, or NaN, and the hours `of_day` that are part of it."""

    hours: np.ndarray
    of_day: np.ndarray


def clock_hours(cell: Cell) -> float:
    """The hours in h:mm or h:mm:ss, or NaN."""
    match = _CLOCK.fullmatch(as_text(cell))
    if not match:
        return math.nan
    sign, hours, minutes, seconds, half = match.groups()
    whole = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    return (whole + int(minutes) / 60 + float(seconds or 0) / 3600) * (-1 if sign else 1)


def is_date(cell: Cell) -> bool:
    """Whether a cell has the form of a date."""
    return _split(cell) is not None


def read_dates(fields: Fields, column: Column) -> Dates:
    """The dates in a column."""
    # A plain number counts days: it is an Excel date that lost its format, or a study day beside a time of day.
    day_number = r"-?\d{1,5}(\.0*)?" if "time" in fields else r"\d{5}"
    if all(is_missing(cell) or re.fullmatch(day_number, as_text(cell)) for cell in column.cells):
        days = column.map(lambda cell: math.nan if is_missing(cell) else float(cell) + _EXCEL_EPOCH, float)
        return Dates(24 * days, np.zeros(len(days)))
    written = [_split(cell) for cell in column.cells]
    order = fields.options.date_order or DATE_ORDERS.get(column.header.lower())
    if order is None:
        order = _find_order(fields, column, written)
        _refuse_if_year_may_be_first(fields, column, written, order)
    dates = [date for date in written if date]
    # Zones are ignored if no date has a time of day, so that dates stay whole days apart across a change of clocks.
    zoned = any(date.hours for date in dates)
    hours = [_day(date, order) * 24 + date.hours - date.zone * zoned if date else math.nan for date in written]
    of_day = [date.hours if date else math.nan for date in written]
    return Dates(np.array(hours)[column.codes], np.array(of_day)[column.codes])


def _split(cell: Cell) -> _Written | None:
    text = cell.isoformat() if isinstance(cell, datetime.date) else as_text(cell)
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None) if len(text) > 5 else None
    if not match:
        return None
    first, second, _ = parts = match.group(1, 2, 3)
    order = "mdy" if first.isalpha() else "ymd" if len(first) == 4 else "dmy" if second.isalpha() else None
    zone = (match["zone"] or "").replace(":", "")
    offset = clock_hours(f"{zone[:3].lstrip('+')}:{zone[3:]}") if len(zone) > 1 else 0.0
    return _Written(parts, order, clock_hours(match["clock"].strip()) if match["clock"] else 0.0, offset)


def _own_order(date: _Written, order: str) -> str:
    """The order of one date's parts: what the date itself shows, and for the rest what `order` says."""
    if date.order is None or (date.order, order) == ("ymd", "ydm"):
        return order
    if order.startswith("y") and _may_start_with_year(date):
        return {"dmy": "ymd", "mdy": "myd"}[date.order]
    return date.order


def _may_start_with_year(date: _Written) -> bool:
    """Whether the year could come before the day, as in 21-Jan-05 and 21/01/05."""
    numbers = [part for part in date.parts if part.isdigit()]
    return len(numbers[0]) == 2 and len(date.parts[2]) <= 2


def _day(date: _Written, order: str) -> float:
    own = _own_order(date, order)
    year, month, day = (date.parts[own.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4):
        return math.nan
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(_MONTHS.get(month.lower(), month)), int(day)).toordinal()
    except ValueError:
        return math.nan


def _find_order(fields: Fields, column: Column, written: list[_Written | None]) -> str:
    """The one order of day, month and year that makes the dates valid. With several or none, the user must say."""
    open_cells = {i: date for i, date in enumerate(written) if date and date.order is None}
    if not open_cells:
        return "dmy"
    dashes = any("-" in as_text(column.cells[i])[:3] for i in open_cells)
    orders = ("dmy", "mdy", "ymd") if dashes else ("dmy", "mdy")
    days = {order: np.array([_day(date, order) for date in open_cells.values()]) for order in orders}
    real = ~np.isnan(list(days.values())).all(axis=0)
    fitting = [order for order in orders if not np.isnan(days[order][real]).any()]
    first = int(np.flatnonzero(column.codes == next(iter(open_cells)))[0])
    place = f"{fields.table.place(first)}, column {quoted(column.header)}: the date {quoted(column.text(first))}"
    if any(isinstance(cell, datetime.date) for cell in column.cells):
        fields.findings.problems.append(
            f"{place} is text among real dates, so the spreadsheet may have swapped day and month in those. "
            "Check them, and then give --date-order dmy or --date-order mdy for the text."
        )
    elif len({days[order][real].tobytes() for order in fitting}) != 1:
        why = "and the rest can be read in more than one order" if fitting else "and the rest mix different orders"
        options = " or ".join(f"--date-order {order}" for order in fitting or orders)
        fields.findings.problems.append(f"{place} {why}. Say whether the day or the month is first: {options}.")
    order = (fitting or orders)[0]
    fields.findings.notes.append(f"Dates in {quoted(column.header)} were read in the order {order}.")
    return order


def _refuse_if_year_may_be_first(fields: Fields, column: Column, written: list[_Written | None], order: str) -> None:
    """Refuse to take the last two digits for the year, if the dates lie closer together with the year first."""
    dates = [date for date in written if date]
    if not dates or not all(map(_may_start_with_year, dates)) or fields.findings.problems:
        return
    usual, year_first = (np.array([_day(date, each) for date in dates]) for each in (order, "ymd"))
    if not np.isnan(year_first).any() and not np.ptp(usual) <= np.ptp(year_first):
        row = int(column.map(is_date, bool).argmax())
        fields.findings.problems.append(
            f"{fields.table.place(row)}, column {quoted(column.header)}: the date {quoted(column.text(row))} and the "
            f"rest fit better with the year first. Say where it is: --date-order ymd or --date-order {order}."
        )
