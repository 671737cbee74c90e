"""What NONMEM's and Monolix's columns say about each row."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.fields import Fields
from il7jax._data.findings import quoted, some
from il7jax._data.layout import column_option
from il7jax._data.numerals import is_set
from il7jax._data.table import as_text
from il7jax._data.vocabulary import key

_DOSE_EVENTS = (1, 4, 101)  # 101 is rxode's old code for a bolus.
_REFUSED_IN_EVENTS = {
    "pcmt": "a compartment for predictions is not supported",
    "call": "forced calls are not supported",
    "cont": "events that run over several rows are not supported",
    "l2": "correlated errors are not supported",
}
_MARKED_ID = re.compile(r"[Cc@] ?\d*")


class Kinds(NamedTuple):
    """Masks that classify a table's rows by EVID and MDV.

    Attributes:
        observed: the rows that may hold an observation.
        dosed: the rows that EVID declares to be doses.
        undosed: the rows that EVID declares not to be doses.
        reset: the rows at which the patient starts afresh.
    """

    observed: np.ndarray
    dosed: np.ndarray
    undosed: np.ndarray
    reset: np.ndarray


def read_kinds(fields: Fields) -> Kinds:
    """Each row's kind by EVID and MDV. Where these are absent or empty, the row's other cells decide."""
    evid, mdv = fields.numbers("evid"), fields.numbers("mdv")
    if "mdv" in fields:
        odd = ~(np.isnan(mdv) | np.isin(mdv, (0, 1, 100, 101)))
        fields.refuse(fields["mdv"], odd, "is not a value of MDV, which is 0 (use the value) or 1 (do not).")
    if "evid" not in fields:
        none = np.zeros(len(fields), bool)
        return Kinds(~(mdv > 0), none, none, none)
    dosed, undosed, reset = np.isin(evid, _DOSE_EVENTS), np.isin(evid, (0, 2, 3)), np.isin(evid, (3, 4))
    why = "is not supported. EVID is 0 (observation), 1 (dose), 2 (other), 3 (reset) or 4 (reset and dose)."
    fields.refuse(fields["evid"], ~(np.isnan(evid) | dosed | undosed), why)
    if fields.options.injections is not None or fields.options.dose_time is not None:
        why = "is a reset, whose place among the doses and samples must show. List them all in one table, a row each."
        fields.refuse(fields["evid"], reset, why)
    return Kinds(~(evid > 0) & ~(mdv > 0), dosed, undosed, reset)


def refuse_unimplemented(fields: Fields) -> None:
    """Refuse a NONMEM column that il7jax does not support, such as L2, unless it is all zeros and has no effect."""
    allowed = {key(header) for header in fields.options.as_covariate}
    for column in fields.layout.covariates.values():
        name = key(column.header)
        if name in _REFUSED_IN_EVENTS and name not in allowed and (rows := column.map(is_set, bool)).any():
            fields.findings.problems.append(
                f"{fields.table.place(rows)}: the column {quoted(column.header)} is in use, but "
                f'{_REFUSED_IN_EVENTS[name]}. If it means something else, use --as-covariate "{column.header}".'
            )


def refuse_switched_compartments(fields: Fields, dosed: np.ndarray) -> None:
    """Refuse a negative CMT, with which NONMEM empties a compartment. That of a dose is refused with the doses."""
    if "cmt" in fields:
        column = fields["cmt"]
        fields.refuse(
            column,
            column.map(lambda cell: is_set(cell) and as_text(cell).startswith(("-", "−")), bool) & ~dosed,
            "switches a compartment off, which is not supported. Give the amounts as totals since the dose, and "
            f'remove these rows. If the sign means something else, use --as-covariate "{column.header}".',
        )


def refuse_marked_ids(fields: Fields, needed: np.ndarray) -> None:
    """Refuse an id such as C1 among numeric ids.

    It may be a patient, or a row of patient 1 that was commented out for NONMEM's IGNORE=C.
    """
    column = fields["id"]
    if column is not fields.table.columns[0] or "id" in fields.vocabulary.chosen:
        return
    marked = [text for text in map(as_text, column.cells) if _MARKED_ID.fullmatch(text)]
    numbers = [cell for cell in column.cells if as_text(cell).isdigit()] if marked else []
    if not numbers or len(marked) + len(numbers) < len(column.cells):
        return
    rows = needed & column.map(lambda cell: as_text(cell) in marked, bool)
    if rows.any():
        fields.findings.problems.append(
            f"{fields.table.place(rows)}: among ids that are numbers, {some(marked)} may mark rows as comments. "
            f'If so, use --drop-rows "`{column.header}` in {marked}". '
            f"If they are patients, use {column_option('id', column.header)}."
        )


def warn_of_returning_ids(fields: Fields, patients: np.ndarray) -> None:
    """Warn of an id that comes back after another one. We read one patient, as Monolix does, but NONMEM reads two."""
    starts = np.flatnonzero(np.diff(patients, prepend=-1))
    returns = starts[pd.Series(patients[starts]).duplicated().to_numpy()]
    if len(returns):
        fields.findings.warnings.append(
            f"{fields.table.place(returns)}: an id comes back after another one "
            f"({some(returns, lambda row: quoted(fields['id'].text(row)))}). "
            "It was read as one patient, where NONMEM reads two."
        )
