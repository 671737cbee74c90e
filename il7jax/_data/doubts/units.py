"""Columns that give the values or the doses a unit other than the one that they were read in."""

import re

import numpy as np

from il7jax._data.doubts.evidence import MOST_LEVELS, doubt
from il7jax._data.fields import Fields
from il7jax._data.findings import some
from il7jax._data.numerals import is_missing
from il7jax._data.records import Records
from il7jax._data.table import Column, as_text
from il7jax._data.vocabulary import is_unit_of_amount, key, unit_subject

_OF_VALUES = re.compile(r"|dv|y|aval|value|result|obs|observation|conc|concentration|(pc|lb|vs)?(stres|orres)")
_OF_DOSES = re.compile(r"|dose|dosea|amt|amount|exdos")


def refuse_other_units(fields: Fields, samples: Records, dosing: Fields, doses: Records) -> None:
    """Refuse a column of units that changes within an output or among the doses, or that the model would convert."""
    for output in np.unique(samples["output"]):
        name = fields.schema.outputs[output]
        role = name if name in fields else "dv"
        if role in fields:
            _check(fields, role, name, samples["row"][samples["output"] == output], _OF_VALUES)
    if "dose" in dosing:
        rows = doses["row"][doses["amount"] > 0]
        _check(dosing, "dose", "dose", rows, _OF_DOSES, samples["row"] if dosing is fields else None)


def _check(
    fields: Fields, role: str, name: str, rows: np.ndarray, subjects: re.Pattern[str], shared: np.ndarray | None = None
) -> None:
    """Check the units on these rows. On the `shared` rows, a column called just 'unit' is about something else."""
    for column in fields.unexplained:
        subject = unit_subject(column.header)
        if subject is None or len(column.cells) > MOST_LEVELS:
            continue
        if not (subjects.fullmatch(subject) or subject in (key(name), key(fields[role].header))):
            continue
        units = _units_on(column, np.setdiff1d(rows, shared) if subject == "" and shared is not None else rows)
        if subject == "" and not all(map(is_unit_of_amount, units)):
            continue
        factors = (
            {fields.vocabulary.factor(name, f"({unit})") for unit in units} if name in fields.schema.units else set()
        )
        if len(units) > 1 and (len(factors) != 1 or None in factors):
            doubt(fields, column, f"gives {name} in several units: {some(units)}", "Convert the values to one unit.")
        elif factors - {None, fields.vocabulary.factor(role, fields[role].label)}:
            own = next(iter(fields.schema.units[name]))
            cure = f"Convert the values, or give them a column of their own called '{name} ({units[0]})'."
            doubt(fields, column, f"gives {name} in {units[0]}, but it was read in {own}", cure)


def _units_on(column: Column, rows: np.ndarray) -> list[str]:
    cells = [as_text(column.cells[code]) for code in np.unique(column.codes[rows])]
    return list({key(cell).replace("mcg", "ug"): cell for cell in cells if not is_missing(cell)}.values())
