"""The signs and words with which a cell says that a value lies beyond a limit."""

import re

from il7jax._data.table import Cell

_SIGNS = {"<": 1, "≤": 1, ">": -1, "≥": -1}
_LOWER_LIMIT = r"(the )?(l?l?o[qd]|limit( of (quanti\w+|detection))?|(detection|quantification) limit)"
_BELOW = re.compile(rf"b(lq|ql|loq|lloq|lod|ld|dl)|l?lo[qd]|(<|≤|below|under)[ _]?{_LOWER_LIMIT}", re.IGNORECASE)
_ABOVE = re.compile(r"a(lq|ql|loq|uloq)|uloq|(>|≥|above|over)[ _]?(the )?(u?loq|limit)", re.IGNORECASE)
_BOUND = re.compile(r"^[<>≤≥]=?\s*")


def sign_of(cell: Cell) -> int:
    """1 for a cell such as '<20', -1 for one such as '>500', and otherwise 0."""
    return _SIGNS.get(cell[:1], 0) if isinstance(cell, str) else 0


def without_sign(cell: Cell) -> Cell:
    """'20' for '<20'."""
    return _BOUND.sub("", cell) if isinstance(cell, str) and sign_of(cell) else cell


def side_named(cell: Cell) -> int:
    """1 for a cell such as 'BLQ' or '<LOD', -1 for one such as 'ALQ', and otherwise 0."""
    if not isinstance(cell, str) or cell[:1].isdigit():
        return 0
    return 1 if _BELOW.fullmatch(cell) else -1 if _ABOVE.fullmatch(cell) else 0
