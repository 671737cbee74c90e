"""The first evaluation of a maximisation: where it is, and which short cuts it takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from il7jax._estimators.records import GOOD_MODES
from il7jax._estimators.reweighing import weak_directions_to_start
from il7jax._fit.approach import Approach, best_approach
from il7jax._fit.ascent import LEAVE_ROUGH, Ascent, evaluate_roughly, order_for_steps, point_at
from il7jax._fit.objective import Objective, weighted
from il7jax._fit.problem import Problem
from il7jax._fit.solution import WarmStart
from il7jax._marginal.accuracy import allowed_error, total_error
from il7jax._marginal.evaluate import Evaluation, Resolution, compile_ahead, evaluate
from il7jax._marginal.packed import Vector
from il7jax._marginal.peaks import find_peaks

_MANY_EFFECTS = 3
_TRIAL_ROUNDS, _STEPS_IN_A_ROUND = 4, 6
_LOOSE_TOLERANCE = -2  # a solver level
_LOOSEST_TOLERANCE = -3  # for a sample or a single node, whose own error is far larger than the solver's


class FirstPoint(NamedTuple):
    """The evaluation that a maximisation starts from.

    Attributes:
        curvature: an estimate of minus the Hessian to guide the first steps, if one is known.
        final: the resolution to end with, if the evaluation's is rougher.
    """

    evaluation: Evaluation
    curvature: Any = None
    final: Resolution | None = None


def first_point(
    problem: Problem, objective: Objective, x: Vector, warm_start: WarmStart | None, orders: Sequence[int]
) -> FirstPoint:
    """Choose and evaluate the point at which the ascent starts.

    Without a `warm_start`, linearised steps first bring `x` near the maximum if they are worth it, and the kernels for
    derivatives of these `orders` are compiled.
    """
    if warm_start:
        found = _evaluated(problem, objective, x, warm_start.resolution, warm_start.nodes, GOOD_MODES)
        return FirstPoint(found, warm_start.curvature)
    with np.errstate(all="ignore"):
        near = best_approach(problem, objective, x) if is_worth_linearising(problem) else None
    there = near and _from(problem, objective, near, orders)
    if near and there and near.arrived and _has_likelihood(objective, there.evaluation):
        return there
    resolution = with_short_cuts(problem, weak=None)
    compile_ahead(problem.packed, x, resolution, orders)
    here = _rough_start(problem, objective, x, resolution)
    if there is None:
        return here
    # Linearised steps that do not converge may still gain height, on their way far out along a ridge.
    height = point_at(problem, objective, there.evaluation).value
    points = [_after_trial_steps(problem, objective, here, height), there]
    return max(points, key=lambda point: point_at(problem, objective, point.evaluation).value)


def _after_trial_steps(problem: Problem, objective: Objective, first: FirstPoint, to_beat: float) -> FirstPoint:
    """Where cheap steps on the true likelihood lead from a start that linearised steps have not improved."""
    if not _has_likelihood(objective, first.evaluation):
        return first
    now, final = first.evaluation, first.final or first.evaluation.resolution
    rough = final._replace(estimator=final.estimator.for_adapting()) if first.final is None else now.resolution
    start = _evaluated(problem, objective, now.x, rough, now)
    if not _has_likelihood(objective, start):
        return first
    return FirstPoint(_after_cheap_steps(problem, objective, start, final, to_beat))


def _after_cheap_steps(
    problem: Problem, objective: Objective, start: Evaluation, final: Resolution, to_beat: float = np.inf
) -> Evaluation:
    """Climb at the rough resolution of `start`, and evaluate the end with `final`.

    The steps go on in rounds until they are near a maximum, or gain too slowly to reach the height `to_beat`. Without
    that height there is one round.
    """
    ascent = Ascent(problem, objective, start)
    for rounds_left in reversed(range(_TRIAL_ROUNDS if _has_likelihood(objective, start) else 0)):
        before, ascent.most_steps = ascent.point.value, len(ascent.path) + _STEPS_IN_A_ROUND
        reason = ascent.run(LEAVE_ROUGH * ascent.size, confirm=False)
        hoped = ascent.point.value + rounds_left * (ascent.point.value - before)
        if reason == "converged":
            ascent.polish(problem.settings.tolerance)
        if reason != "iteration_limit" or hoped < to_beat:
            break
    return _evaluated(problem, objective, ascent.evaluation.x, final, ascent.evaluation)


def rough_resolution(problem: Problem, final: Resolution) -> Resolution:
    """A cheaper resolution for use far from the maximum, with fewer nodes and longer solver steps.

    It leads the same way as `final`, and needs no other compiled code.
    """
    if len(problem.system.random_effects) > 1 and problem.settings.optimizer == "auto" and final.estimator.nodes:
        return Resolution(final.estimator.rougher(), final.level - problem.spec.needs_substeps)
    return final


def _rough_start(problem: Problem, objective: Objective, x: Vector, final: Resolution) -> FirstPoint:
    if (rough := rough_resolution(problem, final)) != final:
        found = evaluate_roughly(problem, x, rough, 1)
        if _has_likelihood(objective, found):
            return FirstPoint(found, final=final)
    return FirstPoint(_evaluated(problem, objective, x, final, None))


def is_worth_linearising(problem: Problem) -> bool:
    """Whether to begin with linearised steps. They are never used if the user has chosen an optimiser."""
    settings = problem.settings
    return has_costly_integrals(problem) and settings.optimizer == "auto" and settings.max_iterations > 0


def has_costly_integrals(problem: Problem) -> bool:
    """Whether the model can be linearised, and its exact steps take so many solves that this pays off."""
    density = problem.density
    if not problem.system.can_linearise_effects:
        return False
    axes, quick = len(problem.system.random_effects) - density.shares_solves, with_short_cuts(problem, None).estimator
    costly = axes >= _MANY_EFFECTS or (axes > 1 and quick == quick.without_interpolation())
    return costly or any(len(errors) == 2 for errors in problem.system.errors)


def _from(problem: Problem, objective: Objective, near: Approach, orders: Sequence[int]) -> FirstPoint:
    peaks = find_peaks(problem.packed, near.x, near.z, closely=problem.resolution.estimator.holds_nodes)
    weak = weak_directions_to_start(problem.density, peaks.posterior.root)
    resolution = with_short_cuts(problem, weak)
    compile_ahead(problem.packed, near.x, resolution, orders)
    first = resolution._replace(estimator=resolution.estimator.for_first_steps(problem.density))
    nodes = peaks.start_for(resolution.estimator)
    evaluation = _evaluated(problem, objective, near.x, first if near.arrived else resolution, nodes)
    if near.arrived and first != resolution:
        evaluation = _after_cheap_steps(problem, objective, evaluation, resolution)
    if _interpolates_poorly(problem, objective, evaluation):
        resolution = resolution._replace(estimator=resolution.estimator.without_interpolation())
        evaluation = _evaluated(problem, objective, near.x, resolution, evaluation)
    return FirstPoint(evaluation, _first_curvature(problem, objective, evaluation, near))


def _first_curvature(problem: Problem, objective: Objective, evaluation: Evaluation, near: Approach) -> Any:
    """The scores' variance, which is a noisy estimate of the curvature, with what is known better put in its place.

    The mean parameters take their information. For the log of an error's one sd, n values give a curvature of at most
    2 n at the maximum, whereas a few outliers can make the scores' variance many times that.
    """
    guide, active = point_at(problem, objective, evaluation).scoring, problem.density.active
    samples = problem.design.samples
    counts = np.bincount(samples["output"], objective.weights[samples["patient"]], len(problem.system.errors))
    of_priors, most = np.abs(problem.penalty_terms(evaluation.x)[2]), np.full(len(evaluation.x), np.inf)
    for errors, count in zip(problem.system.errors, counts, strict=True):
        if len(errors) == 1 and count:
            most[errors[0]] = 2 * count + of_priors[errors[0]]
    shrink = np.maximum(np.diag(guide) / most[list(active)], 1.0) ** -0.5
    guide *= shrink * shrink[:, None]
    is_mean = np.isin(active, near.means)
    guide[is_mean], guide[:, is_mean] = 0.0, 0.0
    guide[np.ix_(is_mean, is_mean)] = near.information
    return guide


def _interpolates_poorly(problem: Problem, objective: Objective, evaluation: Evaluation) -> bool:
    """Whether interpolation makes too large an error in L. The self-check would see it only after a whole ascent."""
    estimator = evaluation.resolution.estimator
    if estimator == estimator.without_interpolation():
        return False
    plain = evaluate(problem.packed, evaluation.x, evaluation.resolution, 0, evaluation, hold=True)
    errors = np.where(objective.weights > 0, plain.logliks - evaluation.logliks, 0.0)
    return not total_error(errors, objective.weights) < 2 * allowed_error(objective.weights.sum())


def with_short_cuts(problem: Problem, weak: int | None) -> Resolution:
    """The problem's resolution with a quicker estimator and, where that is safe, longer solver steps.

    Such steps nearly always pass the self-check. Nodes that the user asked for are kept as they are. `weak` is the
    number of weak directions (see `_estimators/reweighing.py`), or None if it is not known.
    """
    spec, estimator = problem.spec, problem.resolution.estimator
    if not problem.keeps_nodes:
        estimator = estimator.quicker(problem.density, weak)
    several_effects = len(problem.system.random_effects) > 1
    if spec.stepper.is_adaptive and (estimator.points or (several_effects and estimator.nodes == 1)):
        return Resolution(estimator, _LOOSEST_TOLERANCE)
    if spec.stepper.is_adaptive:
        return Resolution(estimator, _LOOSE_TOLERANCE if several_effects else 0)
    only_fades = not spec.needs_substeps and any(effect.fade for effect in problem.system.dose_effects)
    return Resolution(estimator, -1 if only_fades else 0)


def _evaluated(
    problem: Problem, objective: Objective, x: Vector, resolution: Resolution, start: Any, modes: float = np.inf
) -> Evaluation:
    """Evaluate the likelihood at `x`, and again without the short cuts if they leave a patient with none."""
    order = order_for_steps(problem, resolution.estimator)
    found = evaluate_roughly(problem, x, resolution, order, start, modes=modes)
    plain = resolution._replace(
        estimator=resolution.estimator.without_interpolation().reweighing(problem.density, None)
    )
    if plain == resolution or _has_likelihood(objective, found):
        return found
    return evaluate_roughly(problem, x, plain, 1)


def _has_likelihood(objective: Objective, evaluation: Evaluation) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.isfinite(weighted(objective, evaluation.logliks + evaluation.scores.sum(1))))
