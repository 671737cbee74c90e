"""The steps of a search for covariates. Each is decided from the records of refits, so that a search can resume."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._fitted.posing import usable_starts
from il7jax._fitted.result import Fit, fit_of
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Runner
from il7jax._studies.search.screening import Candidate, score_statistic

# A refit tries adding a candidate if its score statistic reaches this share of the threshold. It tries dropping one if
# its Wald statistic is under the threshold divided by this share.
_WORTH_A_REFIT = 0.7


class Step(NamedTuple):
    """A model that the search has fitted.

    Attributes:
        added: the numbers of the candidates that it has.
        start: the values from which its fit started.
        record: what `_record` keeps of that fit.
    """

    added: tuple[int, ...]
    problem: Problem
    start: Mapping[str, float]
    record: Record


class Stepwise:
    """A stepwise search. It adds candidates while one passes its test, then drops those that no longer pass."""

    def __init__(
        self, problem: Problem, solution: Solution, candidates: Sequence[Candidate], level: float | None, runner: Runner
    ) -> None:
        self._candidates = candidates
        self._level = level
        self._runner = runner
        self._solutions: dict[tuple[int, ...], Solution] = {(): solution}  # of the fits that this run made itself
        self.first = self.now = Step((), problem, {}, _record(problem, solution, candidates, ()))
        self.steps: list[dict[str, Any]] = []

    def add_one(self) -> bool:
        now = self.now
        left = [number for number, one in enumerate(self._candidates) if _is_new(one, now.problem)]
        shares = np.array([now.record["scores"][number] / self._threshold(number) for number in left])
        promising = [left[place] for place in np.argsort(-shares) if not shares[place] < _WORTH_A_REFIT]
        return any(self._try(number, (*now.added, number)) for number in promising)

    def drop_one(self) -> bool:
        now = self.now
        walds = zip(now.added[:-1], now.record["walds"], strict=False)
        doubtful = [number for number, wald in walds if wald * _WORTH_A_REFIT < self._threshold(number)]
        return any(self._try(number, tuple(other for other in now.added if other != number)) for number in doubtful)

    def final_fit(self) -> Fit:
        """The fit of the model that the search has reached. A record lacks its tables, so a resumed one is redone."""
        now = self.now
        return fit_of(now.problem, self._solutions.get(now.added) or maximize(now.problem, start=now.start))

    def _threshold(self, number: int) -> float:
        df, patients = len(self._candidates[number].coefficients), len(self.first.problem.cohort.patients)
        return df * np.log(patients) if self._level is None else float(chdtri(df, self._level))

    def _try(self, number: int, added: tuple[int, ...]) -> bool:
        """Refit with the candidates in `added`. Adopt that model if the test of `number` favours it, and say so."""
        candidate, before, step = self._candidates[number], self.now, self._refitted(added)
        adding, converged = len(added) > len(before.added), step.record["converged"]
        statistic = 2 * (step.record["penalized_loglik"] - before.record["penalized_loglik"]) * (1 if adding else -1)
        df, threshold = len(candidate.coefficients), self._threshold(number)
        taken = converged and (statistic >= threshold) == adding
        outcome = ("added" if taken else "left out") if adding else "dropped" if taken else "kept"
        self.steps.append(
            {"candidate": candidate.text, "statistic": statistic, "df": df, "p": chdtrc(df, max(statistic, 0.0))}
            | {"threshold": threshold, "outcome": outcome if converged else "did not converge"}
        )
        if taken:
            self.now = step
        else:
            self._solutions.pop(added, None)
        return taken

    def _refitted(self, added: tuple[int, ...]) -> Step:
        base, before = self.first.problem, self.now
        texts = [self._candidates[number].text for number in added]
        settings = replace(base.settings, covariates=[*base.settings.covariates, *texts])
        problem = Problem(base.declared, base.cohort, settings, selected=True)
        names = before.problem.system.names
        values = dict(zip(names, before.record["values"], strict=True))
        start = usable_starts(problem, values, [names[index] for index in before.record["on_bound"]])

        def refit(*_: Any) -> Record:
            solution = self._solutions[added] = maximize(problem, start=start)
            return _record(problem, solution, self._candidates, added)

        return Step(added, problem, start, self._runner.map(refit, None, [(added, before.added)])[0])


def _record(problem: Problem, solution: Solution, candidates: Sequence[Candidate], added: Sequence[int]) -> Record:
    """All that the search needs of a fit. It has no names, since a coefficient's name holds a covariate's text."""
    record = {"converged": solution.converged, "penalized_loglik": solution.penalized_loglik}
    if not solution.converged:
        return record
    names = problem.system.names
    return record | {
        "values": [solution.values[name] for name in names],
        "on_bound": [index for index, name in enumerate(names) if solution.status[name] == "on bound"],
        "scores": [score_statistic(problem, solution, one) if _is_new(one, problem) else np.nan for one in candidates],
        "walds": [_wald(solution, candidates[number]) for number in added],
    }


def _is_new(candidate: Candidate, problem: Problem) -> bool:
    return not set(candidate.coefficients).intersection(problem.system.names)


def _wald(solution: Solution, candidate: Candidate) -> float:
    nap = solution.nap
    assert nap is not None
    places = [nap.names.index(name) for name in candidate.coefficients if name in nap.names]
    return float(nap.mean[places] @ np.linalg.solve(nap.covariance[np.ix_(places, places)], nap.mean[places]))
