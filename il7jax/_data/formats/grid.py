"""Finding the table in rows of cells, for text files and workbooks alike."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from il7jax._data.limits import COLUMNS, check_shape
from il7jax._data.numerals import readings
from il7jax._data.table import Column, header_text, make_column
from il7jax._data.vocabulary import Vocabulary

HEAD_ROWS = 200

Row = Sequence[Any]


class Header(NamedTuple):
    """A row that may be the header. Of two such rows, the one with the higher `score` is the likelier.

    The score holds, in order: whether the row names every essential role, how many roles it names, whether it is not a
    comment, and its number of filled cells if it names no role.
    """

    score: tuple[bool, int, bool, int]
    line: int
    names: list[str]

    @property
    def complete(self) -> bool:
        """Whether it names an id, a time and a value."""
        return self.score[0]

    @property
    def roles(self) -> int:
        """How many roles it names."""
        return self.score[1]

    @property
    def certain(self) -> bool:
        """Whether the search can stop. It goes on past a comment, which may just describe the real header below."""
        return self.score[0] and self.score[2]


def find_header(rows: Iterable[tuple[int, Row]], vocabulary: Vocabulary) -> Header:
    """The likeliest header among the first rows, each given with its line number. Blank rows give no `names`."""
    best = Header((False, 0, False, 0), 0, [])
    for line, row in islice(rows, HEAD_ROWS):
        names = [header_text(cell) for cell in row[: COLUMNS + 1]]
        if not any(names):
            continue
        roles = vocabulary.roles_in(names)
        if not roles & {"id", "date"} and _is_data_under(best.names, names):
            continue
        # Width decides only among rows with no known name, or a title could beat the header by its many words.
        width = 0 if roles else sum(map(bool, names))
        score = (vocabulary.is_complete(roles), len(roles), not names[0].startswith("#"), width)
        if score > best.score:
            best = Header(score, line, [names[0].lstrip("#@ "), *names[1:]])
        if best.certain:
            break
    return best


def _is_data_under(header: list[str], row: list[str]) -> bool:
    """Whether a row holds numbers under a full row of names. A cell such as 'TH' in it then only resembles a role."""
    covered = sum(map(bool, header)) >= sum(map(bool, row))
    return covered and any(map(readings, row)) and not any(map(readings, header))


def make_columns(source: str, names: list[str], rows: list[Row]) -> list[Column]:
    """The rows as columns. Short rows are padded, and columns beyond the names have an empty header."""
    width = max(len(names), max(map(len, rows), default=0))
    check_shape(source, len(rows), width)
    padded = (row if len(row) == width else (*row, *[None] * (width - len(row))) for row in rows)
    cells = np.fromiter(chain.from_iterable(padded), object, len(rows) * width).reshape(len(rows), width)
    return [make_column(names[i] if i < len(names) else "", cells[:, i]) for i in range(width)]
