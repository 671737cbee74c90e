"""The measured values in a table."""

import numpy as np

from il7jax._data.endpoints import read_outputs, rows_of_output
from il7jax._data.events import Kinds
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import column_option
from il7jax._data.marks import sign_of, without_sign
from il7jax._data.numerals import without_percent
from il7jax._data.quantification import check_given_limits, marked_limits, reached_limits, read_flags
from il7jax._data.records import Records, join, take
from il7jax._data.table import Cell
from il7jax._data.vocabulary import PERCENT

_CENS_WORDS = {
    **dict.fromkeys(("y", "yes", "true", "left", "below", "<", "≤", "<="), 1),
    **dict.fromkeys(("right", "above", ">", "≥", ">="), -1),
    **dict.fromkeys(("n", "no", "false", "="), 0),
}


def read_observations(fields: Fields, kinds: Kinds, dosed: np.ndarray) -> Records:
    """Each value's `row`, `output` (an index into the schema's), `value`, `censor` and `limit`."""
    observations = _read_values(fields, kinds, dosed)
    check_given_limits(fields, observations["output"])
    return observations


def _read_values(fields: Fields, kinds: Kinds, dosed: np.ndarray) -> Records:
    roles = fields.value_roles
    rows = kinds.observed & ~_fillers(fields, roles, dosed)
    flags = read_flags(fields, kinds, rows)
    flagged = flags != 0
    for flag in ("cens", "blq", "alq"):
        if flag in fields and len(roles) > 1:
            fields.findings.problems.append(
                f"{fields.table.name}: {quoted(fields[flag].header)} cannot say which of several columns is censored. "
                f'Write the cells themselves like <20, and use --ignore "{fields[flag].header}".'
            )
    if "cens" in fields and (fields.options.lloq is not None or fields.options.uloq is not None):
        flagged |= rows & (abs(fields["cens"].map(fields.number, float)) == 1)
    _warn_of_lost_values(fields, roles, kinds, rows & ~dosed & ~flagged)
    if roles == ["dv"]:
        outputs = read_outputs(fields, rows & (fields.filled("dv") | _planned(fields) | flagged), dosed)
        return _present(_read_column(fields, "dv", outputs, flags))
    found = {}
    for role in roles:
        output = _output(fields, role)
        valued = rows & (fields.filled(role) | _planned(fields) | flagged)
        own = rows_of_output(fields, role, output, valued, dosed)
        found[role] = _read_column(
            fields, role, np.where(own | (rows & ~valued), fields.schema.outputs.index(output), -1), flags
        )
    for role in roles:
        if role not in fields.schema.outputs:
            found[role] = _from_percent(fields, role, found)
    return join([_present(records) for records in found.values()])


def _planned(fields: Fields) -> bool:
    """Whether the table is a design without any measured value, so that its rows stand for planned samples."""
    return fields.schema.design and not any(fields.filled(role).any() for role in fields.value_roles)


def _output(fields: Fields, role: str) -> str:
    return role if role in fields.schema.outputs else role.removesuffix(PERCENT)


def _present(records: Records) -> Records:
    return take(records, ~np.isnan(records["value"]))


def _fillers(fields: Fields, roles: list[str], dosed: np.ndarray) -> np.ndarray:
    """A mask of the dose rows whose value is only a placeholder.

    NONMEM's dose rows hold a 0 in place of a value. Any other value there is an observation, as Monolix allows.
    """
    if not fields.layout.events:
        return np.zeros(len(fields), bool)
    return dosed & ~fields.filled("mdv") & ~_nonzero(fields, roles)


def _nonzero(fields: Fields, roles: list[str]) -> np.ndarray:
    return np.any([fields.filled(role) & (fields[role].map(fields.number, float) != 0) for role in roles], axis=0)


def _warn_of_lost_values(fields: Fields, roles: list[str], kinds: Kinds, samples: np.ndarray) -> None:
    if kinds.dosed.any():
        marked = fields.filled("mdv") & (fields["mdv"].map(fields.number, float) > 0) if "mdv" in fields else False
        lost = kinds.dosed & _nonzero(fields, roles) & np.logical_not(marked)
        fields.warn(lost, "the value on a dose row (EVID 1) was not used. Give a sample a row of its own.")
    if "dv" in fields and ("evid" in fields or "mdv" in fields) and not _planned(fields):
        fields.warn(samples & ~fields.filled("dv"), "an observation has no value. It was skipped; NONMEM reads 0.")


