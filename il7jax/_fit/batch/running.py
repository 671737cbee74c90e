"""The host's side of a batch: it groups jobs of one shape, and sends each group through the kernels."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._estimators.records import CLOSE_MODES, GOOD_MODES, Derivatives, Nodes
from il7jax._fit.batch import packing
from il7jax._fit.batch.iteration import BatchSpec, Iterate, Refit, Shared, advance, values
from il7jax._fit.batch.packing import Job, Seated, Shape
from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import Resolution, placed_rule
from il7jax._marginal.packed import Rows, Vector, solver_tolerance
from il7jax._marginal.tolerances import cohort_size
from il7jax._optimize.state import Goal, Method, SearchState, Status, init, no_curvature
from il7jax._runtime.kernels import Kernel, kernel

_SECONDS_A_CALL = 2.0  # how long each compiled call should take, since Ctrl-C has to wait for it to end
_MOST_ITERATIONS = 40  # after which a refit does better alone, with exact Hessians


class Climb(NamedTuple):
    """A job to maximise, until its RDM is under `tolerance`. `curvature` guides its first steps.

    A climb that `may_end_at_once` has no later steps to improve its modes, so it finds them well from the first.
    """

    job: Job
    tolerance: float
    curvature: Any = None
    may_end_at_once: bool = False


class Summit(NamedTuple):
    """Where a climb ended. Patients of weight zero have zeros. The `search` is in the job's bent coordinates."""

    x: Vector
    search: SearchState
    patients: Derivatives
    nodes: Nodes

    @property
    def converged(self) -> bool:
        return bool(self.search.status == Status.CONVERGED)


class Value(NamedTuple):
    logliks: Float[np.ndarray, " patients"]
    log_prior: float


class Batch:
    """Jobs of one shape, dealt to the devices."""

    def __init__(self, members: Sequence[Seated], shape: Shape, resolution: Resolution, problem: Problem) -> None:
        """`problem` is the one from whose devices the batch's size was worked out."""
        self.members, self._shape, self._resolution = members, shape, resolution
        self._problem = problem
        self._devices = self._problem.packed.devices
        self._most = packing.capacity(self._problem, shape)

    def climbing(self, climbs: Sequence[Climb]) -> tuple[Kernel, Shared, tuple[Rows, Refit, Iterate]]:
        """The kernel for these members' climbs, and its arguments."""
        optimizer, estimator = self._problem.settings.optimizer, self._resolution.estimator
        spec = self._spec(2 if optimizer == "newton" else 1)
        method = Method.NEWTON if spec.has_hessians else Method.RVS
        iterates = []
        for member, climb in zip(self.members, climbs, strict=True):
            settings, job = climb.job.problem.settings, climb.job
            goal = Goal(
                tolerance=np.float64(climb.tolerance),
                method=np.int64(method if optimizer == "auto" else Method[optimizer.upper()]),
                most_iterations=np.int64(min(settings.max_iterations, _MOST_ITERATIONS)),
                size=np.float64(cohort_size(job.objective.weights.sum())),
                can_hold=np.bool_(estimator.holds_nodes),
            )
            curvature = no_curvature(len(spec.density.active))
            if climb.curvature is not None:
                curvature = curvature._replace(matrix=np.asarray(climb.curvature), known=np.True_)
            search = init(job.x[list(spec.density.active)], goal, curvature)
            answered = np.bool_(job.known is not None and not spec.has_hessians)
            iterates.append(Iterate(goal, search, member.evaluated(spec), answered))
        idle = iterates[0]._replace(search=iterates[0].search._replace(status=np.int64(Status.STALLED)))
        batch = *self._refits(), packing.stacked(self._dealt(iterates), idle, self._most)
        modes = min(estimator.rough_modes, GOOD_MODES if any(climb.may_end_at_once for climb in climbs) else np.inf)
        return kernel(advance, spec, self._devices, tuned=False), self._shared(modes), batch

    def climb(self, climbs: Sequence[Climb], stop: threading.Event) -> list[Summit]:
        """Run the climbs, in compiled calls of about two seconds each. The results do not depend on that split."""
        compiled, shared, batch = self.climbing(climbs)
        (rows, refits, iterates), budget, left = self._devices.put(batch), 1, True
        compiled.compiled((shared, np.int64(budget)), (rows, refits, iterates))
        while left and not stop.is_set():
            began = time.monotonic()
            iterates, counts = compiled((shared, np.int64(budget)), (rows, refits, iterates))
            spent, left = np.asarray(counts).max(0)
            budget = int(spent * _SECONDS_A_CALL / max(time.monotonic() - began, 1e-3)) + 1
        return [_summit(*pair) for pair in zip(self.members, self._gathered(iterates), strict=True)]

    def evaluate(self) -> list[Value]:
        spec = self._spec(0)
        starts = [member.evaluated(spec) for member in self.members]
        batch = *self._refits(), packing.stacked(self._dealt(starts), starts[0], self._most)
        found = kernel(values, spec, self._devices, tuned=False)(self._shared(CLOSE_MODES), batch)
        pairs = zip(self.members, self._gathered(found), strict=True)
        return [Value(member.by_patient(logliks), float(log_prior)) for member, (logliks, log_prior) in pairs]

    def _spec(self, order: int) -> BatchSpec:
        estimator, density = self._resolution.estimator, self._problem.density
        integrator, width = estimator.integrator(density, order), packing.width(self._problem, self._shape)
        # Without derivatives, the choice of active parameters does not matter.
        density = density if order else replace(density, active=())
        return BatchSpec(density, estimator.adapter(density), integrator, width, order == 2)

    def _shared(self, mode_tolerance: float) -> Shared:
        (estimator, level, _), density = self._resolution, self._problem.density
        return Shared(
            adapting_rule=placed_rule(estimator.for_adapting(), density, self._devices),
            rule=placed_rule(estimator, density, self._devices),
            mode_tolerance=np.float64(mode_tolerance),
            solver_tolerance=solver_tolerance(level),
        )

    def _refits(self) -> tuple[Rows, Refit]:
        rows, refits = packing.pooled(self._dealt(self.members), self._shape, self._most)
        return rows, packing.stacked(refits, refits[0][0]._replace(chunks=np.int64(0)), self._most)

    def _dealt(self, items: Sequence[Any]) -> list[Sequence[Any]]:
        count = len(self._devices.members)
        return [items[device::count] for device in range(count)]

    def _gathered(self, arrays: Any) -> list[Any]:
        """The reverse of dealing and stacking."""
        (leaves, structure), count = jax.tree.flatten(jax.device_get(arrays)), len(self._devices.members)
        places = (divmod(number, count) for number in range(len(self.members)))
        return [jax.tree.unflatten(structure, [leaf[device, place] for leaf in leaves]) for place, device in places]


