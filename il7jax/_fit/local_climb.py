"""A climb with kept nodes. Each round climbs their local model, and then solves the equations where that led.

How far a round may go follows how well the last one's gain was foreseen.
"""

from typing import NamedTuple

import numpy as np

from il7jax._fit.climb import Place, Task, Trust, with_hessians
from il7jax._marginal.evaluate import ROUGH, Evaluation
from il7jax._marginal.kept.placing import variances, weak_directions
from il7jax._marginal.tolerances import allowed_shift
from il7jax._optimize import bounds
from il7jax._optimize.box import box_step
from il7jax._optimize.state import Curvature, Square

FLAT = 0.01
"""A direction with less curvature than this, in units of `Task.sizes`, counts as flat."""
_TRUSTED, _WORN = 0.1, 0.03  # the members' mean wear at which a round ends, and at which the nodes are placed again
_STEPS_IN_A_ROUND = 6
_SHARES = 8  # a round's gain is good if it is over half of that foreseen, and poor if it is under one such share
_LEAST_DAMPING = 0.02
_MOST_SETBACKS = 3
_SLIGHT = 0.3  # an RDM
_SHORT = 0.1  # in `Task.sizes`; the curvature does not hold further along a ridge, however little is gained there
_NOISE = 0.005  # in L


class Round(NamedTuple):
    """Where the local model leads from a place.

    Attributes:
        length: the longest move of any active parameter, in `Task.sizes`.
        gain: the rise that the model foresees.
        rdm: what is left to go at the end, by the model.
    """

    end: Evaluation
    length: float
    gain: float
    rdm: float


def climb_locally(task: Task, place: Place, tolerance: float, confirm: bool) -> Place:
    """Climb until the maximum is near the solves, and go on without solves to the RDM `tolerance`.

    With `confirm`, the last rounds have the exact Hessian. The climb stalls if its steps are lost in the noise.
    """
    local = place.evaluation.local
    assert local is not None
    trust = Trust(max(place.trust.radius, 2 * _SHORT), place.trust.damping / 4)
    place = task.place(place.evaluation.without_a_solve(local.x))._replace(trust=trust)
    if not confirm:
        return _rounds(task, place, np.zeros(place.point.hessian.shape), tolerance, False)
    exact = with_hessians(task, place.evaluation)
    hessian = task.point(exact).hessian
    end = _rounds(task, place, hessian - place.point.hessian, tolerance, True)
    # The local model guides the steps, but only the Hessian at the solves is good enough for sds.
    end = end._replace(curvature=end.curvature._replace(matrix=hessian))
    away = (end.x - place.x)[task.active]
    if abs(away @ end.curvature.matrix @ away) > _SLIGHT**2 * len(away) and end.reason != "iteration_limit":
        return climb_locally(task, end, tolerance, True)
    return end._replace(hessians=exact.patients.hessians)


def _rounds(task: Task, place: Place, correction: Square, tolerance: float, is_exact: bool) -> Place:
    """Climb by rounds. `correction` is added to the Gauss-Newton curvature."""
    local = place.evaluation.local
    assert local is not None
    is_rough, is_sampled = place.evaluation.resolution.way == ROUGH, not local.placement.proposal.nodes.all()
    near = max(tolerance, (allowed_shift(task.objective.weights.sum(), is_sampled) / 2) ** 2)
    setbacks, gains = 0, [np.inf]
    while True:
        if _wear(task, place.evaluation) > 2 * _WORN:
            place = task.moved(place, place.x, place.evaluation.resolution, place.evaluation)
        found = _round(task, place, correction, tolerance if is_exact else near / 3)
        curvature = Curvature(place.point.hessian + correction, place.x[task.active], np.True_, np.bool_(is_exact))
        rdm = 2 * found.gain / max(task.moving(place).sum(), 1) if found.length else found.rdm
        place = place._replace(rdm=rdm, curvature=curvature)
        if place.rdm < near and found.length < min(_SHORT, place.trust.radius / 2):
            return place._replace(evaluation=found.end, point=task.point(found.end), rdm=found.rdm, reason="converged")
        # Along a curved ridge or a plateau the rounds could go on for long, and gain nothing that L's error would show.
        is_crawling = sum(gains[-_MOST_SETBACKS:]) < _NOISE * _MOST_SETBACKS * task.size
        if is_crawling and place.rdm < allowed_shift(task.objective.weights.sum(), sampled=True) ** 2:
            return place._replace(reason="converged")
        if not (place.rdm >= near and found.length) or setbacks >= _MOST_SETBACKS - is_rough:
            return place._replace(reason="stalled")
        if not task.has_steps_left:
            return place._replace(reason="iteration_limit")
        x = task.with_active(found.end.x, _pinned(task.objective.space, found.end.x[task.active]))
        jumps = (np.abs(x - found.end.x)[task.active] > bounds.ALL_BUT * task.objective.space.typical).any()
        holds = not (jumps or is_rough) and _may_hold(task, found.end)
        trial = task.place(task.evaluate(x, found.end.resolution, found.end, hold=holds))
        gain = trial.point.value - place.point.value
        place = place._replace(trust=_trust(place.trust, found, gain))
        is_lost_in_noise = place.rdm < _SLIGHT or found.length < bounds.ALL_BUT
        setbacks = max(setbacks - 1, 0) if gain > found.gain / _SHARES else setbacks + is_lost_in_noise
        if gain + jumps + _noise(task, place.evaluation, holds) > 0:
            place = place._replace(evaluation=trial.evaluation, point=trial.point)
            task.record(place, "newton")
            gains.append(abs(gain) if holds else found.gain)


