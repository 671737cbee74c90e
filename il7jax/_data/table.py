"""A source as headers and cells, before any of them has a meaning."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.findings import printable, some

Cell = str | int | float | datetime.date


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct cells and each row's index into them, so that a cell is parsed only once.

    A cell is stripped text ("" if it is empty), or the number or date that the source stored. `unit` comes from a row
    of units under the header. If the column was stacked from those of a wide table, `origins` has each row's header.
    """

    header: str
    cells: list[Cell]
    codes: np.ndarray
    unit: str = ""
    origins: np.ndarray | None = None

    @property
    def label(self) -> str:
        """The header with its unit."""
        return f"{self.header} ({self.unit})" if self.unit else self.header

    def map(self, function: Callable[[Any], Any], dtype: type) -> np.ndarray:
        """The function's value on each row."""
        return np.array([function(cell) for cell in self.cells], dtype)[self.codes]

    def text(self, row: int) -> str:
        """One row's cell."""
        return as_text(self.cells[self.codes[row]])

    def header_at(self, row: int) -> str:
        """The header under which the source has this row's cell."""
        return self.header if self.origins is None else self.origins[row]

    def keep(self, rows: np.ndarray) -> "Column":
        """These rows alone."""
        codes, used = pd.factorize(self.codes[rows])
        origins = None if self.origins is None else self.origins[rows]
        return replace(self, cells=[self.cells[i] for i in used], codes=codes, origins=origins)


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a source. `lines` holds each row's line or row number in the source, for messages.

    Attributes:
        name: the source, for messages.
        row_word: "line" for text and "row" for the rest.
        how: the format and what was detected about it.
        skipped: the number of rows that were dropped as comments or totals.
    """

    name: str
    columns: list[Column]
    lines: np.ndarray
    row_word: str = "row"
    how: dict[str, str] = field(default_factory=dict)
    skipped: int = 0

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: np.ndarray) -> "Table":
        """The rows where the mask is true."""
        if rows.all():
            return self
        return replace(self, columns=[column.keep(rows) for column in self.columns], lines=self.lines[rows])

    def place(self, rows: Any) -> str:
        """Where these rows are, given as indices or as a mask: 'visits.csv, lines 4, 9'."""
        lines = pd.unique(np.atleast_1d(self.lines[rows]))
        return f"{self.name}, {self.row_word}{'s' if len(lines) > 1 else ''} {some(lines, str)}"


def as_text(cell: Cell) -> str:
    """A cell as a person would type it. An id or a code that was stored as 7.0 is '7'."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16 else str(cell)


def make_column(header: object, values: pd.Series | np.ndarray) -> Column:
    """A column from values of any type."""
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
        codes, distinct = pd.factorize(np.array([str(value) for value in values], object))
    if str(distinct.dtype).lower().startswith("float32"):
        # Convert through the shortest decimal text, or a stored 0.7 would become 0.699999988.
        distinct = np.asarray(distinct, np.float32).astype(str).astype(float)
    cells = [_cell(value) for value in distinct.tolist()]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(cells), codes)
        cells.append("")
    return Column(header_text(header), cells, codes)


def header_text(header: object) -> str:
    """A header on one line."""
    return "" if header is None else printable(" ".join(as_text(_cell(header)).split()))


def clock_text(duration: datetime.timedelta) -> str:
    """A duration as h:mm:ss, whose hours may pass 24."""
    minutes, seconds = divmod(round(abs(duration.total_seconds()), 6), 60)
    return f"{'-' * (duration.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return value.strip()
    if type(value) in (int, float) or isinstance(value, datetime.date):
        return value
    if isinstance(value, np.integer | np.floating):
        return value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, datetime.timedelta):
        return clock_text(value)
    return str(value)
