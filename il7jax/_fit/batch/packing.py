"""Packing refits into the arrays of one batch, and unpacking the results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from il7jax._estimators.records import Derivatives, Nodes, no_nodes
from il7jax._estimators.rules import BLOCK
from il7jax._fit.batch.bending import Bend, Tensor
from il7jax._fit.batch.iteration import BatchSpec, Evaluated, Refit
from il7jax._fit.objective import Objective
from il7jax._fit.problem import Problem
from il7jax._marginal.packed import Rows, Vector

_FEWEST_CHUNKS = 4
_CPU_REFITS, _GPU_REFITS = 32, 1024
_GPU_LANES, _GPU_WIDTH = 32, 2048  # with a block of nodes in each lane, that is a thread for every core of a card


class Job(NamedTuple):
    """One refit, or one evaluation of its likelihood.

    Attributes:
        nodes: every patient's nodes to start from. With None, they start from the random effects' prior.
        known: every patient's log-likelihood and scores at `x` with those nodes, if they are known already.
        gamma: the Γ that bends the job's steps (see `bending.py`), or None for straight steps.
    """

    problem: Problem
    x: Vector
    objective: Objective
    nodes: Nodes | None = None
    known: Derivatives | None = None
    gamma: Tensor | None = None

    @property
    def bend(self) -> Bend:
        origin = self.x[list(self.problem.density.active)]
        return Bend(origin, np.zeros((len(origin),) * 3) if self.gamma is None else self.gamma)


class Shape(NamedTuple):
    """The array sizes of a batch on one device. They follow from each job alone, so no job affects another's result.

    Attributes:
        rows: the shape of one patient's packed rows.
        seats: the most patients that a job may have, whatever their weights.
        lanes: the number of patients in a chunk.
    """

    rows: tuple[int, ...]
    seats: int
    lanes: int

    @property
    def chunks(self) -> int:
        return self.seats // self.lanes


def shape_of(problem: Problem, rows: Rows) -> Shape:
    packed = problem.packed
    lanes = packed.layout.patients.shape[-1] if packed.devices.on_cpu else _GPU_LANES
    chunks = max(2 ** int(np.ceil(np.log2(len(rows.lengths) / lanes))), _FEWEST_CHUNKS)
    return Shape(rows.rows.shape[1:], chunks * lanes, lanes)


def capacity(problem: Problem, shape: Shape) -> int:
    """How many refits fit in one device's batch, if each has rows of its own."""
    devices, system = problem.packed.devices, problem.system
    state = 4 * len(system.names) * (len(system.random_effects) + len(problem.density.active))
    room = devices.room_for(8 * shape.seats * (int(np.prod(shape.rows)) + state))
    return min(room, _CPU_REFITS if devices.on_cpu else _GPU_REFITS)


def width(problem: Problem, shape: Shape) -> int:
    """How many chunks to evaluate at once. Computing a score keeps some tens of arrays alive for each state."""
    devices = problem.packed.devices
    if devices.on_cpu:
        return 1
    working = 50 * len(problem.system.states) * (len(problem.density.active) + 1) * BLOCK
    room = devices.room_for(8 * shape.lanes * (working + int(np.prod(shape.rows))))
    return min(room, _GPU_WIDTH, capacity(problem, shape) * shape.chunks)


class Seated(NamedTuple):
    """A job whose patients have been assigned to chunks and lanes.

    Attributes:
        patients: the patients with a positive weight, those with the most rows first. The last one is repeated to fill
            the spare lanes.
        counted: how many patients have a positive weight.
    """

    job: Job
    rows: Rows
    patients: Int[np.ndarray, "chunks lanes"]
    counted: int

    def refit(self, first_row: int) -> Refit:
        job, lanes = self.job, self.patients.shape[1]
        weights = job.objective.weights[self.patients.ravel()] * (np.arange(self.patients.size) < self.counted)
        objective, chunks = job.objective._replace(weights=weights), np.int64(-(-self.counted // lanes))
        return Refit(job.x, job.bend, objective, job.problem.prior_arrays, first_row + self.patients, chunks)

    def evaluated(self, spec: BatchSpec) -> Evaluated:
        """The job's first nodes, and its derivatives if known. With no active parameters there are no scores."""
        job, active, seats = self.job, len(spec.density.active), self.patients.shape
        nodes = job.nodes or no_nodes(len(self.rows.lengths), job.problem.system)
        posterior, drift, known = jax.tree.map(lambda a: a[self.patients], (nodes.posterior, nodes.drift, job.known))
        patients = Derivatives(
            loglik=known.loglik if known else np.zeros(seats),
            lost=known.lost if known else np.zeros(seats),
            scores=known.scores if known else np.zeros((*seats, active)) if active else None,
            hessians=np.zeros((*seats, active, active)) if spec.has_hessians else None,
        )
        return Evaluated(Nodes(posterior, np.tile(nodes.adapted_at, (seats[0], 1)), drift), patients)

    def by_patient(self, lanes: Float[np.ndarray, "chunks lanes ..."]) -> Float[np.ndarray, "patients ..."]:
        """Rearrange results from lanes into the cohort's order. A patient of weight zero gets zeros."""
        found = np.zeros((len(self.rows.lengths), *lanes.shape[2:]))
        found[self.patients.ravel()[: self.counted]] = np.concatenate(lanes)[: self.counted]
        return found


def seated(job: Job, rows: Rows, shape: Shape) -> Seated:
    order = np.argsort(-rows.lengths, kind="stable")
    counted = order[job.objective.weights[order] > 0]
    patients = np.concatenate([counted, np.full(shape.seats - len(counted), counted[-1])])
    return Seated(job, rows, patients.reshape(shape.chunks, shape.lanes), len(counted))


def pooled(shares: Sequence[Sequence[Seated]], shape: Shape, most: int) -> tuple[Rows, list[list[Refit]]]:
    """Each device's pool of rows, and its refits, which point into that pool. Jobs with the same rows share them.

    On a CPU the pool always has room for `most` sets of rows. That costs little, and avoids compiling for another size.
    """
    distinct = [list({id(own.rows): own.rows for own in share}.values()) for share in shares]
    alone = max(map(len, distinct)) == 1 and not shares[0][0].job.problem.packed.devices.on_cpu
    places = (1 if alone else most) * shape.seats
    pool = Rows(np.zeros((len(shares), places, *shape.rows)), np.zeros((len(shares), places), int))
    refits = []
    for device, share in enumerate(shares):
        firsts = {id(rows): number * shape.seats for number, rows in enumerate(distinct[device])}
        for rows in distinct[device]:
            own = slice(firsts[id(rows)], firsts[id(rows)] + len(rows.lengths))
            pool.rows[device, own], pool.lengths[device, own] = rows
        refits.append([own.refit(firsts[id(own.rows)]) for own in share])
    return pool, refits


def stacked(shares: Sequence[Sequence[Any]], idle: Any, most: int) -> Any:
    """Stack each device's records into one record of [devices, most, ...] arrays. `idle` fills the spare places."""
    spare, structure = jax.tree.flatten(idle)
    arrays = [np.broadcast_to(leaf, (len(shares), most, *np.shape(leaf))).copy() for leaf in spare]
    for device, share in enumerate(shares):
        for array, column in zip(arrays, zip(*map(jax.tree.leaves, share), strict=True), strict=False):
            array[device, : len(share)] = column
    return jax.tree.unflatten(structure, arrays)
