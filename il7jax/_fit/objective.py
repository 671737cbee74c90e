"""The penalized log-likelihood L^P, as the optimiser sees it."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._estimators.records import Derivatives
from il7jax._model.priors import Prior, family_of, prior_range
from il7jax._model.system import System
from il7jax._optimize.bounds import Mask, Space
from il7jax._optimize.state import Point

_SILENT = 1e-20  # a sum of squared scores below this, for a step of a typical size, counts as no slope


class Objective(NamedTuple):
    """The arrays that, together with the priors, turn the patients' derivatives into the optimiser's `Point`.

    Attributes:
        weights: how often each patient counts.
        informed: the active parameters that are not flat even without a score, such as those with a prior.
        idle_with: `idle_with[i, j]` is true if active parameter i is a correlation of the effect whose sd is `x[j]`.
            That correlation is *idle*, or without any effect, while the sd is 0.
    """

    space: Space
    weights: Float[Any, " patients"]
    informed: Mask
    idle_with: Bool[Any, "active parameters"]


def build_objective(
    system: System,
    active: tuple[int, ...],
    free: Collection[str],
    priors: Mapping[str, Prior],
    sizes: Mapping[str, float],
    weights: Float[np.ndarray, " patients"],
) -> Objective:
    """The objective for these free parameters. `sizes` are natural values that show how large each parameter is."""
    names = [system.names[index] for index in active]
    scales = np.array([system.scales[index].name for index in active], str)
    families = np.array([family_of(priors[name]) if name in priors else "" for name in names], str)
    low, high = np.array([working_bounds(system, name, priors.get(name)) for name in names]).reshape(-1, 2).T
    idle_with = np.zeros((len(names), len(system.names)), bool)
    for pair, name in system.population.correlations.items():
        sds = [system.index[system.population.sd_of(effect)] for effect in pair]
        own = np.array(system.classes.indices if system.classes else [range(len(system.names))])
        for place in set(own[:, system.index[name]]).intersection(active):
            # A correlation that several classes share is idle only with an sd that they share too.
            users = own[own[:, system.index[name]] == place][:, sds]
            idle_with[active.index(place), users[0, (users == users[0]).all(0)]] = True
    space = Space(
        free=np.array([name in free for name in names], bool),
        low=low,
        high=high,
        typical=np.array([_typical(system, name, sizes[name]) for name in names]),
        grows=np.isin(scales, ("plain", "nonnegative", "sd")),
        # A normal prior on a log sd or on Fisher's z is zero at the bound.
        may_pin=(families != "normal") | (scales == "nonnegative"),
        resets=idle_with[:, list(active)],
    )
    return Objective(space, weights, (families != "") & (families != "uniform"), idle_with)


def working_bounds(system: System, name: str, prior: Prior | None) -> tuple[float, float]:
    """A parameter's bounds on the working scale: those of its uniform prior, or else those of its scale."""
    scale, ends = system.scales[system.index[name]], prior_range(prior)
    if ends is None:
        return scale.bounds
    with np.errstate(divide="ignore"):
        return float(scale.working(np.float64(ends[0]))), float(scale.working(np.float64(ends[1])))


def _typical(system: System, name: str, value: float) -> float:
    scale = system.scales[system.index[name]]
    size = abs(float(scale.working(value)))
    if scale.name == "freedom":
        return 0.2
    if scale.name in ("sd", "nonnegative"):
        return size or 1.0
    return max(size, 1.0) if scale.name == "plain" else 1.0


def weighted(objective: Objective, per_patient: Any, xp: Any = np) -> Any:
    """The weighted sum over patients. A patient of weight zero is skipped, since their value may not be finite."""
    weights = objective.weights.reshape(-1, *[1] * (per_patient.ndim - 1))
    return (weights * xp.where(weights > 0, per_patient, 0.0)).sum(0)


def score_products(objective: Objective, scores: Any, xp: Any = np) -> Float[Any, "active active"]:
    """Σ wᵢ Uᵢ Uᵢᵀ."""
    counted = xp.where(objective.weights[:, None] > 0, scores, 0.0)
    return (counted.T * objective.weights) @ counted


def silent(objective: Objective, products: Any, xp: Any = np) -> Mask:
    """The active parameters in which no patient's likelihood has any slope."""
    return xp.diag(products) * objective.space.typical**2 < _SILENT


def point_of(
    objective: Objective, x: Any, active: tuple[int, ...], patients: Derivatives, penalty: Any, xp: Any = np
) -> Point:
    """Combine the patients' derivatives and the `penalty` from `penalty_terms` into the optimiser's `Point`.

    The function is pure, and `xp` may be NumPy or `jax.numpy`.

    The scoring matrix is G = Σ UᵢUᵢᵀ - UUᵀ/n + the penalty's Hessian (Commenges et al., 2006).
    """
    slope, curvature = penalty[1:, np.array(active, int)]
    score, products = weighted(objective, patients.scores, xp), score_products(objective, patients.scores, xp)
    scoring = products - xp.outer(score, score) / objective.weights.sum() + xp.diag(xp.abs(curvature))
    value = weighted(objective, patients.loglik, xp) - penalty[0].sum()
    hessian = xp.diag(curvature) - (0.0 if patients.hessians is None else weighted(objective, patients.hessians, xp))
    idle = (objective.idle_with & (x == 0)).any(1)
    flat = (silent(objective, products, xp) | idle) & ~objective.informed
    usable = xp.isfinite(scoring).all() & xp.isfinite(value)
    return Point(xp.where(usable, value, -np.inf), score - slope, scoring, hessian, flat)
