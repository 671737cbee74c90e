"""One patient's posterior by importance sampling, and their outputs at any times for each draw.

    p(x, z | y) ∝ p(x) p(z) p(y | x, z)

The parameters x are proposed from the fit's own posterior p(x), and the random effects z from around their mode.
Each class of a mixture has a proposal of its own, and every class gets the same number of draws.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._estimators.importance import Proposal, effective_size, normalised
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.problem import Problem
from il7jax._fitted.parameters import Parameters
from il7jax._fitted.resampling import resampled
from il7jax._marginal.draws import Predictions, log_conditionals, predict
from il7jax._marginal.packed import PackedCohort
from il7jax._marginal.posteriors import by_class, in_class
from il7jax._protocols.population import individuals
from il7jax._protocols.simulator import Patients

_TRIAL_DRAWS, _MOST_ADAPTATIONS, _MOST_ROUNDS = 2048, 6, 8
_FREEDOM = 5
_LEVEL = 1
_NO_CHANCE = 1e-12


class PatientDraws(NamedTuple):
    """Equally weighted draws, in random order. `effective` is the size of the weighted sample that they came from."""

    x: Float[np.ndarray, "draws parameters"]
    z: Float[np.ndarray, "draws effects"]
    effective: float


class _Regression(NamedTuple):
    """A proposal for the random effects z given the parameters x, in the mixture class with this `number`.

    It is z = centre + slope (x - origin) + root t, where t has Student's distribution.
    """

    number: int
    origin: Float[np.ndarray, " parameters"]
    centre: Float[np.ndarray, " effects"]
    slope: Float[np.ndarray, "parameters effects"]
    root: Float[np.ndarray, "effects effects"]


class PatientPosterior:
    """A sampler of the posterior of one patient, who must be the only patient in `problem`."""

    def __init__(self, given: Parameters, problem: Problem, values: Mapping[str, float]) -> None:
        self._given = given
        self._problem = problem
        self._values = values
        # Use a batch of one, since a batch of the usual width would solve many copies of the patient for each draw.
        devices = problem.packed.devices.first()
        self._packed = PackedCohort(problem.system, problem.design, values, given.drawn, given.solver, devices, lanes=1)

    def sample(self, draws: int, rng: np.random.Generator) -> PatientDraws:
        """Propose in rounds until the effective sample size reaches `draws` or the rounds run out; then resample."""
        problem = self._problem
        found = evaluate_afresh(problem, problem.system.working(self._values), problem.resolution, may_keep=True)
        problem.refuse_failures(found, self._given.source, "Check the values and their units.")
        regressions, parts = [], []
        for number, (mode, root, _) in enumerate(by_class(problem.system, found)):
            if found.patients.chances is None or found.patients.chances[0, number] > _NO_CHANCE:
                first = _Regression(number, found.x, mode[0], np.zeros((len(found.x), mode.shape[1])), root[0])
                regressions.append(self._fitted_regression(first, rng))
        for _ in range(_MOST_ROUNDS):
            for regression in regressions:
                x, z, log_weights = self._propose(regression, 2 * draws, rng)
                parts.append((x, in_class(problem.system, x.T, z, regression.number), log_weights))
            x, z, log_weights = map(np.concatenate, zip(*parts, strict=True))
            if effective_size(log_weights) >= draws:
                break
        picks = resampled(normalised(log_weights)[0], draws, rng)
        return PatientDraws(x[picks], z[picks], effective_size(log_weights))

    def patients(self, sample: PatientDraws) -> Patients:
        covariates = np.repeat(self._problem.design.baseline(), len(sample.x), 0)
        return Patients(individuals(self._problem.system, sample.x, sample.z), covariates)

    def classes(self, sample: PatientDraws) -> dict[str, float]:
        """The share of the draws in each class of a mixture."""
        if (classes := self._problem.system.classes) is None:
            return {}
        found = classes.class_of(sample.x.T, sample.z[:, -1], np)
        return {name: float(np.mean(found == number)) for number, name in enumerate(classes.names)}

    def outputs(self, sample: PatientDraws, times: Float[np.ndarray, " times"]) -> list[Predictions]:
        """Predict each output for each draw at these times, just before any dose that is given then.

        The prediction of an event is its cumulative hazard.
        """
        count = len(self._problem.system.outputs)
        time, output = np.repeat(times, count), np.tile(np.arange(count), len(times))
        design = self._problem.design.sampled_at(np.zeros(len(time), int), time, output)
        found = predict(self._packed.with_design(design, lanes=1), sample.x, sample.z[None], _LEVEL)
        return [found.at(output == number) for number in range(count)]

    def _fitted_regression(self, regression: _Regression, rng: np.random.Generator) -> _Regression:
        """Start from Laplace's approximation, and refit the proposal to its draws while their weights are uneven."""
        best = regression
        most = 0.0
        for _ in range(_MOST_ADAPTATIONS):
            x, z, log_weights = self._propose(regression, _TRIAL_DRAWS, rng)
            if (effective := effective_size(log_weights)) > most:
                best, most = regression, effective
            if most > _TRIAL_DRAWS / 2:
                break
            regression = _refitted(regression, x, z, log_weights)
        return best

    def _propose(self, regression: _Regression, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Draws of x and z, and their log weights. Each x has a proposal of its own for z."""
        x, effects = self._given.draws(self._problem.system, self._values, count, rng), len(regression.centre)
        centres = regression.centre + (x - regression.origin) @ regression.slope
        proposal = Proposal(centres[:, None], regression.root[None, None], _FREEDOM)
        z, log_ratios = (part[:, 0] for part in proposal.draw(rng.random((count, 1, 1, effects))))
        system, number = self._problem.system, regression.number
        log_weights = log_conditionals(self._packed, x, in_class(system, x.T, z, number)[None], _LEVEL)[0] + log_ratios
        log_weights += system.classes.log_shares(x.T, np)[number] if system.classes else 0.0
        if not np.isfinite(log_weights).any():
            raise InputError("The model has no solution near this patient's values. Check their units.")
        return x, z, np.where(np.isfinite(log_weights), log_weights, -np.inf)


def sampling_warnings(effective: float, draws: int) -> list[str]:
    few = (
        f"The patient's posterior rests on {effective:.0f} effective draws, so its bands are rough. "
        "Their values may be far from what the model expects: check them and their units."
    )
    return [few] if effective < draws / 4 else []


def _refitted(old: _Regression, x: np.ndarray, z: np.ndarray, log_weights: np.ndarray) -> _Regression:
    """Fit a new proposal by a weighted regression of z on x.

    Uneven weights are first flattened, until the effective sample size is a tenth of the draws.
    """
    for _ in range(40):
        if effective_size(log_weights) >= len(x) / 10:
            break
        log_weights = 0.7 * log_weights
    roots = np.sqrt(normalised(log_weights)[0])[:, None]
    design = np.column_stack([np.ones(len(x)), x - old.origin])
    coefficients = np.linalg.lstsq(roots * design, roots * z)[0]
    residuals = roots * (z - design @ coefficients)
    covariance = residuals.T @ residuals + 0.01 * old.root @ old.root.T
    return _Regression(old.number, old.origin, coefficients[0], coefficients[1:], np.linalg.cholesky(covariance))
