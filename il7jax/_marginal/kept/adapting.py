"""Fit each member's proposal to their whole posterior, from weighted samples of it.

A bell takes the sample's mean and covariance. If the weights are still uneven, the model is linearised at some of the
sample's points, and each gives the bell that would be the posterior if the model were linear. Those bells follow a bent
ridge or a plateau. The mixture of them is taken that makes the weights' variance least:

    ∫ p² / q ≈ Σ w p(z) / q(z),    for the posterior p, the proposal q, and the sample's weights w
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.importance import normalised
from il7jax._marginal.kept import solving
from il7jax._marginal.kept.members import Members
from il7jax._marginal.kept.modes import linearised
from il7jax._marginal.kept.proposals import PARTS, Group, Proposal, draw, listed, log_densities, regrouped
from il7jax._marginal.kept.several_modes import Modes
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import MOST_POINTS

FEWEST_POINTS = 64
FEWEST_MIXED = 4 * FEWEST_POINTS
_MOST_PILOTS, MOST_IN_A_PILOT = 4, 1024
_FIRST_ERROR = 0.04  # in a member's log-likelihood
_UNEVEN = 0.3  # the variance of the weights, at which one bell may not do
_WORTH_A_MIXTURE = 0.8  # a factor on ∫ p² / q


class Sample(NamedTuple):
    """A group's nodes, with log p(y, z) at each, their posterior weights, and each member's log-likelihood."""

    group: Group
    log_joints: Float[np.ndarray, "members nodes"]
    weights: Float[np.ndarray, "members nodes"]
    logliks: Float[np.ndarray, " members"]

    @staticmethod
    def of(group: Group, log_conditionals: Float[np.ndarray, "members nodes"]) -> "Sample":
        log_joints = log_conditionals + log_standard_normal(group.z.T).T
        return Sample(group, log_joints, *normalised(log_joints + group.log_weights))

    def of_some(self, which: Bool[np.ndarray, " members"]) -> "Sample":
        members, z, log_weights, masses, parts = self.group
        group = Group(members[which], z[which], log_weights[which], masses, parts)
        return Sample(group, self.log_joints[which], self.weights[which], self.logliks[which])

    @property
    def variances(self) -> Float[np.ndarray, " members"]:
        return variances_of(self.group, self.weights)


def variances_of(group: Group, weights: Float[np.ndarray, "members nodes"]) -> Float[np.ndarray, " members"]:
    """The Monte Carlo variance of each log-likelihood, if the pairs of opposite points were independent.

    Each part's rule is exact for its own bell and for a constant weight, so those are taken out first.
    """
    pairs = weights.reshape(len(weights), group.parts, -1, 2).sum(-1)
    exact = np.column_stack([group.masses[: 2 * pairs.shape[-1] : 2], np.ones(pairs.shape[-1])])
    return ((pairs - pairs @ np.linalg.pinv(exact, 1e-9).T @ exact.T) ** 2).sum((1, 2))


def sampled(
    members: Members, x: Vector, level: int, proposal: Proposal, seed: int, which: Bool[np.ndarray, " members"]
) -> list[Sample]:
    groups = draw(members, proposal, seed, which)
    found = solving.values(members, x, level, listed(members, x, groups))
    return list(map(Sample.of, groups, regrouped(groups, found)))


def adapted(members: Members, x: Vector, level: int, proposal: Proposal) -> Proposal:
    """Improve the proposals in a few rounds, with ever larger samples for the members whose weights stay uneven.

    Those members also get more points.
    """
    going, variances = np.ones(len(members), bool), np.zeros(len(members))
    for number in range(_MOST_PILOTS):
        points = np.clip(proposal.points, FEWEST_POINTS << (1 + number), MOST_IN_A_PILOT)
        samples = sampled(members, x, level, proposal._replace(nodes=0 * points, points=points), number + 1, going)
        for sample in samples:
            variances[sample.group.members] = sample.variances * sample.weights.shape[1]
        proposal, going = improved(members, x, level, proposal, samples, may_mix=bool(number or proposal.mixed.any()))
        if not going.any():
            break
    proposal = proposal._replace(nodes=proposal.nodes * ~going)
    variances *= (proposal.nodes == 0) / proposal.points
    points = with_more_points(proposal, variances, _FIRST_ERROR**2 * len(members)).points
    return proposal._replace(points=np.maximum(proposal.points, np.minimum(points, MOST_IN_A_PILOT)))


def with_more_points(proposal: Proposal, variances: Float[np.ndarray, " members"], goal: float) -> Proposal:
    """The fewest points that bring the sum of these variances down to `goal`, if it is well over that.

    A member's variance v falls in proportion to their points n, so the new n is in proportion to √(v n) (Neyman, 1934).
    """
    if not variances.sum() > 1.5 * goal:
        return proposal
    spreads = np.sqrt(variances * proposal.points)
    doublings = np.log2(np.maximum(spreads * spreads.sum() / goal / proposal.points, 1.0)).round()
    # A first sample says little about so large a one, whose proposal may also be better.
    return proposal._replace(points=np.minimum(proposal.points << np.minimum(doublings, 3).astype(int), MOST_POINTS))


def improved(
    members: Members, x: Vector, level: int, proposal: Proposal, samples: list[Sample], may_mix: bool = True
) -> tuple[Proposal, Bool[np.ndarray, " members"]]:
    """A better proposal, and which members had uneven weights. Quadrature gives way to a sample for a mixture."""
    centres, roots, mixed = proposal.centres.copy(), proposal.roots.copy(), proposal.mixed.copy()
    uneven, points = np.zeros(len(members), bool), np.zeros((len(members), 2 * PARTS, members.effects))
    samples = [sample for own in samples if len((sample := own.of_some(own.logliks > -1e299)).logliks)]
    for sample in samples:
        own = sample.group.members
        uneven[own] = sample.variances * sample.weights.shape[1] > _UNEVEN
        points[own] = _telling_points(sample)
        single = own[~mixed[own]]
        centres[single], roots[single] = (part[~mixed[own], None] for part in _bells(sample, proposal))
    if may_mix and uneven.any():
        lines = linearised(members, x, level, points, uneven[:, None])
        line_roots = lines.roots
        for sample in (sample.of_some(uneven[sample.group.members]) for sample in samples):
            own, bell = sample.group.members, _bells(sample, proposal)
            some_centres = np.concatenate([bell[0][:, None], proposal.centres[own], (lines.z + lines.step)[own]], 1)
            some_roots = np.concatenate([bell[1][:, None], proposal.roots[own], line_roots[own]], 1)
            picks = np.arange(len(own))[:, None], _best_mixture(sample, some_centres, some_roots)
            centres[own], roots[own], mixed[own] = some_centres[picks], some_roots[picks], picks[1].any(1)
    return _with(proposal, centres, roots, mixed), uneven


def spanning(proposal: Proposal, modes: Modes, which: Bool[np.ndarray, " members"]) -> Proposal:
    """The proposal with parts on the `modes` of these members. A slight mode gets more than its share of them."""
    shares = np.sqrt(modes.shares)
    places = (np.arange(PARTS) + 0.5) / PARTS
    picks = (np.cumsum(shares / shares.sum(1, keepdims=True), 1)[:, None] < places[:, None]).sum(-1)
    picks[:, -1] = np.where(modes.shares > 0, modes.shares, np.inf).argmin(1)
    picks = np.arange(len(picks))[:, None], picks
    centres = np.where(which[:, None, None], modes.centres[picks], proposal.centres)
    roots = np.where(which[:, None, None, None], modes.roots[picks], proposal.roots)
    return _with(proposal, centres, roots, np.where(which, np.ptp(picks[1], axis=1) > 0, proposal.mixed))


def _with(proposal: Proposal, centres: np.ndarray, roots: np.ndarray, mixed: np.ndarray) -> Proposal:
    points = np.maximum(proposal.points, FEWEST_MIXED * mixed)
    return Proposal(centres, roots, mixed, proposal.nodes * ~mixed, points)


def _bells(sample: Sample, proposal: Proposal) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's mean, and a root of its covariance. The old covariance counts as two points for each effect."""
    z, weights, old = sample.group.z, sample.weights[..., None], proposal.roots[sample.group.members, 0]
    mean = (weights * z).sum(1)
    t = (z - mean[:, None]) @ np.linalg.inv(old).mT
    old_share = 2 * z.shape[-1] / (2 * z.shape[-1] + 1 / (weights**2).sum(1, keepdims=True))
    return mean, old @ np.linalg.cholesky((1 - old_share) * (weights * t).mT @ t + old_share * np.eye(z.shape[-1]))


