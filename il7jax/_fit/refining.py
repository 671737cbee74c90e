"""A fit's self-check, and the finer nodes or solver steps that it calls for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._estimators import estimator_for
from il7jax._fit.climb import Place, Task
from il7jax._fit.confirming import is_within_its_error
from il7jax._marginal.accuracy import Accuracy, Errors, as_shares, assess, patients_shifts, refined
from il7jax._marginal.evaluate import KEPT, Resolution, Start
from il7jax._marginal.kept.adapting import with_more_points
from il7jax._marginal.kept.checking import with_more_nodes
from il7jax._marginal.tolerances import ALLOWED_SD_ERROR, allowed_error, allowed_shift
from il7jax._model.model import SAMPLING

_MOST_IN_ALL, _MOST_EACH = 2**16, 1024  # kept nodes: in all, or on average if that is more
_SURELY = 5  # times the stated error
_BETTER_MODE = 0.1  # a rise in one patient's log-likelihood


class Check(NamedTuple):
    """A self-check, what it adds to each patient's log-likelihood, and the error that each gives the sds."""

    accuracy: Accuracy
    correction: Float[np.ndarray, " patients"]
    in_sds: Float[np.ndarray, "patients determined"]

    @property
    def sd_error(self) -> float:
        return float(np.abs(self.in_sds.sum(0)).max(initial=0.0))


class Finer(NamedTuple):
    """What to climb again with. The resolution that was checked may still be `enough_for_hessians`."""

    resolution: Resolution
    start: Start
    enough_for_hessians: Resolution | None = None


def self_check(task: Task, place: Place, afresh: bool) -> Check:
    problem, now, weights, covariance = task.problem, place.evaluation, task.objective.weights, task.covariance(place)
    with task.doing("on the self-check"):
        accuracy = assess(problem.packed, now, weights, afresh)
    # Parameters that the data hardly determine are held. Their sds are a poor guide, and their noise would spread.
    vague = np.diag(covariance) >= (task.sizes(place) / 2) ** 2
    given_those = covariance - covariance[:, vague] @ np.linalg.solve(
        covariance[np.ix_(vague, vague)], covariance[vague]
    )
    correction = accuracy.best(problem.has_fixed_rule) - now.logliks
    return Check(accuracy, correction, accuracy.in_sds(weights, given_those, ~vague & (np.diag(covariance) > 0)))


def finer_nodes(task: Task, place: Place, check: Check, matters_above: float) -> Finer | None:
    """Finer settings if L or the estimates would move too far, the same if the check found a better mode, or None."""
    problem, weights, now, accuracy = task.problem, task.objective.weights, place.evaluation, check.accuracy
    covariance, shift_goal = task.covariance(place), allowed_shift(weights.sum(), accuracy.sampled)
    in_l = as_shares(accuracy.in_total(weights), allowed_error(weights.sum(), accuracy.sampled))
    in_estimates = as_shares(accuracy.in_estimates(weights, covariance), shift_goal)
    if now.local:
        # The solver is refined at half of the goal, since the nodes' own error may take the rest.
        of_solver = [Errors(0.0, 2 * shares.solver) for shares in (in_l, in_estimates)]
        resolution = refined(problem.packed, accuracy, of_solver, fixed_rule=True)
        excess = max(in_estimates.quadrature, check.sd_error / ALLOWED_SD_ERROR)
        return _finer_kept_nodes(task, place, check, excess, resolution)
    resolution = refined(problem.packed, accuracy, [in_l, in_estimates], problem.has_fixed_rule)
    # Where a posterior is far from normal, more nodes gain ever less, so each check would understate what is left.
    is_far_off = not accuracy.coarse_grid and max(in_l.quadrature, in_estimates.quadrature) > _SURELY
    is_stuck = place.reason == "stalled" and not is_within_its_error(task, place)
    # On a single axis, nodes can be so dense that they beat any sample all the same.
    needs_a_sample = is_far_off and (resolution is None or len(problem.system.random_effects) > 1)
    if may_keep(task, place, matters_above) and (is_stuck or needs_a_sample):
        return Finer(as_kept(task, now.resolution, needs_a_sample), now)
    if resolution is None:
        has_better_mode = (accuracy.centred.logliks - now.logliks).max() > _BETTER_MODE
        return Finer(now.resolution, accuracy.centred) if has_better_mode else None
    estimator, finer = now.resolution.estimator, resolution.estimator
    gives_up_grid = estimator != estimator.without_interpolation() and finer == finer.without_interpolation()
    if gives_up_grid and place.point.value + _SURELY * accuracy.in_total(weights).total < matters_above:
        return None
    only_l_is_off = accuracy.more_nodes and accuracy.quadrature.scores is not None and in_estimates.total <= 1
    return Finer(resolution, accuracy.centred, now.resolution if only_l_is_off else None)


def may_keep(task: Task, place: Place, matters_above: float) -> bool:
    """Whether kept nodes may take over from compiled ones."""
    is_free_to = task.problem.system.random_effects and not (task.problem.has_fixed_rule or place.evaluation.local)
    return bool(is_free_to and place.point.value > matters_above)


def as_kept(task: Task, resolution: Resolution, sampled: bool) -> Resolution:
    estimator = estimator_for(SAMPLING, task.problem.density) if sampled else resolution.estimator
    return Resolution(estimator.without_interpolation(), resolution.level, KEPT)


def _finer_kept_nodes(
    task: Task, place: Place, check: Check, excess: float, resolution: Resolution | None
) -> Finer | None:
    """More nodes for the patients who move the estimates or sds most, if the error is `excess` times its goal."""
    now, weights, accuracy = place.evaluation, task.objective.weights, check.accuracy
    assert now.local is not None and accuracy.values is not None and accuracy.quadrature.scores is not None
    before = now.local.proposal_at(now.x)
    in_use = sum(group.log_weights.size for group in now.local.placement.groups)
    room = max(_MOST_IN_ALL, _MOST_EACH * len(before.points)) / in_use
    if not (excess > 1 and room > 1.5):
        return resolution and Finer(resolution, before)
    shifts = patients_shifts(accuracy.quadrature.scores, weights, task.covariance(place))
    squares = now.of_members((shifts**2).sum(1) + (check.in_sds**2).sum(1))
    # The check has learnt better shapes, and which members need many points.
    learnt = accuracy.values.proposal
    nodes, points = before.nodes * (learnt.nodes > 0), np.maximum(before.points, learnt.points // 8)
    proposal = learnt._replace(nodes=nodes, points=points)
    proposal = with_more_nodes(proposal, squares > squares.mean() / 4)
    # One change is a noisy guide to a patient's variance, so each is shrunk towards the mean.
    variances = (squares + squares.mean()) * (proposal.nodes == 0)
    goal = variances.sum() / min(max(1.3 * excess**2, 2.0), room)
    variances *= before.points / proposal.points
    return Finer(resolution or now.resolution, with_more_points(proposal, variances, goal))
