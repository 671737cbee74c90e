"""One maximisation with its self-check: the core of a fit, and of every refit in a study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._fit.ascent import TOO_NOISY, Ascent, Progress, evaluate_roughly, order_for_steps
from il7jax._fit.coverage import coverage
from il7jax._fit.estimates import natural_values, statuses
from il7jax._fit.first_point import first_point, is_worth_linearising
from il7jax._fit.flat import Flatness, examine_flat
from il7jax._fit.nap import approximate, confounding
from il7jax._fit.objective import weighted
from il7jax._fit.problem import Problem
from il7jax._fit.rivals import rival_starts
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
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate
from il7jax._optimize import bounds
from il7jax._optimize.search import REUSE
from il7jax._runtime.activity import doing
from il7jax._runtime.blas import one_blas_thread

_MOST_REFINEMENTS = 4
_MOST_FLAT_MOVES = 3
_MOST_MODE_MOVES = 3
_STEPS_IN_A_STRETCH = 25  # a climb that needs more may be hindered by modes that its nodes miss
_NEAR_RIVAL, _HIGHER_RIVAL = 0.003, 0.05  # the RDM at which a rival's climb ends, and the rise in L that counts
_CLOSING_STEPS = 6
_SURELY = 5  # times the stated error
_HESSIAN_REACH, _CLOSER = 0.005, 1e-4  # in typical sizes; and the factor on the tolerance that brings a Hessian nearer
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
        matters_above: a penalized L. A maximum that is surely lower does not give up interpolation to be refined.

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
    # Linearised steps have tried the rivals already.
    explores = confirm and check and warm_start is None and not is_worth_linearising(problem)
    try:
        reason, checked, remarks = _climb(ascent, tolerance, confirm, check, remarks, explores, matters_above)
        if confirm:
            tangle = confounding(problem, ascent.objective, ascent.moving, ascent.evaluation.scores, ascent.hessians)
            ridge, folded = ([], tangle.names) if tangle.curved else (tangle.names, [])
            remarks = replace(remarks, confounded=ridge, coinciding=folded, missed_shift=_missed_shift(ascent))
    except KeyboardInterrupt:
        ascent.fall_back()
        raise Interrupted(_solution(ascent, values, "interrupted", None, remarks, False)) from None
    return _solution(ascent, values, reason, checked, remarks, confirm)


def _climb(
    ascent: Ascent, tolerance: float, confirm: bool, check: bool, remarks: Remarks, explores: bool, matters_above: float
) -> tuple[str, _Check | None, Remarks]:
    """Climb close to the maximum, run the self-check, and only then take the exact Hessian.

    The Hessian comes last because a refinement would waste it. FOCEi and Laplace's method take it first: they seldom
    refine, and their nodes move with the last steps, which would call for a second check.

    Returns the stop reason, the self-check, and the `remarks` with those on flatness.
    """

    def approach() -> str:
        """Climb until the maximum is so near that one Hessian will do for the rest of the way."""
        with doing("climbing towards the maximum"):
            return ascent.run(REUSE * ascent.size / 3 * tolerance if confirm else tolerance, False)

    checked: _Check | None = None
    searched_at, missed = None, np.zeros(len(ascent.objective.weights))
    if confirm:
        reason, missed = _cover_posteriors(ascent, approach)
        if explores and reason not in _FINAL and (rival := _higher_rival(ascent)):
            ascent.move(rival.x, rival.resolution, rival)
            reason, missed = _cover_posteriors(ascent, approach)
        if missed.max() < _NO_OTHER_MODE:
            searched_at = ascent.evaluation.x
        reason, flatness = _leave_flat_places(ascent, reason, approach)
        remarks = replace(remarks, flatness=flatness)
    else:
        reason = approach()
    checks_last = check and ascent.problem.keeps_nodes and not ascent.evaluation.resolution.estimator.holds_nodes
    refinements = 0
    while check:
        if confirm and checks_last:
            reason = _confirm(ascent, reason, tolerance)
        checked, searched_at = _check(ascent, searched_at), ascent.evaluation.x
        resolution = _next_resolution(ascent, checked.accuracy)
        if resolution and _costs_too_much(ascent, checked.accuracy, resolution, matters_above):
            break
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
    return reason, checked and checked._replace(accuracy=replace(checked.accuracy, missed=missed)), remarks


def _confirm(ascent: Ascent, reason: str, tolerance: float) -> str:
    """Take the last steps by the exact Hessian, unless the stop `reason` so far is final. Returns the new reason."""
    if reason in _FINAL:
        return reason
    with doing("confirming the maximum with its Hessian"):
        reason = ascent.run(tolerance, True)
        if reason == "stalled" and _is_within_its_error(ascent):
            reason = ascent.run(2 * ascent.rdm, True)
        if reason == "converged" and _hessian_is_too_far(ascent):
            reason = _close_in(ascent, tolerance)
        if reason == "converged" and (on_bounds := _with_correlations_on_bounds(ascent)) is not None:
            ascent.move(on_bounds, ascent.evaluation.resolution, ascent.evaluation)
            reason = ascent.run(tolerance, True)
    return reason


def _hessian_is_too_far(ascent: Ascent) -> bool:
    """Whether the Hessian may differ from that at the maximum.

    The RDM counts in sds, and a tiny share of a vague parameter's sd can be a long way.
    """
    away = ascent.evaluation.x[ascent.active] + ascent.remaining - ascent.curvature.x
    return bool(ascent.active) and bool((np.abs(away) > _HESSIAN_REACH * ascent.objective.space.typical).any())


def _close_in(ascent: Ascent, tolerance: float) -> str:
    """Take a few more Newton steps. They are undone if they do not reach a maximum, as on a plateau."""
    before, limit = ascent.evaluation, ascent.most_steps
    ascent.most_steps = min(len(ascent.path) + _CLOSING_STEPS, limit)
    reason = ascent.run(_CLOSER * tolerance, True)
    ascent.most_steps = limit
    if reason == "converged" and not _hessian_is_too_far(ascent):
        return reason
    ascent.restart(before)
    return ascent.run(tolerance, True)


def _is_within_its_error(ascent: Ascent) -> bool:
    """Whether the maximum is nearer than numerical error may move it, so that no step could be told to gain."""
    sampled = bool(ascent.evaluation.resolution.estimator.points)
    distance = np.sqrt(ascent.rdm * ascent.moving.sum())  # in sds
    return bool(distance < allowed_shift(ascent.objective.weights.sum(), sampled))


def _cover_posteriors(ascent: Ascent, approach: Callable[[], str]) -> tuple[str, Float[np.ndarray, " patients"]]:
    """`approach` the maximum, and go on while there are nodes that cover more of the patients' posteriors.

    Returns the latest stop reason, and what the modes that are still missed would add to each patient's log-likelihood.
    """
    limit = ascent.most_steps
    for moves_left in reversed(range(_MOST_MODE_MOVES + 1)):
        ascent.most_steps = min(len(ascent.path) + _STEPS_IN_A_STRETCH, limit) if moves_left > 1 else limit
        reason = approach()
        paused = reason == "iteration_limit" and ascent.most_steps < limit
        ascent.most_steps = limit
        with doing("looking for likelier random effects"):
            missed, better = coverage(ascent.problem, ascent.evaluation, ascent.objective.weights, may_sample=True)
        if not paused and (better is None or not moves_left or reason in _FINAL):
            break
        if better is not None:
            ascent.move(better.x, better.resolution, better.posterior)
    return reason, missed


def _higher_rival(ascent: Ascent) -> Evaluation | None:
    """Climb from each of the `rival_starts`. Returns the highest end, if it beats the ascent's own."""
    problem, objective, now = ascent.problem, ascent.objective, ascent.evaluation
    best, height = None, ascent.point.value + _HIGHER_RIVAL * ascent.size
    for start in rival_starts(problem, objective, now.x, now.patients.chances):
        with doing("looking for a higher maximum"):
            first = evaluate_roughly(problem, start, now.resolution, order_for_steps(problem, now.resolution.estimator))
            rival = Ascent(problem, objective, first)
            rival.most_steps = _STEPS_IN_A_STRETCH
            if np.isfinite(rival.point.value):
                rival.run(_NEAR_RIVAL * ascent.size, confirm=False)
        if rival.point.value > height:
            best, height = rival.evaluation, rival.point.value
    return best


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


def _costs_too_much(ascent: Ascent, accuracy: Accuracy, finer: Resolution, matters_above: float) -> bool:
    """Whether `finer` would solve at every node, which is many times as slow, for a height that does not matter."""
    now = ascent.evaluation.resolution.estimator
    gives_up_grid = now != now.without_interpolation() and finer.estimator == finer.estimator.without_interpolation()
    highest = ascent.point.value + _SURELY * accuracy.in_total(ascent.objective.weights).total
    return gives_up_grid and bool(highest < matters_above)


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
