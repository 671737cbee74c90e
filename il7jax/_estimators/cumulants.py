"""The sum over reweighed nodes (see `reweighing`), with a chain rule whose cost does not grow with their number.

A node's z, and so the move m of the values that enter its solve, are linear in τ = (1, t), for its point t. Its
statistics are S + S′ m + ½ mᵀ S″ m, and log p(y | z) is linear in those. So its log-mass f(x, T) is linear in a few
features that do not depend on x:

    T = (τ τᵀ,  S,  S′ τ,  S″ τ τᵀ)

With the posterior's mean and covariance, the score is then ∇f(x, E[T]) and the Hessian ∇²f(x, E[T]) + Cov[∇f(x, T)].
The nodes are summed once for those, and autodiff sees a single f for each patient.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.blocks import Placing, block_of, block_solver, lost_weight, over_blocks
from il7jax._estimators.error_terms import from_error_terms
from il7jax._estimators.records import Derivatives, Nodes, Query
from il7jax._estimators.reweighing import keeping_individuals
from il7jax._estimators.rotations import Turn
from il7jax._estimators.rules import block_for
from il7jax._model.observations.gaussian import log_normal
from il7jax._solve.walk import LANES, Patient


class _Features(NamedTuple):
    """The features T of one node, or their mean over the nodes. `products` is the upper triangle of τ τᵀ."""

    products: Float[Array, " pairs"]
    statistics: Float[Array, " statistics"]
    slopes: Float[Array, "statistics directions tau"]
    curvatures: Float[Array, "statistics directions directions pairs"] | None


class _Origin(NamedTuple):
    """The parameters and nodes at which the statistics were expanded, their pytree structure, and the order."""

    x: Float[Array, " parameters"]
    placing: Placing
    layout: Any
    order: int


def has_cumulants(density: JointDensity) -> bool:
    """Whether `ByCumulants` applies to this model.

    It does not if a random effect also acts after the solve, as one on a scaling parameter or an error's sd does.
    """
    return not density.shares_solves and set(density.random).isdisjoint(chain(*density.system.errors))


class Solves(NamedTuple):
    """The stored solves of a batch: every block's Taylor terms at the parameters `at`, and which nodes were solved.

    Held nodes can be summed again from these, at any other parameters and without a solve. That is exact if no
    derivative passes through the solver, and right to second order in the step otherwise.
    """

    terms: list
    solved: Bool[Array, "blocks nodes lanes"]
    at: Float[Array, " parameters"]


@dataclass(frozen=True)
class ByCumulants:
    """An `Integrate` for derivatives up to `order`, which is 1 or 2. The other attributes are those of `Held`."""

    order: int
    weak: int
    turn: Turn | None

    def __call__(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Derivatives:
        return _summed(self, density, query, nodes, patients, self.block_solver(density, query, nodes, patients), None)

    def directions(self, density: JointDensity) -> int:
        """The number of directions in which the solver is differentiated."""
        return len(density.solved(random_effects_move=False)) + self.weak

    def block(self, density: JointDensity, nodes: Nodes) -> int:
        """The number of rows in a block. Second derivatives halve it, so that a block fits the processor's cache."""
        return block_for(len(nodes.drift)) // (2 if self.order == 2 and self.directions(density) > 1 else 1)

    def placing(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Placing:
        placing = keeping_individuals(density, query.x, nodes, patients, self.weak)
        return placing._replace(rotation=self.turn(density, nodes, patients) if self.turn else None)

    def block_solver(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Callable:
        """Make a function from a block's number to its Taylor terms, and to which of its nodes have a solution."""
        placing, block = self.placing(density, query, nodes, patients), self.block(density, nodes)
        solve_block = block_solver(density, query, placing, patients, self.order, block)
        return jax.jit(lambda number: solve_block(number)[1:])


def solve_all(sums: ByCumulants, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Solves:
    solve_block, block = sums.block_solver(density, query, nodes, patients), sums.block(density, nodes)

    def with_block(number: Any, kept: tuple) -> tuple:
        return jax.tree.map(lambda every, new: every.at[number].set(new), kept, solve_block(number))

    shapes, room = jax.eval_shape(solve_block, jnp.int64(0)), len(query.rule.points) // block
    empty = jax.tree.map(lambda a: jnp.zeros((room, *a.shape), a.dtype), shapes)
    terms, solved = lax.fori_loop(jnp.int64(0), -(-query.rule.rows // block), with_block, empty)
    return Solves(terms, solved, query.x)


def sum_solves(
    sums: ByCumulants, density: JointDensity, query: Query, given: tuple[Nodes, Solves], patients: Patient
) -> Derivatives:
    nodes, solves = given

    def recall(number: Any) -> tuple:
        return jax.tree.map(lambda every: every[number], (solves.terms, solves.solved))

    return _summed(sums, density, query, nodes, patients, recall, solves.at)


def _summed(
    sums: ByCumulants,
    density: JointDensity,
    query: Query,
    nodes: Nodes,
    patients: Patient,
    terms_of: Callable[[Any], tuple],
    solved_at: Any,
) -> Derivatives:
    """Each patient's log-likelihood and its derivatives, from the Taylor terms that `terms_of` gives for a block.

    `solved_at` holds the parameters at which those terms were computed, or None if that was `query.x` itself. In that
    case S″ does not affect the nodes' masses, and enters only through ∇²f(x, E[T]).
    """
    placing, block = sums.placing(density, query, nodes, patients), sums.block(density, nodes)
    no_step, shapes = jnp.zeros(len(density.active)), jax.eval_shape(terms_of, jnp.int64(0))[0]
    then = placing if solved_at is None else sums.placing(density, query._replace(x=solved_at), nodes, patients)
    origin = _Origin(query.x if solved_at is None else solved_at, then, jax.tree.structure(shapes[0]), sums.order)
    log_mass = partial(_log_mass, density, query.x, placing, origin)

    def weighing(features: _Features) -> _Features:
        return features._replace(curvatures=None) if solved_at is None else features

    one_block = jax.eval_shape(_features, query.rule.points[:block, 0], placing.rotation, shapes)
    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape[:-2]), weighing(one_block))

    def coefficients(lane: Any, patient: Patient) -> tuple:
        """One patient's f(x, 0), ∂f/∂T, and the derivative of ∂f/∂T in x."""

        def at(step: Any) -> tuple:
            constant, by_feature = jax.value_and_grad(partial(log_mass, lane, patient, step))(nothing)
            return _flat(by_feature), (constant, _flat(by_feature))

        ways, found = jax.jacfwd(at, has_aux=True)(no_step) if sums.order == 2 else (None, at(no_step)[1])
        return *found, ways

    constant, by_feature, ways = jax.vmap(coefficients, (0, LANES), (0, -1, 0))(placing.lanes, patients)

    @jax.jit
    def block_sums(number: Any) -> tuple:
        rule, (terms, solved) = block_of(query.rule, number, block), terms_of(number)
        features = _features(rule.points[:, 0], placing.rotation, terms)
        flat = _flat(weighing(features))
        logs = constant + (by_feature[:, None] * flat).sum(0) + rule.log_weights - placing.peak
        mass = jnp.where(solved, jnp.exp(logs), 0.0)
        first, second = jax.tree.map(lambda feature: (mass * feature).sum(-2), features), None
        if ways is not None:
            scores = (jnp.sqrt(mass) * flat).T @ ways
            second = scores.swapaxes(1, 2) @ scores
        return jax.vmap(lost_weight, (None, -1))(rule, solved), mass.sum(0), first, second

    def derivatives(lane: Any, patient: Patient, mean: _Features) -> tuple:
        slope = jax.grad(lambda step: log_mass(lane, patient, step, mean))
        if sums.order == 1:
            return None, slope(no_step)
        return jax.jacfwd(lambda step: (slope(step),) * 2, has_aux=True)(no_step)

    lost, mass, first, second = over_blocks(block_sums, query.rule, block)
    means = jax.tree.map(lambda total: total / mass, first)
    hessians, scores = jax.vmap(derivatives, (0, LANES, -1))(placing.lanes, patients, means)
    if ways is not None:
        mean_score = (_flat(weighing(means)).T[:, :, None] * ways).sum(1)
        hessians += second / mass[:, None, None] - mean_score[:, :, None] * mean_score[:, None]
    loglik = placing.peak + jnp.log(mass)
    return Derivatives(jnp.where(jnp.isfinite(loglik), loglik, -jnp.inf), lost, scores, hessians)


def _features(points: Float[Array, "nodes effects"], rotation: Any, terms: list) -> _Features:
    """The features T of a block of nodes. Each array has two more axes at the end: the nodes and the lanes."""
    statistics, slopes, *curvatures = (jnp.stack(jax.tree.leaves(term)) for term in terms)
    t = points.T[..., None]
    if rotation is not None:
        t = (jnp.moveaxis(rotation, 0, -1)[:, :, None] * t).sum(1)
    shape = statistics.shape[1:]
    tau = jnp.concatenate([jnp.ones((1, *shape)), jnp.broadcast_to(t, (len(t), *shape))])
    rows, columns = np.triu_indices(len(tau))
    products = tau[rows] * tau[columns]
    second = curvatures[0][:, :, :, None] * products if curvatures else None
    return _Features(products, statistics, slopes[:, :, None] * tau, second)


def _flat(features: _Features) -> Any:
    """Join the features along one first axis, which is followed by any axes of nodes and lanes."""
    tail = features.products.shape[1:]
    return jnp.concatenate([part.reshape(-1, *tail) for part in jax.tree.leaves(features) if part.size])


def _log_mass(
    density: JointDensity,
    x: Any,
    placing: Placing,
    origin: _Origin,
    lane: Any,
    patient: Patient,
    step: Float[Array, " active"],
    features: _Features,
) -> Any:
    """The log-mass f(x + step, T) of one patient, for the `features` T."""
    centre, root, log_volume = placing.locate(step, lane)
    z_squared = _quadratic(jnp.column_stack([centre, root])).sum(0) @ features.products
    individual, solved = _own_values(density, x, placing, lane, patient, step)
    before, solved_before = _own_values(density, origin.x, origin.placing, lane, patient, jnp.zeros(len(step)))
    move = solved - solved_before
    statistics = features.statistics + (features.slopes * move).sum((1, 2))
    if features.curvatures is not None:
        statistics += (features.curvatures * _quadratic(move[:, None], move)).sum((1, 2, 3)) / 2
    sums = jax.tree.unflatten(origin.layout, list(statistics))
    if density.sums_squares:
        conditional = density.conditional(individual, sums, patient)
    else:
        conditional = from_error_terms(density, origin.order, sums, individual, before)
    return conditional + log_normal(z_squared, len(centre)) + log_volume


def _quadratic(a: Float[Array, "... tau"], b: Float[Array, "... tau"] | None = None) -> Float[Array, "... pairs"]:
    """The coefficients of (a · τ)(b · τ) on the upper triangle of τ τᵀ. Without `b`, those of (a · τ)²."""
    rows, columns = np.triu_indices(a.shape[-1])
    b = a if b is None else b
    return (a[..., rows] * b[..., columns] + a[..., columns] * b[..., rows]) * np.where(rows == columns, 0.5, 1.0)


def _own_values(
    density: JointDensity, x: Any, placing: Placing, lane: Any, patient: Patient, step: Any
) -> tuple[tuple, Float[Array, "directions tau"]]:
    """A patient's working values without their random effects, and the values that enter the solve.

    The latter depend on the node, so each is returned as its coefficients on τ.
    """
    system, moved = density.system, taylor.shifted(tuple(x), density.active, step)
    values, width = density.folded(moved, patient.rows), 1 + len(density.random)
    along = [values[index] * np.eye(width)[0] for index in density.solved(False)]
    if placing.loose is not None and len(placing.loose):
        centre, root, _ = placing.locate(step, lane)
        means = jnp.stack([values[index] for index in density.random])
        effects = system.factor(moved) @ jnp.column_stack([centre, root])
        along += list(placing.loose @ (effects + means[:, None] * np.eye(width)[0]))
    return values, jnp.stack(along) if along else jnp.zeros((0, width))
