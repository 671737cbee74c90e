"""Whether a place is a maximum: the last steps by the exact Hessian, and the check on the scores themselves."""

import numpy as np

from il7jax._fit.climb import Place, Task, step_by_step
from il7jax._fit.local_climb import FLAT, climb_locally
from il7jax._fit.objective import weighted
from il7jax._marginal.accuracy import shift_in_sds
from il7jax._marginal.evaluate import evaluate
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import allowed_error, allowed_shift
from il7jax._optimize import bounds

_CLOSING_STEPS = 6
_HESSIAN_REACH, _CLOSER = 0.005, 1e-4  # in typical sizes; and the factor on the tolerance that brings a Hessian nearer
_DIFFERENCE = 0.1  # the step of a finite difference, in sds
_NEAR_BOUND = 0.1  # an angle, at which a correlation is 0.995
_INDISTINCT = 0.05  # how far from its bound a correlation may be and still be put there, in sds


def climb(task: Task, place: Place, tolerance: float, confirm: bool = False) -> Place:
    """Climb until the RDM is under `tolerance`, by the exact Hessian if `confirm`."""
    if not task.active:
        return place._replace(rdm=0.0, reason="converged")
    if not (place.evaluation.local and task.problem.settings.optimizer == "auto"):
        return step_by_step(task, place, tolerance, confirm)
    place = climb_locally(task, place, tolerance, confirm)
    is_as_good_as_there = place.reason == "stalled" and is_within_its_error(task, place)
    return place._replace(reason="converged") if is_as_good_as_there else place


def confirmed(task: Task, place: Place, tolerance: float) -> Place:
    """Take the last steps by the exact Hessian, unless there are no steps left or that has been done."""
    is_confirmed = place.reason == "converged" and place.curvature.exact and place.rdm < tolerance
    if place.reason == "iteration_limit" or (is_confirmed and not _hessian_is_too_far(task, place)):
        return place
    last_steps = _with_kept_nodes if place.evaluation.local else _with_compiled_nodes
    with task.doing("confirming the maximum with its Hessian"):
        place = last_steps(task, place, tolerance)
        if place.reason == "converged" and (x := _with_correlations_on_bounds(task, place)) is not None:
            found = task.evaluate(x, place.evaluation.resolution, place.evaluation, hold=bool(place.evaluation.local))
            place = last_steps(task, task.place(found, place.curvature.matrix), tolerance)
    return place


def _with_compiled_nodes(task: Task, place: Place, tolerance: float) -> Place:
    place = climb(task, place, tolerance, True)
    if place.reason == "stalled" and is_within_its_error(task, place):
        place = climb(task, place, 2 * place.rdm, True)
    if place.reason != "converged" or not _hessian_is_too_far(task, place):
        return place
    # A few more Newton steps are undone if they reach no maximum, as on a plateau.
    closer = climb(task.limited(_CLOSING_STEPS), place, _CLOSER * tolerance, True)
    return closer if closer.reason == "converged" and not _hessian_is_too_far(task, closer) else place


def _with_kept_nodes(task: Task, place: Place, tolerance: float) -> Place:
    """A direction that is flat, within the numerical error, is no reason to refuse the maximum.

    The Hessian's error can make such a direction curve upwards. So L itself decides whether that is a saddle.
    """
    place = climb(task, place, tolerance, True)
    moving, matrix = task.moving(place), place.curvature.matrix.copy()
    sizes, both = task.sizes(place)[moving], np.ix_(moving, moving)
    values, axes = np.linalg.eigh(np.nan_to_num(matrix[both]) * sizes * sizes[:, None])
    for number in np.flatnonzero((values < -1) & (place.reason == "converged")):
        way = np.zeros(len(moving))
        way[moving] = axes[:, number] * sizes / 2
        sides = [_beside(task, place, step) for step in (way, -way)]
        rises = [side.point.value - place.point.value for side in sides]
        if max(rises) > allowed_error(task.objective.weights.sum(), sampled=True) / 4:
            if not task.has_steps_left:
                return place._replace(reason="not_a_maximum")
            task.record(higher := sides[np.argmax(rises)], "newton")
            return _with_kept_nodes(task, climb(task, higher, tolerance), tolerance)
        values[number] = min(-4 * sum(rises), -values[number])
    matrix[both] = (axes * np.maximum(np.abs(values), FLAT)) @ axes.T / sizes / sizes[:, None]
    return place._replace(curvature=place.curvature._replace(matrix=matrix))


def _beside(task: Task, place: Place, step: bounds.Vector) -> Place:
    space, now = task.objective.space, place.evaluation
    x = task.with_active(place.x, np.clip(place.x[task.active] + step, space.low, space.high))
    return task.place(task.evaluate(x, now.resolution, now, hold=True))


def _hessian_is_too_far(task: Task, place: Place) -> bool:
    """Whether the Hessian may differ from that at the maximum.

    The RDM counts in sds, and a tiny share of a vague parameter's sd can be a long way.
    """
    away = place.x[task.active] + place.remaining - place.curvature.x
    return bool((np.abs(away) > _HESSIAN_REACH * task.objective.space.typical).any())


def is_within_its_error(task: Task, place: Place) -> bool:
    """Whether the maximum is nearer than numerical error may move it, so that no step could be told to gain."""
    if place.evaluation.local:
        return bool(np.sqrt(place.rdm) < allowed_shift(task.objective.weights.sum(), sampled=True))
    return bool(np.sqrt(place.rdm * task.moving(place).sum()) < allowed_shift(task.objective.weights.sum()))


def _with_correlations_on_bounds(task: Task, place: Place) -> Vector | None:
    """The estimates with each correlation that cannot be told from 1 or -1 put there, or None if there is none.

    The likelihood is level in a correlation's angle at its bound. So the last steps towards a maximum there are too
    small to tell from numerical error, and the optimiser stops short. It still leaves a bound that is no maximum.
    """
    space, angles = task.objective.space, place.x[task.active]
    is_correlation = np.array(task.problem.system.scale_names)[task.active] == "correlation"
    if not is_correlation.any():
        return None
    close = np.pi / 2 - np.abs(angles) < np.minimum(_NEAR_BOUND, _INDISTINCT * np.sqrt(np.diag(task.covariance(place))))
    chosen = is_correlation & task.moving(place) & space.may_pin & close
    return task.with_active(place.x, bounds.inside(space, angles, chosen, 0.0, np)) if chosen.any() else None


def missed_shift(task: Task, place: Place) -> float:
    """How far the estimates would move, in sds, by the slopes that automatic differentiation misses.

    It cannot always see that a parameter moves a jump in the model. So where there is a jump, finite differences check
    the scores.
    """
    problem, now, space = task.problem, place.evaluation, task.objective.space
    if not problem.spec.structure.jumps:
        return 0.0
    covariance, score = task.covariance(place), weighted(task.objective, now.scores)
    missed = np.zeros(len(score))
    for number in np.flatnonzero(task.moving(place)):
        index, heights = task.active[number], []
        room = min(now.x[index] - space.low[number], space.high[number] - now.x[index])
        step = min(_DIFFERENCE / np.sqrt(np.linalg.pinv(covariance)[number, number]), 0.9 * room)
        for sign in (1, -1):
            x = now.x.copy()
            x[index] += sign * step
            heights.append(
                weighted(task.objective, evaluate(problem.packed, x, now.resolution, 0, now, hold=True).logliks)
            )
        missed[number] = (heights[0] - heights[1]) / (2 * step) - score[number]
    return shift_in_sds(np.nan_to_num(missed, posinf=0.0, neginf=0.0), covariance)
