"""The optimiser's one step, as a pure function. It knows nothing of likelihoods.

    state = init(x, goal)
    while state.status == Status.RUNNING:
        state, info = step(space, goal, state, objective(state.request))

Far from the maximum the steps are damped RVS steps, which need gradients alone. Closer in, the last few steps correct
the curvature, and at the end come Newton steps on the exact Hessian, which is costly and so is asked for as late as it
can be. L-BFGS takes over if no damping finds a way up. The caller owns the loop, so it can run on the host or under
`jit` and `vmap`. A search that has ended stays as it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._optimize import bounds
from il7jax._optimize.bounds import Space
from il7jax._optimize.state import Count, Curvature, Flag, Goal, Method, Point, Purpose, Request, SearchState, Status
from il7jax._optimize.steps import Step, StepLimits, corrected, damped_step, lbfgs_move

# NEAR and _HOLD are thresholds on the RDM (see `Step.rdm`). Each is multiplied by `Goal.size`.
NEAR = 1.0
"""Below this RDM the objective is nearly quadratic."""
_HOLD = 0.02  # Below this RDM the objective holds its approximations still, so that it is smooth to the last digit.
_SMALL_RISE = 1e-4  # of the objective
REUSE = 30
"""The Hessian is costly, so it is reused until the estimates have moved by an RDM of this many times the tolerance.

