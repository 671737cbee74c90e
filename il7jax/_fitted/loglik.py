"""The log-likelihood at given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import describe_counts
from il7jax._fit.coverage import coverage, evaluate_afresh
from il7jax._fit.problem import Problem
from il7jax._fitted.conditional import has_normal_errors, objective_value
from il7jax._fitted.data import Data, read
from il7jax._fitted.parameters import Params, resolve
from il7jax._fitted.result import describe_data
from il7jax._fitted.verdict import accuracy_warnings, describe_numerics, describe_ofv, numerics
from il7jax._marginal.accuracy import Accuracy, as_shares, assess, refined
from il7jax._marginal.evaluate import evaluate
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import allowed_error
from il7jax._model.model import Model
from il7jax._results.files import jsonable
from il7jax._results.result import Shown

_GOAL_EACH = 0.001


@dataclass(frozen=True, eq=False, repr=False)
class Loglik(Shown):
    """The marginal log-likelihood at given parameters, as `il7jax.loglik` returns it.

    Attributes:
        loglik: the total over the patients. `float(result)` gives it too.
        patients: each patient's log-likelihood, by id.
        ofv: NONMEM's objective function value. It is printed only if every output is normal.
    """

    model: str
    source: str
    loglik: float
    patients: pd.Series
    numerics: dict[str, Any]
    data: dict[str, Any]
    warnings: Sequence[str]
    ofv: float
    _normal: bool

    def __float__(self) -> float:
        return self.loglik

    def to_dict(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if name != "_normal"}
        return jsonable(public | {"patients": self.patients.to_dict()})

    def _heading(self) -> list[str]:
        counts = describe_counts(self.data, self.data["synthetic"])
        return [f"Model {self.model} at {self.source}: L = {self.loglik:.4f}", counts, *self.data["left_out"]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"": self.patients.to_frame()}

    def _notes(self) -> list[str]:
        return [*([describe_ofv(self.ofv)] if self._normal else []), describe_numerics(self.numerics)]


def loglik(data: Data, model: str | Model | None = None, params: Params = "paper", **options: Any) -> Loglik:
    """Compute the marginal log-likelihood at given parameter values.

    The computation is refined until no patient's value moves by more than 0.001. With importance sampling, the goal
    applies to the total instead, and is looser.

    Args:
        data: a cohort, a DataFrame or a file.
        model: the model. The default is that of the fit in `params`, or else "cycle".
        params: "paper", a fit or its folder, a JSON file, a dict or a Series, on the natural scale.
        options: the options of `fit` that select rows or shape the model, and `method`, `nodes`, `solver` and `device`.
            `fix` gives values that replace those in `params`.
    """
    given = resolve(params, model, options.pop("fix", None))
    problem = given.problem(read(data, given.model), **options)
    checks: list[Accuracy] = []

    def logliks(values: dict[str, float]) -> np.ndarray:
        checks.append(_refined(problem, problem.system.working(values), given.source))
        return checks[-1].best(problem.has_fixed_rule)

    ids = pd.Index(problem.cohort.patients, name="id")
    patients = pd.Series(given.using(problem.system, logliks), ids, name="loglik")
    warnings = [*accuracy_warnings(problem, checks[0]), *problem.cohort.warnings]
    described = numerics(problem, checks[0]), describe_data(problem.cohort)
    total = float(patients.sum())
    ofv = objective_value(problem, total)
    return Loglik(
        given.model.name, given.source, total, patients, *described, warnings, ofv, has_normal_errors(problem)
    )


def _refined(problem: Problem, x: Vector, source: str) -> Accuracy:
    evaluation = evaluate_afresh(problem, x, problem.resolution, may_keep=True)
    problem.refuse_failures(evaluation, source, "Check the values and their units.")
    weights = np.ones(len(problem.cohort.patients))
    while True:
        accuracy = assess(problem.packed, evaluation, weights, goal=_GOAL_EACH)
        shares = as_shares(accuracy.in_worst_patient(), _GOAL_EACH)
        if accuracy.sampled or accuracy.values:
            shares = as_shares(accuracy.in_total(weights), allowed_error(len(weights), accuracy.sampled))
        finer = refined(problem.packed, accuracy, [shares], problem.has_fixed_rule)
        if finer is None and evaluation.local:  # kept nodes were placed on every mode
            return accuracy
        if finer is None:
            return replace(accuracy, missed=coverage(problem, accuracy.centred, weights, may_keep=False).missed)
        evaluation = evaluate(problem.packed, x, finer, 0, evaluation)
