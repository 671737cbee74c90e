"""Many fits from starts that may be far off. A batch brings each near its maximum, and the caller finishes it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from il7jax._fit.batch.packing import Job
from il7jax._fit.batch.running import Climb, climb_together
from il7jax._fit.plan import LEAVE_FIRST, plan_for
from il7jax._fit.problem import Problem
from il7jax._fit.solution import WarmStart
from il7jax._marginal.evaluate import COMPILED, Resolution
from il7jax._marginal.tolerances import cohort_size
from il7jax._optimize.search import REUSE


class Near(NamedTuple):
    """A point so near a maximum that one Hessian can finish the fit. `height` is its penalized log-likelihood."""

    warm_start: WarmStart
    height: float


def get_near(starts: Sequence[tuple[Problem, Mapping[str, float]]]) -> list[Near | None]:
    """Bring each problem near its maximum from the given natural values, in batches.

    An entry is None if that problem must be fitted alone: the batch failed for it, or it begins with kept nodes.
    """
    groups: dict[tuple[Resolution, Resolution], dict[int, Climb]] = defaultdict(dict)
    for number, (problem, start) in enumerate(starts):
        if problem.free and (plan := plan_for(problem)).first.way == COMPILED:
            job = Job(problem, problem.system.working({**problem.values, **start}), problem.objective(problem.free))
            groups[plan][number] = Climb(job, LEAVE_FIRST * _size(problem))
    found: dict[int, Near] = {}
    for (rough, final), climbs in groups.items():
        found |= _climbed(climbs, rough, final)
    return [found.get(number) for number in range(len(starts))]


def _size(problem: Problem) -> float:
    return cohort_size(len(problem.cohort.patients))


def _climbed(climbs: dict[int, Climb], rough: Resolution, final: Resolution) -> dict[int, Near]:
    closer = {}
    for (number, climb), summit in zip(climbs.items(), climb_together(list(climbs.values()), rough), strict=True):
        if summit.converged:
            problem = climb.job.problem
            tolerance = REUSE * _size(problem) / 3 * problem.settings.tolerance
            closer[number] = Climb(climb.job._replace(x=summit.x, nodes=summit.nodes), tolerance)
    found = {}
    for (number, climb), summit in zip(closer.items(), climb_together(list(closer.values()), final), strict=True):
        if summit.converged:
            values, search = climb.job.problem.system.natural(summit.x), summit.search
            warm_start = WarmStart(values, final, summit.nodes.posterior, search.curvature.matrix)
            found[number] = Near(warm_start, float(search.point.value))
    return found
