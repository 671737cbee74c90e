"""What is diagnosed: a model at given values, on given rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._errors import InputError, whole_number
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.problem import Problem, selectors
from il7jax._fitted.data import Data, read
from il7jax._fitted.parameters import Params, resolve
from il7jax._fitted.result import Fit
from il7jax._fitted.tables import prediction_table
from il7jax._marginal.draws import Predictions, per_sample, predict
from il7jax._marginal.evaluate import Evaluation
from il7jax._model.captions import Captions, captions_of
from il7jax._model.model import Model
from il7jax._model.observations import Observation
from il7jax._model.outputs import Output
from il7jax._results.sharing import WITHHELD


@dataclass(frozen=True, eq=False)
class Case:
    """A model at given parameter values, with the data to check it against.

    Attributes:
        source: where the values came from, in words.
        fit: the fit that gave the values, or None unless it was made on these same data.
        problem: the model and the data, prepared for computing.
        evaluation: the likelihood at the values, with each patient's posterior mode and curvature.
    """

    source: str
    fit: Fit | None
    problem: Problem
    evaluation: Evaluation

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return prediction_table(self.problem, self.evaluation)

    @cached_property
    def outputs(self) -> dict[str, Output]:
        """The outputs that have values in the data, by name. Events are left out."""
        seen = self.problem.cohort.counts["observations"]
        return {one.name: one for one in self.problem.system.outputs if one.name in seen and one.error != "event"}

    @cached_property
    def families(self) -> dict[str, Observation]:
        """The observation distribution of each of `outputs`, by name."""
        system = self.problem.system
        return {name: system.observations[system.outputs.index(output)] for name, output in self.outputs.items()}

    @cached_property
    def captions(self) -> Captions:
        return captions_of(self.problem.system)

    @property
    def time_unit(self) -> str | None:
        schema = self.problem.declared.schema
        unit = (schema and schema.time_unit) or self.problem.cohort.reading.get("units", {}).get("time")
        return f"{unit}s" if unit else None

    def predict(self, z: Float[np.ndarray, "patients draws effects"]) -> Predictions:
        """Predict every sample for each draw `z` of the random effects.

        A prediction of 0 is replaced by the smallest positive float, so that its logarithm is finite.
        """
        true, details = predict(self.problem.packed, self.evaluation.x, z, self.evaluation.resolution.level)
        return Predictions(np.where(true == 0, np.finfo(float).tiny, true), details)

    def per_sample(self, method: str, *arrays: Any, samples: Any = slice(None)) -> np.ndarray:
        """Call the named method of each output's `Observation` on that output's rows of `arrays`.

        Each of `arrays` is an array or `Predictions`, with a row for each of `samples`.
        """
        return per_sample(
            self.problem.packed, lambda family, *rows: getattr(family, method)(*rows), *arrays, samples=samples
        )


def case_of(params: Params, data: Data | None = None, model: str | Model | None = None, device: str = "auto") -> Case:
    """Build the case for a fit or other parameter values. A fit's selectors are applied to any new `data` too."""
    given = resolve(params, model)
    fit = given.fit
    options: dict[str, Any] = {}
    if fit is not None:
        settings = fit._origin.settings
        if data is not None and settings.where == WITHHELD:
            fit, data = _with_own_rows(fit, data, given.model), None
        chosen = {"first_cycle": False} if data is None else selectors(given.model, settings)
        options = chosen | {"nodes": settings.nodes}
        data = fit.cohort if data is None else data
    elif data is None:
        raise InputError(f"There are no rows to check {given.source} against. Give a fit, or add --data FILE.")
    problem, found = given.problem(read(data, given.model), device=device, **options), []

    def logliks(values: dict[str, float]) -> np.ndarray:
        resolution = problem.resolution._replace(level=given.solver_level)
        found.append(evaluate_afresh(problem, problem.system.working(values), resolution))
        problem.refuse_failures(found[-1], given.source, "Check the values and their units.")
        return found[-1].logliks

    given.using(problem.system, logliks)
    own = fit is not None and not fit._differences(problem.cohort)
    if fit is not None and own and fit._origin.cohort is None:
        # An older version's fit without data has nothing to tell an edit by, until it is given its rows.
        replace(fit, _origin=replace(fit._origin, cohort=problem.cohort))._refuse_changed(given.model)
    return Case(given.source, fit if own else None, problem, found[0])


def _with_own_rows(fit: Fit, data: Data, model: Model) -> Fit:
    """A fit whose `where` was not saved, with its rows. It cannot choose patients from any other table."""
    rows = fit._rows_by_ids(read(data, model), model)
    if rows is None:
        raise InputError(
            "This fit was saved without its data, and so without the condition that chose its patients. "
            "Give the table that it was fitted to."
        )
    return replace(fit, _origin=replace(fit._origin, cohort=rows))


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("--seed", seed, 0))
