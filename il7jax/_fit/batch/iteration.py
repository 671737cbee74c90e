"""Many refits in one compiled loop. These functions are pure, and hold no call to the host.

A refit's patients come in *chunks* that are solved together, with one patient in each *lane*. Each iteration lists the
chunks of the refits that are still running, and works through that list. So a refit that has ended or failed costs
nothing, and a patient of weight zero is never solved. A CPU takes one chunk at a time, and a GPU thousands at once.

The pieces are those of the loop in `climb.py`, which a single fit runs on the host instead, to use every core.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from il7jax import _trees as trees
from il7jax._density.joint import JointDensity
from il7jax._density.priors import Priors, log_priors, penalty_terms
from il7jax._estimators.contract import Adapt, Integrate
from il7jax._estimators.records import Derivatives, Nodes, Query, Rule
from il7jax._fit.batch.bending import Bend
from il7jax._fit.objective import Objective, point_of
from il7jax._marginal.packed import Rows
from il7jax._optimize.search import step
from il7jax._optimize.state import Goal, Purpose, SearchState, Status
from il7jax._solve.walk import Patient

PerRefit = Bool[Array, " refits"]


@dataclass(frozen=True)
class BatchSpec:
    """Everything that the compiled code of a batch depends on.

    Attributes:
        width: how many chunks are evaluated at once.
        has_hessians: whether the integrator gives Hessians with the scores. Only then may a search ask for one.
    """

    density: JointDensity
    adapter: Adapt
    integrator: Integrate
    width: int
    has_hessians: bool = False


class Shared(NamedTuple):
    """What is the same for every refit."""

    adapting_rule: Rule
    rule: Rule
    mode_tolerance: Float[Any, ""]
    solver_tolerance: Float[Any, ""]


class Refit(NamedTuple):
    """Everything that may differ between refits. In a batch, each array has a first axis over the refits.

    Attributes:
        x: the working values. A search replaces the active ones, by way of `bend`.
        objective: the refit's objective, with its weights in the order of `patients.ravel()`.
        patients: the index of each lane's patient in the batch's rows.
        chunks: how many chunks are in use. The rest are padding.
    """

    x: Float[Any, " parameters"]
    bend: Bend
    objective: Objective
    priors: Priors
    patients: Int[Any, "chunks lanes"]
    chunks: Int[Any, ""]


class Evaluated(NamedTuple):
    """A refit's nodes and its patients' derivatives. Each array has a first axis over its chunks."""

    nodes: Nodes
    patients: Derivatives


class Iterate(NamedTuple):
    """One refit between two iterations.

    Attributes:
        evaluated: the nodes and derivatives at the search's current point.
        answered: whether `evaluated` already answers the search's request, as at a start whose scores are known.
    """

    goal: Goal
    search: SearchState
    evaluated: Evaluated
    answered: Bool[Any, ""]


def advance(spec: BatchSpec, given: tuple[Shared, Any], batch: tuple[Rows, Refit, Iterate]) -> tuple[Iterate, Any]:
    """Iterate until every refit has stopped, or a budget of chunk evaluations is spent.

    Returns the new iterates, and an array of two counts: the chunks evaluated and the refits still running.
    """
    (shared, budget), (rows, refits, first) = given, batch

    def can_go_on(iterates: Iterate) -> PerRefit:
        return iterates.search.status == Status.RUNNING

    def iteration(loop: tuple[Iterate, Any]) -> tuple[Iterate, Any]:
        iterates, spent = loop
        running, request = can_go_on(iterates), iterates.search.request
        x = refits.x.at[:, np.array(spec.density.active)].set(jax.vmap(Bend.x_of)(refits.bend, request.x))
        asking = refits._replace(x=x, chunks=refits.chunks * (running & ~iterates.answered))
        trials = _evaluate(spec, shared, rows, asking, iterates.evaluated, request.hold & iterates.goal.can_hold)

        def stepped(numbers: Any) -> Iterate:
            return _side_by_side(lambda *own: _step(spec, *own), _taken((asking, iterates, trials), numbers))

        return _for_each(running, min(spec.width, len(running)), stepped, iterates), spent + asking.chunks.sum()

    last, spent = lax.while_loop(lambda loop: can_go_on(loop[0]).any() & (loop[1] < budget), iteration, (first, 0))
    return last, jnp.array([spent, can_go_on(last).sum()])


def values(spec: BatchSpec, shared: Shared, batch: tuple[Rows, Refit, Evaluated]) -> tuple[Any, Any]:
    """Each lane's log-likelihood at its refit's `x`, and each refit's log prior."""
    rows, refits, starts = batch
    found = _evaluate(spec, shared, rows, refits, starts, jnp.zeros(len(refits.x), bool))
    priors = jax.vmap(log_priors, (None, 0, 0))(spec.density.system.scale_names, refits.priors, refits.x)
    return found.patients.loglik, priors.sum(1)


