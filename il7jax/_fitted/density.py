"""`density`: a model's likelihood on a cohort, as pure JAX functions for a user's own code."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from il7jax._density.coordinates import coordinates_of
from il7jax._errors import InputError, unknown
from il7jax._estimators import estimator_for
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.problem import Problem
from il7jax._fitted.data import Data
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit
from il7jax._marginal import pure
from il7jax._marginal.evaluate import KEPT, Evaluation, Resolution
from il7jax._marginal.target import Target, TargetData
from il7jax._model.model import Model, random_blocks
from il7jax._optimize import bounds

Vector = Float[ArrayLike, " estimated"]
Effects = Float[ArrayLike, "patients effects"]
Modes = Float[np.ndarray, "patients effects"]
_OFF_THE_BOUND = 1e-5  # as a share of a parameter's typical size


class Density:
    """The result of `il7jax.density`. Its methods work under `jit`, `vmap`, `grad` and `hessian`.

    They take a vector `x` of unconstrained values. Rates, sds and other parameters that cannot be negative are
    logarithms, fractions are logits and correlations are Fisher's z. A parameter with a uniform prior is the logit of
    its share of that range.

    Attributes:
        names: the estimated parameters, in the order of `x`.
        start: `x` at the fit's estimates, or at the default starts. An estimate on its bound is put just inside it.
        patients: the patients' ids, in the order of every result that has one entry for each patient.
        effects: the parameters with a random effect, in the order of the columns of `z`. Effects by occasion follow,
            one for each occasion. A mixture adds a last column, "class": a standard normal value whose quantile selects
            the patient's class.
    """

    def __init__(
        self,
        problem: Problem,
        names: list[str],
        values: Mapping[str, float],
        resolution: Resolution,
        nearby: Evaluation | None = None,
        first_modes: Modes | None = None,
    ) -> None:
        system = problem.system
        self.names = tuple(names)
        self.patients = tuple(problem.cohort.patients)
        declared = [text for text in chain(*random_blocks(system.model)) if text in system.random_effects]
        dimensions = [*system.random_effects] if system.classes is None else [*system.random_effects, "class"]
        self.effects = tuple(dict.fromkeys([*declared, *dimensions]))
        self._model = problem.declared.name
        self._parameters = system.names
        self._columns = np.array([self.effects.index(name) for name in dimensions], int)
        self._target, self._data = target_of(problem, names, values, resolution, nearby, first_modes)
        self.start = inside_bounds(problem, self._target, self._data.x, _OFF_THE_BOUND)

    def __repr__(self) -> str:
        return f"<Density of model {self._model}: {len(self.patients)} patients; x holds {', '.join(self.names)}>"

    def natural(self, x: Vector) -> dict[str, Array]:
        """The natural value of each estimated parameter. `x` may have leading axes, such as one over draws."""
        checked = self._checked(x, leading_axes=True)
        pairs = enumerate(zip(self.names, self._target.coordinates, strict=True))
        return {name: coordinate.natural(checked[..., number], jnp) for number, (name, coordinate) in pairs}

    def unconstrained(self, values: Mapping[str, Any]) -> Float[Array, " estimated"]:
        """The vector `x` for these natural values: the inverse of `natural`. Values of fixed parameters are ignored."""
        _require_float64()
        given = dict(values.items())
        for name in given.keys() - self._parameters:
            raise unknown("parameter", name, self.names)
        if missing := [name for name in self.names if name not in given]:
            raise InputError(f"There is no value for {', '.join(missing)}. Give one for each of the density's `names`.")
        pairs = zip(self.names, self._target.coordinates, strict=True)
        return jnp.stack([c.unconstrained(jnp.asarray(given[name], jnp.float64), jnp) for name, c in pairs], -1)

    def patient_logliks(self, x: Vector) -> Float[Array, " patients"]:
        """Each patient's marginal log-likelihood, which is -inf where the model has no solution."""
        return self._target.patient_logliks(self._checked(x), self._data)

    def loglik(self, x: Vector) -> Float[Array, ""]:
        """The marginal log-likelihood L."""
        return self.patient_logliks(x).sum()

    def penalized_loglik(self, x: Vector) -> Float[Array, ""]:
        """L plus the log of the priors. Its maximum is the fit."""
        return self._target.penalized_loglik(self._checked(x), self._data)

    def log_posterior(self, x: Vector) -> Float[Array, ""]:
        """The log-density of `x`, for samplers, under the priors that `il7jax.posterior` documents."""
        return self._target.log_posterior(self._checked(x), self._data)

    def log_joint(self, x: Vector, z: Effects) -> Float[Array, " patients"]:
        """log p(a patient's values | x, z) + log p(z), for standard normal random effects `z`."""
        return pure.log_joints(self._target.marginal.density, *self._individuals(x, z), self._data.cohort)

    def predict(self, x: Vector, z: Effects) -> Float[Array, " observations"]:
        """The prediction for each row of `cohort.observations`, without error and on the scale of the data."""
        return pure.predictions(self._target.marginal.density, *self._individuals(x, z), self._data.cohort)

    def _individuals(self, x: Vector, z: Effects) -> tuple[Array, Array]:
        working, shape = self._target.working(self._checked(x), self._data), (len(self.patients), len(self.effects))
        if jnp.shape(z) != shape:
            raise InputError(
                f"`z` must have a row for each patient and a column for each of {', '.join(self.effects)}, so the "
                f"shape {shape}; got {jnp.shape(z)}."
            )
        return working, jnp.asarray(z, jnp.float64)[:, self._columns]

    def _checked(self, x: Vector, leading_axes: bool = False) -> Array:
        _require_float64()
        checked = jnp.asarray(x, jnp.float64)
        if (checked.shape[-1:] if leading_axes else checked.shape) != (len(self.names),):
            raise InputError(
                f"`x` must hold {len(self.names)} values, one for each of the density's `names`; got the shape "
                f"{checked.shape}. For many vectors at once, use jax.vmap."
            )
        return checked


