"""Each row's time, from numbers, clock times or dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.dates import clock_hours, is_date, read_dates
from il7jax._data.day_and_hour import hours_with_days, since_first, with_time_of_day
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import column_option
from il7jax._data.numerals import is_missing
from il7jax._data.table import Column
from il7jax._data.time_units import agreed_unit, hours_or_numbers, numeric_times

_SAMPLE = 50
_MINUTES_FIRST = re.compile(r"(?<![:a-z])(m{1,2}|min\w*):s|(?<![:a-z])min(s|utes?)?(?![:a-z])", re.IGNORECASE)


class Times(NamedTuple):
    """A table's times as they are written.

    Attributes:
        values: each row's time in `unit`, or for dates in hours since a fixed day.
        unit: the unit of the times, and of II, RATE and TINF. None if nothing names it.
        calendar: whether the times are dates.
    """

    values: np.ndarray
    unit: str | None
    calendar: bool


def time_column(fields: Fields) -> Column:
    """The column to name in a message about times."""
    return fields["date" if "date" in fields else "time"]


def is_calendar(fields: Fields) -> bool:
    """Whether the table gives its times as dates."""
    if "date" in fields or "time" not in fields:
        return "date" in fields
    sample = [cell for cell in fields["time"].cells[:_SAMPLE] if not is_missing(cell)]
    return sum(map(is_date, sample)) * 2 > len(sample)


def read_times(fields: Fields, patients: np.ndarray, needed: np.ndarray, resets: np.ndarray) -> Times:
    """Every row's time. The `needed` rows must have one, and it may start again at `resets`."""
    if "date" not in fields and "time" not in fields:
        fields.findings.notes.append("There is no column of times, so each patient's rows were numbered from 1.")
        return Times(pd.Series(patients).groupby(patients).cumcount().to_numpy(float) + 1, None, False)
    column = time_column(fields)
    if is_calendar(fields):
        times = _calendar_times(fields, patients, needed)
    elif any(not np.isnan(clock_hours(cell)) for cell in column.cells if ":" in str(cell)):
        times = Times(_clock_times(fields, patients, needed & ~resets), agreed_unit(fields, "hour", column), False)
    else:
        times = Times(*numeric_times(fields), False)
        if fields.layout.events and not resets.any():
            hours = hours_with_days(fields, patients, times.values, times.unit)
            times = times if hours is None else Times(hours, "hour", True)
    if (empty := needed & column.map(is_missing, bool)).any():
        fields.refuse(column, empty, "gives no time for this row's values. Fill it in, or remove the row.")
    return times


def _calendar_times(fields: Fields, patients: np.ndarray, needed: np.ndarray) -> Times:
    column = time_column(fields)
    dates = read_dates(fields, column)
    bad = np.isnan(dates.hours) & ~column.map(is_missing, bool)
    fields.refuse(column, bad, "is not a date. Write it like 2011-04-30.")
    if not ("date" in fields and "time" in fields):
        return Times(dates.hours, fields.options.time_unit, True)
    fields.refuse(fields["time"], needed & ~fields.filled("time"), "gives no time of day. Fill it in.")
    hours, calendar = with_time_of_day(fields, patients, dates)
    return Times(hours, (fields.options.time_unit or "hour") if calendar else "hour", calendar)


def _clock_times(fields: Fields, patients: np.ndarray, needed: np.ndarray) -> np.ndarray:
    column = fields["time"]
    hours = hours_or_numbers(fields, "time", True)
    two_parts = any(str(cell).count(":") == 1 for cell in column.cells)
    if two_parts and _MINUTES_FIRST.search(column.label) and fields.options.time_unit is None:
        fields.findings.problems.append(
            f"{fields.table.name}: a time such as 1:30 is read as hours and minutes, but {quoted(column.label)} seems "
            'to start with minutes. If so, write the times as numbers or as 0:01:30. If not, use --time-unit "hour".'
        )
    if not (hours >= 24).any():
        back = needed & (pd.Series(hours).groupby(patients).diff() < 0).to_numpy()
        cure = f"If a day has passed, add the dates and use {column_option('date', 'HEADER')}. Otherwise sort the rows."
        fields.refuse(fields["time"], back, f"is earlier than the time on this patient's row before it. {cure}")
    # With a dose time or a second table, the times must stay on the clock that those use.
    if not fields.layout.events or fields.options.dose_time is not None or fields.options.injections is not None:
        return hours
    fields.findings.notes.append("Clock times became hours since each patient's first row.")
    return since_first(hours, patients).round(10)
