"""Place kept nodes on the members' posteriors, and tell when they have to be placed again."""

import numpy as np
from jaxtyping import Float

from il7jax._estimators.importance import normalised
from il7jax._marginal.kept.adapting import (
    FEWEST_MIXED,
    FEWEST_POINTS,
    MOST_IN_A_PILOT,
    Sample,
    adapted,
    spanning,
    variances_of,
)
from il7jax._marginal.kept.local import LocalModel, Placement, Square, place, solve
from il7jax._marginal.kept.members import Members
from il7jax._marginal.kept.modes import Searches, linearised, search, widely
from il7jax._marginal.kept.proposals import PARTS, Proposal, draw, log_densities
from il7jax._marginal.kept.several_modes import Modes
from il7jax._marginal.packed import Vector

_WEAK = 0.7  # a direction is weak if the posteriors keep more of the prior's variance than this
_CHEAP_SOLVES, _FEW_NODES = 2**15, 5
_SLIGHT = 1e-3  # a share of a posterior


def roughly(members: Members, x: Vector, level: int, starts: Float[np.ndarray, "members effects"] | None) -> LocalModel:
    """Solve at two nodes on each axis of each posterior, around the nearest mode. Every direction is weak."""
    effects, found = members.effects, nearest_modes(members, x, level, starts)
    axes = np.broadcast_to(np.eye(effects), (len(members), effects, effects))

    def solved(centres: np.ndarray, roots: Square) -> LocalModel:
        proposal = Proposal.of_bells(centres, roots)
        placement = place(members, x, proposal, draw(members, proposal, 0), found.information[:, 0], axes, effects)
        return solve(members, placement, x, level)

    centres, roots = (found.z + found.step * (found.decrement < 1)[..., None])[:, 0], found.roots[:, 0]
    local = solved(centres, roots)
    # A search may end on a spike at the edge of where the model has a solution. The prior is then a better guide.
    lost = np.isinf(local.here.members.loglik)
    return solved(centres * ~lost[:, None], np.where(lost[:, None, None], axes, roots)) if lost.any() else local


def nearest_modes(members: Members, x: Vector, level: int, starts: np.ndarray | None) -> Searches:
    """Search from these starts, or from the typical patient, and more widely if that finds no solution."""
    z = np.zeros((len(members), members.effects)) if starts is None else starts
    found = search(members, x, level, z[:, None])
    if np.isfinite(found.log_joint).all():
        return found
    modes = widely(members, x, level, found.z[:, 0], found.roots[:, 0])
    return linearised(members, x, level, modes.highest().mode[:, None])


def first_proposal(members: Members, x: Vector, level: int, bells: Proposal | None, nodes: int) -> Proposal:
    """A proposal with parts on all the modes that a wide search finds, from and around these `bells` or the nearest.

    It has a rule of these `nodes`, or a sample if they are 0. Either is small unless the solves are few and cheap.
    """
    if bells is None:
        nearest = nearest_modes(members, x, level, None)
        bells = Proposal.of_bells(nearest.z[:, 0], nearest.roots[:, 0])
    affordable = 1 if members.packed.spec.stepper.is_adaptive else max(_CHEAP_SOLVES // len(members), 1)
    points = int(np.clip(2 ** int(np.log2(affordable)), 2 * FEWEST_POINTS, MOST_IN_A_PILOT))
    nodes = min(nodes, _FEW_NODES) if nodes**members.effects > points and members.effects > 2 else nodes
    modes = without_slight_ones(widely(members, x, level, bells.mean, bells.roots[:, 0]))
    found = spanning(
        Proposal.of_bells(bells.mean, bells.roots[:, 0], nodes, points), modes, np.ones(len(members), bool)
    )
    if not (kinked := members.packed.density.kinked):
        return found
    # No slope leads across the gaps between samples. So in some parts, a random time is as wide as its prior.
    centres, roots, wide = found.centres.copy(), found.roots.copy(), slice(1, -1, 2)
    centres[:, wide, kinked], roots[:, wide, kinked], roots[:, wide, :, kinked] = 0.0, 0.0, 0.0
    roots[:, wide, kinked, kinked] = 1.0
    return Proposal(centres, roots, np.ones(len(members), bool), 0 * found.nodes, found.points.clip(FEWEST_MIXED))


def without_slight_ones(modes: Modes) -> Modes:
    return modes._replace(shares=np.where(modes.shares > _SLIGHT, modes.shares, 0.0))


def closely(members: Members, x: Vector, level: int, proposal: Proposal, weak: int | None) -> Placement:
    """Nodes from the adapted `proposal`, with at least this many `weak` directions. With None they cannot move."""
    return as_proposed(members, x, level, adapted(members, x, level, proposal), weak, 0)


def as_proposed(
    members: Members, x: Vector, level: int, proposal: Proposal, weak: int | None, seed: int, may_grow: bool = True
) -> Placement:
    effects, count, groups = members.effects, len(members.solved), draw(members, proposal, seed)
    found, axes = weak_directions(members, proposal)
    information, moves = np.zeros((len(members), count, count)), weak is not None
    weak = max(found * may_grow, weak) if weak is not None else effects
    if moves and (count > effects or weak):
        information = _mean_information(members, x, level, proposal)
    placement = place(members, x, proposal, groups, information, axes, weak)
    return placement if moves else placement._replace(directions=placement.directions[:, :0], moves=False)


def _mean_information(
    members: Members, x: Vector, level: int, proposal: Proposal
) -> Float[np.ndarray, "members solved solved"]:
    """The Gauss-Newton information, as a rough mean over each posterior. It is taken at two points of each part."""
    ways = members.rotations(1)[:, np.arange(PARTS) % members.effects] * np.sqrt(members.effects)
    offsets = (proposal.roots @ ways[..., None])[..., 0]
    found = linearised(members, x, level, np.concatenate([proposal.centres + offsets, proposal.centres - offsets], 1))
    log_ratios = found.log_joint - np.logaddexp.reduce(log_densities(proposal.centres, proposal.roots, found.z), 1)
    return (normalised(log_ratios)[0][..., None, None] * found.information).sum(1)


def weak_directions(members: Members, proposal: Proposal, least: float = _WEAK) -> tuple[int, Square]:
    """Their count, and axes of z of which they are the last. Each lies within one block of correlated effects."""
    blocks = members.system.population.blocks
    block = np.repeat(np.arange(len(blocks)), [len(names) for names in blocks])
    away = proposal.centres - proposal.mean[:, None]
    covariances = (proposal.roots @ proposal.roots.mT + away[..., None] * away[..., None, :]).mean(1)
    mean = covariances.reshape(-1, members.classes, *covariances.shape[1:]).mean(0) * (block == block[:, None])
    variances, axes = np.linalg.eigh(np.nan_to_num(mean))
    return int((variances > least).sum(1).max()), members.of_members(axes)


def samples_of(local: LocalModel) -> list[Sample]:
    """The nodes of a local model that was solved where it was placed, or close by."""
    return [Sample.of(group, terms.value) for group, terms in zip(local.placement.groups, local.terms, strict=True)]


def variances(local: LocalModel) -> Float[np.ndarray, " members"]:
    """The Monte Carlo variance of each member's log-likelihood, which is 0 unless they are sampled."""
    proposal, found = local.placement.proposal, np.zeros(len(local.members))
    for group, weights in zip(local.placement.groups, local.here.weights, strict=True):
        if proposal.points[group.members[0]] and not proposal.nodes[group.members[0]]:
            found[group.members] = variances_of(group, weights)
    return found
