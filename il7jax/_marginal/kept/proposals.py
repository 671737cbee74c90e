"""Each member's nodes. They come from a proposal that is one bell, or a mixture of several.

Every part of a mixture has a whole rule of its own, and takes the share qᶜ(z) / Σ q(z) of the integrand, where q is a
Student's t on that part.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.rules import gauss_hermite
from il7jax._estimators.sampling import log_proposal, sobol_points
from il7jax._marginal.kept import solving
from il7jax._marginal.kept.members import Members
from il7jax._marginal.packed import Vector

PARTS = 8
"""The number of parts in a mixture. They weigh the same, and some may coincide."""
_IN_A_GROUP = 8192  # nodes, whose arrays fit the processor's cache


class Proposal(NamedTuple):
    """Where each member's nodes are drawn. A member that is not `mixed` has the same bell in every part.

    Attributes:
        nodes: the number of Gauss-Hermite nodes for each effect, or 0 if the member is sampled.
        points: the size of a sample. If that is 0 too, two points lie on each axis, which is a rough rule.
    """

    centres: Float[np.ndarray, "members parts effects"]
    roots: Float[np.ndarray, "members parts effects effects"]
    mixed: Bool[np.ndarray, " members"]
    nodes: Int[np.ndarray, " members"]
    points: Int[np.ndarray, " members"]

    @staticmethod
    def of_bells(centres: np.ndarray, roots: np.ndarray, nodes: int = 0, points: int = 0) -> "Proposal":
        parts = (np.repeat(own[:, None], PARTS, 1) for own in (centres, roots))
        return Proposal(*parts, *(np.full(len(centres), value) for value in (False, nodes, points)))

    @property
    def mean(self) -> Float[np.ndarray, "members effects"]:
        return self.centres.mean(1)


class Group(NamedTuple):
    """The nodes of members that have the same rule, such that ∫ g(z) dz ≈ Σ exp(log_weights) g(z).

    `masses` are the weights that the nodes would have if each part's posterior were its own bell.
    """

    members: Int[np.ndarray, " members"]
    z: Float[np.ndarray, "members nodes effects"]
    log_weights: Float[np.ndarray, "members nodes"]
    masses: Float[np.ndarray, " nodes"]
    parts: int


def draw(
    members: Members, proposal: Proposal, seed: int, which: Bool[np.ndarray, " members"] | bool = True
) -> list[Group]:
    """The nodes of some members. A sample is turned at random for each, so that their errors are independent."""
    kinds = np.column_stack([proposal.mixed, proposal.nodes, proposal.points * (proposal.nodes == 0)])
    which, groups = np.broadcast_to(which, len(kinds)), []
    for mixed, nodes, points in np.unique(kinds[which], axis=0).tolist():
        own, parts = np.flatnonzero(which & (kinds == [mixed, nodes, points]).all(1)), PARTS if mixed else 1
        t, masses = _rule(members.effects, nodes, points // parts, seed)
        centres, roots = proposal.centres[own, :parts], proposal.roots[own, :parts]
        if members.effects == 1 and points:
            # A line cannot be turned. So it is shifted, by up to a few of the gaps between its points.
            centres = centres + roots[..., 0] * members.shifts(seed)[own, None, None] * PARTS * parts / points
        if not nodes:
            turned = roots @ np.stack([members.rotations(PARTS * seed + part)[own] for part in range(parts)], 1)
        z = (centres[:, :, None] + t @ (roots if nodes else turned).mT).reshape(len(own), -1, members.effects)
        log_volumes = np.linalg.slogdet(roots)[1][..., None]
        log_weights = np.log(masses) - log_standard_normal(t.T) + log_volumes
        if mixed:
            everywhere = log_densities(centres, roots, z)
            top = everywhere.max(1)
            total = top + np.log(np.exp(everywhere - top[:, None]).sum(1))
            log_weights += log_proposal((t**2).sum(1), members.effects) - log_volumes - total.reshape(log_weights.shape)
        pieces = min(-(-log_weights.size // _IN_A_GROUP), len(own))
        split = (np.array_split(part, pieces) for part in (own, z, log_weights.reshape(len(own), -1)))
        groups += [Group(*piece, np.tile(masses / parts, parts), parts) for piece in zip(*split, strict=True)]  # type: ignore[call-arg]
    return groups


def log_densities(
    centres: Float[np.ndarray, "members parts effects"],
    roots: Float[np.ndarray, "members parts effects effects"],
    z: Float[np.ndarray, "members nodes effects"],
) -> Float[np.ndarray, "members parts nodes"]:
    """log qᶜ(z), up to a constant."""
    t = np.linalg.inv(roots) @ (z.mT[:, None] - centres[..., None])
    return log_proposal(np.einsum("mcin,mcin->mcn", t, t), z.shape[-1]) - np.linalg.slogdet(roots)[1][..., None]


@lru_cache(maxsize=256)
def _rule(effects: int, nodes: int, points: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and their masses, for the standard normal. Each point is followed by its opposite."""
    if nodes:
        t, log_weights, rows, _ = gauss_hermite(effects, nodes, False)
        # The second half mirrors the first. A node at the centre is listed twice, with half of its mass.
        first = np.arange((rows + 1) // 2)
        order = np.column_stack([first, rows - 1 - first]).ravel()
        masses = np.exp(log_weights[order, 0] + log_standard_normal(t[order, 0].T))
        return t[order, 0], masses / np.bincount(order)[order]
    if not points:
        return np.kron(np.sqrt(effects) * np.eye(effects), [[1.0], [-1.0]]), np.full(2 * effects, 0.5 / effects)
    return sobol_points(points, seed, effects)


def listed(members: Members, x: Vector, groups: list[Group]) -> solving.Nodes:
    """The groups' nodes in one list."""
    factor, rest = members.factor(x), len(members.solved) - members.effects
    added = np.concatenate([(group.z @ factor[group.members].mT).reshape(-1, members.effects) for group in groups])
    member = np.concatenate([np.repeat(group.members, group.z.shape[1]) for group in groups])
    return solving.Nodes(member, np.pad(added, ((0, 0), (0, rest))))


def regrouped(groups: list[Group], of_nodes: np.ndarray) -> list[np.ndarray]:
    """The reverse of `listed`, for any array that has an entry for each node."""
    parts = np.split(of_nodes, np.cumsum([group.log_weights.size for group in groups[:-1]], dtype=int))
    return [part.reshape(*group.log_weights.shape, *part.shape[1:]) for group, part in zip(groups, parts, strict=True)]
