"""One maximisation with its self-check: the core of a fit, and of every refit in a study.

It is one loop. Each round climbs to a maximum, and then looks for a reason to go on from somewhere else:

1. the nodes miss some of a patient's posterior;
2. another point is higher, along a flat parameter or at another maximum;
3. the numerical error is too large, or the equations have become stiff.

When there is none, the exact Hessian confirms the maximum.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from il7jax._fit.climb import Log, Place, Progress, Task
from il7jax._fit.confirming import climb, confirmed, missed_shift
from il7jax._fit.coverage import coverage
from il7jax._fit.estimates import natural_values, statuses
from il7jax._fit.exploring import STRETCH, first_place, from_afar, with_the_right_solver
from il7jax._fit.flat import Flatness, examine_flat
from il7jax._fit.nap import approximate, confounding, without_a_ridge
from il7jax._fit.objective import weighted
from il7jax._fit.problem import Problem
from il7jax._fit.refining import Check, as_kept, finer_nodes, may_keep, self_check
from il7jax._fit.resuming import resumed
from il7jax._fit.solution import Interrupted, Remarks, Solution, WarmStart
from il7jax._marginal.evaluate import Resolution
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import MOST_REFINEMENTS
from il7jax._optimize.search import REUSE
from il7jax._runtime.blas import one_blas_thread

_MOST_MOVES = 6  # to better nodes or to a higher point


@one_blas_thread()
def maximize(
    problem: Problem,
    *,
    start: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    weights: Float[np.ndarray, " patients"] | None = None,
    warm_start: WarmStart | None = None,
    confirm: bool = True,
    check: bool = True,
    tolerance: float | None = None,
    progress: Progress | None = None,
    hessians_at: Resolution | None = None,
    matters_above: float = -np.inf,
) -> Solution:
    """Maximise the penalized likelihood. Other starts, fixed values or weights need no new compilation.

    Args:
        start, fix: natural values that replace the problem's. Any parameter may be fixed, timings included.
        weights: how often each patient counts.
        warm_start: the end of a related maximisation of the same problem.
        confirm: take the exact Hessian, which gives the NAP and LCVa. Without it the RDM is approximate.
        check: evaluate again more finely, and refine if the difference is too large.
        hessians_at: a resolution that is good enough for the Hessians, however far the rest is refined.
        matters_above: a penalized L. A maximum that is surely lower stays with compiled and interpolated nodes.

    Raises:
        InputError: if the start has no likelihood.
        Interrupted: on Ctrl-C, with the last iterate.
    """
    fix, tolerance = fix or {}, tolerance or problem.settings.tolerance
    free = [name for name in problem.free if name not in fix]
    inherited = {name: warm_start.values[name] for name in problem.free} if warm_start else {}
    values = {**problem.values, **inherited, **(start or {}), **fix}
    problem.refuse_outside_priors(values)
    if problem.earlier and start == problem.earlier[0] and not (warm_start or fix) and weights is None:
        warm_start = resumed(problem, values, problem.earlier[1])
    moved = {} if warm_start else problem.moved_to_rest(values, free)
    remarks = Remarks({name: (values[name], value) for name, value in moved.items()})
    values |= moved
    task = Task(problem, problem.objective(free, weights), Log(progress), problem.settings.max_iterations, hessians_at)
    orders = [order for order, needed in ((0, check), (1, True), (2, confirm)) if needed]
    with task.doing("on the first evaluation of the likelihood"):
        place = task.log.latest = first_place(task, problem.system.working(values), warm_start, orders)
    try:
        place = place if warm_start else from_afar(task, place, tries_rivals=confirm and check)
        remarks = replace(remarks, explored=bool(warm_start) or task.has_steps_left)
        task, place, checked, remarks = _loop(task, place, tolerance, confirm, check, remarks, matters_above)
        if confirm:
            tangle = confounding(problem, task.objective, task.moving(place), place.evaluation.scores, place.hessians)
            ridge, folded = ([], tangle.names) if tangle.curved else (tangle.names, [])
            remarks = replace(remarks, confounded=ridge, coinciding=folded, missed_shift=missed_shift(task, place))
    except KeyboardInterrupt:
        last = (task.log.latest or place)._replace(reason="interrupted")
        raise Interrupted(_solution(task, last, values, None, remarks, False)) from None
    return _solution(task, place, values, checked, remarks, confirm)


def _loop(
    task: Task, place: Place, tolerance: float, confirm: bool, check: bool, remarks: Remarks, matters_above: float
) -> tuple[Task, Place, Check | None, Remarks]:
    # One Hessian does for the rest of the way from here. It comes last, because going on elsewhere would waste it.
    near = REUSE * task.size / 3 * tolerance if confirm else tolerance
    weights, moves, refinements = task.objective.weights, 0, 0
    checked, missed, searched_at = None, np.zeros(len(weights)), place.x if place.evaluation.local else None
    while True:
        with task.doing("climbing towards the maximum"):
            before, place = place, climb(task.limited(STRETCH) if confirm else task, place, near)
        now, may_move = place.evaluation, moves < _MOST_MOVES and task.has_steps_left
        # Kept nodes were searched when they were first placed, and so need it only after a long way.
        if confirm and not refinements and (searched_at is None or _is_far(task, place, searched_at)):
            searched_at = now.x
            with task.doing("looking for likelier random effects"):
                missed, better = coverage(task.problem, now, weights, may_keep=place.point.value > matters_above)
            if better and may_move:
                place, moves, missed = task.moved(place, now.x, *better), moves + 1, 0 * missed
                searched_at = searched_at if now.local else None
                continue
        if place.reason == "iteration_limit" and task.has_steps_left:
            # Compiled nodes that need so long are chasing their own error, and may have gone far astray by now.
            if check and task.problem.settings.optimizer == "auto" and may_keep(task, place, matters_above):
                place = task.moved(before, before.x, as_kept(task, now.resolution, sampled=False), before.evaluation)
            place = with_the_right_solver(task, place)
            continue
        if confirm and not refinements:
            with task.doing("looking for parameters that the likelihood is flat in"):
                flatness, higher, peaked = examine_flat(task, place)
            remarks = replace(remarks, flatness=flatness)
            if peaked.any():
                task = replace(task, objective=task.objective._replace(informed=task.objective.informed | peaked))
                place = place._replace(point=task.point(now))
            if higher is not None and may_move:
                place, moves = task.moved(place, higher, now.resolution, now), moves + 1
                continue
        # The nodes of Laplace's method move with the last steps, which would call for a second check.
        if confirm and not now.resolution.estimator.holds_nodes:
            place = confirmed(task, place, tolerance)
        if not check:
            break
        checked = self_check(task, place, afresh=not confirm or bool(missed.any()))
        finer = finer_nodes(task, place, checked, matters_above)
        if finer is None or refinements == MOST_REFINEMENTS or place.reason == "iteration_limit":
            break
        task = replace(task, hessians_at=task.hessians_at or finer.enough_for_hessians)
        place, refinements = task.moved(place, place.x, finer.resolution, finer.start), refinements + 1
    if confirm:
        place = confirmed(task, place, tolerance)
    if checked and not np.array_equal(checked.accuracy.centred.adapted_at, place.evaluation.adapted_at):
        checked = self_check(task, place, afresh=False)
    return task, place, checked and checked._replace(accuracy=replace(checked.accuracy, missed=missed)), remarks


def _is_far(task: Task, place: Place, x: Vector) -> bool:
    """Whether the patients' modes may differ from those at `x`. Compiled nodes may lose a mode at any step."""
    return not place.evaluation.local or bool((np.abs(place.x - x)[task.active] > task.sizes(place) / 3).any())


