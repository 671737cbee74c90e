"""The units of a table's times and durations, as its headers, its columns of units and the options give them."""

import numpy as np

from il7jax._data.dates import clock_hours
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted, some
from il7jax._data.numerals import is_missing
from il7jax._data.table import Cell, Column, as_text
from il7jax._data.units import DAYS_IN, TIME_WORDS
from il7jax._data.vocabulary import closing_time_unit, key, time_unit_in, unit_subject

_SUBJECTS = {
    "time": ("time", "t", "rrlt", "frlt", "rlt", "timepoint", "sampletime", "reltm", "pctpt"),
    "tinf": ("dur", "duration", "infusion"),
    "ii": ("interval",),
}
"""What a column of units may call each role, besides its header. RRLTU and FRLTU are CDISC's."""


def convert(values: np.ndarray, unit: str | None, target: str | None) -> np.ndarray:
    """Convert times from `unit` to `target`, rounding those that come within 1e-6 of a whole number.

    The rounding makes a sample at week 1.142857143 coincide with a dose on day 8.
    """
    if unit is None or target is None or unit == target:
        return values
    converted = values * DAYS_IN[unit] / DAYS_IN[target]
    return np.where(abs(converted - converted.round()) < 1e-6, converted.round(), converted)


def hours_or_numbers(fields: Fields, role: str, rows: np.ndarray | bool) -> np.ndarray:
    """A role's values, where h:mm is read as hours."""
    return fields.numbers(role, rows, lambda cell: cell if np.isnan(hours := clock_hours(cell)) else hours)


def agreed_unit(fields: Fields, written: str | None, where: Column) -> str | None:
    """The unit of the times, from the column `where` or from the option. The two must agree."""
    given = fields.options.time_unit
    if given and written and given != written:
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(where.label)} is in {written}s, but --time-unit says {given}s. "
            "The option names the file's unit: leave it out, or correct the table."
        )
    return written or given


def numeric_times(fields: Fields) -> tuple[np.ndarray, str | None]:
    """The times that are written as plain numbers, and their unit."""
    values = fields.numbers("time")
    in_header = time_unit_in(fields["time"].label)
    column = _column_of_units(fields, "time")
    if column is None:
        return values, agreed_unit(fields, in_header, fields["time"])
    units = _units_by_row(fields, column, ~np.isnan(values))
    named = sorted(set(units) - {""})
    cure = f'If it is the unit of something else, use --as-covariate "{column.header}".'
    if in_header and set(named) - {in_header}:
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(fields['time'].label)} is in {in_header}s, but {quoted(column.header)} "
            f"says {some(named)}. Correct one of them. {cure}"
        )
    fields.findings.notes.append(f"The unit of {quoted(fields['time'].header)} was read from {quoted(column.header)}.")
    if len(named) < 2:
        return values, agreed_unit(fields, named[0] if named else in_header, column)
    target = fields.options.time_unit or fields.schema.time_unit
    if target is None:
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(column.header)} gives the times in several units: {some(named)}. "
            f'Choose the one to convert them to, as in --time-unit "{named[0]}". {cure}'
        )
    return _converted(values, units, target), target


def durations(fields: Fields, role: str, rows: np.ndarray, unit: str | None) -> np.ndarray:
    """The values of II or TINF in `unit`, which is that of the times. They may be written in another."""
    values = hours_or_numbers(fields, role, rows)
    if role not in fields:
        return values
    written = _own_unit(fields, role, unit) or ""
    units = fields[role].map(lambda cell: written if np.isnan(clock_hours(cell)) else "hour", object)
    if column := _column_of_units(fields, role):
        units = np.where(units == "", _units_by_row(fields, column, values > 0), units)
        _refuse_minutes(fields, column, set(units), unit)
    return _converted(values, units, unit or fields.schema.time_unit)


def rates(fields: Fields, rows: np.ndarray, unit: str | None) -> np.ndarray:
    """The values of RATE, per `unit`. Negative ones are codes, and stay as they are."""
    values = fields.numbers("rate", rows)
    written = _own_unit(fields, "rate", unit) if "rate" in fields else None
    return np.where(values > 0, values / convert(np.ones(1), written, unit or fields.schema.time_unit), values)


def _own_unit(fields: Fields, role: str, unit: str | None) -> str | None:
    written = closing_time_unit(fields[role].label)
    _refuse_minutes(fields, fields[role], {written}, unit)
    return written


def _refuse_minutes(fields: Fields, column: Column, written: set, unit: str | None) -> None:
    """Times without a unit are taken to share that of the durations, which is unlikely if that is the minute."""
    if "minute" in written and not (unit or fields.schema.time_unit):
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(column.label)} is in minutes, but the times name no unit. "
            "Give theirs with --time-unit."
        )


def _converted(values: np.ndarray, units: np.ndarray, target: str | None) -> np.ndarray:
    for unit in set(units) - {""}:
        values = np.where(units == unit, convert(values, unit, target), values)
    return values


def _unit_in_cell(cell: Cell) -> str:
    return TIME_WORDS.get(key(as_text(cell)), "")


def _units_by_row(fields: Fields, column: Column, rows: np.ndarray) -> np.ndarray:
    """The unit on each of these rows. An empty cell takes the column's unit, if it has only one."""
    units = np.where(rows, column.map(_unit_in_cell, object), "")
    named = set(units) - {""}
    unknown = rows & (units == "") & ((len(named) > 1) | ~column.map(is_missing, bool))
    fields.refuse(column, unknown, f"is not a unit of time. Write one of these: {', '.join(DAYS_IN)}.")
    return np.where(rows, named.pop(), "").astype(object) if len(named) == 1 else units


def _column_of_units(fields: Fields, role: str) -> Column | None:
    """The column that holds the unit of a role's values, if there is one.

    Its header names that role, as TIMEU does. If the header names nothing, as in 'Unit', the column belongs to the
    time, unless it follows an age or a duration.
    """
    covariates = list(fields.layout.covariates.values())
    for column in fields.unexplained:
        if len(column.cells) > len(TIME_WORDS):
            continue
        filled = [cell for cell in column.cells if not is_missing(cell)]
        known = [cell for cell in filled if _unit_in_cell(cell)]
        subject = unit_subject(column.header)
        # One unit that we do not know, such as the second, matters only to a model that has a unit of its own.
        matters = known or len(filled) > 1 or (filled and fields.schema.time_unit)
        if matters and subject in (key(fields[role].header), *_SUBJECTS[role]):
            return column
        if not known or known != filled:
            continue
        before = fields.table.columns[fields.table.columns.index(column) - 1]
        spelt_out = any(len(as_text(cell)) > 2 for cell in known)
        if before is fields[role] and (subject == "" or (subject is None and spelt_out)):
            return column
        owned = before in covariates and any(word in key(before.header) for word in ("age", "dur"))
        if role == "time" and subject == "" and not owned:
            return column
    return None
