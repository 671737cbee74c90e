"""The measured values in a table."""

import re

import numpy as np

from il7jax._data.events import Kinds, read_outputs
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import column_option
from il7jax._data.numerals import without_percent
from il7jax._data.records import Records, join, take
from il7jax._data.table import Cell
from il7jax._data.vocabulary import PERCENT

_SIGNS = {"<": 1, "≤": 1, ">": -1, "≥": -1}
_BOUND = re.compile(r"^[<>≤≥]=?\s*")


def read_observations(fields: Fields, kinds: Kinds, dosed: np.ndarray) -> Records:
    """Each value's `row`, `output` (an index into the schema's), `value`, `censor` and `limit`."""
    roles = [role for role in ("dv", *fields.vocabulary.outputs) if role in fields]
    rows = kinds.observed & ~_fillers(fields, roles, dosed)
    _warn_of_lost_values(fields, roles, kinds, rows & ~dosed)
    if "cens" in fields and len(roles) > 1:
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(fields['cens'].header)} cannot say which of several columns is censored. "
            "Write the cells themselves like <20."
        )
    if roles == ["dv"]:
        outputs = read_outputs(fields, rows & (fields.filled("dv") | _planned(fields)))
        return _present(_read_column(fields, "dv", outputs))
    if fields.options.codes:
        fields.findings.problems.append(f"{fields.table.name}: --code is for a table with a DV column. Leave it out.")
    names = fields.schema.outputs
    found = {role: _read_column(fields, role, np.where(rows, names.index(_output(fields, role)), -1)) for role in roles}
    for role in roles:
        if role not in names:
            found[role] = _from_percent(fields, role, found)
    return join([_present(records) for records in found.values()])


def _planned(fields: Fields) -> bool:
    """Whether this is a design without any values, each of whose sample rows stands for one."""
    roles = (role for role in ("dv", *fields.vocabulary.outputs) if role in fields)
    return fields.schema.design and not any(fields.filled(role).any() for role in roles)


def _output(fields: Fields, role: str) -> str:
    return role if role in fields.schema.outputs else role.removesuffix(PERCENT)


def _present(records: Records) -> Records:
    return take(records, ~np.isnan(records["value"]))


def _fillers(fields: Fields, roles: list[str], dosed: np.ndarray) -> np.ndarray:
    """NONMEM's dose rows hold a 0 in place of a value. Any other value there is Monolix's dose with an observation."""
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


def _read_column(fields: Fields, role: str, outputs: np.ndarray) -> Records:
    column, rows, schema = fields[role], outputs >= 0, fields.schema
    percent = role != "dv" and role not in schema.outputs
    if role in schema.percent_of and (signed := column.map(lambda cell: str(cell).endswith("%"), bool)).any():
        cure = f"If the whole column is, use {column_option(role + PERCENT, column.header)}."
        fields.refuse(column, rows & signed, f"is a percentage. {cure}")
        rows = rows & ~signed
    values = fields.numbers(role, rows, lambda cell: _bare(cell, percent))
    fields.refuse_likely_thousands(role, values)
    values = np.where(rows, 1.0, np.nan) if _planned(fields) else values * fields.factor(role)
    nonnegative = np.isin(outputs, [i for i, name in enumerate(schema.outputs) if name in schema.nonnegative])
    fields.refuse(column, nonnegative & (values < 0), "is negative. If it is a code for missing, leave the cell empty.")
    unsure = rows & column.map(lambda cell: str(cell).lower() in ("nd", "n.d.", "n/d"), bool)
    fields.warn(unsure, f"ND in {quoted(column.header)} was read as not done. For not detected, write it like <20.")
    censor, limit = _censoring(fields, role, values)
    return {"row": np.arange(len(fields)), "output": outputs, "value": values, "censor": censor, "limit": limit}


def _bare(cell: Cell, percent: bool) -> Cell:
    if isinstance(cell, str) and cell[:1] in _SIGNS:
        cell = _BOUND.sub("", cell)
    return without_percent(cell) if percent else cell


def _censoring(fields: Fields, role: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = ~np.isnan(values)
    signs = fields[role].map(lambda cell: _SIGNS.get(cell[:1], 0) if isinstance(cell, str) else 0, np.int64)
    flags = np.nan_to_num(fields.numbers("cens", rows))
    if "cens" in fields:
        odd = ~np.isin(flags, (-1, 0, 1))
        fields.refuse(fields["cens"], odd, "must be 1 (below the value), -1 (above it) or 0.")
        fields.refuse(fields["cens"], ~odd & (flags * signs < 0), "contradicts the sign in the value's cell.")
        bare = (fields["cens"].map(fields.number, float) ** 2 == 1) & ~fields.filled(role) & ~fields.filled("mdv")
        fields.refuse(fields[role], bare, "gives no limit for a censored value. Put the detection limit here.")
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
