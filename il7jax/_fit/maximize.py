"""One maximisation with its self-check: the core of a fit, and of every refit in a study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._fit.ascent import TOO_NOISY, Ascent, Progress
from il7jax._fit.estimates import natural_values, statuses
from il7jax._fit.first_point import first_point
from il7jax._fit.flat import Flatness, examine_flat
from il7jax._fit.highest_modes import fits_someone_poorly, higher_modes
from il7jax._fit.nap import approximate, confounding
from il7jax._fit.objective import weighted
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Interrupted, Remarks, Solution, WarmStart
from il7jax._marginal.accuracy import (
    Accuracy,
    allowed_error,
    allowed_shift,
    as_shares,
    assess,
    refined,
    shift_in_sds,
)
from il7jax._marginal.evaluate import Resolution, evaluate
from il7jax._marginal.peaks import missed_modes
from il7jax._optimize import bounds
from il7jax._optimize.search import REUSE
from il7jax._runtime.activity import doing
from il7jax._runtime.blas import one_blas_thread

_MOST_REFINEMENTS = 4
_MOST_FLAT_MOVES = 3
_MOST_MODE_MOVES = 3
_BETTER_MODE, _NO_OTHER_MODE = 0.1, 1e-3  # rises in one patient's log-likelihood
_DIFFERENCE = 0.1  # the step of a finite difference, in sds
_NEAR_BOUND = 0.1  # an angle, at which a correlation is 0.995
_INDISTINCT = 0.05  # how far from its bound a correlation may be and still be put there, in sds
_SAME_MODES = 0.05  # how far the estimates may move before the patients' modes are searched for again, in sds
_FINAL = ("iteration_limit", TOO_NOISY)
_CURE = "Give other values with --start or --fix."


class _Check(NamedTuple):
    """A self-check, what it adds to each patient's log-likelihood, and where the nodes that it checked were adapted."""

    accuracy: Accuracy
    correction: Float[np.ndarray, " patients"]
    adapted_at: Float[np.ndarray, " parameters"]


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
) -> Solution:
    """Maximise the penalized likelihood. Other starts, fixed values or weights need no new compilation.

    Args:
        start, fix: natural values that replace the problem's. Any parameter may be fixed, timings included.
        weights: how often each patient counts.
        warm_start: the end of a related maximisation of the same problem.
        confirm: take the exact Hessian, which gives the NAP and LCVa. Without it the RDM is approximate.
        check: evaluate again more finely, and refine if the difference is too large.
        hessians_at: a resolution that is good enough for the Hessians, however far the rest is refined.

    Raises:
        InputError: if the start has no likelihood.
        Interrupted: on Ctrl-C, with the last iterate.
    """
    fix, tolerance = fix or {}, tolerance or problem.settings.tolerance
    free = [name for name in problem.free if name not in fix]
    inherited = {name: warm_start.values[name] for name in problem.free} if warm_start else {}
    values = {**problem.values, **inherited, **(start or {}), **fix}
    problem.refuse_outside_priors(values)
    remarks, objective = Remarks(), problem.objective(free, weights)
    if warm_start is None:
        moved = problem.moved_to_rest(values, free)
        remarks = Remarks({name: (values[name], value) for name, value in moved.items()})
        values |= moved
    orders = [order for order, needed in ((0, check), (1, True), (2, confirm)) if needed]
    with doing("on the first evaluation of the likelihood"):
        first = first_point(problem, objective, problem.system.working(values), warm_start, orders)
    ascent = Ascent(problem, objective, first.evaluation, first.curvature, progress, first.final)
    ascent.enough_for_hessians = hessians_at
    if not np.isfinite(ascent.point.value):
        problem.refuse_failures(first.evaluation, "the start", _CURE)
    try:
        reason, checked, remarks = _climb(ascent, tolerance, confirm, check, first.modes_searched, remarks)
        if confirm:
            tangle = confounding(problem, ascent.objective, ascent.moving, ascent.evaluation.scores, ascent.hessians)
            ridge, folded = ([], tangle.names) if tangle.curved else (tangle.names, [])
            remarks = replace(remarks, confounded=ridge, coinciding=folded, missed_shift=_missed_shift(ascent))
    except KeyboardInterrupt:
        ascent.fall_back()
        raise Interrupted(_solution(ascent, values, "interrupted", None, remarks, False)) from None
    return _solution(ascent, values, reason, checked, remarks, confirm)


