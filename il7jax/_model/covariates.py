"""Covariates: how a model declares them, and how they become numeric columns for a given cohort."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.columns import OWN
from il7jax._data.missing import code_cure, likely_codes
from il7jax._errors import InputError, unknown

_MOST_LEVELS = 12
FROM_DOSES = ("cycle", "first_dose")
"""Covariates that follow from the doses, unless the table has a column of that name."""


@dataclass(frozen=True)
class Covariate:
    """A column of the data that shifts a parameter, through an estimated coefficient.

    The shift is linear on the parameter's own scale (log, logit or plain), and the coefficient is named
    `beta_<parameter>_<column>`. A column that changes over time holds each value until the next one, unless the model's
    `carry` says otherwise.

    Attributes:
        parameter: the name of the parameter that is shifted, which may be the sd of an error. If you list several
            names, they share one coefficient.
        column: the column's header in the table. `cycle` and `first_dose` need not be in the table, since they follow
            from the doses.
        reference: the value at which the covariate has no effect. For numbers, the default is the mean of the patients'
            first values. If the reference or the column is text, the covariate is categorical, with one coefficient for
            each other level. The default is then the commonest level.
        log: whether to use log(value / reference) in place of value - reference, as for allometric scaling.
        times: the second column of an interaction, as text such as "sex=female" or "log(age)=50".
    """

    parameter: str | Sequence[str]
    column: str
    _: KW_ONLY
    reference: float | str | None = None
    log: bool = False
    times: str | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        return (self.parameter,) if isinstance(self.parameter, str) else tuple(self.parameter)


@dataclass(frozen=True)
class DoseColumn:
    """A column that a `Dose` or an `Effect` names. Only the rows of doses need a value."""

    column: str


@dataclass(frozen=True)
class Term:
    """One numeric column of the design, and what the model has learnt from a cohort to make it.

    A term with a `parameter` shifts that parameter. One without is a regressor, which the equations read, unless it
    is marked `for_doses`, in which case only a `Dose` or an `Effect` reads it.

    Attributes:
        shared_by: all the parameters that its coefficient serves, if there are several.
        times: in an interaction, the term that this one is multiplied by.
        occasion: an occasion's number, or 0 for an ordinary term. The column is then 1 during that occasion of each
            patient and 0 otherwise, and its coefficient is a random effect.
        levels: the levels of the ordinal output that `column` names. A term that has them serves only to record them.
    """

    parameter: str | None
    column: str
    reference: float | str = 0.0
    log: bool = False
    level: str | None = None
    for_doses: bool = False
    shared_by: tuple[str, ...] = ()
    times: "Term | None" = None
    occasion: int = 0
    levels: tuple[float, ...] = ()

    @staticmethod
    def of_record(record: dict[str, Any]) -> "Term":
        """Rebuild a term from the result of `asdict`, after that has been written to JSON and read back."""
        lists = {name: tuple(value) for name, value in record.items() if isinstance(value, list)}
        fields: dict[str, Any] = record | lists | {"times": record.get("times") and Term.of_record(record["times"])}
        return Term(**fields)

    @property
    def name(self) -> str:
        if self.parameter is None:
            return f"levels of {self.column}" if self.levels else self.column
        if self.occasion:
            return f"{occasion_effect(self.parameter, self.column)}_{self.occasion}"
        columns = [word for factor in self.factors for word in (factor.column, factor.level) if word]
        return re.sub(r"\W", "_", "_".join(["beta", *(self.shared_by or [self.parameter]), *columns]))

    @property
    def factors(self) -> tuple["Term", ...]:
        """The single-column terms whose product this term is."""
        return () if self.levels else (self,) if self.times is None else (replace(self, times=None), self.times)

    def __str__(self) -> str:
        return f"{self.name} {self.meaning}"

    @property
    def meaning(self) -> str:
        """What its coefficient stands for, as the end of a sentence about that coefficient."""
        if self.times is None and self.level is not None:
            return f"compares {self.column} = {self.level} with {self.reference}"
        units = [factor._unit() for factor in self.factors]
        return f"is per unit of {units[0] if self.times is None else ' × '.join(f'({u})' for u in units)}"

    @property
    def formula(self) -> str:
        """What its coefficient multiplies. A category is 1 if it holds, and otherwise 0."""
        return " × ".join(f"({factor._unit()})" for factor in self.factors)

    def _unit(self) -> str:
        if self.level is not None:
            return f"{self.column} = {self.level}"
        return f"log({self.column} / {self.reference:.6g})" if self.log else f"{self.column} - {self.reference:.6g}"


def occasion_effect(parameter: str, column: str) -> str:
    """The name of the effect on this parameter that is drawn anew whenever the column changes."""
    return re.sub(r"\W", "_", f"{parameter}_{column}")


def describe_terms(terms: Sequence[Term]) -> list[str]:
    """What each coefficient means."""
    return list({term.name: str(term) for term in terms if term.parameter and not term.occasion}.values())


def parse_covariate(text: str) -> Covariate:
    """Read a covariate from text of the form PARAMETER~COLUMN, with an optional =REFERENCE.

    Examples are `lambda~age`, `cl~log(wt)=70`, `lambda~sex=female`, and `lambda~factor(site)=1` for levels that are
    numbers. `cl+q~wt` has one coefficient for two parameters, and `cl~wt:sex` is an interaction.
    """
    parts = re.fullmatch(r"\s*(\w+(?:\s*\+\s*\w+)*)\s*~((?:\([^()]*\)|.)+?)(?::(\s*[^\W\d].*))?", text)
    found = parts and re.fullmatch(r"\s*(?:(log|factor)\((.+)\)|([^=]+?))\s*(?:=\s*(.+?)\s*)?", parts[2])
    if not (parts and found):
        raise InputError(f"Cannot read the covariate '{text}'. Write PARAMETER~COLUMN or PARAMETER~COLUMN=REFERENCE.")
    wrap, inner, plain, reference = found.groups()
    if wrap == "factor":
        reference = reference or ""
    elif reference is not None and np.isfinite(number := pd.to_numeric(reference, errors="coerce")):
        reference = float(number)
    parameters = tuple(name.strip() for name in parts[1].split("+"))
    parameter = parameters if len(parameters) > 1 else parameters[0]
    return Covariate(parameter, inner or plain, reference=reference, log=wrap == "log", times=parts[3])


def resolve_terms(
    covariates: Sequence[Covariate | DoseColumn], regressors: Sequence[str], cohort: Cohort
) -> tuple[Term, ...]:
    """Settle each covariate's centre or levels on this cohort."""
    terms = [Term(None, column) for column in regressors]
    for covariate in covariates:
        if isinstance(covariate, DoseColumn):
            terms.append(Term(None, covariate.column, for_doses=True))
            continue
        shared = covariate.parameters if len(covariate.parameters) > 1 else ()
        for term in _products(covariate, cohort):
            terms += [replace(term, parameter=name, shared_by=shared) for name in covariate.parameters]
    return tuple(terms)


