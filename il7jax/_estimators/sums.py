"""The sum over a batch's nodes that every estimator takes, with its first two derivatives.

    Mᵢ(x) = det(R) Σₖ wₖ p(yᵢ | zₖ, x) p(zₖ),    zₖ = centre + R tₖ

    Lᵢ = log Mᵢ        Uᵢ = ∇Mᵢ / Mᵢ        Hᵢ = ∇²Mᵢ / Mᵢ - Uᵢ Uᵢᵀ

Estimators differ in their points t and weights w, and in how the centre and R follow x. Each node's solve is expanded
once, in the few parameters that enter it, and the rest of the chain rule works on that polynomial (see `taylor`).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators import taylor
from il7jax._estimators.blocks import Placing, block_solver, lost_weight, over_blocks
from il7jax._estimators.error_terms import from_error_terms
from il7jax._estimators.records import Derivatives, Query, Rule
from il7jax._solve.walk import LANES, Patient


class Sums(NamedTuple):
    """The moments Σ m, Σ m (z - centre) and Σ m (z - centre)(z - centre)ᵀ of the nodes' masses m, up to some degree.

    Attributes:
        lost: the rule's weight on nodes that have no solution.
        slopes: the moments' first derivatives. If there is a `hessian`, they cover only the total mass M = Σ m.
        hessian: the second derivatives of M.
    """

    lost: Float[Array, " lanes"]
    moments: Float[Array, "lanes moments"]
    slopes: Float[Array, "lanes moments active"] | None = None
    hessian: Float[Array, "lanes active active"] | None = None


class _Lane(NamedTuple):
    """One patient on one block of nodes. `terms` are their statistics' Taylor terms, as [directions..., nodes]."""

    terms: list
    solved: Bool[Array, " nodes"]
    placing: Any
    peak: Float[Array, ""]
    patient: Patient
    rotation: Float[Array, "effects effects"] | None


def sum_over_nodes(
    density: JointDensity, query: Query, placing: Placing, patients: Patient, order: int, block: int, degree: int = 0
) -> Sums:
    """Go through the rule `block` rows at a time, for the moments up to `degree` and derivatives up to `order`."""
    x, no_step = query.x, jnp.zeros(len(density.active))
    solve_block = block_solver(density, query, placing, patients, order, block)

    @jax.jit
    def block_sums(number: Any) -> Sums:
        nodes, terms, solved = solve_block(number)

        def lane_sums(lane: _Lane) -> Sums:
            moments = partial(_moments, density, x, placing, nodes, lane, degree)
            return Sums(lost_weight(nodes, lane.solved), *_derivatives(moments, no_step, lane.terms))

        lanes = _Lane(terms, solved, placing.lanes, placing.peak, patients, placing.rotation)
        return jax.vmap(lane_sums, (_Lane(-1, -1, 0, 0, LANES, 0),))(lanes)  # type: ignore[arg-type]

    return over_blocks(block_sums, query.rule, block)


def derivatives_of(sums: Sums, peak: Float[Array, " lanes"]) -> Derivatives:
    mass = sums.moments[:, 0]
    loglik = jnp.nan_to_num(peak + jnp.log(mass), nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)
    if sums.slopes is None:
        return Derivatives(loglik, sums.lost)
    scores = sums.slopes[:, 0] / mass[:, None]
    if sums.hessian is None:
        return Derivatives(loglik, sums.lost, scores)
    hessians = sums.hessian / mass[:, None, None] - scores[:, :, None] * scores[:, None, :]
    return Derivatives(loglik, sums.lost, scores, hessians)


def _moments(
    density: JointDensity,
    x: Any,
    placing: Placing,
    nodes: Rule,
    lane: _Lane,
    degree: int,
    step: Any,
    added: Any,
) -> tuple[Float[Array, " moments"], Float[Array, "directions nodes"]]:
    """One patient's moments on a block of nodes, at this step from `x`.

    The statistics are taken as linear in the move that the step makes in each node's own parameters, and that move is
    returned too. `added` is added to the statistics, so that autodiff can find how the mass depends on each one.
    """
    turned = nodes.points if lane.rotation is None else (nodes.points[..., None, :] * lane.rotation).sum(-1)

    def nodes_at(step: Any) -> tuple:
        centre, root, log_volume = placing.locate(step, lane.placing)
        # Only the last effect differs along a row of the rule.
        points = [turned[:, :1, j] for j in range(len(centre) - 1)] + [turned[..., -1]]
        offsets = [sum(root[i, j] * points[j] for j in range(i + 1)) for i in range(len(centre))]
        z = [centre[i] + offset for i, offset in enumerate(offsets)]
        individual = density.system.individual(taylor.shifted(tuple(x), density.active, step), z)
        return density.folded(individual, lane.patient.rows), z, offsets, log_volume

    individual, z, offsets, log_volume = nodes_at(step)
    before, rows = nodes_at(jnp.zeros(len(step)))[0], len(lane.solved)
    moves = [jnp.broadcast_to(individual[index] - before[index], (rows, 1))[:, 0] for index in density.solved]
    move = jnp.stack(moves) if moves else jnp.zeros((0, rows))
    linear = taylor.evaluate(lane.terms[:2], move)
    statistics = jax.tree.map(lambda value, more: (value + more)[:, None], linear, added)
    if density.sums_squares:
        conditional = density.conditional(individual, statistics, lane.patient)
    else:
        conditional = from_error_terms(density, len(lane.terms) - 1, statistics, individual, before)
    log_weights = jnp.where(lane.solved[:, None], nodes.log_weights, -jnp.inf) + log_volume
    mass = jnp.exp(conditional + log_standard_normal(z) - lane.peak + log_weights)
    moments = [mass.sum()[None]]
    if degree == 1:
        moments.append(jnp.stack([(mass * offset).sum() for offset in offsets]))
    if degree == 2:
        stacked = jnp.stack(jnp.broadcast_arrays(*offsets))
        moments += [(mass * stacked).sum((1, 2)), (mass * stacked * stacked[:, None]).sum((2, 3)).ravel()]
    return jnp.concatenate(moments), move


def _derivatives(moments: Callable[[Any, Any], tuple[Any, Any]], no_step: Any, terms: list) -> list:
    """The moments and their derivatives, to the order of the statistics' `terms`.

    With statistics S(u) and the nodes' own parameters u(x), the Hessian that the linear statistics miss is
    Σ (∂M/∂S) (∂u/∂x)ᵀ ∇²S (∂u/∂x). Summing over S first spares carrying ∇²S through every direction.
    """
    nothing = jax.tree.map(jnp.zeros_like, terms[0])
    if len(terms) == 1:
        return [moments(no_step, nothing)[0]]
    if len(terms) == 2:
        return [moments(no_step, nothing)[0], jax.jacrev(lambda step: moments(step, nothing)[0])(no_step)]

    def slope_and_move(step: Any) -> tuple:
        value, pull_back, move = jax.vjp(moments, step, nothing, has_aux=True)
        slope, by_statistic = pull_back(jnp.zeros_like(value).at[0].set(1.0))
        return (slope, move), (value, slope, by_statistic)

    (hessian, ways), (value, slope, by_statistic) = jax.jacfwd(slope_and_move, has_aux=True)(no_step)
    curvature = sum(jax.tree.leaves(jax.tree.map(jnp.multiply, by_statistic, terms[2])))
    return [value, slope[None], hessian + jnp.einsum("ina,ijn,jnb->ab", ways, curvature, ways)]