def _require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            'The density needs 64-bit numbers. Call jax.config.update("jax_enable_x64", True) at the start of your '
            "program, or work inside `with jax.enable_x64(True):`."
        )


def target_of(
    problem: Problem,
    names: list[str],
    values: Mapping[str, float],
    resolution: Resolution,
    nearby: Evaluation | None = None,
    first_modes: Modes | None = None,
) -> tuple[Target, TargetData]:
    """The density as a function of the parameters in `names`, and its arrays. The others are held at `values`."""
    x = problem.system.working(values)
    # Under the user's own `vmap`, a solve could not tell a patient's other nodes from other parameters.
    patient_density = replace(problem.density, spec=problem.spec.dropping_stragglers(False))
    marginal = pure.Marginal(patient_density, resolution.estimator)
    target = Target(marginal, coordinates_of(problem.system, names, problem.priors))
    arrays = pure.cohort_arrays(problem.packed, x, resolution.level, nearby, first_modes)
    return target, TargetData(x, arrays, problem.prior_arrays)


def inside_bounds(problem: Problem, target: Target, x: np.ndarray, share: float) -> Float[np.ndarray, " estimated"]:
    """The unconstrained coordinates of `x`. A value on a bound first moves inside it, by `share` of its size."""
    space, active, moved = problem.objective(problem.free).space, list(problem.density.active), x.copy()
    moved[active] = bounds.inside(space, x[active], bounds.pinned(space, x[active]), share, np)
    natural = list(problem.system.natural(moved).values())
    return np.array([coordinate.unconstrained(natural[coordinate.index]) for coordinate in target.coordinates])


def varying(problem: Problem, status: Mapping[str, str]) -> list[str]:
    """The free parameters, less those that a fit could not estimate and that have no prior.

    A correlation is always kept: it could not be estimated while an sd was 0, but that sd may now leave 0.
    """
    correlations = problem.system.population.correlations.values()
    unknowable = {name for name, found in status.items() if found == "not estimated" and name not in problem.priors}
    return [name for name in problem.free if name not in unknowable or name in correlations]


def density(data: Data | Fit, model: str | Model | None = None, **options: Any) -> Density:
    """Build a model's likelihood, posterior and predictions as pure JAX functions.

    Args:
        data: a cohort, a DataFrame or a file; or a fit, which brings its data, model, options and estimates.
        model: as for `fit`. The default is the fit's, or "cycle".
        options: the options of `fit`. There is no self-check here, so `nodes` and `solver` alone set the accuracy. A
            fit brings the settings that its own self-check ended on.
    """
    problem, start = build_problem(data, model, **options)
    values, resolution, status = problem.values | start, problem.resolution, {}
    values |= problem.moved_to_rest(values, problem.free)
    if isinstance(data, Fit) and model is None:
        status = data.parameters["status"].to_dict()
        if not {"nodes", "method", "solver", "random"} & {name for name, value in options.items() if value is not None}:
            resolution = _as_fine_as(data, problem)
    names = varying(problem, status)
    if not (isinstance(data, Fit) and problem.system.random_effects):
        return Density(problem, names, values, resolution)
    # A sample that took over from quadrature spans several modes, and no search from one point would place it.
    spans = bool(resolution.estimator.points and not problem.resolution.estimator.points)
    placing = resolution._replace(way=KEPT if spans else problem.resolution.way)
    found = evaluate_afresh(problem, problem.system.working(values), placing, order=int(spans))
    if spans:
        return Density(problem, names, values, resolution, nearby=found)
    return Density(problem, names, values, resolution, first_modes=found.posterior.mode)


def _as_fine_as(fit: Fit, problem: Problem) -> Resolution:
    reached = fit.numerics.get("reached") or {}
    if reached.get("stiff"):
        problem.packed.hand_over()
    estimator = estimator_for(fit.numerics["nodes"] or "sampling", problem.density, problem.settings.method)
    while estimator.points and estimator.points < reached.get("points", 0):
        estimator = estimator.finer(problem.density) or estimator
    return Resolution(estimator, max(fit.numerics["solver_level"], 0))
