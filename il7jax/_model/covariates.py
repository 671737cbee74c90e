"""Covariates: from what a model asks for to numeric columns, by way of a cohort."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError, unknown

_MOST_LEVELS = 12


@dataclass(frozen=True)
class Covariate:
    """A column that shifts a parameter on its own scale (log, logit or plain), by `beta_<parameter>_<column>`.

    A column that changes over time holds each value until the next one.

    Attributes:
        parameter: the one that it acts on.
        column: its header in the table.
        reference: the value at which it has no effect. For numbers the default is the mean of the patients' first
            values. Text, given here or found in the column, makes it categorical, with one coefficient for each
            other level; the default is then the commonest level.
        log: use log(value / reference), as for allometry.
    """

    parameter: str
    column: str
    _: KW_ONLY
    reference: float | str | None = None
    log: bool = False


@dataclass(frozen=True)
class Term:
    """One numeric column of the design. Without a `parameter` it is a regressor, which the equations read."""

    parameter: str | None
    column: str
    reference: float | str = 0.0
    log: bool = False
    level: str | None = None

    @property
    def name(self) -> str:
        if self.parameter is None:
            return self.column
        return re.sub(r"\W", "_", "_".join(["beta", self.parameter, self.column, *filter(None, [self.level])]))

    def __str__(self) -> str:
        if self.level is not None:
            return f"{self.name} compares {self.column} = {self.level} with {self.reference}"
        return f"{self.name} is per unit of " + (
            f"log({self.column} / {self.reference:.6g})" if self.log else f"{self.column} - {self.reference:.6g}"
        )


def parse_covariate(text: str) -> Covariate:
    """`lambda~age`, `cl~log(wt)=70`, `lambda~sex=female`, or `lambda~factor(site)=1` for levels that are numbers."""
    found = re.fullmatch(r"\s*(\w+)\s*~\s*(?:(log|factor)\((.+)\)|([^=]+?))\s*(?:=\s*(.+?)\s*)?", text)
    if not found:
        raise InputError(f"Cannot read the covariate '{text}'. Write PARAMETER~COLUMN or PARAMETER~COLUMN=REFERENCE.")
    parameter, wrap, inner, plain, reference = found.groups()
    if wrap == "factor":
        reference = reference or ""
    elif reference is not None and np.isfinite(number := pd.to_numeric(reference, errors="coerce")):
        reference = float(number)
    return Covariate(parameter, inner or plain, reference=reference, log=wrap == "log")


def resolve_terms(covariates: Sequence[Covariate], regressors: Sequence[str], cohort: Cohort) -> tuple[Term, ...]:
    """Settle each covariate's centre or levels on this cohort."""
    terms = [Term(None, column) for column in regressors]
    for covariate in covariates:
        known = _known(cohort, covariate.column)
        if pd.api.types.is_numeric_dtype(known["value"]) and not isinstance(covariate.reference, str):
            first = known.drop_duplicates("id")["value"]
            centre = float(first.mean() if covariate.reference is None else covariate.reference)
            terms.append(Term(covariate.parameter, covariate.column, centre, covariate.log))
        else:
            terms += _levels(covariate, known.assign(value=_as_text(known["value"])))
    return tuple(terms)


def _levels(covariate: Covariate, known: pd.DataFrame) -> list[Term]:
    levels = sorted(known["value"].unique())
    if covariate.log or not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"Covariate '{covariate.column}' is read as categories, and has {len(levels)} ({', '.join(levels[:5])}). "
            f"A categorical covariate needs 2 to {_MOST_LEVELS}, and takes no log. If it should hold numbers, "
            "correct the cells that are text."
        )
    if covariate.reference in (None, ""):
        reference = known.drop_duplicates("id")["value"].mode().iloc[0]
    else:
        reference = _as_text(pd.Series([covariate.reference])).iloc[0]
    if reference not in levels:
        raise unknown(f"reference level of '{covariate.column}':", reference, levels)
    return [Term(covariate.parameter, covariate.column, reference, level=x) for x in levels if x != reference]


def _as_text(values: pd.Series) -> pd.Series:
    return values.map("{:g}".format) if pd.api.types.is_numeric_dtype(values) else values.astype(str)


def _known(cohort: Cohort, column: str) -> pd.DataFrame:
    """The rows `id`, `time`, `value` at which a column has a value, which every patient must have from the start."""
    table = cohort.covariates
    headers = [name for name in table.columns if name not in ("id", "time")]
    matches = [column] if column in headers else [name for name in headers if name.lower() == column.lower()]
    if len(matches) != 1:
        raise unknown("covariate column", column, headers)
    known = table[["id", "time"]].assign(value=table[matches[0]]).dropna()
    patients = known.groupby("id").agg(since=("time", "first"), values=("value", "nunique")).reindex(cohort.patients)
    first_seen = cohort.observations.groupby("id")["time"].first().reindex(cohort.patients)
    missing = patients.index[patients["since"].isna() | ((patients["values"] > 1) & (patients["since"] > first_seen))]
    if len(missing):
        raise InputError(
            f"Covariate '{column}' is missing at the first visit of {len(missing)} patient(s): "
            f"{', '.join(missing[:8])}. Fill it in, or leave them out."
        )
    return known


def term_values(term: Term, terms: Sequence[Term], cohort: Cohort) -> pd.DataFrame:
    """The rows `id`, `time`, `value` at which one of `terms` takes a new value."""
    known = _known(cohort, term.column)
    values = known["value"]
    if term.level is not None:
        values = _as_text(values)
        levels = {term.reference, *(other.level for other in terms if other.column == term.column)}
        _refuse(known[~values.isin(levels)], term, "a level that the model was not set up with")
        values = (values == term.level).astype(float)
    elif not pd.api.types.is_numeric_dtype(values):
        _refuse(known[pd.to_numeric(values, errors="coerce").isna()], term, "not a number")
        values = pd.to_numeric(values) - term.reference
    elif term.log:
        _refuse(known[values <= 0], term, "not positive, so it has no log")
        values = np.log(values / term.reference)
    else:
        values = values - term.reference
    return known.assign(value=values)[values.ne(values.shift()) | known["id"].ne(known["id"].shift())]


def _refuse(rows: pd.DataFrame, term: Term, problem: str) -> None:
    if len(rows):
        row = rows.iloc[0]
        raise InputError(f"Patient {row['id']}: {term.column} = {row['value']} is {problem}. Correct that cell.")