def _evaluate(spec: BatchSpec, shared: Shared, rows: Rows, refits: Refit, old: Evaluated, hold: PerRefit) -> Evaluated:
    """Evaluate every chunk that is in use, at its refit's `x`. The other chunks keep their `old` results."""
    count, chunks, _ = refits.patients.shape
    flat = jax.tree.map(lambda a: a.reshape(count * chunks, *a.shape[2:]), old)

    def evaluated(numbers: Any) -> Evaluated:
        refit, patients = numbers // chunks, refits.patients.reshape(count * chunks, -1)[numbers]
        length = rows.lengths[patients].max()

        def of_a_chunk(x: Any, hold: Any, lanes: Any, before: Evaluated) -> Evaluated:
            own = Patient(jnp.moveaxis(rows.rows[lanes], 0, -1), length, shared.solver_tolerance)
            return _evaluate_chunk(spec, shared, x, hold, own, before)

        return _side_by_side(of_a_chunk, (refits.x[refit], hold[refit], patients, _taken(flat, numbers)))

    in_use = jnp.arange(chunks) < refits.chunks[:, None]
    new = _for_each(in_use.ravel(), spec.width, evaluated, flat)
    return jax.tree.map(lambda a: a.reshape(count, chunks, *a.shape[1:]), new)


def _evaluate_chunk(spec: BatchSpec, shared: Shared, x: Any, hold: Any, patients: Patient, old: Evaluated) -> Evaluated:
    def adapted() -> Nodes:
        query = Query(x, shared.adapting_rule, shared.mode_tolerance)
        return spec.adapter(replace(spec.density, active=()), query, old.nodes, patients)

    nodes = lax.cond(hold, lambda: old.nodes, adapted)
    found = spec.integrator(spec.density, Query(x, shared.rule, shared.mode_tolerance), nodes, patients)
    if found.drift is not None:
        nodes = nodes._replace(drift=jnp.where(hold, nodes.drift, found.drift))
    wanted = (None if before is None else now for before, now in zip(old.patients, found, strict=True))
    return Evaluated(nodes, Derivatives(*wanted))  # type: ignore[arg-type]


def _step(spec: BatchSpec, refit: Refit, iterate: Iterate, trial: Evaluated) -> Iterate:
    patients = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), trial.patients)
    penalty = penalty_terms(spec.density.system.scale_names, refit.priors, refit.x)
    point = point_of(refit.objective, refit.x, spec.density.active, patients, penalty, jnp)
    point = refit.bend.pulled_back(point, iterate.search.request.x)
    search, info = step(refit.objective.space, iterate.goal, iterate.search, point)
    kept = trees.where(info.adopted, trial, iterate.evaluated)
    return Iterate(iterate.goal, search, kept, search.request.purpose == Purpose.HESSIAN)


def _for_each(wanted: Bool[Array, " items"], width: int, work: Callable[[Any], Any], results: Any) -> Any:
    """`results`, with those of the wanted items replaced by `work(their numbers)`, for `width` items at a time."""
    (queue,) = jnp.nonzero(wanted, size=len(wanted) + width, fill_value=len(wanted))

    def with_the_next(turn: Any, results: Any) -> Any:
        numbers = lax.dynamic_slice_in_dim(queue, turn * width, width)
        # The last turn's spare places repeat its first item, and their results are dropped.
        found = work(jnp.where(numbers < len(wanted), numbers, numbers[0]))
        return jax.tree.map(lambda old, new: old.at[numbers].set(new, mode="drop"), results, found)

    return lax.fori_loop(0, -(-wanted.sum() // width), with_the_next, results)


def _taken(arrays: Any, numbers: Any) -> Any:
    return jax.tree.map(lambda a: a[numbers], arrays)


def _side_by_side(function: Callable[..., Any], arguments: tuple) -> Any:
    """`vmap` the function over the arguments. A single item is called directly, as `vmap` would run every branch."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*_taken(arguments, 0)))
