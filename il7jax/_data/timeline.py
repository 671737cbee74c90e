"""Putting the rows of one or two tables on common patients and a common clock."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from il7jax._data import limits
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted, some
from il7jax._data.layout import column_option
from il7jax._data.records import Records, earliest, repeats, sort
from il7jax._data.table import as_text
from il7jax._data.time_units import convert
from il7jax._data.times import Times, time_column
from il7jax._data.units import DAYS_IN
from il7jax._data.vocabulary import key, time_unit_in


def number_patients(tables: Sequence[Fields]) -> tuple[pd.Index, list[np.ndarray]]:
    """The ids, sorted as text, and for each table every row's index into them, or -1 for a row with no id."""
    texts = [[as_text(cell) for cell in fields["id"].cells] for fields in tables]
    ids = sorted({text for cells in texts for text in cells if text and text.isprintable()})
    places = {text: i for i, text in enumerate(ids)}
    codes = [np.array([places.get(text, -1) for text in cells]) for cells in texts]
    return pd.Index(ids), [code[fields["id"].codes] for code, fields in zip(codes, tables, strict=True)]


def align(tables: Sequence[Fields], patients: list[np.ndarray], written: list[Times]) -> tuple[list[Times], str | None]:
    """The tables' times in one unit, and that unit. Dates count from each patient's first row."""
    main, first = tables[0], written[0]
    if len({times.calendar for times in written}) > 1:
        main.findings.problems.append("One table has dates and the other has numbers for times. Use the same in both.")
        main.findings.stop_on_problems()
    unit = main.schema.time_unit or first.unit or ("day" if first.calendar else None)
    for fields, times in zip(tables, written, strict=True):
        if unit and not (times.unit or times.calendar):
            said = fields.findings.notes if fields.layout.events else fields.findings.warnings
            header = quoted(time_column(fields).header)
            said.append(f"{header} names no unit, and was read as {unit}s. If it is not, give --time-unit.")
    if not first.calendar:
        return [times._replace(values=convert(times.values, times.unit, unit)) for times in written], unit
    everyone = np.concatenate(patients)
    # Rows without an id have the index -1, so the array gets a spare last element for them.
    origin = earliest(everyone, np.concatenate([times.values for times in written]), everyone.max() + 2)
    main.findings.notes.append(f"Dates became {unit}s since each patient's first row.")
    return [
        times._replace(values=convert((times.values - origin[rows]).round(8), "hour", unit))
        for times, rows in zip(written, patients, strict=True)
    ], unit


def check_time_changes(fields: Fields, observations: Records) -> None:
    """Refuse a time that is the same on all of each patient's rows, such as a survival time."""
    series = sort(observations, "patient", "output", "time")
    again = repeats(series, "patient", "output")
    patients = len(np.unique(series["patient"][again]))
    if patients > 1 and not fields.schema.timeless and (again == repeats(series, "patient", "output", "time")).all():
        others = [name for name in fields.layout.covariates if "time" in key(name) or time_unit_in(name)]
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(time_column(fields).header)} never changes within a patient, so it cannot "
            f"be the time of the visit. Name the right column, as in {column_option('time', [*others, 'HEADER'][0])}."
        )


def check_extent(fields: Fields, events: Records, ids: pd.Index, unit: str | None) -> None:
    """Refuse a patient with too many times, or with times too far apart."""
    events = sort(events, "patient", "time")
    patients, times = events["patient"], events["time"]
    counts = np.bincount(patients[~repeats(events, "patient", "time")], minlength=len(ids))
    spans = -earliest(patients, -times, len(ids)) - earliest(patients, times, len(ids))
    longest = limits.SPAN_DAYS / DAYS_IN[unit] if unit else limits.SPAN_WITHOUT_UNIT
    for over, what in (
        (counts > limits.TIMES_PER_PATIENT, f"{limits.TIMES_PER_PATIENT:,} visits and doses. Check the id column"),
        (spans > longest, f"{longest:,.0f} {unit or 'unit'}s from first to last row. Check the times and --time-unit"),
    ):
        if over.any():
            fields.findings.problems.append(
                f"{fields.table.name}: patient {some(ids[over])} is over the limit of {what}."
            )