def _climb(
    ascent: Ascent, tolerance: float, confirm: bool, check: bool, modes_searched: bool, remarks: Remarks
) -> tuple[str, _Check | None, Remarks]:
    """Climb close to the maximum, run the self-check, and only then take the exact Hessian.

    The Hessian comes last because a refinement would waste it. FOCEi and Laplace's method take it first: they seldom
    refine, and their nodes move with the last steps, which would call for a second check.

    `modes_searched` says that the patients' modes came from several starts. Returns the stop reason, the self-check,
    and the `remarks` with those on modes and flatness.
    """

    def approach() -> str:
        """Climb until the maximum is so near that one Hessian will do for the rest of the way."""
        with doing("climbing towards the maximum"):
            return ascent.run(REUSE * ascent.size / 3 * tolerance if confirm else tolerance, False)

    reason = approach()
    checked: _Check | None = None
    searched_at = None
    if confirm:
        reason, missed = _leave_lesser_modes(ascent, reason, approach, modes_searched)
        if missed is not None and missed.max() < _NO_OTHER_MODE:
            searched_at = ascent.evaluation.x
        reason, flatness = _leave_flat_places(ascent, reason, approach)
        remarks = replace(remarks, second_modes=missed, flatness=flatness)
    checks_last = check and ascent.problem.keeps_nodes and not ascent.evaluation.resolution.estimator.holds_nodes
    refinements = 0
    while check:
        if confirm and checks_last:
            reason = _confirm(ascent, reason, tolerance)
        checked, searched_at = _check(ascent, searched_at), ascent.evaluation.x
        resolution = _next_resolution(ascent, checked.accuracy)
        if resolution is None or refinements == _MOST_REFINEMENTS or reason in _FINAL:
            break
        refinements += 1
        if ascent.enough_for_hessians is None and _only_the_value_is_off(ascent, checked.accuracy):
            ascent.enough_for_hessians = ascent.evaluation.resolution
        ascent.move(ascent.evaluation.x, resolution, checked.accuracy.centred)
        reason = approach()
    if confirm and not checks_last:
        reason = _confirm(ascent, reason, tolerance)
    if checked and not np.array_equal(checked.adapted_at, ascent.evaluation.adapted_at):
        checked = _check(ascent, searched_at)
    return reason, checked, remarks


def _confirm(ascent: Ascent, reason: str, tolerance: float) -> str:
    """Take the last steps by the exact Hessian, unless the stop `reason` so far is final. Returns the new reason."""
    if reason in _FINAL:
        return reason
    with doing("confirming the maximum with its Hessian"):
        reason = ascent.run(tolerance, True)
        if reason == "converged" and (on_bounds := _with_correlations_on_bounds(ascent)) is not None:
            ascent.move(on_bounds, ascent.evaluation.resolution, ascent.evaluation)
            reason = ascent.run(tolerance, True)
    return reason


def _leave_lesser_modes(
    ascent: Ascent, reason: str, approach: Callable[[], str], always_search: bool
) -> tuple[str, Float[np.ndarray, " patients"] | None]:
    """While the nodes may miss a mode, look for better ones, and `approach` the maximum again from those.

    Without `always_search`, only a poorly fitted patient raises that doubt. Returns the latest stop reason, and what
    the modes that are still missed would add to each patient's log-likelihood, if they were searched for.
    """
    problem = ascent.problem
    for moves_left in reversed(range(_MOST_MODE_MOVES + 1)):
        now = ascent.evaluation
        with doing("looking for likelier random effects"):
            missed = missed_modes(problem.packed, now.x, now.posterior) if always_search else None
            in_doubt = fits_someone_poorly(problem, now) if missed is None else missed > _BETTER_MODE
            may_move = moves_left and reason not in _FINAL and np.any(in_doubt)
            higher = higher_modes(problem, now, in_doubt) if may_move else None
        if higher is None:
            break
        ascent.move(now.x, now.resolution, higher)
        reason = approach()
    return reason, missed


def _leave_flat_places(ascent: Ascent, reason: str, approach: Callable[[], str]) -> tuple[str, dict[str, Flatness]]:
    """Look along each parameter that has no slope, and `approach` the maximum again from any higher place found.

    Returns the latest stop reason, and how flat the likelihood is in each such parameter.
    """
    for moves_left in reversed(range(_MOST_FLAT_MOVES + 1)):
        with doing("looking for parameters that the likelihood is flat in"):
            flatness, higher, peaked = examine_flat(ascent)
        if peaked.any():
            ascent.objective = ascent.objective._replace(informed=ascent.objective.informed | peaked)
            ascent.restart(ascent.evaluation)
        if higher is None or not moves_left or reason in _FINAL:
            break
        ascent.move(higher, ascent.evaluation.resolution, ascent.evaluation)
        reason = approach()
    return reason, flatness


def _with_correlations_on_bounds(ascent: Ascent) -> Float[np.ndarray, " parameters"] | None:
    """The estimates with each correlation that cannot be told from 1 or -1 put there, or None if there is none.

    The likelihood is level in a correlation's angle at its bound. So the last steps towards a maximum there are too
    small to tell from numerical error, and the optimiser stops short. It still leaves a bound that is no maximum.
    """
    space, x = ascent.objective.space, ascent.evaluation.x.copy()
    is_correlation = np.array(ascent.problem.system.scale_names)[ascent.active] == "correlation"
    if not is_correlation.any():
        return None
    angles, sds = x[ascent.active], np.sqrt(np.diag(ascent.covariance()))
    close = np.pi / 2 - np.abs(angles) < np.minimum(_NEAR_BOUND, _INDISTINCT * sds)
    chosen = is_correlation & ascent.moving & space.may_pin & close
    x[ascent.active] = bounds.inside(space, angles, chosen, 0.0, np)
    return x if chosen.any() else None