def _solution(
    task: Task, place: Place, start: Mapping[str, float], checked: Check | None, remarks: Remarks, confirm: bool
) -> Solution:
    problem, objective, now, reason = task.problem, task.objective, place.evaluation, place.reason
    status = statuses(problem, objective.space, now.x, place.point.flat)
    if remarks.confounded:
        reason = "not_identifiable"
    elif reason == "converged" and Flatness.SLOPE_ONLY in remarks.flatness.values():
        reason = "stalled"
    if checked:
        shift = checked.accuracy.in_estimates(objective.weights, task.covariance(place))
        remarks = replace(remarks, shift=shift, sd_error=checked.sd_error)
    logliks = now.logliks + (checked.correction if checked else 0.0)
    loglik = float(weighted(objective, logliks))
    return Solution(
        values=natural_values(problem, now.x, status, start),
        status=status,
        stop_reason=reason,
        rdm=place.rdm,
        path=task.log.path,
        logliks=logliks,
        loglik=loglik,
        penalized_loglik=loglik - problem.penalty(now.x),
        patients=float(objective.weights.sum()),
        nap=approximate(task, place) if confirm and reason == "converged" else None,
        partial_nap=without_a_ridge(task, place, remarks.confounded) if remarks.confounded else None,
        accuracy=checked.accuracy if checked else None,
        remarks=remarks,
        evaluation=now,
        curvature=place.curvature.matrix if place.curvature.known else None,
        hessians=place.hessians,
        remaining=place.remaining,
    )
