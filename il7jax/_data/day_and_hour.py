"""Times that are spread over two columns: a date or a day, and an hour."""

import numpy as np
import pandas as pd

from il7jax._data.dates import Dates
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import DATE_ORDERS, column_option, holds_clock_times, holds_hours_of_day
from il7jax._data.time_units import convert, hours_or_numbers
from il7jax._data.units import DAYS_IN
from il7jax._data.vocabulary import key, time_unit_in

_SAME_HOUR = 0.051
"""Two times of day that differ by fewer hours are one, since a decimal hour may be rounded to a tenth."""


def since_first(values: np.ndarray, patients: np.ndarray) -> np.ndarray:
    """The values less each patient's smallest."""
    return values - pd.Series(values).groupby(patients).transform("min").to_numpy()


def with_time_of_day(fields: Fields, patients: np.ndarray, dates: Dates) -> tuple[np.ndarray, bool]:
    """Each row's hours from its date and its time together, and whether those count from a fixed day.

    They do not if the time turns out to be the whole time, which the dates only repeat.
    """
    hours = hours_or_numbers(fields, "time", True)
    if not holds_clock_times(fields["time"]) and time_unit_in(fields["time"].label) == "minute":
        hours = convert(hours, "minute", "hour")
    known = ~np.isnan(dates.hours + hours)
    midnights = dates.hours - dates.of_day
    timed = known & (dates.of_day > 0)
    differing = timed & (abs(dates.of_day - hours) > _SAME_HOUR)
    if timed.any() and not differing.any():
        return midnights + hours, True
    # An hour that is the same in every date, such as noon, says nothing.
    if len(np.unique(dates.of_day[known])) <= 1:
        _refuse_if_not_of_day(fields, patients[known], midnights[known] / 24, hours[known])
        return midnights + hours, True
    if (since_first(dates.hours - hours, patients)[known] <= 2 * _SAME_HOUR).all():
        return hours, False
    date, time = (fields[role].header for role in ("date", "time"))
    fields.findings.problems.append(
        f"{fields.table.place(differing)}: {quoted(date)} has its own time of day, and {quoted(time)} gives another. "
        f'Keep one of them, with --ignore "{time}" or --ignore "{date}".'
    )
    return dates.hours, True


def _refuse_if_not_of_day(fields: Fields, patients: np.ndarray, days: np.ndarray, hours: np.ndarray) -> None:
    """Refuse to add a time to a date on a guess, if it looks like the whole time or like a fraction of a day."""
    date, time = (fields[role].header for role in ("date", "time"))
    if {"date", "time"} <= set(fields.vocabulary.chosen) or date.lower() in DATE_ORDERS or not len(days):
        return
    both = f"{column_option('time', time)} {column_option('date', date)}"
    cure = f"If it counts hours from the start of {quoted(date)}, use {both}."
    clock = holds_clock_times(fields["time"])
    if not clock and hours.min() > 0 and hours.max() < 1:
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(time)} stays under 1, so it may hold fractions of a day, as a spreadsheet "
            f"stores times. If so, write them as hh:mm. {cure}"
        )
        return
    days_passed = since_first(days, patients)
    if not (days_passed > 0).any() or _starts_again(patients, days, hours):
        return
    in_hours = _start_at_zero(patients, hours) or hours.max() > 24
    fits_hours = in_hours and abs(since_first(hours, patients) / 24 - days_passed).max() <= 1
    if fits_hours or (not clock and _start_at_zero(patients, hours) and _keeps_pace(patients, days, hours)):
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(time)} keeps pace with {quoted(date)}, so it may be the whole time and not "
            f'a time of day. If so, use --as-covariate "{date}". {cure}'
        )


def hours_with_days(fields: Fields, patients: np.ndarray, times: np.ndarray, unit: str | None) -> np.ndarray | None:
    """Hours since day 0 from TIME and a column called DAY, or None unless TIME holds decimal hours of the day.

    TIME is read that way only if it stays under 24 and, judging by DAY, cannot be the total elapsed time.
    """
    told = {key(header) for header in fields.options.as_covariate}
    column = next((c for c in fields.layout.covariates.values() if key(c.header) == "day"), None)
    if column is None or "day" in told or "time" in fields.vocabulary.chosen or unit not in (None, "hour"):
        return None
    days = column.map(fields.number, float)
    if not holds_hours_of_day(fields["time"]) or np.isnan(days[~np.isnan(times)]).any():
        return None
    days_passed = since_first(days, patients)
    if not (days_passed > 0).any():
        return None
    time, day = fields["time"].header, column.header
    keeps_pace = unit is None and _keeps_pace(patients, days, times)
    if not keeps_pace and (_starts_again(patients, days, times) or (days_passed > 1).any()):
        fields.findings.notes.append(f"{quoted(time)} was read as the hour of {quoted(day)}.")
        return 24 * days + times
    if not (_start_at_zero(patients, times) or (keeps_pace and _agree(times, days))):
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(time)} may be the whole time, or the hour of the day in {quoted(day)}. "
            f"For the first, use {column_option('time', time)}. "
            f"For the second, use {column_option('date', day)} {column_option('time', time)}."
        )
    return None


def _starts_again(patients: np.ndarray, days: np.ndarray, times: np.ndarray) -> bool:
    """Whether some patient's time fails to rise from one day to the next, as only a time of day can."""
    order = np.lexsort((times, days, patients))
    return bool(((np.diff(patients[order]) == 0) & (np.diff(days[order]) > 0) & (np.diff(times[order]) <= 0)).any())


def _start_at_zero(patients: np.ndarray, times: np.ndarray) -> bool:
    """Whether most patients' times start at 0 or before. As a time of day, that would be midnight."""
    return bool(pd.Series(times).groupby(patients).min().median() <= 0)


def _keeps_pace(patients: np.ndarray, days: np.ndarray, times: np.ndarray) -> bool:
    """Whether as much time passes by the times as by the days."""
    return _agree(since_first(times, patients), since_first(days, patients))


def _agree(times: np.ndarray, days: np.ndarray) -> bool:
    """Whether the times are the days to within one unit, in one of the units from a day to a year."""
    lengths = [DAYS_IN[unit] for unit in ("day", "week", "month", "year")]
    return any(np.nanmax(abs(times * length - days)) <= length for length in lengths)
