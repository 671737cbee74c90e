"""A table's columns by role, as numbers, with each bad cell reported by line and column."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from il7jax._data.findings import Findings, quoted
from il7jax._data.layout import Layout
from il7jax._data.missing import code_cure, likely_codes
from il7jax._data.numerals import is_ambiguous, is_missing, marks_shown, parse_number
from il7jax._data.options import ReadOptions
from il7jax._data.schema import Schema
from il7jax._data.table import Cell, Column, Table
from il7jax._data.vocabulary import Vocabulary, key

_TWO_READINGS = "may have a decimal mark or a thousands separator. Say which with --decimal point or --decimal comma."


@dataclass(frozen=True, eq=False)
class Fields:
    """One table with its layout. A `rows` argument is a mask of the rows on which a column matters."""

    table: Table
    layout: Layout
    vocabulary: Vocabulary
    findings: Findings

    @property
    def schema(self) -> Schema:
        return self.vocabulary.schema

    @property
    def options(self) -> ReadOptions:
        return self.vocabulary.options

    @property
    def value_roles(self) -> list[str]:
        """The roles of the columns that hold measured values."""
        return [role for role in ("dv", *self.vocabulary.outputs) if role in self]

    @property
    def unexplained(self) -> list[Column]:
        """The columns that are covariates only for want of a role: neither an option nor the model names them."""
        named = {
            key(header) for header in (*self.options.as_covariate, *self.schema.covariates, *self.schema.durations)
        }
        return [column for column in self.layout.covariates.values() if key(column.header) not in named]

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, role: str) -> bool:
        return role in self.layout.roles

    def __getitem__(self, role: str) -> Column:
        return self.layout.roles[role]

    def refuse(self, column: Column, rows: np.ndarray, why: str) -> None:
        """Report a problem with the column's cell on each of these rows. In the message, `why` follows the cell."""

        def describe(row: int) -> str:
            cell = quoted(column.text(row)) if column.text(row) else "an empty cell"
            return f"{self.table.place(row)}, column {quoted(column.header_at(row))}: {cell} {why}"

        self.findings.refuse_each(np.flatnonzero(rows), describe)

    def warn(self, rows: np.ndarray, what: str) -> None:
        """Warn about these rows, if there are any."""
        if rows.any():
            self.findings.warnings.append(f"{self.table.place(rows)}: {what}")

    def number(self, cell: Cell) -> float:
        """One cell's value, or NaN."""
        return parse_number(cell, self.options.decimal or ".,", lambda: self._decimal)

    def filled(self, role: str) -> np.ndarray:
        """Where a role has a cell that is not a missing value."""
        return ~self[role].map(is_missing, bool) if role in self else np.zeros(len(self), bool)

    def numbers(
        self, role: str, rows: np.ndarray | bool = True, strip: Callable[[Cell], Cell] = lambda cell: cell
    ) -> np.ndarray:
        """A role's values, with NaN where they are missing, bad or outside `rows`. Bad cells are reported.

        `strip` is applied to each cell before it is parsed, for example to remove a '<' or a '%'.
        """
        if role not in self:
            return np.full(len(self), np.nan)
        column = self[role]
        values = column.map(lambda cell: self.number(strip(cell)), float)
        bad = np.isnan(values) & self.filled(role) & rows
        if bad.any():
            unsure = column.map(lambda cell: is_ambiguous(strip(cell)), bool)
            self.refuse(column, bad & unsure, _TWO_READINGS)
            self.refuse(column, bad & ~unsure, "is not a number. Correct it, or leave it empty if it is missing.")
        values = np.where(rows, values, np.nan)
        codes = likely_codes(values, self.options.missing)
        if codes.any():
            for code in np.unique(values[codes]):
                self.refuse(column, values == code, code_cure(code))
            values[codes] = np.nan
        return values

    def refuse_likely_thousands(self, role: str, values: np.ndarray) -> None:
        """Refuse cells such as 1,075 in a column whose other values are whole numbers in the hundreds.

        The mark may then be a thousands separator, even if the other columns use it as a decimal mark.
        """
        column, whole, fractions = self[role], values[values % 1 == 0], values % 1 > 0
        if self.options.decimal or not (fractions.any() and len(whole) and np.median(whole) >= 100):
            return
        if all(is_ambiguous(column.cells[code]) for code in np.unique(column.codes[fractions])):
            self.refuse(column, fractions, _TWO_READINGS)

    def whole_numbers(self, role: str, rows: np.ndarray | bool = True) -> np.ndarray:
        """A role's values as integers from 0. A missing one is 0, as in NONMEM."""
        values = np.nan_to_num(self.numbers(role, rows))
        bad = (values < 0) | (values % 1 != 0) | (values > 1e12)
        if bad.any():
            self.refuse(self[role], bad, "must be a whole number, 0 or more.")
        return np.where(bad, 0, values).astype(np.int64)

    def factor(self, role: str) -> float:
        """The factor that converts a role's values to the model's unit."""
        label = self[role].label
        factor = self.vocabulary.factor(role, label)
        if factor != 1:
            unit = next(iter(self.schema.units[role]))
            if factor is None:
                self.findings.warnings.append(f"The unit of {quoted(label)} is unknown. It was read as {unit}.")
            else:
                self.findings.notes.append(f"{quoted(label)} was multiplied by {factor:g} to give {unit}.")
        return factor or 1.0

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark that the table's other numbers show, if they show just one."""
        columns = [column for column in self.table.columns if column is not self["id"]]
        shown = marks_shown(cell for column in columns for cell in column.cells)
        if len(shown) == 1:
            return shown.pop()
        # Where commas or spaces part the cells, a point in 1.234 is a decimal point. A comma could still be either.
        commas = any("," in str(cell) and is_ambiguous(cell) for column in columns for cell in column.cells)
        return "." if not (shown or commas) and self.table.how.get("separator") in ("comma", "space") else None
