"""Integration with *held* nodes, which are not adapted again when the parameters move, and only drift linearly.

Any drift is a valid change of variable, but following the posterior mean makes the nodes' scores nearly equal. If the
nodes stood still, the Hessian would be the small difference between their mean curvature and the variance of their
scores, and would be far less accurate than the rule.

A random lag or duration needs two more things. Its nodes keep their own value of that time, since autodiff cannot
see the curvature of a kink that a node moves across. And a mode on a kink says nothing of the posterior's spread, so
the nodes are fitted to the posterior's mean and covariance instead (Naylor and Smith, 1982).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax import _linalg as linalg
from il7jax import _trees as trees
from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.blocks import Placing
from il7jax._estimators.modes import to_modes
from il7jax._estimators.records import Derivatives, GaussianApproximation, Nodes, Query
from il7jax._estimators.rotations import Turn
from il7jax._estimators.rules import block_for
from il7jax._estimators.sums import Sums, derivatives_of, sum_over_nodes
from il7jax._solve.walk import Patient

SETTLED = 0.05
"""A change in one patient's log-likelihood that is too small to show that new nodes are better than the old."""
_MOST_FITTINGS, _MOST_REFITTINGS = 8, 4
_SAME_NODES = 0.05  # a divergence, which is that of a shift by a third of an sd
_KEPT = 0.2  # of the old covariance, so that nodes that were far too wide cannot collapse onto one


@dataclass(frozen=True)
class Held:
    """An `Integrate` that sums over held nodes, with derivatives up to `order`.

    Attributes:
        turn: how the rule's points are turned for each patient, if they are.
    """

    order: int
    turn: Turn | None = None

    def __call__(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Derivatives:
        # Halve the block for second derivatives, so that it fits the processor's cache. Halve it for shared solves
        # too, because their rules have few rows.
        block = block_for(len(nodes.drift)) // (2 if self.order == 2 or density.shares_solves else 1)
        finds_drift = self.order == 1
        placing = self.placing(density, query.x, nodes, patients)
        sums = sum_over_nodes(density, query, placing, patients, self.order, block, int(finds_drift))
        found = derivatives_of(sums, nodes.posterior.peak)
        return found._replace(drift=_newer_drift(density, nodes, sums, found)) if finds_drift else found

    def placing(self, density: JointDensity, x: Any, nodes: Nodes, patients: Patient) -> Placing:
        rotation = self.turn(density, nodes, patients) if self.turn else None
        locate = partial(_drifting, density, x, nodes.adapted_at)
        return Placing(locate, (nodes.posterior, nodes.drift), nodes.posterior.peak, rotation=rotation)


def _newer_drift(density: JointDensity, nodes: Nodes, sums: Sums, found: Derivatives) -> Any:
    """Update the drift by the part of the posterior mean's movement that the nodes did not follow.

    For the nodes' masses m, their sum M and the score U, that part is

        ∇ E[z - centre] = ∇ Σ m (z - centre) / M - E[z - centre] Uᵀ
    """
    assert sums.slopes is not None and found.scores is not None
    mass = sums.moments[:, :1, None]
    missed = (sums.slopes[:, 1:] - sums.moments[:, 1:, None] * found.scores[:, None, :]) / mass
    drift = jnp.asarray(nodes.drift).at[..., jnp.array(density.active, int)].add(missed)
    return jnp.where(jnp.isfinite(drift), drift, 0.0)


@dataclass(frozen=True)
class ToMoments:
    """An `Adapt` that fits the nodes to each posterior's mean and covariance, as the rule itself estimates them.

    Nodes that were never adapted start from the modes.
    """

    turn: Turn | None = None

    def __call__(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Nodes:
        density, nodes = replace(density, active=()), jax.tree.map(jnp.asarray, nodes)
        new = ~jnp.isfinite(nodes.posterior.peak).any()
        nodes = lax.cond(new, lambda: to_modes(density, query, nodes, patients), lambda: nodes)
        most = jnp.where(new, _MOST_FITTINGS, _MOST_REFITTINGS)

        def refit(loop: tuple[Any, Nodes, Any]) -> tuple[Any, Nodes, Any]:
            number, nodes, _ = loop
            placing = Held(0, self.turn).placing(density, query.x, nodes, patients)
            sums = sum_over_nodes(density, query, placing, patients, 0, block_for(len(nodes.drift)), degree=2)
            centre, root, _ = jax.vmap(placing.locate, (None, 0))(jnp.zeros(0), placing.lanes)
            placed = GaussianApproximation(centre, root, placing.peak)
            fitted = jax.vmap(_fitted)(sums.moments, placed)
            return number + 1, Nodes(fitted, query.x, nodes.drift), jax.vmap(_has_settled)(placed, fitted).all()

        return lax.while_loop(lambda loop: (loop[0] < most) & ~loop[2], refit, (0, nodes, False))[1]


def _has_settled(old: GaussianApproximation, new: GaussianApproximation) -> Any:
    """Whether fitting one patient's nodes again would gain nothing, since they or the likelihood have hardly changed.

    The change in the nodes is the Kullback-Leibler divergence of the new normal from the old. With the old root R₀, the
    shift d = R₀⁻¹ (m - m₀) and the stretch A = R₀⁻¹ R, it is ½ (|d|² + |A|² - effects) - log |det A|.
    """
    scaled = linalg.solve(old.root, jnp.column_stack([new.mode - old.mode, new.root]))
    divergence = ((scaled**2).sum() - len(scaled)) / 2 - linalg.log_abs_determinant(scaled[:, 1:])
    return (divergence < _SAME_NODES) | ~(jnp.abs(new.peak - old.peak) >= SETTLED)


def _fitted(moments: Float[Array, " moments"], old: GaussianApproximation) -> GaussianApproximation:
    effects, mass = len(old.mode), moments[0]
    mean = moments[1 : 1 + effects] / mass
    covariance = moments[1 + effects :].reshape(effects, effects) / mass - jnp.outer(mean, mean)
    root = linalg.cholesky((1 - _KEPT) * covariance + _KEPT * old.root @ old.root.T)
    fitted = GaussianApproximation(old.mode + mean, root, old.peak + jnp.log(mass))
    old = old._replace(root=linalg.cholesky(old.root @ old.root.T))
    return trees.where(jnp.isfinite(root).all(), fitted, old)


def _drifting(density: JointDensity, x: Any, adapted_at: Any, step: Any, lane: tuple) -> tuple[Any, Any, Any]:
    """`Placing.locate` for nodes that drift."""
    (posterior, drift), system = lane, density.system
    moved = jnp.stack(taylor.shifted(tuple(x), density.active, step))
    centre, root = posterior.mode + (drift * (moved - adapted_at)).sum(1), posterior.root
    for effect in density.kinked:
        # The time μ + σ z stays as it was, so z = (μ₀ + σ₀ z₀ - μ) / σ.
        name = system.random_effects[effect]
        mean, sd = system.index[name], system.index[system.population.sd_of(name)]
        varies = (moved[sd] > 0) & (adapted_at[sd] > 0)
        now = jnp.where(varies, moved[sd], 1.0)
        stretch = jnp.where(varies, adapted_at[sd] / now, 1.0)
        shift = varies * (adapted_at[mean] - moved[mean]) / now
        centre = centre.at[effect].set(posterior.mode[effect] * stretch + shift)
        root = root.at[effect].multiply(stretch)
    return centre, root, jnp.log(jnp.diag(root)).sum()
