"""Solve the ODE at a batch's nodes. The rule is taken one block of rows at a time, to bound the memory in use."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators import taylor
from il7jax._estimators.error_terms import error_terms
from il7jax._estimators.interpolation import at_nodes, on_the_grid
from il7jax._estimators.records import Query, Rule
from il7jax._solve.walk import LANES, Patient

_OVERFLOW = 1e150


class Placing(NamedTuple):
    """Where each patient's nodes z = centre + R t lie, as a function of the parameters.

    Attributes:
        locate: a function of a step in the active parameters and of one lane's entry in `lanes`. It returns that
            patient's centre, R and log det R.
        peak: for each lane, a log density that is subtracted before the nodes are summed, so that the sum does not
            underflow.
        rotation: an orthogonal matrix for each lane, by which the rule's points are rotated.
    """

    locate: Callable[[Any, Any], tuple[Any, Any, Any]]
    lanes: Any
    peak: Float[Array, " lanes"]
    rotation: Float[Array, "lanes effects effects"] | None = None


def over_blocks(block_sums: Callable[[Any], Any], rule: Rule, block: int) -> Any:
    zero = jax.tree.map(lambda a: jnp.zeros(a.shape), jax.eval_shape(block_sums, jnp.int64(0)))
    blocks = -(-rule.rows // block)
    return lax.fori_loop(jnp.int64(0), blocks, lambda n, sums: jax.tree.map(jnp.add, sums, block_sums(n)), zero)


def block_of(rule: Rule, number: Any, block: int) -> Rule:
    points, log_weights = (lax.dynamic_slice_in_dim(rows, number * block, block) for rows in rule[:2])
    return Rule(points, log_weights, block)


def block_solver(
    density: JointDensity, query: Query, placing: Placing, patients: Patient, order: int, block: int
) -> Callable[[Any], tuple[Rule, list, Bool[Array, "nodes lanes"]]]:
    """Make a function that solves the ODE at one block of nodes, given the block's number.

    That function returns the block's part of the rule, the Taylor terms of the statistics, and which nodes have a
    solution. The terms have the axes [directions..., nodes, lanes], and are zero at a node without a solution.
    """
    rule, directions = query.rule, len(density.solved)
    statistics = _statistics_at(density, query.x, placing, patients, order)
    if rule.interpolation is not None:
        knots = rule.interpolation.points
        grid_terms = taylor.expand(lambda step: on_the_grid(partial(statistics, step), knots), directions, order)

    def solve_block(number: Any) -> tuple[Rule, list, Any]:
        nodes = block_of(rule, number, block)
        if rule.interpolation is None:
            points = nodes.points[:, 0]
            terms = taylor.expand(lambda step: jax.vmap(partial(statistics, step))(points), directions, order)
        else:
            weights = lax.dynamic_slice_in_dim(rule.interpolation.weights, number * block, block)
            terms = [at_nodes(term, weights) for term in grid_terms]
        # Far in the tails a derivative can overflow while the value has not.
        solved: Any = sum(jnp.abs(a).sum(range(a.ndim - 2)) for a in jax.tree.leaves(terms)) < _OVERFLOW
        return nodes, jax.tree.map(lambda a: jnp.where(solved, a, 0.0), terms), solved

    return solve_block


def lost_weight(nodes: Rule, solved: Bool[Array, " nodes"]) -> Any:
    """The rule's total weight on the nodes of this block that have no solution."""
    return jnp.where(solved[:, None], 0.0, jnp.exp(nodes.log_weights + log_standard_normal(nodes.points.T).T)).sum()


def _statistics_at(density: JointDensity, x: Any, placing: Placing, patients: Patient, order: int) -> Callable:
    """Make a function that gives every lane's statistics at one point t, after a step in the solver's inputs."""
    of_a_patient: Callable = density.statistics if density.sums_squares else partial(error_terms, density, order)
    centres, roots, _ = jax.vmap(placing.locate, (None, 0))(jnp.zeros(len(density.active)), placing.lanes)
    if placing.rotation is not None:
        roots = roots @ placing.rotation

    def statistics(step: Any, point: Any, *square: Any) -> Any:
        def one(centre: Any, root: Any, patient: Patient) -> Any:
            individual = density.folded(density.system.individual(x, centre + (root * point).sum(1)), patient.rows)
            return of_a_patient(taylor.shifted(individual, density.solved, step), patient, *square)

        return jax.vmap(one, (0, 0, LANES))(centres, roots, patients)

    return statistics