For a tolerance of 1e-6, that is about 0.005 sd.
"""
_SINGULAR = 1e-9
_MOST_REFUSALS = 12
_MOST_RELEASES = 2


class StepInfo(NamedTuple):
    """What became of a trial point.

    Attributes:
        adopted: the trial point is now the current point.
        stepped: the trial point was an accepted step, and counts as an iteration.
        method: the `Method` that proposed that step.
    """

    adopted: Flag
    stepped: Flag
    method: Count


def step(space: Space, goal: Goal, state: SearchState, trial: Point) -> tuple[SearchState, StepInfo]:
    """Take in `trial`, the objective at the point that `state.request` asked for, and choose the next request."""
    state, trial = jax.tree.map(jnp.asarray, (state, trial))
    updated, info, follow_up = _take_in(space, goal, state, trial)
    planned = _choose(follow_up.wanted, updated._replace(request=follow_up.request), _plan(space, goal, updated))
    running = state.status == Status.RUNNING
    info = StepInfo(info.adopted & running, info.stepped & running, info.method)
    return _choose(running, planned, state), info


def _choose(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(jnp.result_type(b)), chosen, other)


class _FollowUp(NamedTuple):
    """A request that replaces the planned one if `wanted`: to retry a step with `hold`, or to leave a bound."""

    wanted: Flag
    request: Request


def _rise(goal: Goal, state: SearchState, trial: Point) -> Any:
    """How much a step raised the objective. A very small rise is taken from the slopes, as ½ (g₀ + g₁) · step.

    An approximate objective's gradient may differ a little from the slope of its values. The last steps towards a zero
    gradient would then all look like failures, and the search would never end.
    """
    measured, small = trial.value - state.point.value, _SMALL_RISE * goal.size
    step = state.request.x - state.x
    by_slopes = jnp.where(step != 0, state.point.gradient + trial.gradient, 0.0) @ step / 2
    too_small = goal.can_hold & state.request.hold & (jnp.abs(measured) < small) & (state.request.gain < small)
    return jnp.where(too_small, by_slopes, measured)


def _take_in(space: Space, goal: Goal, state: SearchState, trial: Point) -> tuple[SearchState, StepInfo, _FollowUp]:
    request = state.request
    is_step, is_hessian, is_look = (request.purpose == p for p in (Purpose.STEP, Purpose.HESSIAN, Purpose.LOOK_INSIDE))
    is_jump = (request.purpose == Purpose.PIN) | (request.purpose == Purpose.RELEASE)
    rise, rounding = _rise(goal, state, trial), 1e-13 * jnp.abs(state.point.value)
    stepped = is_step & (rise > 1e-4 * request.gain - rounding) & (request.gain > rounding / 1000)
    # A small gain may be lost in the objective's own error when its approximations move, so retry with them held.
    again = is_step & (rise < 0) & goal.can_hold & ~request.hold & (request.gain < _HOLD * goal.size * len(state.x))
    stepped &= ~again
    refused = is_step & ~stepped & ~again
    jumped = is_jump & jnp.isfinite(trial.value)
    adopted = stepped | jumped | is_hessian | (request.purpose == Purpose.START)

    updated = _choose(stepped, _after_step(goal, state, trial), state)
    updated = _choose(refused, _after_refusal(state), updated)
    updated = _choose(is_hessian, _after_hessian(state, trial), updated)
    updated = _choose(jumped, _after_jump(state), updated)
    updated = updated._replace(
        x=jnp.where(adopted, request.x, state.x),
        point=_choose(adopted, trial, state.point),
        pin_failed=~adopted & (state.pin_failed | (request.purpose == Purpose.PIN)),
        looked_inside=~adopted & (state.looked_inside | is_look),
    )
    rising = bounds.rising(space, state.x, trial.gradient)
    release = Request(bounds.inside(space, state.x, rising, bounds.RELEASED), Purpose.RELEASE)
    follow_up = _FollowUp(again | (is_look & rising.any()), _choose(is_look, release, request._replace(hold=True)))
    by_hessian = state.curvature.exact & (state.method != Method.RVS)
    method = jnp.where(state.method == Method.LBFGS, Method.LBFGS, jnp.where(by_hessian, Method.NEWTON, Method.RVS))
    return updated, StepInfo(adopted, stepped, method), follow_up


def _pushed(history: Any, latest: Any) -> Any:
    return jnp.concatenate([history[1:], latest[None]])


def _after_step(goal: Goal, state: SearchState, trial: Point) -> SearchState:
    secant = jnp.stack([state.request.x - state.x, state.point.gradient - trial.gradient])
    share = _rise(goal, state, trial) / state.request.gain
    # Going back to a damping that has just failed would waste every other step.
    factor = jnp.where((share > 0.5) & (state.refusals == 0), 0.1, jnp.where(share > 0.2, 0.5, 2.0))
    # A known curvature, from a Hessian or a related maximum, beats the scoring matrix up to a larger distance.
    near = (state.rdm < NEAR * goal.size * jnp.where(state.curvature.known, 3, 1)) & (state.method != Method.NEWTON)
    keeps_guide = near | state.curvature.exact
    return state._replace(
        iterations=state.iterations + 1,
        damping=state.damping * factor,
        curvature=state.curvature._replace(known=state.curvature.known & keeps_guide),
        secants=jnp.where(near, _pushed(state.secants, secant), state.secants * keeps_guide),
        lbfgs_secants=_pushed(state.lbfgs_secants, secant) * (state.method == Method.LBFGS),
        recent_rdms=_pushed(state.recent_rdms, state.rdm),
        refusals=0,
    )


def _after_refusal(state: SearchState) -> SearchState:
    return state._replace(damping=jnp.maximum(10 * state.damping, 1e-2), refusals=state.refusals + 1)


def _without_history(state: SearchState) -> SearchState:
    return state._replace(secants=0 * state.secants, recent_rdms=jnp.full_like(state.recent_rdms, jnp.inf), refusals=0)


def _after_hessian(state: SearchState, trial: Point) -> SearchState:
    matrix = jnp.nan_to_num(trial.hessian, posinf=0.0, neginf=0.0)
    return _without_history(state)._replace(curvature=Curvature(matrix, state.x, True, True))


def _after_jump(state: SearchState) -> SearchState:
    return _without_history(state)._replace(
        curvature=state.curvature._replace(exact=False),
        lbfgs_secants=0 * state.lbfgs_secants,
        releases=state.releases + (state.request.purpose == Purpose.RELEASE),
    )


def _plan(space: Space, goal: Goal, state: SearchState) -> SearchState:
    """Choose the next request, or end the search. Each entry of `cases` overrides those before it."""
    hessian_is_here = state.curvature.exact & (state.curvature.x == state.x).all()
    state, stuck = _fall_back(state, hessian_is_here)
    limits = bounds.step_limits(space, state.x, state.point.flat)
    guide = corrected(jnp.where(state.curvature.known, state.curvature.matrix, state.point.scoring), state.secants)
    proposal = damped_step(guide, state.point.gradient, limits, state.damping)
    remaining = jnp.where(limits.moving & (proposal.flattest > 0), proposal.undamped, 0.0)
    state = state._replace(rdm=proposal.rdm, remaining=remaining, lbfgs_guess=_lbfgs_guess(space, state))
    move, gain = lax.cond(
        state.method == Method.LBFGS, lambda: _lbfgs_step(state, limits), lambda: (proposal.move, proposal.gain)
    )
    stepping = state._replace(request=Request(state.x + move, Purpose.STEP, state.rdm < _HOLD * goal.size, gain))

    arrived = proposal.rdm < goal.tolerance
    at_a_maximum = (proposal.flattest > _SINGULAR) | ~goal.confirm
    hint = _choose(state.curvature.exact, state.curvature, state.curvature._replace(matrix=guide, known=True))
    ended = state._replace(status=jnp.where(at_a_maximum, Status.CONVERGED, Status.NOT_A_MAXIMUM), curvature=hint)
    pinned = bounds.pinned(space, state.x)
    look_inside = arrived & pinned.any() & ~state.looked_inside & (state.releases < _MOST_RELEASES)
    closing = bounds.closing_in(space, state.x, proposal.undamped)
    take_hessian = state._replace(request=Request(state.x, Purpose.HESSIAN, True))

    def asking(x: Any, purpose: Purpose) -> SearchState:
        return state._replace(request=Request(x, purpose))

    fresh = state.refusals == 0
    cases = [
        (fresh & (state.iterations >= goal.most_iterations), state._replace(status=Status.ITERATION_LIMIT)),
        (fresh & arrived, ended),
        (fresh & look_inside, asking(bounds.inside(space, state.x, pinned, bounds.JUST_INSIDE), Purpose.LOOK_INSIDE)),
        (fresh & _wants_hessian(goal, state, proposal, guide, limits), take_hessian),
        (fresh & closing.any() & ~state.pin_failed, asking(bounds.pin(space, state.x, closing), Purpose.PIN)),
        ((stuck | (state.method == Method.NEWTON)) & ~hessian_is_here, take_hessian),
        ((state.refusals >= _MOST_REFUSALS) | ~jnp.isfinite(state.point.value), state._replace(status=Status.STALLED)),
    ]
    planned = _choose(True, stepping, state)
    for condition, outcome in cases:
        planned = _choose(condition, outcome, planned)
    return planned


def _fall_back(state: SearchState, hessian_is_here: Any) -> tuple[SearchState, Any]:
    """Change tactics after too many refused steps. Also returns whether AUTO is stuck.

    AUTO tries a fresh Hessian, and then L-BFGS. L-BFGS forgets its secant pairs.
    """
    exhausted = state.refusals >= _MOST_REFUSALS
    stuck = exhausted & (state.method == Method.AUTO)
    forgets = exhausted & (state.method == Method.LBFGS) & state.lbfgs_secants.any()
    method = jnp.where(stuck & hessian_is_here, Method.LBFGS, state.method)
    anew = state._replace(method=method, damping=1e-2, refusals=0, lbfgs_secants=0 * state.lbfgs_secants)
    return _choose(stuck | forgets, anew, state), stuck


def _wants_hessian(goal: Goal, state: SearchState, proposal: Step, guide: Any, limits: StepLimits) -> Any:
    """Whether to ask for the exact Hessian: to confirm the maximum, or because the steps have slowed."""
    away, automatic = state.x - state.curvature.x, state.method == Method.AUTO
    reach = REUSE * goal.size * goal.tolerance
    reusable = state.curvature.exact & (jnp.abs(away @ guide @ away) <= reach * jnp.maximum(limits.moving.sum(), 1))
    ending = goal.confirm & (proposal.rdm < jnp.where(automatic, reach / 3, goal.tolerance))
    slow = automatic & (proposal.rdm > 0.25 * state.recent_rdms[0]) & (proposal.rdm >= goal.tolerance)
    return ~reusable & (ending | slow)


def _lbfgs_guess(space: Space, state: SearchState) -> Any:
    """L-BFGS's first guess of the curvature: the scoring matrix at the point where its secant pairs began.

    This guess scales the parameters, whose sds may differ a hundredfold.
    """
    ridge = jnp.diag(1e-3 * jnp.diag(state.point.scoring) + space.typical**-2)
    return jnp.where(state.lbfgs_secants.any(), state.lbfgs_guess, state.point.scoring + ridge)


def _lbfgs_step(state: SearchState, limits: StepLimits) -> tuple[Any, Any]:
    """The L-BFGS move and its expected gain. Each refusal shortens the move."""
    move = 0.4**state.refusals * lbfgs_move(state.lbfgs_guess, state.lbfgs_secants, state.point.gradient, limits)
    return move, 0.5 * move @ jnp.where(limits.moving, state.point.gradient, 0.0)
