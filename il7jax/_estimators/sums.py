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
from jax import lax
from jaxtyping import Array, Bool, Float

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators import taylor
from il7jax._estimators.records import Derivatives, Query, Rule
from il7jax._solve.walk import LANES, Patient

_OVERFLOW = 1e150


class Placing(NamedTuple):
    """How the nodes follow the parameters.

    Attributes:
        locate: from a step in the active parameters, and one lane of `lanes`, to the centre and R.
        peak: for each lane, the log density that its sums are relative to, so that they do not underflow.
    """

    locate: Callable[[Any, Any], tuple[Any, Any]]
    lanes: Any
    peak: Float[Array, " lanes"]


class Sums(NamedTuple):
    """The moments Σ m, Σ m (z - centre) and perhaps Σ m (z - centre)(z - centre)ᵀ of the nodes' masses m.

    Attributes:
        lost: the rule's weight on nodes that have no solution.
        slopes: the moments' first derivatives. Beside a `hessian`, only those of the first moment, M.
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


def sum_over_nodes(
    density: JointDensity,
    query: Query,
    placing: Placing,
    patients: Patient,
    order: int,
    block: int,
    spread: bool = False,
) -> Sums:
    """Go through the rule `block` rows at a time. With `spread` the second moments are taken too."""
    x, rule, no_step = query.x, query.rule, jnp.zeros(len(density.active))
    centre, root = jax.vmap(placing.locate, (None, 0))(no_step, placing.lanes)

    @jax.jit
    def block_sums(number: Any) -> Sums:
        points = lax.dynamic_slice_in_dim(rule.points, number * block, block)
        nodes = Rule(points, lax.dynamic_slice_in_dim(rule.log_weights, number * block, block), block)
        terms, solved = _solve_nodes(density, x, centre, root, points[:, 0], patients, order)
        weights = jnp.exp(nodes.log_weights + log_standard_normal(points.T).T)

        def lane_sums(lane: _Lane) -> Sums:
            moments = partial(_moments, density, x, placing.locate, nodes, lane, spread)
            return Sums(
                jnp.where(lane.solved[:, None], 0.0, weights).sum(), *_derivatives(moments, no_step, lane.terms)
            )

        lanes = _Lane(terms, solved, placing.lanes, placing.peak, patients)
        return jax.vmap(lane_sums, (_Lane(-1, -1, 0, 0, LANES),))(lanes)  # type: ignore[arg-type]

    zero = jax.tree.map(lambda a: jnp.zeros(a.shape), jax.eval_shape(block_sums, jnp.int64(0)))
    blocks = -(-rule.rows // block)
    return lax.fori_loop(jnp.int64(0), blocks, lambda n, sums: jax.tree.map(jnp.add, sums, block_sums(n)), zero)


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


def _solve_nodes(
    density: JointDensity, x: Any, centre: Any, root: Any, points: Any, patients: Patient, order: int
) -> tuple[list, Bool[Array, "nodes lanes"]]:
    """The statistics' Taylor terms, as [directions..., nodes, lanes], zeroed where a node has no solution."""
    indices = density.solved

    def statistics(step: Any) -> Any:
        def one(point: Any, centre: Any, root: Any, patient: Patient) -> Any:
            individual = density.system.individual(x, centre + (root * point).sum(1))
            return density.statistics(taylor.shifted(individual, indices, step), patient)

        return jax.vmap(lambda point: jax.vmap(one, (None, 0, 0, LANES))(point, centre, root, patients))(points)

    terms = taylor.expand(statistics, len(indices), order)
    # Far in the tails a derivative can overflow while the value has not.
    solved: Any = sum(jnp.abs(a).sum(range(a.ndim - 2)) for a in jax.tree.leaves(terms)) < _OVERFLOW
    return jax.tree.map(lambda a: jnp.where(solved, a, 0.0), terms), solved


def _moments(
    density: JointDensity, x: Any, locate: Any, nodes: Rule, lane: _Lane, spread: bool, step: Any, added: Any
) -> tuple[Float[Array, " moments"], Float[Array, "directions nodes"]]:
    """One patient's moments on a block of nodes, at this step from `x`.

    The statistics are taken as linear in the move that the step makes in each node's own parameters, and that move is
    returned too. `added` is added to them, to find how the mass depends on each.
    """

    def nodes_at(step: Any) -> tuple:
        centre, root = locate(step, lane.placing)
        # Only the last effect differs along a row of the rule.
        points = [nodes.points[:, :1, j] for j in range(len(centre) - 1)] + [nodes.points[..., -1]]
        offsets = [sum(root[i, j] * points[j] for j in range(i + 1)) for i in range(len(centre))]
        z = [centre[i] + offset for i, offset in enumerate(offsets)]
        return density.system.individual(taylor.shifted(tuple(x), density.active, step), z), z, offsets, root

    individual, z, offsets, root = nodes_at(step)
    before, rows = nodes_at(jnp.zeros(len(step)))[0], len(lane.solved)
    moves = [jnp.broadcast_to(individual[index] - before[index], (rows, 1))[:, 0] for index in density.solved]
    move = jnp.stack(moves) if moves else jnp.zeros((0, rows))
    linear = taylor.evaluate(lane.terms[:2], move)
    statistics = tuple((value + more)[:, None] for value, more in zip(linear, added, strict=True))
    log_joint = density.conditional(individual, statistics, lane.patient) + log_standard_normal(z)
    log_weights = jnp.where(lane.solved[:, None], nodes.log_weights, -jnp.inf) + jnp.log(jnp.diag(root)).sum()
    mass = jnp.exp(log_joint - lane.peak + log_weights)
    powers = [1.0, *offsets, *(a * b for a in offsets for b in offsets if spread)]
    return jnp.stack([(mass * power).sum() for power in powers]), move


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
    curvature = sum(weight * second for weight, second in zip(by_statistic, terms[2], strict=True))
    return [value, slope[None], hessian + jnp.einsum("ina,ijn,jnb->ab", ways, curvature, ways)]
