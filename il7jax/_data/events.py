"""What NONMEM's and Monolix's columns say about each row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.fields import Fields
from il7jax._data.findings import quoted, some
from il7jax._data.numerals import is_missing
from il7jax._data.table import Cell, Column, as_text
from il7jax._data.vocabulary import key
from il7jax._errors import unknown

_DOSE_EVENTS = (1, 101)  # 101 is rxode's old code for a bolus.
_STEADY_STATE = "steady-state dosing is not supported. List the earlier doses, with ADDL and II if you like"
_BELOW_LIMIT = ("blq", "bql", "bloq")
_REFUSED_IN_ANY_TABLE = {
    **dict.fromkeys(("ss", "steadystate"), _STEADY_STATE),
    **dict.fromkeys(_BELOW_LIMIT, "it is not applied. Put the limit in the value's column and mark the row with CENS"),
}
_REFUSED_IN_EVENTS = _REFUSED_IN_ANY_TABLE | {
    "pcmt": "a compartment for predictions is not supported",
    "call": "forced calls are not supported",
    "cont": "events that run over several rows are not supported",
    "l2": "correlated errors are not supported",
    "ignoredline": "it is not applied. Remove those rows",
}


class Kinds(NamedTuple):
    """The rows that may hold an observation, and those that are declared as doses or as not doses."""

    observed: np.ndarray
    dosed: np.ndarray
    undosed: np.ndarray


def read_kinds(fields: Fields) -> Kinds:
    """Each row's kind by EVID and MDV. Where these are absent or empty, the row's other cells decide."""
    evid, mdv = fields.numbers("evid"), fields.numbers("mdv")
    if "evid" in fields:
        reset = np.isin(evid, (3, 4))
        fields.refuse(fields["evid"], reset, "is a reset, which is not supported. Give each period its own id.")
        odd = ~(np.isnan(evid) | reset | np.isin(evid, (0, 2, *_DOSE_EVENTS)))
        fields.refuse(fields["evid"], odd, "is not supported. EVID is 0 (observation), 1 (dose) or 2 (other).")
    if "mdv" in fields:
        odd = ~(np.isnan(mdv) | np.isin(mdv, (0, 1, 100, 101)))
        fields.refuse(fields["mdv"], odd, "is not a value of MDV, which is 0 (use the value) or 1 (do not).")
    return Kinds(~(evid > 0) & ~(mdv > 0), np.isin(evid, _DOSE_EVENTS), np.isin(evid, (0, 2)))


def refuse_unimplemented(fields: Fields, patients: np.ndarray, kinds: Kinds) -> None:
    """Refuse a column that would change the study's meaning if we honoured it. One that is all zeros does not."""
    refused = _REFUSED_IN_EVENTS if fields.layout.events else _REFUSED_IN_ANY_TABLE
    allowed = {key(header) for header in fields.options.as_covariate}
    for column in fields.layout.covariates.values():
        name = key(column.header)
        if name in allowed:
            continue
        rows, why = np.zeros(len(fields), bool), ""
        if name in refused:
            rows, why = column.map(lambda cell: _is_set(fields, cell), bool), refused[name]
            rows &= kinds.observed if name in _BELOW_LIMIT else True
        elif name in ("occ", "occasion") and fields.layout.events:
            rows = pd.Series(column.codes).groupby(patients).transform("first").to_numpy() != column.codes
            why = "occasions are not supported. If the time starts again, give each occasion its own id"
        if rows.any():
            fields.findings.problems.append(
                f"{fields.table.place(rows)}: the column {quoted(column.header)} is in use, but {why}. "
                f'If it means something else, use --as-covariate "{column.header}".'
            )


def _is_set(fields: Fields, cell: Cell) -> bool:
    return not (is_missing(cell) or fields.number(cell) == 0 or key(as_text(cell)) in ("no", "n", "false"))


