"""One maximisation with its self-check: the core of a fit, and of every refit in a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._estimators.laplace import Laplace
from il7jax._fit.ascent import SEVERAL_PEAKS, Ascent, Progress
from il7jax._fit.flat import Flatness, examine_flat
from il7jax._fit.iteration import ROUGH_MODES
from il7jax._fit.nap import approximate, confounded
from il7jax._fit.objective import weighted
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Interrupted, Remarks, Solution
from il7jax._marginal.accuracy import (
    Accuracy,
    allowed_error,
    allowed_shift,
    as_shares,
    assess,
    refined,
    shift_in_sds,
)
from il7jax._marginal.evaluate import Resolution, compile_ahead, evaluate
from il7jax._model.model import SAMPLING
from il7jax._optimize import bounds
from il7jax._optimize.search import REUSE

_MOST_REFINEMENTS = 4
_MOST_FLAT_MOVES = 3
_BETTER_MODE = 0.1  # a rise in one patient's log-likelihood
_WORST_LAPLACE = 0.1  # its error for each patient
_ROUGH_LEVEL, _ROUGH_TOLERANCE = -1, 1e-4
_DIFFERENCE = 0.1  # the step of a finite difference, in sds
_CURE = "Give other values with --start or --fix."


class _Check(NamedTuple):
    """A self-check, what it adds to each patient's log-likelihood, and where the nodes that it checked were adapted."""

    accuracy: Accuracy
    correction: Float[np.ndarray, " patients"]
    adapted_at: Float[np.ndarray, " parameters"]


def first_fit(
    problem: Problem, start: Mapping[str, float], progress: Progress | None = None
) -> tuple[Problem, Solution]:
    """A fit, and the problem that it solved: Laplace, if it was only the default, may give way to sampling."""
    unasked = problem.settings.nodes is None and problem.declared.nodes is None
    on_trial = unasked and problem.resolution.estimator == Laplace()
    found = maximize(problem, start=start, progress=progress, watch_peaks=on_trial)
    far_off = found.converged and found.accuracy and abs(found.accuracy.quadrature.logliks.mean()) > _WORST_LAPLACE
    if not (on_trial and (far_off or found.stop_reason in (SEVERAL_PEAKS, "stalled"))):
        return problem, found
    sampled = problem.changed(nodes=SAMPLING)
    again = maximize(sampled, start={name: found.values[name] for name in problem.free}, progress=progress)
    path = [step._replace(iteration=number) for number, step in enumerate([*found.path, *again.path], 1)]
    return sampled, replace(again, path=path, remarks=replace(again.remarks, moved_start=found.remarks.moved_start))


def maximize(
    problem: Problem,
    *,
    start: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    weights: Float[np.ndarray, " patients"] | None = None,
    warm_start: Solution | None = None,
    confirm: bool = True,
    check: bool = True,
    tolerance: float | None = None,
    progress: Progress | None = None,
    watch_peaks: bool = False,
) -> Solution:
    """Maximise the penalized likelihood. Nothing here compiles anew.

    Args:
        start, fix: natural values that replace the problem's. Any parameter may be fixed, timings included.
        weights: how often each patient counts.
        warm_start: a solution of the same problem, whose values, nodes, curvature and resolution this starts from.
        confirm: take the exact Hessian, which gives the NAP and LCVa. Without it the RDM is approximate.
        check: evaluate again more finely, and refine if the difference is too large.
        watch_peaks: stop with `SEVERAL_PEAKS` where the Laplace approximation breaks down.

    Raises:
        InputError: if the start has no likelihood.
        Interrupted: on Ctrl-C, with the last iterate.
    """
    fix, tolerance = fix or {}, tolerance or problem.settings.tolerance
    free = [name for name in problem.free if name not in fix]
    inherited = {name: warm_start.values[name] for name in problem.free} if warm_start else {}
    values = {**problem.values, **inherited, **(start or {}), **fix}
    problem.refuse_outside_priors(values)
    final = first = warm_start.evaluation.resolution if warm_start else _first_resolution(problem)
    remarks = Remarks()
    if warm_start is None:
        moved = problem.moved_to_rest(values, free)
        remarks = Remarks({name: (values[name], value) for name, value in moved.items()})
        values |= moved
        orders = [order for order, needed in ((0, check), (1, True), (2, confirm and not watch_peaks)) if needed]
        compile_ahead(problem.packed, problem.system.working(values), final, orders)
        if rougher := final.estimator.rougher(problem.density):
            first = Resolution(rougher, _ROUGH_LEVEL)
    nodes, hint = (warm_start.evaluation, warm_start.curvature) if warm_start else (None, None)
    evaluation = evaluate(problem.packed, problem.system.working(values), first, 1, nodes, mode_tolerance=ROUGH_MODES)
    ascent = Ascent(problem, problem.objective(free, weights), evaluation, hint, progress)
    if not np.isfinite(ascent.point.value):
        problem.refuse_failures(evaluation, "the start", _CURE)
    try:
        if first != final:
            # Its Hessian is cheap, and guides the costly steps that follow.
            ascent.run(max(tolerance, _ROUGH_TOLERANCE), confirm)
            ascent.move(ascent.evaluation.x, final, ascent.evaluation)
        reason, checked, flatness = _climb(ascent, tolerance, confirm, check, watch_peaks)
        remarks = replace(remarks, flatness=flatness)
        if confirm and reason != SEVERAL_PEAKS:
            remarks = replace(remarks, confounded=confounded(ascent), missed_shift=_missed_shift(ascent))
    except KeyboardInterrupt:
        raise Interrupted(_solution(ascent, values, "interrupted", None, remarks, False)) from None
    return _solution(ascent, values, reason, checked, remarks, confirm)


