"""Whether a model still gives what it gave at a fit, so that the fit's estimates belong to it.

The same digest settles that at no cost. Another digest may come from a harmless rewrite or an upgrade, so the model is
then solved, and compared with the best evidence that the fit has: its predictions, its values on a made-up design, or
its patients' log-likelihoods.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._estimators import estimator_for
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.problem import Problem, variant
from il7jax._fitted.edits import replay
from il7jax._fitted.edits.made_up import difference_on
from il7jax._fitted.origin import Origin
from il7jax._il7.models import built_in_model
from il7jax._marginal.draws import per_sample
from il7jax._marginal.evaluate import KEPT, Resolution
from il7jax._model.compartments import STRUCTURES
from il7jax._model.covariates import Covariate
from il7jax._model.model import SAMPLING, Model, covariates_of
from il7jax._model.observations.own import Own
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._results.files import versions
from il7jax._runtime.devices import where_possible

_SAME = 1e-3  # the relative difference that a prediction may have
_SAME_AFTER_AN_UPGRADE = 5e-3  # another version's solver makes other errors
_SAME_LOGLIK = 0.1  # for one patient, which leaves room for the noise of sampling
_OTHER_MODES = 0.05  # the share of the patients for whom a fresh search may end at another mode


@dataclass(frozen=True, eq=False)
class Fitted:
    """The parts of a `Fit` that say what its model gave. Each field is that of the same name there."""

    model: str
    origin: Origin
    parameters: pd.DataFrame
    individuals: pd.DataFrame
    numerics: Mapping[str, Any]
    versions: Mapping[str, str]

    @property
    def values(self) -> dict[str, float]:
        return self.parameters["estimate"].dropna().to_dict()

    @property
    def level(self) -> int:
        return self.numerics["solver_level"]

    @property
    def packaged(self) -> Model | None:
        """The package's own model that was fitted, if it was one. No release changes what such a model gives."""
        if self.origin.built_in:
            return built_in_model(self.model)
        return STRUCTURES[self.model] if self.origin.ready_made else None

    @property
    def has_current_digest(self) -> bool:
        """Whether the fitted model would get the same digest today."""
        same_versions = all(self.versions[name] == versions()[name] for name in ("il7jax", "jax"))
        return same_versions and self.origin.digest_format >= 2

    def solver(self, model: Model) -> Solver:
        return model.solver if self.origin.settings.solver is None else self.origin.settings.solver

    def system(self, model: Model) -> System:
        return System(variant(model, self.origin.settings), self.origin.terms)

    def problem(self, model: Model) -> Problem:
        """The fitted problem again, starting at the estimates. Its cohort has been through the selectors already."""
        origin = self.origin
        assert origin.cohort is not None
        fixed = {name: value for name, value in self.values.items() if self.parameters.loc[name, "fixed"]}
        start = {name: value for name, value in self.values.items() if name not in fixed}
        # The model may declare other fixed values and priors now, and the estimates belong to those of their day.
        held = {p.name: fixed[p.name] for p in model.parameters if p.name in fixed and p.start != fixed[p.name]}
        freed = [p.name for p in model.parameters if p.fixed and p.name in start]
        device = where_possible(origin.settings.device)
        settings = origin.settings.changed(start=start, fix=held, free=freed, device=device)
        problem = Problem(model, origin.cohort, settings, origin.terms, selected=True)
        if problem.priors == origin.priors:
            return problem
        return problem.with_priors({**dict.fromkeys(problem.priors), **origin.priors})


def change_in(model: Model, fitted: Fitted) -> str | None:
    """Say in words how a model differs from the one that was fitted. The result is None if it does not."""
    if model is fitted.packaged:
        return None
    try:
        system = fitted.system(model)
        if change := _declared_change(system, fitted):
            return change
        if system.digest in (fitted.origin.digest, *fitted.origin.unchanged):
            return None
        change = _computed_change(model, system, fitted)
    except InputError as error:
        return f"it no longer takes the fit's rows and options ({error.message.rstrip('.')})"
    if change is None and (fitted.origin.made_up or fitted.origin.cohort):
        fitted.origin.unchanged.add(system.digest)
    return change


def _declared_change(system: System, fitted: Fitted) -> str | None:
    if names := sorted(set(system.shown) ^ set(fitted.parameters.index)):
        return f"only one of the two has {', '.join(names)}"
    # A system takes its covariates from the fit's terms, so its digest does not show an edit to those of the model.
    declared = [covariate for covariate in covariates_of(system.model) if isinstance(covariate, Covariate)]
    now = {(name, one.column.lower(), one.log) for one in declared for name in one.parameters}
    shifts = [term for term in system.terms if term.parameter and not term.occasion]
    before = {(term.parameter, term.column.lower(), term.log) for term in shifts}
    # A header with a colon in it is declared as an interaction, and resolved to one column.
    if now != before and not any(":" in term.column for term in shifts):
        return "it has other covariates"
    return None


def _computed_change(model: Model, system: System, fitted: Fitted) -> str | None:
    origin = fitted.origin
    tolerance = _SAME if fitted.has_current_digest else _SAME_AFTER_AN_UPGRADE
    if origin.cohort is not None and "predictions" in origin.later:
        problem = fitted.problem(model)
        change = _in_predictions(problem, fitted, tolerance)
        # The residuals do not show an edit to a user's own density.
        has_own_density = any(isinstance(observation, Own) for observation in system.observations)
        return change or (_in_logliks(problem, fitted) if has_own_density else None)
    if origin.made_up is not None:
        return difference_on(origin.made_up, system, fitted.solver(model), fitted.level, tolerance)
    if origin.cohort is not None:
        return _in_logliks(fitted.problem(model), fitted)
    return _without_evidence(system, fitted)


def _in_predictions(problem: Problem, fitted: Fitted, tolerance: float) -> str | None:
    packed, x = problem.packed, problem.system.working(problem.values)
    predictions = replay.predicted(packed, x, fitted.individuals, fitted.level)
    measured, own = problem.design.samples["value"], predictions.at(slice(None), 1)
    residuals = per_sample(packed, lambda family, *given: family.residual(*given), measured, own)
    saved = fitted.origin.later["predictions"]()
    return replay.difference(saved, replay.centres(packed, predictions), "individual_residual", residuals, tolerance)


def _in_logliks(problem: Problem, fitted: Fitted) -> str | None:
    estimator = problem.resolution.estimator
    if problem.system.random_effects:
        estimator = estimator_for(fitted.numerics["nodes"] or SAMPLING, problem.density, problem.settings.method)
    resolution = Resolution(estimator, fitted.level, KEPT if estimator.points else problem.resolution.way)
    found = evaluate_afresh(problem, problem.system.working(problem.values), resolution)
    same = np.abs(found.logliks - fitted.individuals["loglik"].to_numpy()) <= _SAME_LOGLIK
    return "it gives the patients other likelihoods" if 1 - same.mean() > _OTHER_MODES else None


def _without_evidence(system: System, fitted: Fitted) -> str | None:
    """Judge by digests where they can be compared. An older version's fit has only its scales and powers to go by."""
    if fitted.packaged is not None:
        return None if system.digest == fitted.system(fitted.packaged).digest else "its code is not the package's"
    if fitted.has_current_digest:
        return "its code differs, and the fit holds no values to compare it by"
    scales = {parameter.name: parameter.scale for parameter in system.parameters if parameter.name in system.shown}
    powers = {output.name: output.power for output in system.outputs}
    same = scales == fitted.parameters["scale"].to_dict() and powers == fitted.origin.powers
    return None if same else "its parameters or outputs are on other scales"
