"""A survey of each patient's posterior for modes that the nodes do not reach. It serves any kind of outcome.

More nodes around one mode cannot see another. So the joint density is read at points that are spread over the prior,
and halfway from each of those to the nodes' centre. If it is lower halfway, a valley lies between the two, and a search
starts from that point. Most posteriors have no valley, and then nothing more is done.
"""

import numpy as np
from jaxtyping import Bool, Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.records import GaussianApproximation
from il7jax._marginal.draws import log_conditionals
from il7jax._marginal.kept.modes import spread
from il7jax._marginal.packed import PackedCohort, Vector

_PAIRS = 8  # of opposite points, over the prior; a quarter as many lie around the nodes
_PRIOR_REACH, _NODES_REACH = 3.5, 8.0  # in the prior's sds, and in those of the nodes
_STARTS = 3
_VALLEY = 0.1  # the least depth, in the log density


@np.errstate(all="ignore")
def beyond_valleys(
    packed: PackedCohort, x: Vector, level: int, nodes: GaussianApproximation, densely: bool
) -> tuple[Float[np.ndarray, "patients starts effects"], Bool[np.ndarray, "patients starts"]]:
    """Some points for each patient, and which of them lie beyond a valley."""
    centres, (patients, effects) = nodes.mode[:, None], nodes.mode.shape
    pairs = _PAIRS**2 if densely else _PAIRS
    over_prior = np.broadcast_to(_PRIOR_REACH * spread(effects, pairs), (patients, 2 * pairs, effects))
    around_nodes = centres + _NODES_REACH * spread(effects, _PAIRS // 4) @ nodes.root.swapaxes(1, 2)
    points = np.concatenate([over_prior, around_nodes], 1)
    z = np.concatenate([points, (points + centres) / 2], 1)
    log_joints = log_conditionals(packed, x, z, level) + log_standard_normal(np.moveaxis(z, -1, 0))
    there, halfway = np.split(np.where(np.isnan(log_joints), -np.inf, log_joints), 2, 1)
    heights = np.where(there > halfway + _VALLEY, there, -np.inf)
    best = np.argsort(-heights, 1)[:, :_STARTS]
    return np.take_along_axis(points, best[..., None], 1), np.isfinite(np.take_along_axis(heights, best, 1))
