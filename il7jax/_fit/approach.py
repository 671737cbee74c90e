"""Cheap, linearised steps that get near the maximum before the true likelihood takes over."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._fit.linearised_step import LONGEST_RADIUS, LinearisedSteps, Reach
from il7jax._fit.objective import Objective, weighted
from il7jax._fit.problem import Problem
from il7jax._fit.rivals import rival_starts
from il7jax._marginal.packed import Vector
from il7jax._marginal.peaks import find_peaks, laplace_logliks

_MOST_ROUNDS = 40
_SHORTEST_RADIUS, _FIRST_RADIUS = 0.003, 0.7  # in typical sizes
_ARRIVED = 0.05  # a squared distance in sds, for each parameter
_NOTABLE_RISE = 2.0  # in -2 log p
_MOST_BLAME = 20.0  # the most that one patient's rise in -2 log p counts against a step
_SETTLED = 0.03  # a relative change in an sd
_NEARLY_NONE = 0.02  # an extra start shrinks the additive part of an error to this share
_FAR = 2.3  # a factor of ten, on the log scale
_MOST_UNPLACED = 3
_WORTH_A_LOOK = 0.25  # how far above the best end a rival must lie, in L, for all its modes to be sought


class Approach(NamedTuple):
    """Where the linearised steps ended.

    Attributes:
        x: the parameters, on the working scale.
        z: the mode of each patient's standardised random effects.
        means: the indices in `x` of the free mean parameters, which describe neither the effects' spread nor an error.
        information: the information matrix of the mean parameters, on the working scale.
        arrived: whether the steps converged. If not, the model may be too far from linear for them.
        unplaced: the indices of the rates that affect the fit but whose logs have an sd over 1, the vaguest first.
    """

    x: Vector
    z: Float[np.ndarray, "patients effects"]
    means: list[int]
    information: Float[np.ndarray, "means means"]
    arrived: bool
    unplaced: list[int]


def approach(problem: Problem, objective: Objective, start: Vector) -> Approach | None:
    """Take linearised steps from `start` until they converge. Returns None if some patient has no solution there.

    If the steps end close to `start`, it is kept, since the linearisation's own bias is about that large.
    """
    steps = LinearisedSteps(problem, objective, start)
    linear = steps.linearise(start, np.zeros((len(objective.weights), len(steps.random))))
    if not np.isfinite(steps.heights(linear, start)).all():
        return None
    x, reach = start, Reach(_FIRST_RADIUS, 1.0, np.ones(len(objective.weights)))
    last_move = np.zeros(len(steps.means))
    for _ in range(_MOST_ROUNDS):
        step = steps.propose(linear, x, reach)
        settled = np.allclose(step.x[steps.spreads], x[steps.spreads], rtol=0, atol=_SETTLED * steps.spread_sizes(x))
        arrived = step.distance < _ARRIVED and step.unrest < _ARRIVED
        if (arrived and settled) or reach.radius < _SHORTEST_RADIUS:
            break
        # Both points are judged by the new sds, so that the same function is compared.
        before = x.copy()
        before[steps.spreads] = step.x[steps.spreads]
        trial, move = steps.linearise(step.x, step.u), (step.x - x)[steps.means]
        rises = steps.heights(trial, step.x) - steps.heights(linear, before)
        shares = np.where(rises < _NOTABLE_RISE, np.minimum(2 * reach.shares, 1.0), reach.shares / 3)
        total = objective.weights @ np.minimum(rises, _MOST_BLAME) + 2 * (problem.penalty(step.x) - problem.penalty(x))
        if total < _NOTABLE_RISE:
            # Gauss-Newton steps overshoot in directions that the data say little about, and then go to and fro.
            turned = move @ step.information @ last_move < 0
            share = max(reach.share / 2, 0.25) if turned else min(1.3 * reach.share, 1.0)
            x, linear, last_move = step.x, trial, move
            reach = Reach(min(1.5 * reach.radius, LONGEST_RADIUS), share, shares)
        else:
            taken = np.abs(move / steps.typical[steps.means]).max(initial=0.0)
            reach = Reach(min(reach.radius, taken or reach.radius) / 2, reach.share, np.minimum(shares, 0.5))
    u = linear.u[:, 0]
    if steps.is_near(start, x, step.information):
        x, u = start, u + steps.shift_of_effects(x - start)
    return Approach(
        x,
        u @ np.linalg.pinv(problem.system.factor(x, np)).T,
        steps.means,
        step.information,
        arrived,
        steps.unplaced(step.information),
    )


def best_approach(problem: Problem, objective: Objective, x: Vector) -> Approach | None:
    """Run `approach` from `x`, and from more starts if there are signs of other maxima. Keep the best end.

    These are the signs, besides those of `rival_starts`:

    - The two parts of a combined error can stand in for each other, which gives the likelihood a maximum for each.
    - The model jumps, and a free parameter such as a lag moves a threshold. A linearised step may carry it past a
      sample's time, from where there is no way back. So one run holds it at its start.
    - Rates that the data hardly determine often mark a lesser maximum, at which two parts of a model do the same job.
    """
    best = approach(problem, objective, x)
    if best is None or np.array_equal(best.x, x):
        return best

    def laplace_value(near: Approach) -> float:
        posterior = find_peaks(problem.packed, near.x, near.z).posterior
        return weighted(objective, posterior.peak + np.linalg.slogdet(posterior.root)[1]) - problem.penalty(near.x)

    def quick_value(near: Approach) -> float:
        return weighted(objective, laplace_logliks(problem.packed, near.x, near.z)) - problem.penalty(near.x)

    def ends(starts: list[Vector], aim: Objective = objective) -> list[Approach]:
        return list(filter(None, (approach(problem, aim, start) for start in starts)))

    def better(best: Approach, others: list[Approach]) -> Approach:
        # A start that leads to the same maximum must not win by chance.
        return max([best, *others], key=lambda near: laplace_value(near) + (near is best)) if others else best

    if additive := _additive_parts(problem, objective):
        best = better(best, ends([np.where(np.isin(range(len(x)), additive), _NEARLY_NONE * x, x)]))
    if held := _with_thresholds_held(problem, objective):
        best = better(best, ends([x], held))
    if rivals := ends(rival_starts(problem, objective, best.x)):
        least = quick_value(best) + _WORTH_A_LOOK
        best = better(best, [near for near in rivals if not quick_value(near) < least])
    steps = _FAR * np.eye(len(x))[best.unplaced[:_MOST_UNPLACED]]
    return better(best, ends([best.x + sign * step for step in steps for sign in (1, -1)]))


def _with_thresholds_held(problem: Problem, objective: Objective) -> Objective | None:
    """The objective with each parameter that moves a threshold fixed. It is None if none is free, or nothing jumps."""
    structure, space = problem.spec.structure, objective.space
    moves = np.array([problem.system.names[index] in structure.thresholds for index in problem.density.active], bool)
    if not (structure.jumps and (moves & space.free).any()):
        return None
    return objective._replace(space=space._replace(free=space.free & ~moves))


def _additive_parts(problem: Problem, objective: Objective) -> list[int]:
    """The index of the additive part of each two-parameter error whose parameters are free and have no prior."""
    movable = np.array(problem.density.active, int)[objective.space.free]
    movable = {index for index in movable.tolist() if problem.system.names[index] not in problem.priors}
    return [errors[0] for errors in problem.system.errors if len(errors) == 2 and movable.issuperset(errors)]
