"""Reweighed nodes: each keeps its parameter values as the population's move, so that only its weight changes.

A node stands for a patient's own values φ = μ + L z. If φ is kept, so is its solve, and no derivative in a mean, an sd,
a correlation or a constant covariate's coefficient has to pass through the solver. The node's z follows instead.

That fails in a *weak* direction of z, where the posteriors are about as wide as the prior: the Hessian is then a small
difference, and on a bound L has no inverse. So z moves in the other directions W alone, and φ is kept only along
U = L₀ W. The few directions of φ that are left do need derivatives of the solve.

    z = z₀ + W (Uᵀ L W)⁻¹ Uᵀ (μ₀ + L₀ z₀ + D (s - s₀) - μ - L z₀)

So do the parameters s that have no random effect. A step in one of those, or in a weak direction, moves each posterior,
and nodes that stayed behind would soon have very unequal weights. So φ *slides* along with the posterior, by D for a
step in s, and each patient's U is tilted to match. That costs nothing, since it changes only the directions in which
the solve is differentiated. They come from `Nodes.drift`, and any drift gives a valid change of variable.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax import _linalg as linalg
from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.blocks import Placing
from il7jax._estimators.records import GaussianApproximation, Nodes
from il7jax._model.population import Population
from il7jax._solve.walk import Patient

Roots = Float[Any, "patients effects effects"]
"""The Cholesky factor of each patient's posterior covariance of z."""
_MOST_VARIANCE_LEFT = 0.92  # a direction is weak if the posteriors keep more of the prior's variance than this
_NEARLY_WEAK = 0.5  # and it may well become so, as its sd shrinks, if they keep more than this
FEW_DIRECTIONS = 1
"""A Hessian is cheap if the solver is differentiated in at most this many directions."""


def weak_directions(population: Population, roots: Roots, most_left: float = _MOST_VARIANCE_LEFT) -> int:
    """Count the directions of z in which the posteriors are, on average, nearly as wide as the prior."""
    mean = _mean_covariance(population, roots)
    return int((np.linalg.eigvalsh(mean) > most_left).sum()) if np.isfinite(mean).all() else len(mean)


def weak_directions_to_start(density: JointDensity, roots: Roots) -> int:
    """The count of weak directions that a fit starts with.

    Raising it later compiles everything again, and treating a strong direction as weak is always valid. So where one
    more direction adds little to the cost of a solve, the count includes one that is nearly weak.
    """
    weak = weak_directions(density.system.population, roots)
    adds_little = len(density.solved(random_effects_move=False)) > FEW_DIRECTIONS and can_reweigh(density, weak + 1)
    return min(weak_directions(density.system.population, roots, _NEARLY_WEAK), weak + 1) if adds_little else weak


def _mean_covariance(population: Population, roots: Roots) -> Any:
    """The patients' mean posterior covariance, with zeros between different blocks of correlated effects.

    A weak direction matters because it spoils the derivative in an sd or a correlation, and each of those belongs to
    one block.
    """
    block = np.repeat(np.arange(len(population.blocks)), [len(names) for names in population.blocks])
    return (roots @ roots.swapaxes(1, 2)).mean(0) * (block == block[:, None])


def can_reweigh(density: JointDensity, weak: int | None) -> bool:
    """Whether the nodes can be reweighed with `weak` weak directions. None means that their number is unknown.

    Shared solves allow no weak direction, because they need the map from t to z to stay triangular.
    """
    return weak is not None and weak <= (0 if density.shares_solves else len(density.system.random_effects) // 2)


def strong_directions(population: Population, roots: Roots, weak: int, xp: Any = jnp) -> Float[Any, "effects strong"]:
    """The matrix W, whose columns are the orthonormal directions of z that are not weak."""
    effects, eigh = roots.shape[-1], np.linalg.eigh if xp is np else linalg.eigh
    return eigh(_mean_covariance(population, roots))[1][:, : effects - weak] if weak else xp.eye(effects)


class _Lane(NamedTuple):
    """One patient's reweighed nodes.

    Attributes:
        tilt: what to subtract from the shared U, so that it is orthogonal to the slides along the weak directions.
        sliding: D, with a column for each of `_without_effects`.
    """

    posterior: GaussianApproximation
    rows: Any
    tilt: Float[Any, "effects strong"] | None
    sliding: Float[Any, "effects others"]


def keeping_individuals(density: JointDensity, x: Any, nodes: Nodes, patients: Patient, weak: int = 0) -> Placing:
    """The `Placing` of reweighed nodes, which keep the values φ that they had when they were adapted."""
    strong = strong_directions(density.system.population, nodes.posterior.root, weak)
    factor, others = density.system.factor(nodes.adapted_at), _without_effects(density)
    kept = factor @ strong
    kept /= jnp.linalg.norm(kept, axis=0)
    loose = linalg.eigh(kept @ kept.T)[1][:, :weak].T if weak else jnp.zeros((0, len(strong)))
    # Both kinds of slide are scaled so that `loose` reads off the step in the weak directions, and nothing else.
    response = factor @ nodes.drift
    with_weak = loose.T + (jnp.eye(len(factor)) - loose.T @ loose) @ response[..., np.array(density.random)] @ loose.T
    sliding = (jnp.eye(len(factor)) - with_weak @ loose) @ response[..., np.array(others, int)]
    tilt = loose.T @ with_weak.swapaxes(1, 2) @ kept if weak else None
    lanes = _Lane(nodes.posterior, jnp.moveaxis(patients.rows[:1, :1], -1, 0), tilt, sliding)
    solved = np.array([others.index(index) for index in density.solved(random_effects_move=False)], int)
    slides = jnp.concatenate([sliding[..., solved], with_weak], -1)
    locate = partial(_locate, density, x, nodes.adapted_at, strong, kept)
    return Placing(locate, lanes, nodes.posterior.peak, loose, slides)


def _without_effects(density: JointDensity) -> list[int]:
    """The indices of the parameters s, which enter the solve and have no random effect. Some may not be active."""
    return replace(density, active=tuple(range(len(density.system.names)))).solved(random_effects_move=False)


def _locate(density: JointDensity, x: Any, adapted_at: Any, strong: Any, kept: Any, step: Any, lane: _Lane) -> tuple:
    (posterior, rows, tilt, sliding), system = lane, density.system
    kept = kept if tilt is None else kept - tilt
    moved = taylor.shifted(tuple(x), density.active, step)
    change = jnp.stack(density.folded(moved, rows)) - jnp.stack(density.folded(tuple(adapted_at), rows))
    gap = (sliding * change[np.array(_without_effects(density), int)]).sum(1) - change[np.array(density.random)]
    factor = system.factor(moved)
    inverse = strong @ linalg.solve(kept.T @ factor @ strong, kept.T)
    stretch = jnp.eye(len(factor)) + inverse @ (system.factor(adapted_at) - factor)
    centre = (stretch * posterior.mode).sum(1) + (inverse * gap).sum(1)
    log_volume = linalg.log_abs_determinant(stretch) + jnp.log(jnp.diag(posterior.root)).sum()
    return centre, (stretch[:, :, None] * posterior.root).sum(1), log_volume


def needs_no_new_solves(density: JointDensity, weak: int | None) -> bool:
    """Whether no active parameter changes the solves of held nodes that have this many weak directions."""
    return weak == 0 and density.sums_squares and not density.solved(random_effects_move=False)