def _products(covariate: Covariate, cohort: Cohort) -> list[Term]:
    if covariate.times is None:
        return _of_one_column(covariate, cohort)
    second = parse_covariate(f"{covariate.parameters[0]}~{covariate.times}")
    if find_header(cohort, whole := f"{covariate.column}:{second.column}"):
        return _of_one_column(replace(second, column=whole), cohort)
    if second.times is not None:
        raise InputError(f"An interaction is of two columns. Make a column of the product of '{covariate.times}'.")
    pairs = product(_of_one_column(covariate, cohort), _of_one_column(second, cohort))
    return [replace(first, times=other) for first, other in pairs]


def _of_one_column(covariate: Covariate, cohort: Cohort) -> list[Term]:
    known = known_values(cohort, covariate.column)
    if not pd.api.types.is_numeric_dtype(known["value"]) or isinstance(covariate.reference, str):
        return _levels(covariate, known.assign(value=_as_text(known["value"])))
    first = known.drop_duplicates("id")["value"]
    centre = float(first.mean() if covariate.reference is None else covariate.reference)
    return [Term(covariate.parameters[0], covariate.column, centre, covariate.log)]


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
    return [Term(covariate.parameters[0], covariate.column, reference, level=x) for x in levels if x != reference]


def _as_text(values: pd.Series) -> pd.Series:
    return values.map("{:g}".format) if pd.api.types.is_numeric_dtype(values) else values.astype(str)