def _first_resolution(problem: Problem) -> Resolution:
    """If the solver is exact except while an effect fades, steps of twice the usual length nearly always pass."""
    nearly_exact = not (problem.spec.stepper.is_adaptive or problem.spec.needs_substeps)
    fades = any(effect.fade for effect in problem.system.dose_effects)
    return problem.resolution._replace(level=-1) if nearly_exact and fades else problem.resolution


def _climb(
    ascent: Ascent, tolerance: float, confirm: bool, check: bool, watch_peaks: bool
) -> tuple[str, _Check | None, dict[str, Flatness]]:
    """Get close, check, and only then take the exact Hessian, which a refinement would waste."""

    def approach() -> str:
        """To where one Hessian will do for the rest of the way."""
        return ascent.run(REUSE * ascent.size / 3 * tolerance if confirm else tolerance, False, watch_peaks)

    reason = approach()
    checked: _Check | None = None
    flatness: dict[str, Flatness] = {}
    for moves_left in reversed(range(_MOST_FLAT_MOVES + 1) if confirm else ()):
        flatness, higher, peaked = examine_flat(ascent)
        if peaked.any():
            ascent.objective = ascent.objective._replace(informed=ascent.objective.informed | peaked)
            ascent.restart(ascent.evaluation)
        if higher is None or not moves_left or reason in ("iteration_limit", SEVERAL_PEAKS):
            break
        ascent.move(higher, ascent.evaluation.resolution, ascent.evaluation)
        reason = approach()
    refinements = 0
    while check and reason != SEVERAL_PEAKS:
        checked = _check(ascent)
        resolution = _next_resolution(ascent, checked.accuracy)
        if resolution is None or refinements == _MOST_REFINEMENTS or reason == "iteration_limit":
            break
        refinements += 1
        ascent.move(ascent.evaluation.x, resolution, checked.accuracy.centred)
        reason = approach()
    if confirm and reason not in ("iteration_limit", SEVERAL_PEAKS):
        reason = ascent.run(tolerance, True, watch_peaks)
    if reason == SEVERAL_PEAKS:
        return reason, None, flatness
    if checked and not np.array_equal(checked.adapted_at, ascent.evaluation.adapted_at):
        checked = _check(ascent)
    return reason, checked, flatness


def _check(ascent: Ascent) -> _Check:
    problem, now = ascent.problem, ascent.evaluation
    accuracy = assess(problem.packed, now, ascent.objective.weights)
    return _Check(accuracy, accuracy.best(problem.keeps_nodes) - now.logliks, now.adapted_at)


def _next_resolution(ascent: Ascent, accuracy: Accuracy) -> Resolution | None:
    """A finer one if L or the estimates would move too far; or the same one, if the check found a better mode."""
    problem, weights, now = ascent.problem, ascent.objective.weights, ascent.evaluation
    shares = [
        as_shares(accuracy.in_total(weights), allowed_error(weights.sum())),
        as_shares(accuracy.in_estimates(weights, ascent.covariance()), allowed_shift(weights.sum())),
    ]
    better_mode = (accuracy.centred.logliks - now.logliks).max() > _BETTER_MODE
    return refined(problem.packed, now.resolution, shares, problem.keeps_nodes) or (
        now.resolution if better_mode else None
    )


def _missed_shift(ascent: Ascent) -> float:
    """Autodiff cannot see every jump move. So where a model has one, finite differences check the scores."""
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
    system, space = problem.system, objective.space
    labels = np.select(
        [~space.free, bounds.pinned(space, now.x[ascent.active]), ascent.moving],
        ["fixed", "on bound", "estimated"],
        "not estimated",
    )
    status = dict.fromkeys(system.names, "fixed")
    status |= {system.names[index]: label for index, label in zip(ascent.active, labels.tolist(), strict=True)}
    # Fixed values are handed back as they were given, not by way of the working scale.
    values = system.natural(now.x) | {name: start[name] for name in system.names if status[name] == "fixed"}
    if remarks.confounded:
        reason = "not_identifiable"
    elif reason == "converged" and Flatness.SLOPE_ONLY in remarks.flatness.values():
        reason = "stalled"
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
        remaining=ascent.remaining,
    )