def _summit(member: Seated, last: Iterate) -> Summit:
    x, (nodes, patients) = member.job.x.copy(), last.evaluated
    x[list(member.job.problem.density.active)] = member.job.bend.x_of(last.search.x)
    posterior, drift, patients = jax.tree.map(member.by_patient, (nodes.posterior, nodes.drift, patients))
    return Summit(x, last.search, patients, Nodes(posterior, nodes.adapted_at[0], drift))


def climb_together(climbs: Sequence[Climb], resolution: Resolution) -> list[Summit]:
    stop = threading.Event()
    try:
        jobs = [climb.job for climb in climbs]
        return _in_batches(jobs, resolution, lambda batch, numbers: batch.climb([climbs[k] for k in numbers], stop))
    finally:
        stop.set()


def evaluate_together(jobs: Sequence[Job], resolution: Resolution) -> list[Value]:
    """The likelihood at each job's `x`, computed without the estimator's interpolation."""
    plain = resolution._replace(estimator=resolution.estimator.without_interpolation())
    return _in_batches([job._replace(known=None) for job in jobs], plain, lambda batch, _: batch.evaluate())


def group_sizes(problem: Problem) -> tuple[int, int]:
    """The fewest and the most refits of this problem that are worth sending at once. On a GPU both are the most."""
    x, devices = problem.system.working(problem.values), problem.packed.devices
    shape = packing.shape_of(problem, problem.packed.by_patient(x, 0))
    places = len(devices.members) * devices.threads
    most = places * packing.capacity(problem, shape)
    return min(2 * places, most) if devices.on_cpu else most, most


def batches_of(jobs: Sequence[Job], resolution: Resolution) -> list[tuple[Batch, list[int]]]:
    """Split the jobs into batches of one shape, and return each batch with the indices of its jobs.

    Where there are enough jobs, every core gets the same number of batches.
    """
    known_rows: dict[tuple, Rows] = {}
    members, groups = [], defaultdict(list)
    for number, job in enumerate(jobs):
        packed = job.problem.packed
        key = packed, packed.key(job.x, resolution.level)
        if key not in known_rows:
            known_rows[key] = packed.by_patient(job.x, resolution.level)
        shape = packing.shape_of(job.problem, known_rows[key])
        members.append(packing.seated(job, known_rows[key], shape))
        groups[job.problem.density, shape].append(number)
    batches = []
    for (_, shape), numbers in groups.items():
        problem = jobs[numbers[0]].problem
        devices = problem.packed.devices
        at_once = packing.capacity(problem, shape) * len(devices.members) * devices.threads
        count = min(-(-len(numbers) // at_once) * devices.threads, len(numbers))
        for own in (numbers[first::count] for first in range(count)):
            batches.append((Batch([members[number] for number in own], shape, resolution, problem), own))
    return batches


def _in_batches(jobs: Sequence[Job], resolution: Resolution, run: Callable[[Batch, list[int]], list]) -> list:
    if not jobs:
        return []
    batches = batches_of(jobs, resolution)
    results: dict[int, Any] = {}
    found = jobs[0].problem.packed.devices.map(lambda pair: run(*pair), batches)
    for (_, numbers), own in zip(batches, found, strict=True):
        results |= dict(zip(numbers, own, strict=True))
    return [results[number] for number in range(len(jobs))]
