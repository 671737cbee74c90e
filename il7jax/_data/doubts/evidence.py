"""What the checks of doubtful columns share."""

import re

import numpy as np

from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.numerals import is_missing
from il7jax._data.table import Column
from il7jax._data.vocabulary import key

MOST_LEVELS = 30
"""A column with more distinct cells is a measurement, and not a flag or a label."""


def doubt(fields: Fields, column: Column, evidence: str, cure: str) -> None:
    """Refuse a column, unless that was done already. In the message, `evidence` follows its header."""
    start = f"{fields.table.name}: the column {quoted(column.header)} "
    if not any(problem.startswith(start) for problem in fields.findings.problems):
        fields.findings.problems.append(
            f'{start}{evidence}. {cure} If it is only a covariate, use --as-covariate "{column.header}".'
        )


def levels(column: Column, rows: np.ndarray) -> np.ndarray:
    """A number for the cell on each of these rows, which is -1 for a missing value."""
    return np.where(column.map(is_missing, bool), -1, column.codes)[rows]


def changes_within_a_patient(patients: np.ndarray, values: np.ndarray) -> bool:
    """Whether some patient has two different values."""
    order = np.argsort(patients, kind="stable")
    return bool(((np.diff(patients[order]) == 0) & (values[order][1:] != values[order][:-1])).any())


def describes_a_covariate(fields: Fields, column: Column, own_kind: re.Pattern[str]) -> bool:
    """Whether the header starts or ends with that of another covariate, as RNA_BLQ does beside RNA.

    Covariates whose keys match `own_kind` do not count, so that BELOW_LOQ is not taken to describe LOQ.
    """
    name = key(column.header)
    others = {key(other.header) for other in fields.layout.covariates.values()} - {name}
    return any(
        len(other) > 1 and (name.startswith(other) or name.endswith(other)) and not own_kind.search(other)
        for other in others
    )
