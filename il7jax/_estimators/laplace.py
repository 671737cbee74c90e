"""The Laplace approximation, and Gauss-Hermite rules with so few nodes that they share its treatment.

Their value depends on where the nodes lie. So the mode and the curvature are differentiated too, which makes the
derivatives exactly those of the approximation. For the patient's own parameters u = x + L z:

    mode:       Lᵀ ∇ᵤ log p(y | u) - z = 0
    curvature:  C = I - Lᵀ ∇ᵤ² log p(y | u) L,    R Rᵀ = C⁻¹
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from il7jax import _linalg as linalg
from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.blocks import Placing
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import Held
from il7jax._estimators.modes import to_exact_modes
from il7jax._estimators.quadrature import affordable, denser_checks
from il7jax._estimators.records import Derivatives, Nodes, Query, Rule
from il7jax._estimators.rules import BLOCK, gauss_hermite
from il7jax._estimators.sampling import independent_samples
from il7jax._estimators.sums import derivatives_of, sum_over_nodes
from il7jax._model.system import Scalars
from il7jax._solve.walk import LANES, Patient

MOST_NODES = 3
Local = Callable[[JointDensity, Scalars, Patient], list]
"""A function of each lane's values u. It gives log p(y | u), its gradient in the random effects, and the Hessian that
shapes the nodes. The lanes are the last axis."""


@dataclass(frozen=True)
class Laplace(Estimator):
    nodes: int = 1

    @property
    def method(self) -> str:
        return "Laplace" if self.nodes == 1 else "adaptive Gauss-Hermite"

    @property
    def holds_nodes(self) -> bool:
        return False

    def rule(self, density: JointDensity) -> Rule:
        return gauss_hermite(len(density.system.random_effects), self.nodes, density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return to_exact_modes

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return Held(0) if order == 0 else _INTEGRATORS[order, self.nodes == 1]

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return independent_samples() if self.nodes == 1 else denser_checks(self.nodes, density)

    def finer(self, density: JointDensity) -> Estimator | None:
        return affordable(self.checks(density), density)


def following_modes(
    local: Local, order: int, one_node: bool, density: JointDensity, query: Query, nodes: Nodes, patients: Patient
) -> Derivatives:
    """An `Integrate` whose nodes follow the mode and the curvature as the parameters move."""
    mode, _, peak = nodes.posterior
    individuals = jax.vmap(lambda z: density.system.individual(query.x, z))(mode)
    # Expand the results of `local` as Taylor polynomials in the patient's own parameters.
    terms = taylor.expand(
        lambda step: local(density, taylor.shifted(individuals, density.moved, step), patients),
        len(density.moved),
        order,
    )
    terms = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), terms)
    placing = Placing(partial(_locate, density, query.x, order), (mode, terms), peak)
    if one_node:
        found = jax.vmap(partial(_at_the_mode, density, query.x, order))(placing.lanes)
    else:
        found = derivatives_of(sum_over_nodes(density, query, placing, patients, order, BLOCK), peak)
    if order > 1:
        return found
    slopes = jax.vmap(jax.jacfwd(placing.locate), (None, 0))(jnp.zeros(len(density.active)), placing.lanes)[0]
    drift = jnp.zeros(nodes.drift.shape).at[..., jnp.array(density.active, int)].set(slopes)
    return found._replace(drift=jnp.where(jnp.isfinite(drift), drift, 0.0))


def _with_observed_hessian(density: JointDensity, individuals: Scalars, patients: Patient) -> list:
    def over_lanes(u: Any) -> Any:
        return jax.vmap(density.log_conditional, (0, LANES))(taylor.shifted(individuals, density.random, u), patients)

    return taylor.expand(over_lanes, len(density.random), 2)


_INTEGRATORS = {
    (order, one_node): partial(following_modes, _with_observed_hessian, order, one_node)
    for order in (1, 2)
    for one_node in (True, False)
}


def _at_the_mode(density: JointDensity, x: Any, order: int, lane: tuple) -> Derivatives:
    """One patient's L = log p(y | u) + log p(z) + log det R + (effects / 2) log 2π, and its derivatives.

    The only node is the mode, where log p(y | u) is expanded already. So this takes no further solve.
    """

    def loglik(step: Any) -> Any:
        z, _, log_volume = _locate(density, x, order, step, lane)
        return _local_at(density, x, lane, step, z)[0] - z @ z / 2 + log_volume

    def slope(step: Any) -> tuple:
        found = jax.value_and_grad(loglik)(step)
        return found[1], found

    no_step = jnp.zeros(len(density.active))
    hessian, (value, score) = jax.jacfwd(slope, has_aux=True)(no_step) if order == 2 else (None, slope(no_step)[1])
    solved = jnp.isfinite(value + score.sum())
    return Derivatives(jnp.where(solved, value, -jnp.inf), jnp.where(solved, 0.0, 1.0), score, hessian)


def _local_at(density: JointDensity, x: Any, lane: tuple, step: Any, z: Any) -> list:
    """What the `Local` function gives at a step from `x` and at the effects `z`, by its Taylor polynomials."""
    (mode, terms), system = lane, density.system
    after, before = system.individual(taylor.shifted(tuple(x), density.active, step), z), system.individual(x, mode)
    return taylor.evaluate(terms, jnp.stack([after[index] - before[index] for index in density.moved]))


def _locate(density: JointDensity, x: Any, order: int, step: Any, lane: tuple) -> tuple[Any, Any, Any]:
    """The mode, R and log det R at a step from `x`, right up to this order in the step."""
    (mode, terms), system = lane, density.system

    def slope_and_curvature(step: Any, z: Any) -> tuple[Any, Any]:
        _, slope, hessian = _local_at(density, x, lane, step, z)
        factor = system.factor(taylor.shifted(tuple(x), density.active, step))
        return factor.T @ slope - z, jnp.eye(len(z)) - factor.T @ hessian @ factor

    # Each Newton step with the mode's own, observed curvature makes one more order of derivatives right.
    residual, factor = slope_and_curvature(jnp.zeros(len(step)), mode)[0], system.factor(x)
    observed = terms[1][1][np.array([density.moved.index(index) for index in density.random])]
    inverse, z = linalg.inverse(jnp.eye(len(mode)) - factor.T @ observed @ factor), mode
    for _ in range(order):
        z = z + inverse @ (slope_and_curvature(step, z)[0] - residual)
    root = linalg.cholesky(linalg.inverse(slope_and_curvature(step, z)[1]))
    return z, root, jnp.log(jnp.diag(root)).sum()
