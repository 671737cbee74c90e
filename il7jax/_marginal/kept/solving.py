"""Solve the equations for any list of members and own values. These kernels know nothing of the population.

A *node* here is one solve. A kernel takes a list of nodes, with a table of their patients' rows.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from il7jax._density.joint import JointDensity
from il7jax._estimators import gauss_newton, taylor
from il7jax._estimators.error_terms import derivatives_taken, error_terms
from il7jax._marginal.kept.members import Members
from il7jax._marginal.packed import Vector, solver_tolerance
from il7jax._model.system import Scalars
from il7jax._runtime.kernels import Kernel, plain_kernel
from il7jax._solve.walk import LANES, Patient

_NODES, _PATIENTS = 2048, 64  # the most in one call of a kernel
_LANES = 32  # the nodes that a CPU solves side by side; half as many have derivatives
_FEWEST_ROWS = 32
_WORST = 100.0  # a value that is 14 sds off
_OVERFLOW = 1e150


class Nodes(NamedTuple):
    """Each node's member, and what is added to that member's values that enter the solve."""

    member: Int[np.ndarray, " nodes"]
    added: Float[np.ndarray, "nodes solved"]


class Terms(NamedTuple):
    """log p(y | own values) at each node, with its slopes and minus its Hessian.

    Those are along some directions, and then in the errors' parameters. A node without a solution has the value -inf.
    """

    value: Float[np.ndarray, "*nodes"]
    slopes: Float[np.ndarray, "*nodes all"]
    curvature: Float[np.ndarray, "*nodes all all"]


@dataclass(frozen=True)
class Job:
    """What a kernel computes: `function(job, individuals, patients, directions, worst)`, with the lanes last."""

    function: Any
    density: JointDensity
    solved: tuple[int, ...]
    directions: int
    lanes: int


def values(members: Members, x: Vector, level: int, nodes: Nodes) -> Float[np.ndarray, " nodes"]:
    return terms(members, x, level, nodes, np.zeros((len(members), 0, len(members.solved)))).value


def terms(
    members: Members,
    x: Vector,
    level: int,
    nodes: Nodes,
    directions: Float[np.ndarray, "members count solved"],
    tempered: bool = False,
) -> Terms:
    """The terms with the Gauss-Newton curvature. Without directions, the curvature is exact.

    Values that are far off can be `tempered` (see `gauss_newton`), which serves a search and nothing that is reported.
    """
    if directions.shape[1]:
        worst = _WORST if tempered else np.inf
        return _finite(Terms(*_run(members, _gauss_newton, x, level, nodes, directions, worst)))
    return _finite(_of_errors(members, _run(members, _with_errors, x, level, nodes, directions)))


def exact_curvature(
    members: Members, x: Vector, level: int, nodes: Nodes, directions: Float[np.ndarray, "members count solved"]
) -> Float[np.ndarray, "nodes all all"]:
    """Minus the exact Hessian. One small kernel takes second derivatives along a single line, which suffices since

    2 aᵀH b = (a + b)ᵀH (a + b) - aᵀH a - bᵀH b
    """
    count = directions.shape[1]
    curvature = np.zeros((len(nodes.member), *(count + len(members.errors),) * 2))
    for first, second in sorted(combinations_with_replacement(range(count), 2), key=np.ptp):
        line = directions[:, [first]] if first == second else directions[:, [first]] + directions[:, [second]]
        at, along, bend = (_of_errors(members, part) for part in _run(members, _along_a_line, x, level, nodes, line))
        if first == second:
            curvature[:, first, first], curvature[:, count:, count:] = -bend.value, at.curvature
            curvature[:, first, count:] = curvature[:, count:, first] = -along.slopes
        else:
            mixed = (-bend.value - curvature[:, first, first] - curvature[:, second, second]) / 2
            curvature[:, first, second] = curvature[:, second, first] = mixed
    return np.where(np.abs(curvature).sum((1, 2), keepdims=True) < _OVERFLOW, curvature, 0.0)


def _finite(found: Terms) -> Terms:
    solved = np.abs(found.value) + np.abs(found.slopes).sum(1) + np.abs(found.curvature).sum((1, 2)) < _OVERFLOW
    for part, blank in zip(found, (-np.inf, 0.0, 0.0), strict=True):
        part[~solved] = blank
    return found


def _of_errors(members: Members, sums: Float[np.ndarray, "nodes derivatives"]) -> Terms:
    """Arrange the result of `error_terms`."""
    count = len(members.errors)
    found = Terms(np.zeros(len(sums)), np.zeros((len(sums), count)), np.zeros((len(sums), count, count)))
    for (_, indices), column in zip(derivatives_taken(members.packed.density, 2), sums.T, strict=True):
        places = [members.errors.index(index) for index in indices]
        if len(places) == 2:
            found.curvature[:, places, places[::-1]] = -column[:, None]
        elif places:
            found.slopes[:, places[0]] = column
        else:
            found.value[:] += column
    return found


def _with_errors(job: Job, individuals: Scalars, patients: Patient, *_: Any) -> Any:
    def of_one(individual: Scalars, patient: Patient) -> Scalars:
        return error_terms(job.density, 2, individual, patient)

    return jnp.stack(jax.vmap(of_one, (0, LANES))(individuals, patients))


def _along_a_line(job: Job, individuals: Scalars, patients: Patient, directions: Any, _: Any) -> tuple:
    def at(step: Any) -> Any:
        return _with_errors(job, taylor.shifted(individuals, job.solved, step * directions[0]), patients)

    (value, slope), (_, bend) = jax.jvp(lambda step: jax.jvp(at, (step,), (1.0,)), (0.0,), (1.0,))
    return value, slope, bend


def _gauss_newton(job: Job, individuals: Scalars, patients: Patient, directions: Any, worst: Any) -> tuple:
    def of_one(individual: Scalars, patient: Patient) -> tuple:
        return gauss_newton.row_sums(job.density, job.directions, worst, individual, patient)

    def at(step: Any) -> tuple:
        return jax.vmap(of_one, (0, LANES))(taylor.shifted(individuals, job.solved, step), patients)

    zero = jnp.zeros(directions.shape[1:])
    along = jax.vmap(lambda way: jax.jvp(at, (zero,), (way,)), out_axes=(None, 0), axis_name=gauss_newton.DIRECTIONS)
    return gauss_newton.assembled([index for own in job.density.system.errors for index in own], *along(directions))


def over_nodes(job: Job, table: tuple, listed: tuple, count: Any, tolerance: Any, worst: Any) -> Any:
    """The job's results for the first `count` nodes, with the nodes on the first axis."""
    rows, lengths, starts, directions = table

    @jax.jit
    def of_some(first: Any) -> Any:
        own, added = (lax.dynamic_slice_in_dim(part, first, job.lanes) for part in listed)
        patients = Patient(jnp.moveaxis(rows[own], 0, -1), lengths[own].max(), tolerance)
        individuals = taylor.shifted(tuple(starts[own].T), job.solved, added.T)
        found = job.function(job, individuals, patients, jnp.moveaxis(directions[own], 0, -1), worst)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), found)

    def with_more(turn: Any, results: Any) -> Any:
        first = turn * job.lanes
        return jax.tree.map(lambda a, new: lax.dynamic_update_slice_in_dim(a, new, first, 0), results, of_some(first))

    empty = jax.tree.map(lambda a: jnp.zeros((_NODES, *a.shape[1:])), jax.eval_shape(of_some, jnp.int64(0)))
    return lax.fori_loop(jnp.int64(0), -(-count // job.lanes), with_more, empty)


def _kernel_for(members: Members, function: Any, directions: int) -> Kernel:
    packed = members.packed
    density = replace(packed.density, spec=packed.spec.dropping_stragglers(False), active=(), constant_terms=())
    lanes = _LANES // (2 if directions else 1) if packed.devices.on_cpu else _NODES
    return plain_kernel(over_nodes, Job(function, density, tuple(members.solved), directions, lanes), packed.devices)


def _run(
    members: Members, function: Any, x: Vector, level: int, nodes: Nodes, directions: np.ndarray, worst: float = np.inf
) -> Any:
    """Share the nodes out among calls of the kernel, and join the results. A member's nodes should be neighbours."""
    packed, compiled = members.packed, _kernel_for(members, function, directions.shape[1])
    (rows, lengths), starts = packed.by_patient(x, level), members.values(x)
    runs = np.cumsum(np.diff(nodes.member, prepend=-1) != 0)
    most = min(-(-len(runs) // packed.devices.threads), _NODES)
    cuts = [0]
    while cuts[-1] < len(runs):
        cuts.append(min(cuts[-1] + most, int(np.searchsorted(runs, runs[cuts[-1]] + _PATIENTS))))

    def call(span: slice) -> Any:
        own, places = np.unique(nodes.member[span], return_inverse=True)
        own, size = np.resize(own, _PATIENTS), _FEWEST_ROWS
        patients, padded = members.patient[own], np.minimum(np.arange(_NODES), len(places) - 1)
        while size <= lengths[patients].max():
            size *= 4
        table = rows[patients, :, :size], lengths[patients], starts[own], directions[own]
        listed = places[padded], nodes.added[span][padded]
        found = compiled(table, listed, np.int64(len(places)), solver_tolerance(level), np.float64(worst))
        return jax.tree.map(lambda a: np.asarray(a)[: len(places)], found)

    parts = packed.devices.map(call, list(map(slice, cuts, cuts[1:])))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