def _trust(before: Trust, found: Round, gain: float) -> Trust:
    if gain > found.gain / 2:
        damping = before.damping / 4 * (before.damping > _LEAST_DAMPING)
        return Trust(min(max(before.radius, 2 * found.length), 2.0), damping)
    if gain > found.gain / _SHARES:
        return before
    return Trust(found.length / 2, min(4 * max(before.damping, _LEAST_DAMPING), 1.0))


def _round(task: Task, anchor: Place, correction: Square, tolerance: float) -> Round:
    """Take Newton steps on the local model of the `anchor`, within its box and while its weights can be trusted."""
    sizes, origin = task.sizes(anchor), anchor.x[task.active]
    space = task.objective.space
    # An sd of 0 has no slope either, and yet may have to leave its bound.
    space = space._replace(free=task.moving(anchor) | bounds.pinned(space, origin))
    box = origin + anchor.trust.radius * sizes * np.array([[-1.0], [1.0]])
    # A spring holds the round back. With it a parameter goes far only for a fair share of the gain, and so does not
    # drift onto a plateau. Its damping part turns Newton's step into that of the EM algorithm, at a damping of 1.
    _, hoped = box_step(
        space, origin, anchor.point._replace(hessian=anchor.point.hessian + correction), box - origin, sizes, FLAT
    )
    spring = anchor.trust.damping * _spread(task, anchor.evaluation) + np.diag(hoped / _SHARES / sizes**2)
    added = correction + spring

    def at(evaluation: Evaluation) -> Place:
        point, move = task.point(evaluation), evaluation.x[task.active] - origin
        value = point.value - move @ added @ move / 2
        point = point._replace(value=value, gradient=point.gradient - added @ move, hessian=point.hessian + added)
        return anchor._replace(evaluation=evaluation, point=point)

    def after(place: Place, step: bounds.Vector) -> Place | None:
        for share in 0.5 ** np.arange(_STEPS_IN_A_ROUND):
            x = task.with_active(place.x, np.clip(place.x[task.active] + share * step, space.low, space.high))
            trial = at(anchor.evaluation.without_a_solve(x))
            is_sound = _doubtful(task, trial.evaluation) < (trial.point.value - anchor.point.value) / 2
            if trial.point.value > place.point.value and is_sound and _wear(task, trial.evaluation) < 2 * _TRUSTED:
                return trial
        return None

    place = at(anchor.evaluation)
    for _ in range(_STEPS_IN_A_ROUND):
        x, further = place.x[task.active], None
        # If no step leaves a bound with a gain, the other parameters go on without those that are on one.
        for free in (space.free, space.free & ~bounds.pinned(space, x)):
            step, gain = box_step(space._replace(free=free), x, place.point, box - x, sizes, FLAT)
            rdm = 2 * gain / max(space.free.sum(), 1)
            may_step = rdm > tolerance and _wear(task, place.evaluation) < _TRUSTED
            if not may_step or (further := after(place, step)) or not bounds.pinned(space, x).any():
                break
        if further is None:
            break
        place = further
    move = place.x[task.active] - origin
    gain = place.point.value + move @ spring @ move / 2 - anchor.point.value
    return Round(place.evaluation, np.abs(move / sizes).max(), gain, rdm)


def _pinned(space: bounds.Space, x: bounds.Vector) -> bounds.Vector:
    """`x` with each sd that has correlations set to 0 if it is all but 0, and those correlations too."""
    vanishes = space.free & space.may_pin & space.resets.any(0) & (x < bounds.ALL_BUT * space.typical)
    return np.where(vanishes | space.free & (space.resets & vanishes).any(1), 0.0, x)


def _spread(task: Task, found: Evaluation) -> Square:
    assert found.weighed is not None
    weights = found.of_members(task.objective.weights)
    return np.tensordot(weights[weights > 0], found.weighed.spread[weights > 0], 1)


def _wear(task: Task, found: Evaluation) -> float:
    assert found.local is not None and found.weighed is not None
    return float(np.average(found.local.wear(found.weighed), weights=found.of_members(task.objective.weights) + 1e-300))


def _doubtful(task: Task, found: Evaluation) -> float:
    """The gain of the members whose weight has moved to a few nodes that had little, where the model is poorest."""
    assert found.local is not None and found.weighed is not None
    gains = found.weighed.members.loglik - found.local.here.members.loglik
    is_worn = (found.local.wear(found.weighed) > 3 * _TRUSTED) & (gains > 0) & (found.resolution.way != ROUGH)
    return float(found.of_members(task.objective.weights)[is_worn] @ gains[is_worn])


def _may_hold(task: Task, found: Evaluation) -> bool:
    """Whether the nodes still suit the posteriors, and no more directions have become weak."""
    assert found.local is not None
    weak, _ = weak_directions(found.local.members, found.local.proposal_at(found.x), 1 - _TRUSTED)
    return _wear(task, found) < _WORN and weak <= found.local.placement.weak_count


def _noise(task: Task, found: Evaluation, holds: bool) -> float:
    """How far L may fall merely by an adaptive solver's error, or because the nodes are placed again."""
    assert found.local is not None
    if holds:
        return _NOISE * task.size * task.problem.spec.stepper.is_adaptive
    with np.errstate(all="ignore"):
        variance = found.of_members(task.objective.weights) ** 2 @ variances(found.local)
    return _NOISE * task.size + 2 * float(np.sqrt(variance))
