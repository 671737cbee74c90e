"""A survey of each patient's posterior for modes that the nodes do not reach. It serves any kind of outcome.

More nodes around one mode cannot see another. So the joint density is read at points that are spread over the prior,
and halfway from each of those to the nodes' centre. If it is lower halfway, a valley lies between the two, and a search
starts from that point. Most posteriors have no valley, and then nothing more is done.
"""

from functools import lru_cache
from itertools import combinations

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.modes import shortened
from il7jax._estimators.records import GaussianApproximation
from il7jax._marginal.draws import Needed, log_conditionals
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._marginal.searches import Effects, Searches, descend
from il7jax._marginal.several_modes import Modes

_PAIRS = 8  # of opposite points, over the prior; a quarter as many lie around the nodes
_PRIOR_REACH, _NODES_REACH = 3.5, 8.0  # in the prior's sds, and in those of the nodes
_STARTS = 3
_VALLEY = 0.1  # the least depth, in the log density
_STEP = 0.2  # of a finite difference, in the nodes' sds
_LEAST_CURVATURE = 0.25  # as a share of the prior's


@np.errstate(all="ignore")
def survey(packed: PackedCohort, x: Vector, level: int, nodes: GaussianApproximation) -> Modes:
    """The modes of each patient's posterior, beginning with the one that the nodes are on."""
    centres, (patients, effects) = nodes.mode[:, None], nodes.mode.shape

    def log_joint(z: Effects, needed: Needed = None) -> Float[np.ndarray, "patients starts"]:
        found = log_conditionals(packed, x, z, level, needed) + log_standard_normal(np.moveaxis(z, -1, 0))
        return np.where(np.isnan(found), -np.inf, found)

    over_prior = np.broadcast_to(_PRIOR_REACH * _spread(effects, _PAIRS), (patients, 2 * _PAIRS, effects))
    around_nodes = centres + _NODES_REACH * _spread(effects, _PAIRS // 4) @ nodes.root.swapaxes(1, 2)
    points = np.concatenate([over_prior, around_nodes], 1)
    there, halfway = np.split(log_joint(np.concatenate([points, (points + centres) / 2], 1)), 2, 1)
    beyond_valley = np.where(there > halfway + _VALLEY, there, -np.inf)
    best = np.argsort(-beyond_valley, 1)[:, :_STARTS]
    wanted = np.isfinite(np.take_along_axis(beyond_valley, best, 1))
    if not wanted.any():
        return Modes.only(nodes)
    starts = np.concatenate([centres, np.take_along_axis(points, best[..., None], 1)], 1)
    wanted = np.column_stack([wanted.any(1), wanted])

    def at(z: Effects, needed: Needed) -> Searches:
        assert needed is not None
        offsets = _STEP * _stencil(effects) @ nodes.root.swapaxes(1, 2)
        around = (z[:, :, None] + offsets[:, None]).reshape(patients, -1, effects)
        logs = log_joint(around, np.repeat(needed, offsets.shape[1], 1)).reshape(*needed.shape, -1)
        return _newton(z, np.where(needed[..., None], logs, -np.inf), _STEP * nodes.root)

    return descend(at, starts, wanted=wanted).modes().where(wanted[:, 0], Modes.only(nodes))


@lru_cache(maxsize=16)
def _spread(effects: int, pairs: int) -> Float[np.ndarray, "points effects"]:
    """Opposite points in the unit ball, whose radii are even. Their directions follow Kronecker's sequence."""
    turns = np.outer(np.arange(1, pairs + 1), np.sqrt(2 + 3 * np.arange(effects)) + np.pi)
    ways = np.cos(np.pi * turns)
    points = ways / np.linalg.norm(ways, axis=1, keepdims=True) * np.arange(1, pairs + 1)[:, None] / pairs
    return np.concatenate([points, -points])


def _stencil(effects: int) -> Float[np.ndarray, "points effects"]:
    """The centre, a step forward along each axis, a step back along each, and a step along each pair of axes."""
    axes = np.eye(effects)
    return np.array([0 * axes[0], *axes, *-axes, *(first + second for first, second in combinations(axes, 2))])


def _newton(
    z: Effects, logs: Float[np.ndarray, "patients starts points"], axes: Float[np.ndarray, "patients effects effects"]
) -> Searches:
    """Newton's step, from the log density on the `_stencil` along the columns of `axes`.

    The step leads uphill even where the density is not concave. Where there is no density, it leads halfway to z = 0.
    """
    effects, solved = z.shape[-1], np.isfinite(logs).all(-1)
    centre, forward, back, pairs = np.split(np.where(solved[..., None], logs, 0.0), 1 + effects * np.arange(3), -1)
    bends = (2 * centre - forward - back)[..., None] * np.eye(effects)
    first, second = np.triu_indices(effects, 1)
    bends[..., first, second] = bends[..., second, first] = forward[..., first] + forward[..., second] - centre - pairs
    inverse = np.linalg.pinv(axes)[:, None]
    slope = ((forward - back)[..., None, :] / 2 @ inverse)[..., 0, :]
    curvatures, ways = np.linalg.eigh(inverse.swapaxes(2, 3) @ bends @ inverse)
    curvatures = np.maximum(np.abs(curvatures), np.maximum(_LEAST_CURVATURE, 1e-12 * np.abs(curvatures[..., -1:])))
    precision = ways * curvatures[..., None, :] @ ways.swapaxes(2, 3)
    step = np.where(solved[..., None], np.linalg.solve(precision, slope[..., None])[..., 0], -z / 2)
    height, decrement = (np.where(solved, found, np.inf) for found in (-2 * centre[..., 0], (slope * step).sum(-1)))
    return Searches(z, height, precision, shortened(step, np), decrement)