def _read_column(fields: Fields, role: str, outputs: np.ndarray, flags: np.ndarray) -> Records:
    column, rows, schema = fields[role], outputs >= 0, fields.schema
    percent = role != "dv" and role not in schema.outputs
    if role in schema.percent_of and (signed := column.map(lambda cell: str(cell).endswith("%"), bool)).any():
        cure = f"If the whole column is, use {column_option(role + PERCENT, column.header)}."
        fields.refuse(column, rows & signed, f"is a percentage. {cure}")
        rows = rows & ~signed
    sides, limits = marked_limits(fields, role, np.where(rows, outputs, -1), flags)
    marked = sides != 0
    values = fields.numbers(role, rows & ~marked, lambda cell: _bare(cell, percent))
    fields.refuse_likely_thousands(role, values)
    reached, reached_at = reached_limits(fields, outputs, np.where(column.map(sign_of, bool), np.nan, values))
    values = np.where(rows, 1.0, np.nan) if _planned(fields) else values
    values = np.select([marked, reached != 0], [limits, reached_at], values)
    values = values * fields.factor(role)
    nonnegative = np.isin(outputs, [i for i, name in enumerate(schema.outputs) if name in schema.nonnegative])
    fields.refuse(column, nonnegative & (values < 0), "is negative. If it is a code for missing, leave the cell empty.")
    unsure = rows & ~marked & column.map(lambda cell: str(cell).lower() in ("nd", "n.d.", "n/d"), bool)
    fields.warn(unsure, f"ND in {quoted(column.header)} was read as not done. For not detected, write it like <20.")
    censor, limit = _censoring(fields, role, values, sides + reached)
    return {"row": np.arange(len(fields)), "output": outputs, "value": values, "censor": censor, "limit": limit}


def _bare(cell: Cell, percent: bool) -> Cell:
    return without_percent(without_sign(cell)) if percent else without_sign(cell)


def _censoring(fields: Fields, role: str, values: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = ~np.isnan(values)
    signs = np.where(sides != 0, sides, fields[role].map(sign_of, np.int64))
    flags = np.nan_to_num(fields.numbers("cens", rows, lambda cell: _CENS_WORDS.get(str(cell).lower(), cell)))
    if "cens" in fields:
        odd = ~np.isin(flags, (-1, 0, 1))
        fields.refuse(fields["cens"], odd, "must be 1 (below the value), -1 (above it) or 0.")
        fields.refuse(fields["cens"], ~odd & (flags * signs < 0), "contradicts the sign in the value's cell.")
        bare = (
            (fields["cens"].map(fields.number, float) ** 2 == 1)
            & ~fields.filled(role)
            & ~fields.filled("mdv")
            & (sides == 0)
        )
        fields.refuse(
            fields[role],
            bare,
            "gives no limit for a censored value. Put the detection limit here, or use --lloq NUMBER.",
        )
    censor = np.where(signs != 0, signs, np.sign(flags)).astype(np.int64)
    limit = np.full(len(fields), np.nan)
    if "limit" in fields:
        endless = fields["limit"].map(lambda cell: str(cell).lower().lstrip("+-") in ("inf", "infinity"), bool)
        limit = fields.numbers("limit", rows & (censor != 0) & ~endless)
        why = "leaves no interval. LIMIT lies below the value where CENS is 1, and above it where CENS is -1."
        fields.refuse(fields["limit"], (values - limit) * censor <= 0, why)
    return censor, limit


def _from_percent(fields: Fields, role: str, found: dict[str, Records]) -> Records:
    name = _output(fields, role)
    base = fields.schema.percent_of[name]
    share, whole = found[role], found[base]
    fields.refuse(fields[role], share["value"] > 100, "is over 100, so it is not a percentage.")
    totals = np.where(whole["censor"] == 0, whole["value"], np.nan)
    lost = ~np.isnan(share["value"]) & np.isnan(totals)
    fields.warn(lost, f"a percentage of {name} has no {base} count on its row, and was not used.")
    fields.findings.notes.append(f"{quoted(fields[role].header)} was read as a percentage of {base}.")
    return share | {"value": share["value"] * totals / 100, "limit": share["limit"] * totals / 100}
