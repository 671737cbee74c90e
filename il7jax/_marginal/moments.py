"""The spread of each patient's whole posterior. The curvature at a mode says little about a one-sided posterior."""

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.importance import normalised
from il7jax._estimators.records import GaussianApproximation
from il7jax._estimators.rules import product_rule
from il7jax._marginal.draws import log_conditionals
from il7jax._marginal.packed import PackedCohort, Vector

_FIRST_POINTS, _LATER_POINTS, _MOST_NODES = 16, 100, 21
_MOST_ROUNDS = 4
_SETTLED = 0.2  # a change in the covariance, as a share of it


@np.errstate(all="ignore")
def posterior_roots(
    packed: PackedCohort, x: Vector, level: int, nodes: GaussianApproximation
) -> Float[np.ndarray, "patients effects effects"]:
    """A root of each posterior's covariance, by Gauss-Hermite rules that are fitted to the moments that they find.

    A small rule comes first. It is exact for a normal posterior, so only the other patients need the larger one.
    """
    centre, root = nodes.mode.copy(), nodes.root.copy()
    patients, effects = centre.shape
    going = np.ones(patients, bool)
    for count in (_FIRST_POINTS, *[_LATER_POINTS] * (_MOST_ROUNDS - 1)):
        points, mass = product_rule(effects, min(round(count ** (1 / effects)), _MOST_NODES))
        z = centre[:, None] + points @ root.swapaxes(1, 2)
        logs = log_conditionals(packed, x, z, level, np.repeat(going[:, None], len(mass), 1))
        logs += log_standard_normal(np.moveaxis(z, -1, 0)) + np.log(mass) - log_standard_normal(points.T)
        weights, _ = normalised(np.where(np.isnan(logs), -np.inf, logs))
        # The moments are in the rule's own coordinates, where a posterior that is as expected has 0 and I.
        mean = weights @ points
        covariance = np.einsum("pn,ni,nj->pij", weights, points, points) - mean[:, None] * mean[..., None]
        going &= np.isfinite(logs).any(1) & (np.linalg.eigvalsh(covariance)[:, 0] > 1e-6)
        centre[going] += (root @ mean[..., None])[going, :, 0]
        root[going] = root[going] @ np.linalg.cholesky(covariance[going])
        going &= np.abs(covariance - np.eye(effects)).max((1, 2)) > _SETTLED
        if not going.any():
            break
    return root
