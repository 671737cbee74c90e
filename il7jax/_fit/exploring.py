"""The way from a start to the neighbourhood of the highest maximum, at the plan's first and cheap resolution."""

from dataclasses import replace

import numpy as np

from il7jax._estimators.records import GOOD_MODES
from il7jax._fit.climb import Log, Place, Task
from il7jax._fit.confirming import climb
from il7jax._fit.coverage import coverage
from il7jax._fit.estimates import last_step
from il7jax._fit.plan import LEAVE_FIRST, plan_for
from il7jax._fit.rivals import rival_starts
from il7jax._fit.solution import WarmStart
from il7jax._marginal.evaluate import COMPILED, KEPT, ROUGH, Resolution, compile_ahead, evaluate
from il7jax._marginal.packed import Vector

STRETCH = 25
"""A climb that needs more steps may be hindered by modes that its nodes miss, or by stiffness."""
_MOST_STRETCHES = 3
_NEAR = 0.01  # the RDM at which two maxima are compared
# The rise in L for which a rival wins. The roughest nodes are off by enough for an equal maximum to win by chance.
_HIGHER, _ROUGHLY_HIGHER = 0.05, 1.0


def first_place(task: Task, x: Vector, warm_start: WarmStart | None, orders: list[int]) -> Place:
    """The start, at the first resolution that gives every patient a likelihood. Kernels of these `orders` follow."""
    problem = task.problem
    if warm_start:
        final, nodes = warm_start.resolution, warm_start.nodes
        modes = min(final.estimator.rough_modes, GOOD_MODES)
        found = evaluate(problem.packed, x, final, 1, nodes, hold=final.way == KEPT, mode_tolerance=modes)
        place = task.place(found, warm_start.curvature)
    else:
        first, final = plan_for(problem)
        if final.way == COMPILED:
            compile_ahead(problem.packed, x, final, orders)
        place = task.place(task.evaluate(x, first, None))
    plain = final._replace(estimator=final.estimator.without_interpolation())
    if not np.isfinite(place.point.value) and (warm_start or plain != place.evaluation.resolution):
        place = task.place(task.evaluate(x, plain, None))
    if not np.isfinite(place.point.value):
        problem.refuse_failures(place.evaluation, "the start", "Give other values with --start or --fix.")
    return place


def from_afar(task: Task, origin: Place, tries_rivals: bool) -> Place:
    """Come near a maximum at the plan's first resolution, try its rivals, and change to the final resolution."""
    first, final = plan_for(task.problem)
    if origin.evaluation.resolution != first:
        first = final = origin.evaluation.resolution
    if first == final and not tries_rivals:
        return origin
    with task.doing("climbing towards the maximum"):
        place = _approach(
            task, origin, (LEAVE_FIRST if first.way == COMPILED and first != final else _NEAR) * task.size
        )
    if tries_rivals:
        own, place = place, _best_of_rivals(task, origin, place)
        # A maximum that is far higher lies in another region, which has rivals of its own.
        if place.point.value > own.point.value + len(task.active):
            place = _best_of_rivals(task, place, place)
    if first == final:
        return place
    step, _ = last_step(task.objective.space, place.x[task.active], place.remaining, place.curvature.matrix)
    # A start that is as near as the first resolution's own bias is kept, as when a fit goes on from another.
    was_near = 2 * (place.point.value - origin.point.value) < LEAVE_FIRST * task.size * len(step)
    x = origin.x if was_near else task.with_active(place.x, place.x[task.active] + step)
    place = place._replace(curvature=place.curvature._replace(known=np.bool_(first.way == ROUGH)))
    there = task.moved(place, x, final, (origin if was_near else place).evaluation)
    if np.isfinite(there.point.value):
        return there
    return first_place(task, place.x, WarmStart({}, final, None, None), [])


def _approach(task: Task, place: Place, tolerance: float) -> Place:
    """Climb in stretches, between which the patients' modes and the equations' stiffness are looked at again."""
    for _ in range(_MOST_STRETCHES):
        place = with_the_right_solver(task, climb(task.limited(STRETCH), place, tolerance))
        is_done = place.reason not in ("iteration_limit", "running")
        if (is_done and not place.evaluation.local) or not task.has_steps_left:
            break
        before, place = place, _at_the_highest_modes(task, place)
        if is_done and place is before:
            break
    return place


def _best_of_rivals(task: Task, origin: Place, place: Place) -> Place:
    resolution = place.evaluation.resolution
    margin = _ROUGHLY_HIGHER if resolution.way == ROUGH else _HIGHER * task.size
    for start in rival_starts(task, origin, place) if task.has_steps_left else ():
        with task.doing("looking for a higher maximum"):
            rival = _rival(replace(task, log=Log(), most_steps=STRETCH), start, resolution)
        if rival.point.value > place.point.value + margin:
            place = task.log.latest = rival
    return place


def _rival(task: Task, x: Vector, resolution: Resolution) -> Place:
    """Climb from another start. It may be higher only with some patient at a distant mode."""
    place = task.place(task.evaluate(x, resolution, None))
    if not np.isfinite(place.point.value):
        return place
    return climb(task, _at_the_highest_modes(task, place) if place.evaluation.local else place, _NEAR * task.size)


def _at_the_highest_modes(task: Task, place: Place) -> Place:
    better = coverage(task.problem, place.evaluation, task.objective.weights, may_keep=False).better
    return task.moved(place, place.x, *better) if better else place


def with_the_right_solver(task: Task, place: Place) -> Place:
    if not task.problem.packed.hand_over_if_stiff(place.x):
        return place
    return task.moved(place, place.x, place.evaluation.resolution, place.evaluation)
