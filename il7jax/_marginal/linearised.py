"""Each patient's predictions as linear in their own parameters, by finite differences of plain solves.

It is used only to get close to the modes and to the maximum. Nothing that is reported comes from it. It runs on the
host and differentiates no solve, so a model needs only the compiled code that its predictions need anyway.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_prob_of_sample
from il7jax._marginal.draws import Needed, Predictions, per_sample, predict_roughly
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._marginal.searches import Effects
from il7jax._model.observations import Gaussian, Observation
from il7jax._solve.design import starts_of
from il7jax._solve.rows import Sample

PerSample = Float[np.ndarray, "samples starts"]
_STEP = 1e-3  # of a finite difference, as a share of the parameter's size
CLOSE_LEVEL, ROUGH_LEVEL = -1, -2  # these tolerances leave a finite difference about three digits, and two
_HUBER = 4.0  # a residual beyond this many sds pulls no harder
_WORST = 8.0  # and one beyond this many inflates the error's sd no further


class LinearModel(NamedTuple):
    """The normal equations of each output, for the residuals r, their weights W and the Jacobian J of the predictions.

    Attributes:
        misfit: about -2 log p(y | u), up to a constant. It is NaN where there is no solution.
        slope, information: Jᵀ W r and Jᵀ W J.
        squares, counted: rᵀ W r, and the number of values that it stands for.
    """

    misfit: Float[np.ndarray, "patients starts"]
    slope: Float[np.ndarray, "patients outputs starts directions"]
    information: Float[np.ndarray, "patients outputs starts directions directions"]
    squares: Float[np.ndarray, "patients outputs starts"]
    counted: Float[np.ndarray, "patients outputs starts"]


class _Residuals(NamedTuple):
    """Each sample's terms in a `LinearModel`. `pull` is the weighted residual W r, and `weight` is W."""

    misfit: PerSample
    pull: PerSample
    weight: PerSample
    squares: PerSample
    counted: PerSample


def sizes_of(packed: PackedCohort, x: Vector) -> Vector:
    """The size of a notable change in each working value, which sets the steps of the finite differences.

    It is 1 on a log or logit scale. A plain scale has no natural unit, so the value itself is used, or the sd of its
    random effect if that is larger.
    """
    system = packed.system
    sizes = np.where(np.isin(system.scale_names, ("plain", "nonnegative")), np.abs(x), 1.0)
    for name in system.random_effects:
        if system.scale_names[system.index[name]] == "plain":
            sizes[system.index[name]] = max(sizes[system.index[name]], x[system.index[system.population.sd_of(name)]])
    return np.where(sizes > 0, sizes, 1.0)


