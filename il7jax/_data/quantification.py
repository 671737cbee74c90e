"""Values that lie beyond a limit of quantification, and the limits that they take."""

from typing import NamedTuple

import numpy as np

from il7jax._data.events import Kinds
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted, some
from il7jax._data.layout import column_option
from il7jax._data.marks import side_named, sign_of
from il7jax._data.numerals import is_set
from il7jax._data.table import Cell, as_text
from il7jax._errors import unknown

_YES = ("y", "yes", "true", "t")


class Side(NamedTuple):
    """One end of an assay's range: its value of `Cohort`'s `censor`, and the roles of its flag and its limit."""

    censor: int
    flag: str
    limit: str
    word: str


SIDES = (Side(1, "blq", "lloq", "below"), Side(-1, "alq", "uloq", "above"))


def read_flags(fields: Fields, kinds: Kinds, rows: np.ndarray) -> np.ndarray:
    """1 on those of these rows that BLQ marks, -1 on those that ALQ marks, and 0 on the rest."""
    flags = np.zeros(len(fields), np.int64)
    for side in SIDES:
        if side.flag in fields:
            flagged = _flagged(fields, kinds, rows, side)
            fields.refuse(fields[side.flag], flagged & (flags != 0), "marks a value that is also marked as too low.")
            flags[flagged] = side.censor
    return flags


def _flagged(fields: Fields, kinds: Kinds, rows: np.ndarray, side: Side) -> np.ndarray:
    column = fields[side.flag]

    def is_named(cell: Cell) -> bool:
        return side.censor in (side_named(cell), sign_of(cell))

    def is_yes(cell: Cell) -> bool:
        return fields.number(cell) == 1 or as_text(cell).lower() in _YES

    # A column of comments, or of the results as text, marks by its words and signs alone.
    numbers = column.map(fields.number, float)
    worded = any(map(is_named, column.cells))
    of_results = worded and set(numbers[~np.isnan(numbers)]) != {0, 1}
    known = column.map(lambda cell: is_named(cell) or (is_yes(cell) and not of_results), bool)
    flagged = known if worded else column.map(is_set, bool)
    cure = f'If this column means something else, use --as-covariate "{column.header}".'
    fields.refuse(column, rows & flagged & ~known, f"is neither yes (1) nor no (0). {cure}")
    fields.warn(
        flagged & ~kinds.observed & ~kinds.dosed,
        f"values that {quoted(column.header)} marks were not used, since MDV or EVID excludes them. "
        "To fit them as censored, set both to 0.",
    )
    return rows & flagged & known


def check_given_limits(fields: Fields, outputs: np.ndarray) -> None:
    """Refuse a limit for an unknown output, and one number for all of several outputs."""
    names = [fields.schema.outputs[output] for output in np.unique(outputs)]
    for side in SIDES:
        given = getattr(fields.options, side.limit)
        if isinstance(given, dict) and (strangers := sorted(set(given) - set(fields.schema.outputs))):
            raise unknown(f"output for --{side.limit}", strangers[0], fields.schema.outputs)
        if isinstance(given, float) and len(names) > 1:
            fields.findings.problems.append(
                f"{fields.table.name} has values of {some(names)}, but --{side.limit} does not say which it is for. "
                f"Name the output, as in --{side.limit} {names[0]}={given:g}."
            )


def marked_limits(fields: Fields, role: str, outputs: np.ndarray, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The side and the limit of each value in a column that has a flag, or a word such as BLQ in its place.

    The side is 0 on the other rows, and where a cell holds its own limit. `outputs` is -1 on the rows to pass over.
    """
    column = fields[role]
    worded = column.map(side_named, np.int64)
    marks = np.where(outputs >= 0, np.where(flags != 0, flags, worded), 0)
    cens = fields["cens"].map(fields.number, float) if "cens" in fields else np.zeros(len(fields))
    self_limited = ((column.map(sign_of, np.int64) != 0) | (np.abs(cens) > 0)) & (worded == 0)
    sides = np.zeros(len(fields), np.int64)
    limits = np.full(len(fields), np.nan)
    for side in SIDES:
        given = _given(fields, side, outputs)
        rows = (marks == side.censor) | ((cens == side.censor) & ~np.isnan(given))
        from_table = rows & np.isnan(given)
        if side.limit in fields:
            given = np.where(from_table, fields.numbers(side.limit, from_table), given)
            why = f"gives no limit for a value {side.word} it. Fill it in."
            fields.refuse(fields[side.limit], from_table & ~fields.filled(side.limit), why)
        else:
            _refuse_unlimited(fields, role, side, from_table & ~self_limited)
            rows &= ~(from_table & self_limited)
        sides[rows] = side.censor
        limits[rows] = given[rows]
    return sides, limits


def _refuse_unlimited(fields: Fields, role: str, side: Side, rows: np.ndarray) -> None:
    if not rows.any():
        return
    header = fields[side.flag if side.flag in fields else role].header
    cure = f"Give it with --{side.limit} NUMBER, or name its column with {column_option(side.limit, 'HEADER')}."
    if side.flag == "blq" and "blq" in fields:
        cure += f" If the value's own cell holds the limit, use {column_option('cens', header)}."
    fields.findings.problems.append(
        f"{fields.table.place(rows)}: {quoted(header)} marks values as {side.word} a limit, "
        f"but no column holds it. {cure}"
    )


def reached_limits(fields: Fields, outputs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The side and the limit of each value that reaches a limit which the user gave, if no column has flags for it."""
    sides = np.zeros(len(fields), np.int64)
    limits = np.full(len(fields), np.nan)
    for side in SIDES:
        if side.flag in fields or "cens" in fields:
            continue
        given = _given(fields, side, outputs)
        if side.limit in fields.vocabulary.chosen:
            given = np.where(np.isnan(given), fields.numbers(side.limit, ~np.isnan(values)), given)
        rows = (given - values) * side.censor >= 0
        sides[rows] = side.censor
        limits[rows] = given[rows]
    return sides, limits


def _given(fields: Fields, side: Side, outputs: np.ndarray) -> np.ndarray:
    """The limit that the options give each row's output, or NaN."""
    given = getattr(fields.options, side.limit)
    by_output = [given.get(name) if isinstance(given, dict) else given for name in fields.schema.outputs]
    return np.array([*by_output, None], float)[outputs]
