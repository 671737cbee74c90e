"""Likelihood-ratio tests between nested models.

A model is nested in a larger one if some values of that one's further parameters make the two the same. Those values
are guessed from the parameters' names and scales, and the guess is then checked on every patient's likelihood.

With k further parameters, twice the gain in L follows χ²(k). If one of the values lies on a bound, it follows
½ χ²(k - 1) + ½ χ²(k) instead (Self and Liang, 1987). With several on a bound, that is an upper limit for p (Kodde and
Palm, 1986).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from il7jax._errors import InputError
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import evaluate
from il7jax._simulate.patients import PatientSampler
from il7jax._simulate.simulate import on_design
from il7jax._studies.baseline import Posed
from il7jax._studies.running.journal import Record

_SAME = 0.03  # how far a patient's log-likelihood may differ between two equal models, through numerical error
_NO_GAIN = 2e-3  # a test statistic smaller than this counts as 0
_FAR = 25.0  # on a log or logit scale, as good as infinite
_NORMAL = -1e-7  # the working value of ten million degrees of freedom
COLUMNS = ["smaller", "larger", "statistic", "df", "null", "p"]


class Fitted(NamedTuple):
    """A model whose fit converged.

    `values` has its parameters on the natural scale. `idle` names the free ones that the data could not estimate.
    """

    problem: Problem
    values: Mapping[str, float]
    idle: Sequence[str]
    loglik: float
    penalized_loglik: float


@dataclass(frozen=True, eq=False)
class Nesting:
    """A pair of fitted models, of which the smaller is a special case of the larger.

    Attributes:
        df: how many further parameters the larger model estimates.
        inside: values of the larger model's parameters that make it the smaller one, except those on a bound.
        on_bound: how many further parameters must lie on a bound to give the smaller model.
        regular: whether the data would still inform every further parameter if the smaller model were true.
    """

    labels: tuple[str, str]
    smaller: Fitted
    larger: Fitted
    df: int
    inside: dict[str, float]
    on_bound: int
    regular: bool

    @property
    def penalized(self) -> bool:
        """Whether both have the same priors, so that the gain in the penalized likelihood cannot be negative."""
        return self.smaller.problem.priors == self.larger.problem.priors

    def statistic(self, smaller: Any, larger: Any) -> float:
        """Return the likelihood-ratio statistic of two fits, or 0 if it is within numerical error of 0."""
        gain = larger.penalized_loglik - smaller.penalized_loglik if self.penalized else larger.loglik - smaller.loglik
        return 2 * gain if abs(2 * gain) > _NO_GAIN else 0.0

    def row(self) -> dict[str, Any]:
        statistic, df = self.statistic(self.smaller, self.larger), self.df
        null, p = f"chi2({df})", chdtrc(df, max(statistic, 0.0))
        if self.on_bound:
            null = f"chi2({df - 1}) and chi2({df}), half each{', as a limit' * (self.on_bound > 1)}"
            p = (p + (chdtrc(df - 1, max(statistic, 0.0)) if df > 1 else statistic <= 0)) / 2
        if not self.regular:
            null, p = "unknown", np.nan
        return dict(zip(COLUMNS, (*self.labels, statistic, df, null, float(p)), strict=True))


def nestings(fits: Mapping[str, Fitted]) -> list[Nesting]:
    """Find every pair of models in which one is nested in the other."""
    found = (_nesting((a, b), fits[a], fits[b]) for a, b in permutations(fits, 2))
    return list(filter(None, found))


def _counted(fit: Fitted) -> set[str]:
    """Name the parameters that count towards the degrees of freedom.

    They are the free ones that the data could estimate. A correlation counts even if its random effect has vanished.
    """
    system = fit.problem.system
    return set(fit.problem.free) - {
        name for name in fit.idle if system.scale_names[system.index[name]] != "correlation"
    }


def _nesting(labels: tuple[str, str], smaller: Fitted, larger: Fitted) -> Nesting | None:
    small, large = smaller.problem, larger.problem
    df = len(_counted(larger)) - len(_counted(smaller))
    methods = {problem.resolution.estimator.method if problem.has_fixed_rule else "" for problem in (small, large)}
    if df <= 0 or len(methods) > 1 or _counted(smaller) & set(large.system.names) - set(large.free):
        return None
    system, known = large.system, small.values | dict(smaller.values)
    x, inside, on_bound, regular = (
        system.working(large.values),
        {},
        0,
        bool(system.classes) == bool(small.system.classes),
    )
    for name in large.free:
        index, scale = system.index[name], system.scales[system.index[name]]
        # The larger model may split a parameter, such as beta_pi into beta_pi_1, beta_pi_2 and beta_pi_3.
        wholes = [other for other in known if name.startswith(f"{other}_") and other not in system.index]
        if (own := name if name in known else next(iter(wholes), None)) is not None:
            x[index] = scale.working(known[own]) if scale.allows(known[own]) else -_FAR
        elif scale.name in ("log", "logit"):
            x[index], regular = _FAR if scale.name == "logit" else x[index] - _FAR, False
            continue
        else:
            x[index] = _NORMAL if scale.name == "freedom" else 0.0
        if scale.bounds[0] < x[index] < scale.bounds[1] and abs(x[index]) != _FAR:
            inside[name] = float(scale.natural(x[index])) if own is None else known[own]
        else:
            on_bound += name not in small.free
    with np.errstate(all="ignore"):
        here = evaluate(small.packed, small.system.working(known), small.resolution).logliks
        if not (np.abs(evaluate(large.packed, x, large.resolution).logliks - here) < _SAME).all():
            return None
    if system.classes and small.system.classes:
        regular &= system.classes.names == small.system.classes.names
    starts = {name: value for name, value in inside.items() if regular or name in small.free}
    return Nesting(labels, smaller, larger, df, starts, on_bound, regular)


@dataclass(frozen=True, eq=False)
class NullTrial:
    """What a worker needs to simulate a cohort from a pair's smaller model, and to fit both models to it.

    Each model's `start` holds the true values, in that model's own parameters.
    """

    smaller: Posed
    larger: Posed
    penalized: bool

    @staticmethod
    def of(nesting: Nesting) -> "NullTrial":
        small = nesting.smaller.problem
        truth = small.values | dict(nesting.smaller.values)
        return NullTrial(Posed(small, truth), Posed(nesting.larger.problem, nesting.inside), nesting.penalized)


def under_the_null(trials: Sequence[NullTrial], pair: int, seed: int, number: int) -> Record:
    """Simulate a cohort from the smaller model, on the real design, and return its statistic, or None on failure."""
    trial, heights = trials[pair], []
    small, stream = trial.smaller.problem, int(np.random.default_rng([seed, pair, number]).integers(10**14))
    solver = small.declared.solver if small.settings.solver is None else small.settings.solver
    try:
        sampler = PatientSampler(small.system, trial.smaller.start, solver, 0, stream, small.settings.device)
        cohort = on_design(sampler, small.cohort)[0]
        for posed in (trial.smaller, trial.larger):
            made = posed.problem
            problem = Problem(made.declared, cohort, made.settings, made.system.terms, selected=True)
            start = {name: value for name, value in posed.start.items() if name in problem.free}
            found = maximize(problem, start=start, confirm=False, check=False)
            found = found if found.converged else maximize(problem, start=start, check=False)
            if found.stop_reason not in ("converged", "not_identifiable", "not_a_maximum"):
                return {"statistic": None}
            heights.append(found.penalized_loglik if trial.penalized else found.loglik)
    except InputError:
        return {"statistic": None}
    return {"statistic": 2 * (heights[1] - heights[0])}


def table_of(pairs: Sequence[Nesting], simulated: Sequence[Sequence[Record]] | None) -> pd.DataFrame:
    """Tabulate the tests, with simulated p-values if cohorts were simulated.

    A simulated p counts the real cohort too, and counts each failed cohort as if its statistic were the larger.
    """
    table = pd.DataFrame([pair.row() for pair in pairs], columns=COLUMNS)
    if simulated is None or not pairs:
        return table
    statistics = np.array([[record["statistic"] for record in records] for records in simulated], float)
    reached = ~(statistics < table[["statistic"]].to_numpy(float) - _NO_GAIN)
    counts = {"cohorts": statistics.shape[1], "failed": np.isnan(statistics).sum(1)}
    return table.assign(p_simulated=(1 + reached.sum(1)) / (1 + statistics.shape[1]), **counts)


def remarks_on(pairs: Sequence[Nesting], table: pd.DataFrame) -> list[str]:
    """What a reader must know before quoting the tests."""
    found = []
    if any(pair.smaller.problem.priors or pair.larger.problem.priors for pair in pairs):
        which = "the penalized L where both models have the same priors, and L otherwise"
        found.append(
            f"The tests use {which}. Priors that disagree with the data can make a further parameter look needed, "
            "and a prior on that parameter can hide it. For a test that has its stated level, use --no-priors."
        )
    if any(not pair.regular for pair in pairs) and "p_simulated" not in table:
        found.append(
            "Where the smaller model leaves a parameter without meaning, no chi-squared holds. Use --simulate."
        )
    if "p_simulated" in table:
        found.append("The simulated cohorts have the real one's times and doses, even where a value decided on a dose.")
    for row in table[table["statistic"] < -0.1].itertuples():
        found.append(f"{row.larger} fits worse than {row.smaller}, which it contains. Refit it from other starts.")
    return found