def _check(ascent: Ascent, searched_at: Float[np.ndarray, " parameters"] | None) -> _Check:
    """Run the self-check. It searches for higher modes, unless that was done close by, at `searched_at`."""
    problem, now, sds = ascent.problem, ascent.evaluation, np.sqrt(np.diag(ascent.covariance()))
    close = searched_at is not None and (np.abs(now.x - searched_at)[ascent.active] <= _SAME_MODES * sds).all()
    with doing("on the self-check"):
        accuracy = assess(problem.packed, now, ascent.objective.weights, afresh=not close)
    return _Check(accuracy, accuracy.best(problem.keeps_nodes) - now.logliks, now.adapted_at)


def _next_resolution(ascent: Ascent, accuracy: Accuracy) -> Resolution | None:
    """The resolution to climb again with after a self-check, or None if the result stands.

    It is a finer one if L or the estimates would move too far, and the same one if the check found a better mode.
    """
    problem, weights, now = ascent.problem, ascent.objective.weights, ascent.evaluation
    shares = [
        as_shares(accuracy.in_total(weights), allowed_error(weights.sum(), accuracy.sampled)),
        as_shares(accuracy.in_estimates(weights, ascent.covariance()), allowed_shift(weights.sum(), accuracy.sampled)),
    ]
    better_mode = (accuracy.centred.logliks - now.logliks).max() > _BETTER_MODE
    return refined(problem.packed, accuracy, shares, problem.keeps_nodes) or (now.resolution if better_mode else None)


def _only_the_value_is_off(ascent: Ascent, accuracy: Accuracy) -> bool:
    """Whether the self-check found the scores of a quadrature rule accurate, whatever it found of L itself."""
    weights = ascent.objective.weights
    if accuracy.more_nodes is None or accuracy.quadrature.scores is None:
        return False
    return accuracy.in_estimates(weights, ascent.covariance()).total <= allowed_shift(weights.sum())


def _missed_shift(ascent: Ascent) -> float:
    """How far the estimates would move, in sds, by the slopes that automatic differentiation misses.

    It cannot always see that a parameter moves a jump in the model. So where there is a jump, finite differences check
    the scores.
    """
    problem, now, space = ascent.problem, ascent.evaluation, ascent.objective.space
    if not problem.spec.structure.jumps:
        return 0.0
    covariance, score = ascent.covariance(), weighted(ascent.objective, now.scores)
    missed = np.zeros(len(score))
    for number in np.flatnonzero(ascent.moving):
        index, heights = ascent.active[number], []
        room = min(now.x[index] - space.low[number], space.high[number] - now.x[index])
        step = min(_DIFFERENCE / np.sqrt(np.linalg.pinv(covariance)[number, number]), 0.9 * room)
        for sign in (1, -1):
            x = now.x.copy()
            x[index] += sign * step
            heights.append(
                weighted(ascent.objective, evaluate(problem.packed, x, now.resolution, 0, now, hold=True).logliks)
            )
        missed[number] = (heights[0] - heights[1]) / (2 * step) - score[number]
    return shift_in_sds(np.nan_to_num(missed, posinf=0.0, neginf=0.0), covariance)


def _solution(
    ascent: Ascent, start: Mapping[str, float], reason: str, checked: _Check | None, remarks: Remarks, confirm: bool
) -> Solution:
    problem, objective, now = ascent.problem, ascent.objective, ascent.evaluation
    status = statuses(problem, objective.space, now.x, ascent.point.flat)
    values = natural_values(problem, now.x, status, start)
    if remarks.confounded:
        reason = "not_identifiable"
    elif reason == "converged" and Flatness.SLOPE_ONLY in remarks.flatness.values():
        reason = "stalled"
    elif reason == TOO_NOISY:
        reason, remarks = "stalled", replace(remarks, too_noisy=True)
    if checked:
        remarks = replace(remarks, shift=checked.accuracy.in_estimates(objective.weights, ascent.covariance()))
    logliks = now.logliks + (checked.correction if checked else 0.0)
    loglik = float(weighted(objective, logliks))
    return Solution(
        values=values,
        status=status,
        stop_reason=reason,
        rdm=ascent.rdm,
        path=ascent.path,
        logliks=logliks,
        loglik=loglik,
        penalized_loglik=loglik - problem.penalty(now.x),
        patients=float(objective.weights.sum()),
        nap=approximate(ascent) if confirm and reason == "converged" else None,
        accuracy=checked.accuracy if checked else None,
        remarks=remarks,
        evaluation=now,
        curvature=ascent.curvature.matrix if ascent.curvature.known else None,
        hessians=ascent.hessians,
        remaining=ascent.remaining,
    )
