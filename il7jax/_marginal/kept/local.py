"""A local model of the likelihood, which moves and weighs nodes that are solved already. It needs no further solve.

As x changes, each node follows its member's posterior. For the information A about the member's own values, and the
factor L₀ at which the node was placed, the node keeps the value of

    K v + P z,        K = L₀ᵀ Aᵤ + (I - P) L₀⁺

Any such rule is an exact change of variable, with the Jacobian of M(x) = Kᵤ L(x) + P. P projects onto the *weak*
directions of z, in which the posteriors are nearly as wide as the prior. There a node keeps its z, so an sd can reach
0. In the other directions it keeps its own values, and only its weight changes. So the own values move in few
directions, and the solve is differentiated in those alone. For a move δ along them, a node's log-mass is

    f = log w + ℓ + gᵀδ - ½ δᵀHδ - ½ zᵀz - log |det M|

At the parameters of the solves, its value and slopes are exact. A member's score is E[∇f] over the nodes' posterior
weights, and the Hessian is E[∇²f] + Cov[∇f] (Louis, 1982). Both z and δ are linear in τ = (1, z₀ - centre).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.importance import normalised
from il7jax._estimators.records import Derivatives, GaussianApproximation
from il7jax._marginal.kept import solving
from il7jax._marginal.kept.members import Members
from il7jax._marginal.kept.proposals import Group, Proposal, listed, regrouped
from il7jax._marginal.packed import Vector
from il7jax._runtime.devices import host

Square = Float[np.ndarray, "members effects effects"]
Affine = Float[np.ndarray, "members rows tau"]
_MOST_INFORMATION = 1e10
_NEGLIGIBLE = 1e-8  # a posterior weight
_FEWEST_EXACT, _EXACT_IN_ALL = (
    24,
    16384,
)  # nodes with second derivatives: for a member, and for a cohort of cheap solves


class Placement(NamedTuple):
    """Every member's nodes at the parameters `x`, and the rule by which they follow other parameters.

    Attributes:
        kept, weak: K and P.
        directions: a basis of the moves in the values that enter the solve, scaled to the members' information.
        moves: if not, there are no directions, and the nodes give only the value at `x`.
    """

    x: Vector
    proposal: Proposal
    groups: list[Group]
    kept: Float[np.ndarray, "members effects solved"]
    weak: Square
    directions: Float[np.ndarray, "members count solved"]
    moves: bool = True

    @property
    def weak_count(self) -> int:
        return round(np.trace(self.weak[0]))


def place(
    members: Members,
    x: Vector,
    proposal: Proposal,
    groups: list[Group],
    information: Float[np.ndarray, "members solved solved"],
    axes: Square,
    weak: int,
) -> Placement:
    """Place nodes whose weak directions are the last `weak` columns of the orthogonal `axes`."""
    factor, effects, count = members.factor(x), members.effects, len(members.solved)
    # Far from a mode the information may be so large that the prior's would be rounded off. Any less is as valid.
    size = np.trace(factor.mT @ information[:, :effects, :effects] @ factor, 0, 1, 2)
    information = information / np.maximum(size / _MOST_INFORMATION, 1.0)[:, None, None]
    # Autodiff cannot see the curvature of a kink that a node moves across, so a time does not follow the others.
    for effect in members.packed.density.kinked:
        own = information[:, effect, effect].copy()
        information[:, effect], information[..., effect] = 0.0, 0.0
        information[:, effect, effect] = own
    strong, loose = np.split(axes, [effects - weak], -1)
    held = strong.mT @ np.linalg.pinv(factor)
    pull = factor.mT @ information[:, :effects]
    kept = pull.copy()
    kept[..., :effects] += strong @ held
    ways = np.zeros((len(members), count, count - effects + weak))
    ways[:, effects:, weak:] = np.eye(count - effects)
    ways[:, :effects, :weak] = np.linalg.qr(held.mT, "complete")[0][..., effects - weak :]
    ways[:, :effects] -= factor @ np.linalg.solve(np.eye(effects) + pull[..., :effects] @ factor, pull @ ways)
    ways = np.broadcast_to(np.eye(count), ways.shape) if weak == effects else ways
    sizes = np.sqrt(np.abs((ways * (information @ ways)).sum(1, keepdims=True)).mean(0))
    return Placement(x, proposal, groups, kept, loose @ loose.mT, (ways / np.where(sizes > 1e-100, sizes, 1.0)).mT)


class Moved(NamedTuple):
    """The nodes at other parameters: z, and the change in the own values, as coefficients on τ."""

    factor: Square
    inverse: Square
    z: Affine
    change: Affine
    log_volume: Float[np.ndarray, " members"]


def moved(members: Members, placement: Placement, x: Vector) -> Moved:
    effects, solved = members.effects, len(members.solved)
    before, factor = members.factor(placement.x), members.factor(x)
    then, now = (placement.kept[..., :effects] @ own + placement.weak for own in (before, factor))
    z_before = np.concatenate([placement.proposal.mean[..., None], np.broadcast_to(np.eye(effects), now.shape)], -1)
    change = np.zeros((*members.design.shape[:2], 1 + effects))
    change[..., 0] = members.design @ (x - placement.x)[members.active]
    sign, log_size = np.linalg.slogdet(now)
    inverse = np.linalg.inv(np.where(sign[:, None, None] != 0, now, np.nan))
    z = inverse @ (then @ z_before - placement.kept @ change[:, :solved])
    change[:, :effects] += factor @ z - before @ z_before
    return Moved(factor, inverse, z, change, np.linalg.slogdet(then)[1] - log_size)


def proposal_at(members: Members, placement: Placement, x: Vector) -> Proposal:
    """The placement's proposal, moved as its nodes would be."""
    z, proposal = moved(members, placement, x).z, placement.proposal
    centres = z[:, None, :, 0] + (proposal.centres - proposal.mean[:, None]) @ z[..., 1:].mT
    return proposal._replace(centres=centres, roots=z[:, None, :, 1:] @ proposal.roots)


