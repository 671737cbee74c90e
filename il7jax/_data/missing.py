"""Numbers such as -99 that stand for a missing value."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from il7jax._data.numerals import readings
from il7jax._data.table import Cell, Column, Table, as_text
from il7jax._data.vocabulary import Vocabulary, key

NO_CODES = "none"
"""As the value of `--missing`: every number is real."""
_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, -999999.0)


def likely_codes(values: np.ndarray, missing: Sequence[str]) -> np.ndarray:
    """A mask of the values that look like a code for missing, such as -99 or -999.

    Such a value is taken as real if some other value in the column is at least half as far below zero.
    """
    found = values <= _CODES[0]
    if NO_CODES in missing or not found.any():
        return np.zeros(len(values), bool)
    found = np.isin(values, _CODES)
    return found & (values / 2 < np.nanmin(values[~found], initial=0.0))


def code_cure(code: float) -> str:
    """The advice for a suspected code, worded to follow the code itself in a message."""
    return (
        f"looks like a code for a missing value. If it is, use --missing={code:g}. "
        f"If it is a real value, use --missing={NO_CODES}."
    )


def without_codes(table: Table, vocabulary: Vocabulary) -> Table:
    """The table with the cells that `--missing` names emptied. An id is never a code."""
    headers = {key(column.header) for column in table.columns}
    codes: dict[str | None, set[str]] = defaultdict(set)
    for text in set(vocabulary.options.missing) - {NO_CODES}:
        header, equals, code = text.rpartition("=")
        if equals and key(header) in headers:
            codes[key(header)].add(code.strip().casefold())
        else:
            codes[None].add(text.casefold())

    def emptied(column: Column) -> Column:
        texts = codes[None] | codes[key(column.header)]
        if not texts or "id" in vocabulary.roles_in([column.header]):
            return column
        numbers = {number for text in texts for number in readings(text, ".").values()}

        def is_code(cell: Cell) -> bool:
            return as_text(cell).casefold() in texts or not numbers.isdisjoint(readings(cell).values())

        return replace(column, cells=["" if is_code(cell) else cell for cell in column.cells])

    return replace(table, columns=[emptied(column) for column in table.columns])
