"""The normal approximation of the posterior (NAP), and the criteria that come from the same Hessians.

    covariance = H_LP⁻¹        LCVa = -[L - trace(H_LP⁻¹ H_L)] / n

H_LP and H_L are the exact Hessians of -L^P and -L on the normal scale: logs of rates and sds, Fisher's z of
correlations. See Commenges, Proust-Lima, Samieri and Liquet (2015) for LCVa.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from il7jax._fit.ascent import Ascent
from il7jax._fit.objective import score_products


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


def approximate(ascent: Ascent) -> Nap:
    """The NAP at the end of an ascent, whose curvature is the exact Hessian there or within the tolerance."""
    system, x, estimated = ascent.problem.system, ascent.evaluation.x, ascent.moving
    indices = np.array(ascent.active, int)[estimated]
    mean, slope, bend = np.array([system.scales[index].normal(x[index]) for index in indices]).reshape(-1, 3).T
    # The score is zero here, so a change of scale multiplies the Hessian by the Jacobian and adds nothing.
    covariance = np.linalg.inv(ascent.curvature.matrix[np.ix_(estimated, estimated)] / np.outer(slope, slope))
    covariance = (covariance + covariance.T) / 2
    # The penalty's own slope is not zero: for the normal value u(x), P″(u) = (P″(x) - P′(x) u″ / u′) / u′².
    _, penalty_slope, penalty_curvature = ascent.problem.penalty_terms(x)[:, indices]
    precision = (penalty_curvature - penalty_slope * bend / slope) / slope**2
    weights = ascent.objective.weights
    scores = np.where(weights[:, None] > 0, ascent.evaluation.scores[:, estimated] / slope, 0.0)
    centred = scores - weights @ scores / weights.sum()
    sandwich = covariance @ ((centred.T * weights) @ centred + np.diag(precision)) @ covariance
    effective = float(len(indices) - np.diag(covariance) @ precision)
    return Nap([system.names[index] for index in indices], mean, covariance, sandwich, scores, effective)


def confounded(ascent: Ascent) -> list[str]:
    """The parameters in a direction along which no patient's likelihood changes and no prior holds.

    With more patients than parameters, the scores' outer products are singular in exactly such directions.
    """
    objective, keep = ascent.objective, ascent.moving & ~ascent.objective.informed
    if not 1 < keep.sum() < np.count_nonzero(objective.weights) / 2:
        return []
    products = score_products(objective, ascent.evaluation.scores)[np.ix_(keep, keep)]
    values, axes = np.linalg.eigh(products / np.sqrt(np.outer(np.diag(products), np.diag(products))))
    names = np.array([ascent.problem.system.names[index] for index in ascent.active])
    return names[keep][np.abs(axes[:, values < 1e-11]).sum(1) > 1e-3].tolist()
