"""The log-likelihood at given parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import describe_counts
from il7jax._fit.data import Data, read
from il7jax._fit.parameters import Params, resolve
from il7jax._fit.result import describe_data
from il7jax._fit.verdict import accuracy_warnings, describe_numerics, numerics
from il7jax._likelihood.accuracy import Accuracy, assess
from il7jax._model.model import Model
from il7jax._results.files import jsonable
from il7jax._results.result import Shown

_GOAL_EACH = 0.001


@dataclass(frozen=True, eq=False, repr=False)
class Loglik(Shown):
    """The marginal log-likelihood, in all and for each of the `patients`."""

    model: str
    source: str
    loglik: float
    patients: pd.Series
    numerics: dict[str, Any]
    data: dict[str, Any]
    warnings: Sequence[str]

    def __float__(self) -> float:
        return self.loglik

    def to_dict(self) -> dict[str, Any]:
        return jsonable(vars(self) | {"patients": self.patients.to_dict()})

    def _heading(self) -> list[str]:
        counts = describe_counts(self.data, self.data["synthetic"])
        return [f"Model {self.model} at {self.source}: L = {self.loglik:.4f}", counts, *self.data["left_out"]]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"": self.patients.to_frame()}

    def _notes(self) -> list[str]:
        return [describe_numerics(self.numerics)]


def loglik(data: Data, model: str | Model | None = None, params: Params = "paper", **options: Any) -> Loglik:
    """The marginal log-likelihood, refined until no patient's value moves by more than 0.001.

    Args:
        data: a cohort, a DataFrame or a file.
        model: by default that of the fit in `params`, or else "cycle".
        params: "paper", a fit or its folder, a JSON file or a dict, on the natural scale.
        options: those of `fit` that select rows or shape the model, `nodes`, `solver`, `device`, and `fix` for
            values that replace those in `params`.
    """
    given = resolve(params, model, options.pop("fix", None))
    problem = given.problem(read(data, given.model), **options)
    likelihood, weights, checks = problem.likelihood, np.ones(len(problem.cohort.patients)), []

    def refined(values: dict[str, float]) -> np.ndarray:
        evaluation = likelihood.evaluate(problem.system.working(values), 0, problem.fidelity)
        problem.refuse_failures(evaluation, given.source, "Check the values and their units.")
        while True:
            accuracy: Accuracy = assess(likelihood, evaluation, weights)
            errors = float(np.abs(accuracy.quadrature).max()), float(np.abs(accuracy.solver).max())
            if (finer := accuracy.finer(errors, _GOAL_EACH, problem.keeps_nodes)) is None:
                checks.append(accuracy)
                return accuracy.best(problem.keeps_nodes)
            evaluation = likelihood.evaluate(evaluation.x, 0, finer, evaluation)

    each = pd.Series(given.using(problem.system, refined), pd.Index(problem.cohort.patients, name="id"), name="loglik")
    warnings = [*accuracy_warnings(problem, checks[0]), *problem.cohort.warnings]
    described = numerics(problem, checks[0]), describe_data(problem.cohort)
    return Loglik(given.model.name, given.source, float(each.sum()), each, *described, warnings)
