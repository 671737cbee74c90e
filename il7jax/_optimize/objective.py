"""The penalized log-likelihood, as the optimiser sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from il7jax._likelihood.accuracy import cohort_size
from il7jax._likelihood.likelihood import Evaluation, Fidelity, Likelihood, Vector

Active = Float[np.ndarray, " active"]
Square = Float[np.ndarray, "active active"]
_ROUGH_MODES = 2.0  # a search that gets this close ends with one more Newton step, which the nodes can do with


@dataclass(frozen=True, eq=False)
class Point:
    """Attributes:
    value: L^P, or -inf where it or its score is not finite.
    gradient: its score U^P.
    scoring: G = Σ UᵢUᵢᵀ - UUᵀ/n + the penalty's Hessian (Commenges et al., 2006).
    hessian: the exact Hessian of -L^P, if it was asked for.
    """

    evaluation: Evaluation
    value: float
    gradient: Active
    scoring: Square
    hessian: Square | None

    @property
    def x(self) -> Vector:
        return self.evaluation.x


@dataclass(frozen=True, eq=False)
class Objective:
    """Attributes:
    priors: the mean and sd of each parameter that has one, on its normal scale.
    typical: the size of a notable change in each active parameter, on the working scale.
    """

    likelihood: Likelihood
    fidelity: Fidelity
    priors: Mapping[str, tuple[float, float]]
    weights: Float[np.ndarray, " patients"]
    typical: Active

    @property
    def active(self) -> list[int]:
        return list(self.likelihood.plan.active)

    @property
    def size(self) -> float:
        return cohort_size(float(self.weights.sum()))

    def penalty(self, x: Vector) -> tuple[float, Vector, Vector]:
        """½ Σ ((normal value - mean) / sd)², and its first and second derivative in each parameter."""
        system, total, slopes, curvatures = self.likelihood.system, 0.0, np.zeros(len(x)), np.zeros(len(x))
        for name, (mean, sd) in self.priors.items():
            place = system.index[name]
            value, first, second = system.scales[place].normal(x[place])
            total += 0.5 * ((value - mean) / sd) ** 2
            slopes[place] = (value - mean) * first / sd**2
            curvatures[place] = (first**2 + (value - mean) * second) / sd**2
        return float(total), slopes, curvatures

    def at(self, x: Vector, order: int, near: Evaluation | None, hold: bool = False) -> Point:
        """The point with its score, and its Hessian if `order` is 2. With `hold`, the nodes stay those of `near`."""
        found = self.likelihood.evaluate(x, order, self.fidelity, near, None if hold else _ROUGH_MODES, self.weights)
        assert found.score is not None and found.outer is not None
        penalty, slopes, curvatures = self.penalty(x)
        prior = np.diag(curvatures[self.active])
        with np.errstate(all="ignore"):
            scoring = found.outer - np.outer(found.score, found.score) / self.weights.sum() + np.abs(prior)
        value = found.loglik - penalty if np.isfinite(scoring).all() else -np.inf
        hessian = None if found.hessian is None else prior - found.hessian
        return Point(found, value, found.score - slopes[self.active], scoring, hessian)