class Weighed(NamedTuple):
    """What the local model gives at some parameters.

    Attributes:
        members: each member's log-likelihood and its derivatives.
        weights: for each group, its nodes' posterior weights.
        spread: Cov[∇f], which says how fast those weights change.
    """

    members: Derivatives
    weights: list[Float[np.ndarray, "members nodes"]]
    spread: Float[np.ndarray, "members active active"]


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The nodes of a `placement`, solved at the parameters `x`. It is `exact` if the `terms` have the true Hessian.

    `first_weights` are the nodes' weights where they were placed, if that was not here.
    """

    members: Members
    placement: Placement
    x: Vector
    level: int
    terms: list[solving.Terms]
    exact: bool
    first_weights: list[np.ndarray] | None = None

    @cached_property
    def _taus(self) -> list[Float[np.ndarray, "members nodes tau"]]:
        return _taus(self.placement)

    @cached_property
    def _reading(self) -> Float[np.ndarray, "members all own"]:
        """The matrix that turns a move of the own values into δ."""
        (members, count, solved), errors = self.placement.directions.shape, len(self.members.errors)
        reading = np.zeros((members, count + errors, solved + errors))
        sizes = np.linalg.norm(self.placement.directions, axis=-1, keepdims=True)
        reading[:, :count, :solved] = np.linalg.pinv(self.placement.directions / sizes).mT / sizes
        reading[:, count:, solved:] = np.eye(errors)
        return reading

    @cached_property
    def _solved(self) -> Moved:
        return moved(self.members, self.placement, self.x)

    @cached_property
    def here(self) -> Weighed:
        """The result at the parameters of the solves."""
        return self.at(self.x)

    def with_exact_curvature(self) -> "LocalModel":
        """The model with the true Hessian, at the parameters of the solves and only there.

        Second derivatives cost many solves, and the Gauss-Newton curvature is most of the Hessian. So in a large cohort
        the difference is taken at a systematic sample of each member's nodes, and weighed up. It is nearly odd in the
        residuals, so opposite nodes are taken together.
        """
        if self.exact:
            return self
        is_cheap = not self.members.packed.spec.stepper.is_adaptive
        fewest = max(_FEWEST_EXACT, is_cheap * _EXACT_IN_ALL // len(self.members))

        def chances_of(weights: np.ndarray) -> np.ndarray:
            """The chance of each pair. So many nodes cost about half as much as first derivatives at all of them."""
            draws = max(fewest, weights.shape[1] / (4 * self.placement.directions.shape[1] + 4))
            pairs = weights.reshape(-1, 2).sum(1)
            return np.minimum(pairs * draws / 2, 1.0) if draws < weights.shape[1] else np.ceil(pairs)

        chances = np.concatenate([chances_of(weights) for weights in self.here.weights])
        taken = np.repeat(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0, 2)
        nodes = solving.Nodes(*(part[taken] for part in _nodes(self.members, self.placement, self.x)))
        exact = solving.exact_curvature(self.members, self.x, self.level, nodes, self.placement.directions)
        found = np.concatenate([own.curvature.reshape(-1, *exact.shape[1:]) for own in self.terms])
        found[taken] += (exact - found[taken]) / np.repeat(chances, 2)[taken, None, None]
        pairs = zip(self.terms, regrouped(self.placement.groups, found), strict=True)
        terms = [own._replace(curvature=curvature) for own, curvature in pairs]
        return replace(self, terms=terms, exact=True)

    def solved_at(self, x: Vector, level: int) -> "LocalModel":
        """The same nodes, moved to `x` and solved there."""
        if level == self.level and np.array_equal(x, self.x):
            return self
        return replace(
            solve(self.members, self.placement, x, level), first_weights=self.first_weights or self.here.weights
        )

    def proposal_at(self, x: Vector) -> Proposal:
        return proposal_at(self.members, self.placement, x)

    def wear(self, found: Weighed) -> Float[np.ndarray, " members"]:
        """How far each member's weights have moved since the nodes were placed, as a squared Hellinger distance.

        It is about an eighth of the squared shift of the posterior from its nodes, in the posterior's sds.
        """
        wear, first = np.zeros(len(self.members)), self.first_weights or self.here.weights
        for group, before, now in zip(self.placement.groups, first, found.weights, strict=True):
            wear[group.members] = 1 - np.sqrt(before * now).sum(1)
        return wear

    @np.errstate(all="ignore")
    def at(self, x: Vector) -> Weighed:
        members, effects = self.members, self.members.effects
        now, (first, second) = moved(members, self.placement, x), members.factor_derivatives(x)
        first, kept = members.of_members(first), self.placement.kept
        dz, dv = self._slopes(now, first)
        d_delta = self._reading[:, None] @ dv
        ways = _flat(np.concatenate([dz, d_delta], 2))
        sums = self._sums(now, ways)
        # With N = M⁻¹ Kᵤ, the slope of log |det M| is tr(N ∂L), and ∂²z = -N (∂L ∂z + ∂L ∂z + ∂²L z).
        following = now.inverse @ kept[..., :effects]
        turns = following[:, None] @ first
        by_z, by_u = sums.pull[:, :effects], self._reading[..., :effects].mT @ sums.pull[:, effects:]
        adjoint = by_u - following.mT @ (by_z + now.factor.mT @ by_u)
        crossed = _flat(first.mT @ adjoint[:, None]) @ _flat(dz).mT
        by_second = (adjoint @ now.z.mT - following.mT).reshape(-1, members.classes, effects**2).swapaxes(0, 1)
        hessians = (
            (by_second @ second.reshape(members.classes, -1, effects**2).mT).swapaxes(0, 1).reshape(crossed.shape)
        )
        hessians += crossed + crossed.mT + _flat(turns) @ _flat(turns.mT).mT + sums.spread
        hessians -= _flat(dz @ sums.moments[:, None]) @ _flat(dz).mT + _flat(d_delta) @ sums.bend @ _flat(d_delta).mT
        scores = (ways @ sums.pull.reshape(len(members), -1, 1))[..., 0] - np.trace(turns, 0, -2, -1)
        loglik = np.where(sums.loglik > -1e299, sums.loglik + now.log_volume, -np.inf)
        return Weighed(Derivatives(loglik, sums.lost, scores, hessians), sums.weights, sums.spread)

    def _sums(self, now: Moved, ways: Float[np.ndarray, "members active features"]) -> "_Sums":
        affine = np.concatenate([-now.z, self._reading @ (now.change - self._solved.change)], 1)
        effects = self.members.effects

        def of_a_group(number: int) -> _Sums:
            group, tau, terms = self.placement.groups[number], self._taus[number], self.terms[number]
            (count, nodes, width), size = tau.shape, terms.slopes.shape[-1]
            slopes = tau @ affine[group.members].mT
            delta = slopes[..., effects:].copy()
            slopes[..., effects:] = terms.slopes - np.einsum("mnij,mnj->mni", terms.curvature, delta)
            logs = terms.value + np.einsum("mni,mni->mn", terms.slopes + slopes[..., effects:], delta) / 2
            weight, total = normalised(logs + group.log_weights + log_standard_normal(slopes[..., :effects].T).T)
            weighted = weight[..., None] * tau
            bend = terms.curvature.reshape(count, nodes, size**2).mT @ _products(weighted, tau)
            bend = bend.reshape(count, size, size, width, width).swapaxes(2, 3).reshape(count, *[size * width] * 2)
            scores = _products(slopes, tau) @ ways[group.members].mT
            scores -= weight[:, None] @ scores
            lost, spread = np.isinf(terms.value) @ group.masses, (weight[..., None] * scores).mT @ scores
            return _Sums(total, lost, slopes.mT @ weighted, tau.mT @ weighted, bend, spread, [weight])

        quietly = np.errstate(all="ignore")(of_a_group)
        *sums, weights = zip(*host().map(quietly, range(len(self.terms))), strict=True)
        order = np.argsort(np.concatenate([group.members for group in self.placement.groups]))
        return _Sums._make([*(np.concatenate(parts)[order] for parts in sums), sum(weights, [])])

    def drift(self, x: Vector) -> Float[np.ndarray, "members effects parameters"]:
        """How the centre of each member's nodes moves with the parameters. In a mixture it is left at 0."""
        drift = np.zeros((len(self.members), self.members.effects, len(x)))
        if self.members.classes == 1:
            now = moved(self.members, self.placement, x)
            first = self.members.of_members(self.members.factor_derivatives(x)[0])
            drift[..., self.members.active] = self._slopes(now, first)[0][..., 0].mT
        return drift

    def _slopes(self, now: Moved, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of z and of the own values, with an axis over the active parameters after the members'."""
        members, effects, kept = self.members, self.members.effects, self.placement.kept
        dv = np.zeros((len(members), len(members.active), *now.change.shape[1:]))
        dv[..., 0] = members.design.mT
        dv[:, :, :effects] += first @ now.z[:, None]
        dz = -(now.inverse @ kept)[:, None] @ dv[:, :, : kept.shape[-1]]
        dv[:, :, :effects] += now.factor[:, None] @ dz
        return dz, dv

    def posteriors(self, x: Vector, found: Weighed) -> GaussianApproximation:
        """The mean and the covariance of each posterior of z, from what the model has `found` at `x`."""
        effects, z = self.members.effects, moved(self.members, self.placement, x).z
        moments = np.zeros((len(z), 1 + effects, 1 + effects))
        for group, tau, weight in zip(self.placement.groups, self._taus, found.weights, strict=True):
            moments[group.members] = tau.mT @ (weight[..., None] * tau)
        # A trace of the proposal keeps the covariance invertible, where one node has all the weight.
        trace = 1e-6 * self.placement.proposal.roots[:, 0] @ self.placement.proposal.roots[:, 0].mT
        covariance = (moments - moments[..., :1] * moments[:, :1])[:, 1:, 1:] + trace
        root = np.linalg.qr((z[..., 1:] @ np.linalg.cholesky(covariance)).mT).R.mT
        root *= np.sign(np.diagonal(root, 0, 1, 2))[:, None]
        peak = found.members.loglik - np.linalg.slogdet(root)[1] + log_standard_normal(np.zeros(effects))
        return GaussianApproximation((z @ moments[..., :1])[..., 0], root, peak)


class _Sums(NamedTuple):
    """Posterior means over each member's nodes, for the slopes γ = (-z, g - H δ) of f in z and in δ.

    `pull` is E[γ τᵀ], `moments` is E[τ τᵀ], `bend` is E[H ⊗ τ τᵀ], and `spread` is Cov[∇f].
    """

    loglik: np.ndarray
    lost: np.ndarray
    pull: np.ndarray
    moments: np.ndarray
    bend: np.ndarray
    spread: np.ndarray
    weights: list[np.ndarray]


def solve(members: Members, placement: Placement, x: Vector, level: int) -> LocalModel:
    """Move the placement's nodes to `x`, and solve the equations there."""
    moved_z, is_rough = moved(members, placement, x).z, not placement.proposal.points.any()
    found = solving.terms(members, x, level, _nodes(members, placement, x), placement.directions, is_rough)
    terms = [solving.Terms(*own) for own in zip(*(regrouped(placement.groups, part) for part in found), strict=True)]
    for group, own, tau in zip(placement.groups, terms, _taus(placement), strict=True):
        # The slopes at a node far out are steep, and would promise it a weight that it will never have.
        z = tau @ moved_z[group.members].mT
        weights, _ = normalised(own.value + group.log_weights + log_standard_normal(z.T).T)
        own.slopes[weights < _NEGLIGIBLE], own.curvature[weights < _NEGLIGIBLE] = 0.0, 0.0
    return LocalModel(members, placement, x, level, terms, not placement.directions.shape[1])


def _taus(placement: Placement) -> list[np.ndarray]:
    away = (group.z - placement.proposal.mean[group.members, None] for group in placement.groups)
    return [np.concatenate([np.ones((*own.shape[:2], 1)), own], -1) for own in away]


def _nodes(members: Members, placement: Placement, x: Vector) -> solving.Nodes:
    z = moved(members, placement, x).z
    pairs = zip(placement.groups, _taus(placement), strict=True)
    return listed(members, x, [group._replace(z=tau @ z[group.members].mT) for group, tau in pairs])


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("mna,mnb->mnab", first, second).reshape(*first.shape[:2], -1)


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:2], matrices.shape[2] * matrices.shape[3])