def warn_of_returning_ids(fields: Fields, patients: np.ndarray) -> None:
    """NONMEM starts a new person at each change of id, and Monolix does not."""
    starts = np.flatnonzero(np.diff(patients, prepend=-1))
    returns = starts[pd.Series(patients[starts]).duplicated().to_numpy()]
    if len(returns):
        fields.findings.warnings.append(
            f"{fields.table.place(returns)}: an id comes back after another one "
            f"({some(returns, lambda row: quoted(fields['id'].text(row)))}). "
            "It was read as one patient, where NONMEM reads two."
        )


def read_outputs(fields: Fields, rows: np.ndarray) -> np.ndarray:
    """The index of the output that each of these rows measures. It is -1 on the rest, and on rows left out."""
    role = next((role for role in ("dvid", "cmt") if (fields.filled(role) & rows).any()), None)
    if role is None:
        if fields.options.codes:
            fields.findings.problems.append(
                f'{fields.table.name}: --code needs a DVID, YTYPE or CMT column. Name it with --column dvid="HEADER".'
            )
        return np.where(rows, 0, -1)
    column = fields[role]
    codes = column.map(lambda cell: _code(fields, cell), object)
    present = sorted(set(codes[rows]))
    meanings = _given_codes(fields, column, present) if fields.options.codes else _usual_codes(fields, role, present)
    outputs = np.where(rows, column.map(lambda cell: meanings.get(_code(fields, cell), -1), int), -1)
    strays = rows & (outputs < 0)
    fields.refuse(column, strays & (codes == ""), "does not say which output this row measures.")
    _report_strays(fields, column, strays & (codes != ""), [code for code in present if code and code not in meanings])
    fields.findings.notes += [
        f"{quoted(column.header)} {quoted(code)} was read as {fields.schema.outputs[meanings[code]]}."
        for code in present
        if code in meanings
    ]
    return outputs


def _code(fields: Fields, cell: Cell) -> str:
    number = fields.number(cell)
    return "" if is_missing(cell) else as_text(cell if np.isnan(number) else number).casefold()


def _given_codes(fields: Fields, column: Column, present: list[str]) -> dict[str, int]:
    meanings = {}
    for output, given in fields.options.codes.items():
        if output not in fields.schema.outputs:
            raise unknown("output for --code", output, fields.schema.outputs)
        code = _code(fields, given)
        if code not in present or code in meanings:
            fields.findings.problems.append(
                f"{fields.table.name}: --code gives {output} the code {quoted(given)}, but each output needs "
                f"its own, from those in {quoted(column.header)}: {some(present)}."
            )
        meanings[code] = fields.schema.outputs.index(output)
    return meanings


def _usual_codes(fields: Fields, role: str, present: list[str]) -> dict[str, int]:
    """Code k is the k-th output, and a name is itself. A compartment's number need not be its output's."""
    outputs = fields.schema.outputs
    if len(present) == 1 and (len(outputs) == 1 or present == ["0"]):
        return {present[0]: 0}
    numbered = {str(i + 1): i for i in range(len(outputs))}
    if role == "cmt" and not ("1" in present and set(present) <= set(numbered)):
        numbered = {}
    named = {code: fields.vocabulary.role_of(code) for code in present}
    known = {
        code: name for code, name in named.items() if name in outputs and fields.vocabulary.factor(name, code) == 1
    }
    return numbered | {code: outputs.index(name) for code, name in known.items()}


def _report_strays(fields: Fields, column: Column, rows: np.ndarray, codes: list[str]) -> None:
    if not codes:
        return
    if fields.options.codes:
        fields.warn(rows, f"left out, since --code does not name {quoted(column.header)} {some(codes)}.")
        return
    example = " ".join(f"--code {output}=CODE" for output in fields.schema.outputs)
    fields.findings.problems.append(
        f"{fields.table.place(rows)}, column {quoted(column.header)}: no output of the model has the code "
        f"{some(codes)}. Name the codes to use, as in {example}. Rows with other codes are then left out."
    )
