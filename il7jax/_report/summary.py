"""What was found, in a few sentences that are made from the numbers."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from il7jax._data.findings import counted
from il7jax._diagnostics.diagnose import Diagnosis
from il7jax._fitted.result import Fit
from il7jax._il7.formulas import parts_of
from il7jax._model.covariates import Term
from il7jax._report.saved import Saved

_MOST_PARAMETERS = 8
_ADDED_SCALES = ("sd", "correlation", "freedom")
_INJECTIONS = {"beta_pi": "each", "beta_pi_1": "the first", "beta_pi_2": "the second", "beta_pi_3": "the third"}


def verdict(fit: Fit, diagnosis: Diagnosis | None) -> str:
    if not fit.converged:
        return "The search for the best values stopped too soon. The values below are where it stopped, not estimates."
    if diagnosis is None:
        return "The search for the best values converged. The model was not tested against the data."
    failed, tests = diagnosis.tests["misfit"].sum(), counted(len(diagnosis.tests), "test")
    if failed:
        return f"The search converged, but {failed} of {tests} found that the model departs from the data."
    return f"The search for the best values converged, and {tests} found no sign that the model departs from the data."


def main_effects(fit: Fit) -> list[str]:
    """Sentences that state the main estimates. Only the parameters that have an interval are mentioned."""
    if not fit.converged:
        return []
    return [*(_of_il7(fit) if parts_of(fit._origin.model) else _typical_values(fit)), *_of_covariates(fit)]


def _rounded(value: float) -> str:
    """Three significant digits, and a true minus sign."""
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:#.3g}".rstrip(".")
    return text.replace("-", "−")


def _with_interval(row: pd.Series, unit: str = "") -> str:
    value = f"{_rounded(row['estimate'])} {unit}".strip()
    return f"{value} (95% interval {_rounded(row['lower'])} to {_rounded(row['upper'])})"


def _estimated(fit: Fit) -> pd.DataFrame:
    return fit.parameters.dropna(subset=["lower", "upper"])


def _typical_values(fit: Fit) -> Iterator[str]:
    table, coefficients = _estimated(fit), {term.name for term in fit._origin.terms}
    added = table["scale"].isin(_ADDED_SCALES) | table.index.isin(coefficients)
    for output in fit.data["observations"]:
        added |= table.index.str.fullmatch(rf"(sigma|prop|df|dispersion|cut\d+)_{output}")
    for name, row in table[~added].head(_MOST_PARAMETERS).iterrows():
        words = fit._captions[str(name)].label or f"value of {fit._captions.short(str(name))}"
        yield f"The typical {words} is {_with_interval(row, row['unit'])}."


def _of_covariates(fit: Fit) -> Iterator[str]:
    table = _estimated(fit)
    for term in fit._origin.terms:
        if term.parameter and not term.occasion and term.name in table.index:
            yield _of_term(fit, term, table.loc[term.name, ["estimate", "lower", "upper"]].astype(float))


def _of_term(fit: Fit, term: Term, coefficient: pd.Series) -> str:
    parameter, scale = fit._captions.long(str(term.parameter)), fit.parameters.loc[term.parameter, "scale"]
    if term.times is not None or scale == "logit":
        return f"The coefficient {term.name} is {_with_interval(coefficient)}. It {term.meaning}."
    if term.level is not None:
        change = f"With {term.column} = {term.level} in place of {term.reference}"
    else:
        change = f"For each doubling of {term.column}" if term.log else f"For each further unit of {term.column}"
    shift = coefficient * (math.log(2) if term.log else 1.0)
    if scale == "plain":
        return f"{change}, {parameter} changes by {_with_interval(shift)}."
    return f"{change}, {parameter} is multiplied by {_with_interval(shift.clip(upper=700).map(math.exp))}."


def _of_il7(fit: Fit) -> Iterator[str]:
    table, status = _estimated(fit), fit.parameters["status"]
    formulas = {name: f"exp({name} * 2^dose_power)" for name in (*_INJECTIONS, "beta_mu_q") if name in table.index}
    formulas |= {"beta_cycle": "exp(beta_cycle)"} if "beta_cycle" in table.index else {}
    known = formulas and status["dose_power"] != "not estimated"
    factors = {name: _with_interval(row) for name, row in fit.derive(**formulas).iterrows()} if known else {}
    who = "a typical responder" if "share_responder" in status else "the typical patient"
    if "baseline_cd4" in fit.derived.dropna().index:
        count = _with_interval(fit.derived.loc["baseline_cd4"], "cells/µL")
        yield f"Without treatment, the typical patient's CD4 count is {count}."
    if injections := [
        f"{factors[name]} after {word} injection" for name, word in _INJECTIONS.items() if name in factors
    ]:
        days = fit.parameters.loc["window", "estimate"]
        yield (
            f"At 20 µg/kg, IL-7 multiplies the proliferation rate of {who} for {days:.3g} days: "
            f"by {'; by '.join(injections)}."
        )
    if "beta_cycle" in factors:
        yield f"In a repeated cycle, that raised rate is {factors['beta_cycle']} times what it is in the first."
    if "beta_mu_q" in factors:
        yield f"A cycle at 20 µg/kg multiplies the loss rate of quiescent cells by {factors['beta_mu_q']}."
    for name in table.index.intersection(["nu", "nu_rho", "nu_lambda", "share_responder", "beta_dropout"]):
        caption = fit._captions[name]
        yield f"The {caption.label}, {caption.symbol}, is {_with_interval(table.loc[name])}."


def protocols(saved: Sequence[Saved]) -> Iterator[str]:
    """A sentence for each saved comparison of protocols or virtual trial."""
    for result in saved:
        if not result.protocols:
            continue
        goals = {(outcome.target, outcome.horizon) for outcome in result.protocols.values()}
        clauses: list[str] = []
        for name, outcome in result.protocols.items():
            goal = f" under {outcome.target:g} cells/µL in {outcome.horizon:g} days" * (len(goals) > 1 or not clauses)
            days = f"{outcome.days_under:.0f} days{goal}"
            clauses.append(f"protocol {name} takes {outcome.injections:.3g} injections and leaves {days}")
        beyond = " This reaches beyond the fitted data." * any(one.extrapolated for one in result.protocols.values())
        yield f"{result.title}{', on average' * (result.kind == 'trial')}: {'; '.join(clauses)}.{beyond}"
