"""Columns that say that time does not start at each patient's first date."""

import numpy as np
import pandas as pd

from il7jax._data.doubts.evidence import doubt
from il7jax._data.fields import Fields
from il7jax._data.layout import column_option
from il7jax._data.records import Records, sort
from il7jax._data.table import Column
from il7jax._data.times import is_calendar, time_column
from il7jax._data.units import DAYS_IN
from il7jax._data.vocabulary import key, time_unit_in, words

_LOOSENESS = 0.25
"""How far a planned time may stray from the dates, as a share of the patient's whole time in the study."""


def refuse_another_origin(fields: Fields, visits: Records, unit: str | None) -> None:
    """Refuse a column that keeps pace with the dates but counts from another day, such as that of an infection."""
    if unit is None or not is_calendar(fields) or "date" in fields.vocabulary.chosen:
        return
    visits = sort(visits, "patient", "time")
    for column in fields.unexplained:
        if not {"age", "âge", "old"} & set(words(column.header)) and _counts_from_elsewhere(
            fields, column, visits, unit
        ):
            dates = time_column(fields).header
            clock = f' --as-covariate "{fields["time"].header}"' if "date" in fields and "time" in fields else ""
            doubt(
                fields,
                column,
                "keeps pace with the dates, but is not 0 at each patient's first date, from which time would count",
                f'To use it as the time, give {column_option("time", column.header)} --as-covariate "{dates}"{clock}.',
            )


def _counts_from_elsewhere(fields: Fields, column: Column, visits: Records, unit: str) -> bool:
    rows = pd.DataFrame({"patient": visits["patient"], "days": visits["time"] * DAYS_IN[unit]})
    rows["own"] = column.map(fields.number, float)[visits["row"]]
    rows = rows.dropna()
    first = rows.groupby("patient").transform("first")
    passed = rows["own"] - first["own"]
    days_passed = rows["days"] - first["days"]
    if not (passed > 0).any():
        return False
    named = time_unit_in(column.label)
    timelike = named is not None or "time" in key(column.header)
    # A column that counts the visits keeps pace with regular ones, and one that holds the year with any.
    counts_visits = rows.groupby("patient")["own"].diff().dropna().isin((0, 1)).all()
    if (counts_visits and not timelike) or key(column.header).endswith("year"):
        return False
    span = days_passed.groupby(rows["patient"]).transform("max")
    for candidate in [named] if named else list(DAYS_IN) if timelike else ["hour", "day"]:
        length = DAYS_IN[candidate]
        allowed = _LOOSENESS * span + min(length, 1) / 2 if timelike else 0.01 * length
        if (abs(passed * length - days_passed) <= allowed).all():
            return bool(np.any(abs(first["own"] * length - first["days"]) >= max(length / 2, 1 / 24)))
    return False
