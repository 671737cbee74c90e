"""The normal approximation of the posterior (NAP), and the criteria that come from the same Hessians.

    covariance = H_LP⁻¹        LCVa = -[L - trace(H_LP⁻¹ H_L)] / n

H_LP and H_L are the exact Hessians of minus the penalized L and of -L, on the *normal scale*: logs of rates and sds,
and Fisher's z of correlations. See Commenges, Proust-Lima, Samieri and Liquet (2015) for LCVa.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._fit.climb import Place, Task
from il7jax._fit.objective import Objective, score_products
from il7jax._fit.problem import Problem
from il7jax._optimize.bounds import Mask
from il7jax._optimize.box import absolute

_NO_SLOPE = 1e-11
_LEAST_CURVATURE = 0.1  # for a step of a typical size


@dataclass(frozen=True, eq=False)
class Nap:
    """The normal approximation of the posterior of the estimated parameters, `names`, on the normal scale.

    Attributes:
        scores: each patient's gradient of their log-likelihood.
        sandwich: H_LP⁻¹ (Σ UᵢUᵢᵀ - UUᵀ/n + P) H_LP⁻¹, with the priors' precision P. It is `covariance` if the model is
            right, and holds under a wrong one too. Without P, a parameter that only its prior informs would seem known.
        effective_parameters: trace(H_LP⁻¹ H_L).
    """

    names: list[str]
    mean: Float[np.ndarray, " estimated"]
    covariance: Float[np.ndarray, "estimated estimated"]
    sandwich: Float[np.ndarray, "estimated estimated"]
    scores: Float[np.ndarray, "patients estimated"]
    effective_parameters: float


def approximate(task: Task, place: Place) -> Nap:
    """The NAP at the end of a climb, whose curvature is the exact Hessian there or within the tolerance."""
    system, x, estimated = task.problem.system, place.evaluation.x, task.moving(place)
    indices = np.array(task.active, int)[estimated]
    mean, slope, bend = np.array([system.scales[index].normal(x[index]) for index in indices]).reshape(-1, 3).T
    # The score is zero here, so a change of scale multiplies the Hessian by the Jacobian and adds nothing.
    covariance = np.linalg.inv(place.curvature.matrix[np.ix_(estimated, estimated)] / np.outer(slope, slope))
    covariance = (covariance + covariance.T) / 2
    # The penalty's own slope is not zero: for the normal value u(x), P″(u) = (P″(x) - P′(x) u″ / u′) / u′².
    _, penalty_slope, penalty_curvature = task.problem.penalty_terms(x)[:, indices]
    precision = (penalty_curvature - penalty_slope * bend / slope) / slope**2
    weights = task.objective.weights
    scores = np.where(weights[:, None] > 0, place.evaluation.scores[:, estimated] / slope, 0.0)
    centred = scores - weights @ scores / weights.sum()
    sandwich = covariance @ ((centred.T * weights) @ centred + np.diag(precision)) @ covariance
    effective = float(len(indices) - np.diag(covariance) @ precision)
    return Nap([system.names[index] for index in indices], mean, covariance, sandwich, scores, effective)


def without_a_ridge(task: Task, place: Place, confounded: list[str]) -> Nap | None:
    """The NAP of the parameters that are not `confounded`, if the place is on the crest of their ridge.

    A little curvature among the confounded ones picks a point of the ridge, which the others do not depend on.
    """
    if place.reason not in ("converged", "not_a_maximum"):
        return None
    on_ridge, sizes = np.isin(np.array(task.problem.system.names)[task.active], confounded), task.sizes(place)
    matrix, both = place.curvature.matrix.copy(), np.ix_(on_ridge, on_ridge)
    matrix[both] = absolute(matrix[both], sizes[on_ridge], _LEAST_CURVATURE)
    if np.linalg.eigvalsh(matrix[np.ix_(task.moving(place), task.moving(place))])[0] <= 0:
        return None
    whole = approximate(task, place._replace(curvature=place.curvature._replace(matrix=matrix)))
    keep = ~np.isin(whole.names, confounded)
    names, kept = np.array(whole.names)[keep].tolist(), np.ix_(keep, keep)
    return Nap(names, whole.mean[keep], whole.covariance[kept], whole.sandwich[kept], whole.scores[:, keep], np.nan)


class Confounding(NamedTuple):
    """The parameters in directions along which no patient's likelihood has a slope and no prior holds.

    Attributes:
        curved: whether the likelihood falls along them all the same. That is so where two parts of a model coincide
            at the maximum, such as compartments with equal rates. Otherwise the maximum is a ridge.
    """

    names: list[str]
    curved: bool = False


def confounding(
    problem: Problem,
    objective: Objective,
    moving: Mask,
    scores: Float[np.ndarray, "patients active"],
    hessians: Float[np.ndarray, "patients active active"] | None = None,
) -> Confounding:
    """Find the parameters that the data cannot tell apart.

    With more patients than parameters, the sum of the scores' outer products is singular in exactly the directions d
    along which no patient's likelihood has a slope. On a ridge, dᵀHᵢ d = -Uᵢ a for every patient's Hessian Hᵢ and score
    Uᵢ, where a is how the ridge bends. So any part of dᵀHᵢ d that a regression on the scores leaves unexplained is real
    curvature.
    """
    keep, weights = moving & ~objective.informed, objective.weights
    if not 1 < keep.sum() < np.count_nonzero(weights) / 2:
        return Confounding([])
    products = score_products(objective, scores)[np.ix_(keep, keep)]
    sizes = np.sqrt(np.diag(products))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        return Confounding([])
    values, axes = np.linalg.eigh(products / np.outer(sizes, sizes))
    names = np.array([problem.system.names[index] for index in problem.density.active])[keep]

    def along_directions(chosen: Mask) -> list[str]:
        return names[np.abs(axes[:, chosen]).sum(1) > 1e-3].tolist()

    # A fit ends only near the place where two parts coincide, so the slopes there are not quite zero.
    level, ridge = values < _NO_SLOPE**0.5, Confounding(along_directions(values < _NO_SLOPE))
    if hessians is None or not level.any():
        return ridge
    typical, counted = objective.space.typical[keep, None], weights > 0
    ways = typical * np.linalg.qr(axes[:, level] / sizes[:, None] / typical)[0]
    along = (ways.T @ hessians[np.ix_(counted, keep, keep)] @ ways).reshape(counted.sum(), -1)
    slopes = scores[np.ix_(counted, keep)] / sizes @ axes[:, ~level]
    left = weights[counted] @ (along - slopes @ np.linalg.lstsq(slopes, along)[0])
    is_curved = np.linalg.eigvalsh(-left.reshape(level.sum(), -1)).min() > _LEAST_CURVATURE
    return Confounding(along_directions(level), True) if is_curved else ridge
