"""The search for each member's posterior modes, by damped Gauss-Newton steps from any number of starts at once."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.modes import shortened
from il7jax._marginal.kept import solving
from il7jax._marginal.kept.members import Members
from il7jax._marginal.kept.several_modes import Modes, distinct_modes, root_of_inverse
from il7jax._marginal.packed import Vector

Effects = Float[np.ndarray, "members starts effects"]
Wanted = Bool[np.ndarray, "members starts"] | bool
NEAR = 0.3
"""The squared Newton decrement at which a search is as good as at its mode."""
_CREEPING = 1e-3  # a search whose decrement stays between this and `NEAR` is not at a mode
_MOST_STEPS = 20
_FAR = 3.0  # how far out the starts lie, in prior sds


class Searches(NamedTuple):
    """The state of each search.

    Attributes:
        log_joint: log p(y, z). It is -inf where the model has no solution.
        information: the Gauss-Newton curvature in the own values that enter the solve.
        decrement: twice the rise that the full `step` promises.
    """

    z: Effects
    log_joint: Float[np.ndarray, "members starts"]
    information: Float[np.ndarray, "members starts solved solved"]
    precision: Float[np.ndarray, "members starts effects effects"]
    step: Effects
    decrement: Float[np.ndarray, "members starts"]

    @property
    def roots(self) -> Float[np.ndarray, "members starts effects effects"]:
        return root_of_inverse(self.precision)

    def modes(self) -> Modes:
        return distinct_modes(self.z, self.precision, self.log_joint, self.decrement < NEAR)


def linearised(
    members: Members, x: Vector, level: int, z: Effects, wanted: Wanted = True, tempered: bool = True
) -> Searches:
    """The Gauss-Newton step from each `wanted` point. Without a solution, it leads halfway to the typical patient."""
    factor, effects, count = members.factor(x)[:, None], members.effects, len(members.solved)
    wanted = np.broadcast_to(wanted, z.shape[:2])
    added = np.pad((z @ factor[:, 0].mT)[wanted], ((0, 0), (0, count - effects)))
    every_way = np.broadcast_to(np.eye(count), (len(members), count, count))
    found = solving.terms(members, x, level, solving.Nodes(np.nonzero(wanted)[0], added), every_way, tempered)
    value, slope = np.full(wanted.shape, -np.inf), np.zeros(z.shape)
    information = np.zeros((*wanted.shape, count, count))
    value[wanted], slope[wanted] = found.value, found.slopes[:, :effects]
    information[wanted] = found.curvature[:, :count, :count]
    precision = factor.mT @ information[..., :effects, :effects] @ factor
    # The data's information may be so large that the prior's would be rounded off.
    precision += (1 + 1e-12 * np.trace(precision, 0, -2, -1))[..., None, None] * np.eye(effects)
    slope = np.where(np.isfinite(value)[..., None], (slope[..., None, :] @ factor)[..., 0, :] - z, -z / 2)
    step = np.linalg.solve(precision, slope[..., None])[..., 0]
    decrement = np.where(np.isfinite(value), (slope * step).sum(-1), np.inf)
    log_joint = value + log_standard_normal(np.moveaxis(z, -1, 0))
    return Searches(z, log_joint, information, precision, shortened(step, np), decrement)


def search(
    members: Members,
    x: Vector,
    level: int,
    z: Effects,
    wanted: Wanted = True,
    near: float = NEAR,
    tempered: bool = True,
    steps: int = _MOST_STEPS,
) -> Searches:
    """Climb from each `wanted` start, down to the decrement `near`. A step that does not rise is tried shorter."""
    searches, share = linearised(members, x, level, z, wanted, tempered), np.ones(z.shape[:2])
    for _ in range(steps):
        going = wanted & (searches.decrement * share.clip(max=1) > near) & searches.step.any(-1)
        if not going.any():
            break
        trial = linearised(members, x, level, searches.z + share[..., None] * searches.step, going, tempered)
        better = going & ((trial.log_joint > searches.log_joint) | np.isinf(searches.log_joint))
        # Where the density falls like exp(exp(z)), the slope keeps its sign and Newton's steps are far too short.
        is_too_short = ((trial.step * searches.step).sum(-1) > (searches.step**2).sum(-1) / 2) & (trial.decrement > 1)
        share = np.where(better, np.minimum(2 * share, 1 + 3 * is_too_short), share / 4)
        searches = Searches(*(np.where(better.T, new.T, old.T).T for new, old in zip(trial, searches, strict=True)))
    return searches


def widely(members: Members, x: Vector, level: int, centres: np.ndarray, roots: np.ndarray, *more: Effects) -> Modes:
    """Each posterior's modes, beginning with the one at its centre. The caller may give `more` starts.

    The other starts are spread over the prior, and along the widest axis, where a bent ridge goes on. Where a value
    with a proportional error is far under its prediction, the density has a long, even slope that the steps creep up.
    Two starts then lie far ahead on that slope instead.
    """
    widest = np.linalg.svd(np.nan_to_num(roots))[0][:, None, :, 0]
    own = search(members, x, level, centres[:, None], near=_CREEPING, steps=_MOST_STEPS // 5)
    creeps = (own.decrement > _CREEPING) & (own.decrement < NEAR)
    ahead = own.step / np.maximum(np.linalg.norm(own.step, axis=-1, keepdims=True), 1e-300)
    offsets = np.where(
        creeps[..., None], np.array([[0.0], [0.5], [1.0]]) * ahead, np.array([[0.0], [1.0], [-1.0]]) * widest
    )
    along_ridge = own.z + _FAR * offsets
    over_prior = _FAR * spread(members.effects, 2) @ members.rotations(0)
    return search(members, x, level, np.concatenate([along_ridge, 0 * widest, over_prior, *more], 1)).modes()


@lru_cache(maxsize=16)
def spread(effects: int, pairs: int) -> Float[np.ndarray, "points effects"]:
    """Opposite points in the unit ball, whose radii are even. Their directions follow Kronecker's sequence."""
    turns = np.outer(np.arange(1, pairs + 1), np.sqrt(2 + 3 * np.arange(effects)) + np.pi)
    ways = np.cos(np.pi * turns)
    points = ways / np.linalg.norm(ways, axis=1, keepdims=True) * np.arange(1, pairs + 1)[:, None] / pairs
    return np.concatenate([points, -points])