def _telling_points(sample: Sample) -> Float[np.ndarray, "members points effects"]:
    """The heaviest points, where the proposal is too thin, and as many that stand for the posterior."""
    heaviest = np.argsort(-sample.weights, 1)[:, :PARTS]
    typical = (np.cumsum(sample.weights, 1)[:, None] < ((np.arange(PARTS) + 0.5) / PARTS)[:, None]).sum(-1)
    return np.take_along_axis(sample.group.z, np.concatenate([heaviest, typical], 1)[..., None], 1)


@np.errstate(all="ignore")
def _best_mixture(sample: Sample, centres: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Which candidate each part takes, chosen one at a time. All take the first, unless a mixture is far better."""
    ratios = np.exp(
        log_densities(centres, roots, sample.group.z) - sample.log_joints[:, None] + sample.logliks[:, None, None]
    )
    ratios, weights = np.clip(np.nan_to_num(ratios), 1e-100, 1e100), sample.weights[..., None]
    total, picks = ratios[:, 0].copy(), np.zeros((len(ratios), PARTS), int)
    for part in range(1, PARTS):
        picks[:, part] = (1 / (total[:, None] + ratios) @ weights)[..., 0].argmin(1)
        total += ratios[np.arange(len(ratios)), picks[:, part]]
    mixed, alone = ((sample.weights / own).sum(1) for own in (total / PARTS, ratios[:, 0]))
    return picks * (mixed < _WORTH_A_MIXTURE * alone)[:, None]