def find_header(cohort: Cohort, column: str) -> str | None:
    """The header of the covariate of this name, or else of the only one that differs from it in case, or None."""
    headers = [name for name in cohort.covariates.columns if name not in ("id", "time")]
    matches = [column] if column in headers else [name for name in headers if name.lower() == column.lower()]
    return matches[0] if len(matches) == 1 else None


def refuse_codes(cohort: Cohort, header: str) -> None:
    """Refuse a covariate that holds what looks like a code for a missing value, such as -99."""
    for table, name in ((cohort.covariates, header), (cohort.doses, OWN + header)):
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float) if name in table else np.zeros(0)
        if (codes := likely_codes(values, cohort.reading.get("missing", ()))).any():
            row = table.iloc[codes.argmax()]
            code = values[codes][0]
            raise InputError(f"Patient {row['id']}, time {row['time']:g}: {header} = {code:g} {code_cure(code)}")


def _listed(cohort: Cohort, column: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A column's values, as two tables with the columns `id`, `time` and `value`.

    The first has the times at which the column has a value. The second has the doses that carry a value of their own.
    """
    table, header = cohort.covariates, find_header(cohort, column)
    if follows_doses(cohort, column):
        known = _from_doses(cohort, column)
        return known, known.iloc[:0]
    if header is None:
        problem = unknown("covariate column", column, table.columns[2:])
        if column.lower() in (name.lower() for name in cohort.reading.get("columns", {}).values()):
            raise InputError(f'{problem} That column was given another meaning: use --as-covariate "{column}".')
        raise problem
    refuse_codes(cohort, header)
    known = table[["id", "time"]].assign(value=table[header]).dropna()
    doses = cohort.doses.reset_index(drop=True)
    if OWN + header not in doses:
        return known, known.iloc[:0]
    return known, doses[["id", "time"]].assign(value=doses[OWN + header]).dropna()


def follows_doses(cohort: Cohort, column: str) -> bool:
    return column in FROM_DOSES and find_header(cohort, column) is None


def _from_doses(cohort: Cohort, column: str) -> pd.DataFrame:
    """Derive the column `cycle` or `first_dose` from the doses.

    Before a patient's first dose their cycle is 1. A patient without doses has a `first_dose` of 0.
    """
    doses, first = cohort.doses[cohort.doses["amount"] > 0], cohort.first_times
    rows = pd.DataFrame({"id": first.index, "time": first.to_numpy(float), "value": 1.0})
    if column == "first_dose":
        return rows.assign(value=rows["id"].map(doses.groupby("id")["amount"].first()).astype(float).fillna(0.0))
    later = doses[doses["cycle"] > 1].drop_duplicates(["id", "cycle"])
    return _in_order(cohort, pd.concat([rows, later[["id", "time"]].assign(value=later["cycle"].astype(float))]))


def _in_order(cohort: Cohort, rows: pd.DataFrame) -> pd.DataFrame:
    patient = pd.Index(cohort.patients).get_indexer(pd.Index(rows["id"]))
    return rows.iloc[np.lexsort((rows["time"], patient))].reset_index(drop=True)


def known_values(cohort: Cohort, column: str) -> pd.DataFrame:
    """All the values of a column, which every patient must have from the start."""
    known, own = _listed(cohort, column)
    _refuse_late_start(cohort, column, known)
    return pd.concat([known, own]) if len(own) else known


def _refuse_late_start(cohort: Cohort, column: str, known: pd.DataFrame) -> None:
    patients = known.groupby("id").agg(since=("time", "first"), values=("value", "nunique")).reindex(cohort.patients)
    first_seen = cohort.observations.groupby("id")["time"].first().reindex(cohort.patients)
    missing = patients.index[patients["since"].isna() | ((patients["values"] > 1) & (patients["since"] > first_seen))]
    if len(missing):
        raise InputError(
            f"Covariate '{column}' is missing at the first visit of {len(missing)} patient(s): "
            f"{', '.join(missing[:8])}. Fill it in, or leave them out."
        )


def term_values(term: Term, terms: Sequence[Term], cohort: Cohort) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The numeric values of `term`, which is one of `terms`, as two tables with the columns `id`, `time`, `value`.

    The first has the times at which the data give a value. The second has the doses that carry a value of their own,
    and its index is each dose's place in the cohort.
    """
    if term.levels:
        nothing = _from_doses(cohort, "first_dose").assign(value=0.0)
        return nothing, nothing.iloc[:0]
    if term.times is not None:
        first, second = (term_values(factor, terms, cohort) for factor in term.factors)
        return _product(cohort, first, second)
    if term.occasion:
        listed = occasions(cohort, term.column)
        most = max(other.occasion for other in terms if other.column == term.column)
        _refuse(listed[0][listed[0]["value"] > most], term, f"beyond the {most} occasions that there is room for")
        known, own = (rows.assign(value=(rows["value"] == term.occasion) * 1.0) for rows in listed)
        return known, own
    known, own = _listed(cohort, term.column)
    if not term.for_doses:
        _refuse_late_start(cohort, term.column, known)
    return _as_numbers(term, terms, known), _as_numbers(term, terms, own)


def occasions(cohort: Cohort, column: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The two tables of `term_values`, with each patient's distinct values numbered from 1 in order of appearance."""
    known, own = _listed(cohort, column)
    _refuse_late_start(cohort, column, known)
    distinct = _in_order(cohort, pd.concat([known, own])).drop_duplicates(["id", "value"])
    numbers = (distinct.groupby("id").cumcount() + 1).set_axis(pd.MultiIndex.from_frame(distinct[["id", "value"]]))

    def numbered(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(value=numbers.reindex(pd.MultiIndex.from_frame(rows[["id", "value"]])).to_numpy(float))

    return numbered(known), numbered(own)


def _product(cohort: Cohort, *factors: tuple[pd.DataFrame, pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Multiply the `term_values` of two terms. Each term holds its value until its next one."""
    (first, first_own), (second, second_own) = factors

    def held(listed: pd.DataFrame, rows: pd.DataFrame) -> pd.Series:
        by_time = rows[["id", "time"]].sort_values("time", kind="stable")
        found = pd.merge_asof(by_time, listed.sort_values("time"), on="time", by="id").set_axis(by_time.index)["value"]
        return found.reindex(rows.index).fillna(rows["id"].map(listed.groupby("id")["value"].first()))

    rows = _in_order(cohort, pd.concat([first, second]).drop_duplicates(["id", "time"]))
    doses = cohort.doses.reset_index(drop=True).loc[first_own.index.union(second_own.index), ["id", "time"]]
    on_doses = [own["value"].reindex(doses.index).fillna(held(listed, doses)) for listed, own in factors]
    return rows.assign(value=held(first, rows) * held(second, rows)), doses.assign(value=on_doses[0] * on_doses[1])


def terms_at(columns: Mapping[str, float | str], terms: Sequence[Term]) -> tuple[tuple[int, float], ...]:
    """The index and the value of each term that these values of some columns settle."""
    given = {name.lower(): value for name, value in columns.items()}
    readable = [term for term in terms if not (term.occasion or term.for_doses)]
    read = {factor.column.lower(): factor.column for term in readable for factor in term.factors}
    for name in columns:
        if name.lower() not in read:
            raise unknown("regressor or covariate in the equilibrium's `before`:", name, read.values())

    def value_of(factor: Term) -> float:
        row = pd.DataFrame({"id": ["before the origin"], "value": [given[factor.column.lower()]]})
        return float(_as_numbers(factor, terms, row)["value"].iloc[0])

    settled = []
    for term in readable:
        values = [value_of(factor) for factor in term.factors if factor.column.lower() in given]
        if 0 < len(values) < len(term.factors) and all(values):
            raise InputError(
                f"{term.name} is an interaction with a column of the equilibrium's `before`. Make the value before "
                "the origin that column's reference, or give both columns."
            )
        if values:
            settled.append((terms.index(term), math.prod(values)))
    return tuple(settled)


def _as_numbers(term: Term, terms: Sequence[Term], known: pd.DataFrame) -> pd.DataFrame:
    values = known["value"]
    if term.level is not None:
        values = _as_text(values)
        levels = {term.reference, *(one.level for other in terms for one in other.factors if one.column == term.column)}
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
    return known.assign(value=values)


def _refuse(rows: pd.DataFrame, term: Term, problem: str) -> None:
    if len(rows):
        row = rows.iloc[0]
        raise InputError(f"Patient {row['id']}: {term.column} = {row['value']} is {problem}. Correct that cell.")
