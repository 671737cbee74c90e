"""The base fit, from which a study's refits start, in a form that can be sent to worker processes."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._fit.batch.bending import Tensor, gamma_of
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution, WarmStart
from il7jax._fitted.cautions import cautions
from il7jax._fitted.tables import parameter_table
from il7jax._fitted.verdict import fit_warnings
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate
from il7jax._marginal.kept.local import Placement
from il7jax._model.solvers import solver_name
from il7jax._studies.running.journal import Record
from il7jax._studies.study import Subject

_NOT_OF_THE_NUMBERS = ("device", "derive", "sandwich")


class Posed:
    """A fitting problem and its starting values.

    Only the inputs of the problem are pickled, and a worker builds the problem again from them.
    """

    def __init__(self, problem: Problem, start: dict[str, float]) -> None:
        self.problem, self.start = problem, start

    def __reduce__(self) -> tuple:
        made = self.problem
        return _posed_again, (self.start, made.declared, made.cohort, made.settings, made.system.terms)

    def identity(self) -> dict[str, Any]:
        """Describe all that a fit depends on, so that a checkpoint of a different run can be recognised."""
        problem, model = self.problem, self.problem.system.model
        covariates = b"".join(column.tobytes() for term in problem.design.terms for column in term.values())
        declared = [repr(problem.system.parameters), solver_name(model.solver), model.step, model.nodes, model.origin]
        settings = {
            name: value for name, value in problem.settings.to_dict().items() if name not in _NOT_OF_THE_NUMBERS
        }
        return {
            "data": [problem.cohort.observations_digest, hashlib.sha256(covariates).hexdigest()],
            "model code": [problem.system.digest, *declared],
            "settings": settings,
        }


def _posed_again(start: dict[str, float], *parts: Any) -> Posed:
    return Posed(Problem(*parts, selected=True), start)  # type: ignore[misc]


@dataclass(frozen=True, eq=False)
class Baseline:
    """The base fit of a study, which is the fit of all the data.

    Attributes:
        solution: the fit's solution, stripped of its evaluation, which lives on a device and cannot be sent.
        correction: what the self-check added to each patient's log-likelihood.
        error: the self-check's estimate of the numerical error in L.
        placement: the fit's nodes, if they are kept ones. Refits go on with these, so that they share its errors.
    """

    posed: Posed
    solution: Solution
    resolution: Resolution
    correction: Float[np.ndarray, " patients"]
    error: float
    warnings: list[str]
    placement: Placement | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("evaluation", "gamma", "at")}

    @property
    def problem(self) -> Problem:
        return self.posed.problem

    @cached_property
    def evaluation(self) -> Evaluation:
        """The likelihood and the scores at the estimates.

        Every process finds the modes afresh, the main one too, so that a refit does not depend on where it runs.
        """
        x = self.problem.system.working(self.solution.values)
        if self.placement is None:
            return evaluate_afresh(self.problem, x, self.resolution, 1)
        self.problem.packed.hand_over_if_stiff(x)
        return evaluate(self.problem.packed, x, self.resolution, 1, self.placement, hold=True)

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(self.solution.values, self.resolution, self.evaluation, self.solution.curvature)

    @cached_property
    def gamma(self) -> Callable[[tuple[bool, ...]], Tensor | None]:
        """A function from a mask of the parameters that may bend to the tensor Γ of `_fit.batch.bending`.

        Γ describes how the likelihood's ridges curve. The function gives None if the fit has no Hessians.
        """
        hessians, priors = self.solution.hessians, self.problem.penalty_terms(self.evaluation.x)[2]
        scores, priors = self.evaluation.scores, priors[list(self.problem.density.active)]
        return cache(
            lambda bending: None if hessians is None else gamma_of(scores, hessians, priors, np.array(bending, bool))
        )

    @cached_property
    def at(self) -> Callable[[Resolution], "Baseline"]:
        """A function from a resolution to this same fit, but with refits that use that resolution."""
        return cache(lambda resolution: replace(self, resolution=resolution))

    def about(self) -> Subject:
        return Subject.of(self.problem)

    def parameters(self) -> pd.DataFrame:
        return parameter_table(self.problem, self.solution)

    def estimated(self) -> list[str]:
        return [name for name, status in self.solution.status.items() if status in ("estimated", "on bound")]


def fit_baseline(posed: Posed, must_converge: bool = True) -> Baseline:
    return baseline_of(posed, maximize(posed.problem, start=posed.start), must_converge)


def baseline_of(posed: Posed, solution: Solution, must_converge: bool = True) -> Baseline:
    problem = posed.problem
    warnings = [*fit_warnings(problem, solution), *cautions(problem, solution), *problem.cohort.warnings]
    if must_converge and not solution.converged:
        raise InputError(f"This starts from a fit of all the data, which must converge. {warnings[0]}")
    found, portable = solution.evaluation, replace(solution, evaluation=None, accuracy=None)  # type: ignore[arg-type]
    error = solution.accuracy.in_total(np.ones(len(found.logliks))).total if solution.accuracy else 0.0
    return Baseline(
        posed,
        portable,
        found.resolution,
        solution.logliks - found.logliks,
        error,
        warnings,
        found.local.placement if found.local else None,
    )


def failure(error: InputError) -> Record:
    """The record of a refit that could not start."""
    return {"stop_reason": "no_likelihood", "values": {}, "status": {}, "error": error.message}
