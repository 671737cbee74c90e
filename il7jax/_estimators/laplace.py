"""The Laplace approximation, and Gauss-Hermite rules with so few nodes that they share its treatment.

Their value depends on where the nodes lie. So the mode and the curvature are differentiated too, which makes the
derivatives exactly those of the approximation. For the patient's own parameters u = x + L z:

    mode:       Lᵀ ∇ᵤ log p(y | u) - z = 0
    curvature:  C = I - Lᵀ ∇ᵤ² log p(y | u) L,    R Rᵀ = C⁻¹
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import held_value
from il7jax._estimators.modes import to_exact_modes
from il7jax._estimators.quadrature import affordable, denser_checks
from il7jax._estimators.records import Derivatives, Nodes, Query, Rule
from il7jax._estimators.rules import BLOCK, gauss_hermite
from il7jax._estimators.sampling import independent_samples
from il7jax._estimators.sums import Placing, derivatives_of, sum_over_nodes
from il7jax._solve.walk import LANES, Patient

MOST_NODES = 3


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

    def integrator(self, order: int) -> Integrate:
        return held_value if order == 0 else _INTEGRATORS[order, 1 if self.nodes == 1 else BLOCK]

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return independent_samples(density) if self.nodes == 1 else denser_checks(self.nodes, density)

    def finer(self, density: JointDensity) -> Estimator | None:
        return affordable(self.checks(density), density)


def following_modes(
    order: int, block: int, density: JointDensity, query: Query, nodes: Nodes, patients: Patient
) -> Derivatives:
    mode, _, peak = nodes.posterior
    terms = _expanded_slope_and_hessian(density, query.x, mode, patients, order)
    placing = Placing(partial(_locate, density, query.x, order), (mode, terms), peak)
    found = derivatives_of(sum_over_nodes(density, query, placing, patients, order, block), peak)
    if order > 1:
        return found
    slopes = jax.vmap(jax.jacfwd(placing.locate), (None, 0))(jnp.zeros(len(density.active)), placing.lanes)[0]
    drift = jnp.zeros(nodes.drift.shape).at[..., jnp.array(density.active, int)].set(slopes)
    return found._replace(drift=jnp.where(jnp.isfinite(drift), drift, 0.0))


_INTEGRATORS = {(order, block): partial(following_modes, order, block) for order in (1, 2) for block in (1, BLOCK)}


def _expanded_slope_and_hessian(density: JointDensity, x: Any, modes: Any, patients: Patient, order: int) -> list:
    """∇ᵤ and ∇ᵤ² of log p(y | u) at each lane's mode, as Taylor terms in the patient's own parameters."""
    system = density.system
    random = [system.index[name] for name in system.random_effects]

    def slope_and_hessian(step: Any) -> list:
        def over_lanes(u: Any) -> Any:
            def one(mode: Any, patient: Patient) -> Any:
                individual = taylor.shifted(system.individual(x, mode), density.moved, step)
                return density.log_conditional(taylor.shifted(individual, random, u), patient)

            return jax.vmap(one, (0, LANES))(modes, patients)

        return taylor.expand(over_lanes, len(random), 2)[1:]

    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), taylor.expand(slope_and_hessian, len(density.moved), order))


def _locate(density: JointDensity, x: Any, order: int, step: Any, lane: tuple) -> tuple[Any, Any]:
    """The mode and R at a step from `x`, right up to this order in the step."""
    (mode, terms), system = lane, density.system

    def slope_and_curvature(step: Any, z: Any) -> tuple[Any, Any]:
        moved = taylor.shifted(tuple(x), density.active, step)
        after, before = system.individual(moved, z), system.individual(x, mode)
        slope, hessian = taylor.evaluate(terms, jnp.stack([after[index] - before[index] for index in density.moved]))
        factor = system.factor(moved)
        return factor.T @ slope - z, jnp.eye(len(z)) - factor.T @ hessian @ factor

    # Each Newton step with the mode's own curvature makes one more order of derivatives right.
    residual, curvature = slope_and_curvature(jnp.zeros(len(step)), mode)
    inverse, z = jnp.linalg.inv(curvature), mode
    for _ in range(order):
        z = z + inverse @ (slope_and_curvature(step, z)[0] - residual)
    return z, jnp.linalg.cholesky(jnp.linalg.inv(slope_and_curvature(step, z)[1]))