class Linearisation:
    """The predictions at `x` and the random effects u, and one small step further in each direction.

    The directions are the random effects, and then the parameters at the indices `others`. The starts that are not
    `needed` may be left unsolved. `level` is that of an adaptive solver.
    """

    def __init__(
        self,
        packed: PackedCohort,
        x: Vector,
        u: Effects,
        sizes: Vector,
        others: tuple[int, ...] = (),
        needed: Needed = None,
        level: int = CLOSE_LEVEL,
    ) -> None:
        system, (patients, starts, effects) = packed.system, u.shape
        self.packed, self.x, self.u = packed, x, u
        self._steps = _STEP * sizes[[*(system.index[name] for name in system.random_effects), *others]]
        moves = np.vstack([0 * self._steps, np.diag(self._steps)])
        # With every sd at 1 and no correlation, z is u.
        xs = np.tile(x, (len(moves), 1))
        xs[:, [system.index[system.population.sd_of(name)] for name in system.random_effects]] = 1.0
        xs[:, [system.index[name] for name in system.population.correlations.values()]] = 0.0
        xs[:, list(others)] += moves[:, effects:]
        z = (u[:, :, None] + moves[:, :effects]).reshape(patients, -1, effects)
        needed = None if needed is None else np.repeat(needed, len(moves), 1)
        found = predict_roughly(packed, np.tile(xs, (starts, 1)), z, level, needed)
        self._predictions = Predictions(*(part.reshape(-1, starts, len(moves), *part.shape[2:]) for part in found))

    def robust(self, x: Vector) -> LinearModel:
        """The linear model on the scale of `Gaussian.distance`, with the errors of `x` and Huber's weights."""
        low, high = self._distances(x, self._predictions.true)
        return self._summed(_robust(low[..., 0], high[..., 0]), self._jacobian(low, high))

    def misfit(self, x: Vector) -> Float[np.ndarray, "patients starts"]:
        """The misfit that `robust` would give, without the cost of its derivatives."""
        low, high = self._distances(x, self._predictions.true[..., :1])
        unsolved = 0 * self._predictions.true.sum(-1)
        return self._by_output(_robust(low[..., 0], high[..., 0]).misfit + unsolved).sum(1)

    def exact(self) -> LinearModel:
        """The linear model with -2 log p(y | u) itself as the misfit, and its slope. The information is `robust`'s."""
        samples = self.packed.design.samples

        def log_prob(observation: Observation, low: np.ndarray, high: np.ndarray, *predicted: Any) -> np.ndarray:
            sample = Sample(1.0, low, high if self.packed.spec.censored else None)
            return log_prob_of_sample(observation, sample, *predicted, xp=np)  # type: ignore[misc]

        ends = (samples[end][:, None, None] for end in ("low", "high"))
        logs = self._by_output(per_sample(self.packed, log_prob, *ends, self._predictions))
        with np.errstate(invalid="ignore"):
            slope = (logs[..., 1:] - logs[..., :1]) / self._steps
        model = self.robust(self.x)
        # A forward difference is the slope half a step ahead.
        slope += np.diagonal(model.information, 0, -2, -1) * self._steps / 2
        return model._replace(
            misfit=np.where(np.isfinite(slope).all((1, 3)), -2 * logs[..., 0].sum(1), np.nan), slope=slope
        )

    def _distances(self, x: Vector, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances from the predictions to both ends of each value. The ends differ only if it is censored."""
        system, samples = self.packed.system, self.packed.design.samples
        natural, found = list(system.natural(x).values()), []
        for end in ("low", "high") if self.packed.spec.censored else ("low",):
            distances = np.empty(true.shape)
            for number, (observation, errors) in enumerate(zip(system.observations, system.errors, strict=True)):
                assert isinstance(observation, Gaussian)
                rows = samples["output"] == number
                value = samples[end][rows, None, None]
                with np.errstate(all="ignore"):
                    distance = observation.distance(value, true[rows], [natural[index] for index in errors])
                distances[rows] = np.where(np.isinf(value), value, np.clip(distance, -1e6, 1e6))
            found.append(distances)
        return found[0], found[-1]

    def _jacobian(self, low: np.ndarray, high: np.ndarray) -> Float[np.ndarray, "samples starts directions"]:
        finite = np.where(np.isinf(low), high, low)
        return (finite[..., :1] - finite[..., 1:]) / self._steps

    def _summed(self, residuals: _Residuals, jacobian: np.ndarray) -> LinearModel:
        weighted = residuals.weight[..., None] * jacobian
        information = np.stack([self._by_output(weighted * way[..., None]) for way in np.moveaxis(jacobian, -1, 0)], -1)
        misfit = self._by_output(residuals.misfit).sum(1) + 0 * information.sum((1, 3, 4))
        slope = self._by_output(residuals.pull[..., None] * jacobian)
        return LinearModel(misfit, slope, information, *map(self._by_output, (residuals.squares, residuals.counted)))

    def _by_output(self, per_sample: np.ndarray) -> Float[np.ndarray, "patients outputs ..."]:
        design, outputs = self.packed.design, len(self.packed.system.observations)
        sums = np.zeros((len(design.ids), outputs, *per_sample.shape[1:]))
        for output in range(outputs):
            rows = np.flatnonzero(design.samples["output"] == output)
            patient = design.samples["patient"][rows]
            if len(rows):
                first = np.flatnonzero(starts_of(patient))
                sums[patient[first], output] = np.add.reduceat(per_sample[rows], first)
        return sums


def _robust(low: PerSample, high: PerSample) -> _Residuals:
    """Huber-weighted residuals. That of a censored value is a standard normal known to lie from `low` to `high`."""
    with np.errstate(all="ignore"):
        size = np.abs(low)
        weight = np.minimum(1.0, _HUBER / size)
        misfit = np.where(size < _HUBER, low**2, 2 * _HUBER * size - _HUBER**2)
        measured = _Residuals(misfit, weight * low, weight, np.minimum(size, _WORST) ** 2, np.ones(low.shape))
        if np.array_equal(low, high, equal_nan=True):
            return measured
        return _Residuals(*(np.where(low == high, a, b) for a, b in zip(measured, _censored(low, high), strict=True)))


def _censored(low: PerSample, high: PerSample) -> _Residuals:
    """The residuals of censored values, from the mean and variance of the truncated normal.

    An interval that is further away than `_HUBER` sds pulls as if it were at that distance.
    """
    from scipy.special import ndtr

    sign = np.where(low + high > 0, -1.0, 1.0)  # mirrored into the lower tail
    a, b = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    beyond = np.maximum(-_HUBER - b, 0.0)
    a, b = np.maximum(a + beyond, -40.0), np.minimum(b + beyond, 40.0)
    chance = ndtr(b) - ndtr(a)
    at_a, at_b = (np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) / chance for end in (a, b))
    mean, excess = at_a - at_b, a * at_a - b * at_b
    weight = np.maximum(mean**2 - excess, 0.0)
    misfit = -2 * np.log(chance) + 2 * np.abs(mean) * beyond
    return _Residuals(misfit, sign * mean, weight * _HUBER / (_HUBER + beyond), excess + weight, weight)
