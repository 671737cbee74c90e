"""The normal approximation of the posterior (NAP), and the criteria that come from the same Hessians.

    covariance = H_LP⁻¹        LCVa = -[L - trace(H_LP⁻¹ H_L)] / n

H_LP and H_L are the exact Hessians of -L^P and -L on the normal scale: logs of rates and sds, Fisher's z of
correlations. See Commenges, Proust-Lima, Samieri and Liquet (2015) for LCVa.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from il7jax._optimize.bounds import Mask
from il7jax._optimize.objective import Objective, Point


@dataclass(frozen=True, eq=False)
class Nap:
    """Over the estimated parameters, `names`, on the normal scale.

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


def approximate(objective: Objective, optimum: Point, curved: Point, estimated: Mask) -> Nap:
    """The NAP at `optimum`, with the Hessian of `curved`, which is that point or one within the tolerance."""
    assert curved.hessian is not None
    system, places = objective.likelihood.system, np.array(objective.active, int)[estimated]
    names = [system.names[place] for place in places]
    mean, slope, _ = np.array([system.scales[place].normal(optimum.x[place]) for place in places]).reshape(-1, 3).T
    # The score is zero here, so a change of scale multiplies the Hessian by the Jacobian and adds nothing.
    covariance = np.linalg.inv(curved.hessian[np.ix_(estimated, estimated)] / np.outer(slope, slope))
    covariance = (covariance + covariance.T) / 2
    precision = np.array([objective.priors[name][1] ** -2 if name in objective.priors else 0.0 for name in names])
    weights = objective.weights
    scores = np.where(weights[:, None] > 0, optimum.evaluation.each("scores")[:, estimated] / slope, 0.0)
    centred = scores - weights @ scores / weights.sum()
    sandwich = covariance @ ((centred.T * weights) @ centred + np.diag(precision)) @ covariance
    return Nap(names, mean, covariance, sandwich, scores, float(len(names) - np.diag(covariance) @ precision))


def confounded(objective: Objective, point: Point, estimated: Mask) -> list[str]:
    """The parameters in a direction along which no patient's likelihood changes and no prior holds.

    With more patients than parameters, the scores' outer products are singular in exactly such directions.
    """
    assert point.evaluation.outer is not None
    system = objective.likelihood.system
    names = np.array([system.names[place] for place in objective.active])
    keep = estimated & ~np.isin(names, list(objective.priors))
    if not 1 < keep.sum() < np.count_nonzero(objective.weights) / 2:
        return []
    outer = point.evaluation.outer[np.ix_(keep, keep)]
    values, axes = np.linalg.eigh(outer / np.sqrt(np.outer(np.diag(outer), np.diag(outer))))
    return names[keep][np.abs(axes[:, values < 1e-11]).sum(1) > 1e-3].tolist()
