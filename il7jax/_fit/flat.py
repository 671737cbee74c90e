"""Parameters in which no patient's likelihood has a slope. That alone does not show that nothing depends on them.

A score also vanishes at a symmetric point, where another parameter is zero, or where the parameter sets a threshold
that is never crossed. So the likelihood is evaluated at other values. Where it is smooth in a parameter, it is either
constant or differs between almost any two points. Where the model's code uses the parameter in a threshold, no such
trial can settle the matter.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from il7jax._fit.climb import Place, Task
from il7jax._fit.objective import score_products, silent, weighted
from il7jax._marginal.evaluate import evaluate
from il7jax._marginal.packed import Vector
from il7jax._optimize import bounds

_STEPS = (0.7, -1.3)  # in typical sizes
_MORE_STEPS = (0.03, 0.1, 0.3, 2.0, 4.0, 8.0)
_FRACTIONS = (0.001, 0.01, 0.1, 0.3, 0.5, 0.8)
_NEARBY = 0.2
_SAME = 1e-9
_WORTH_A_MOVE = 1e-3


class Flatness(Enum):
    EVERYWHERE = "the likelihood does not depend on it at any value"
    HERE = "it does not at the values that were tried, but may at others"
    SLOPE_ONLY = "the likelihood changes with it, and has no slope"


class FlatParameters(NamedTuple):
    """What `examine_flat` found about the parameters that have no slope.

    Attributes:
        flatness: how flat the likelihood is in each of them, by name.
        higher: a better point that was found by moving one of them, if there is one.
        peaked: the active parameters that are not flat after all, since every patient is at a smooth maximum in them.
    """

    flatness: dict[str, Flatness]
    higher: Vector | None
    peaked: bounds.Mask


def examine_flat(task: Task, place: Place) -> FlatParameters:
    objective, now, space = task.objective, place.evaluation, task.objective.space
    system, active = task.problem.system, task.active
    quiet = silent(objective, score_products(objective, now.scores)) | place.point.flat
    idle = (objective.idle_with & (now.x == 0)).any(1)
    flatness, higher, best, peaked = {}, None, _WORTH_A_MOVE, np.zeros(len(active), bool)

    def logliks(x: Vector) -> np.ndarray:
        found = evaluate(task.problem.packed, x, now.resolution, 0, now, hold=True).logliks
        return np.where(objective.weights > 0, found, 0.0)

    def with_value(x: Vector, number: int, value: float) -> Vector:
        moved = x.copy()
        moved[active[number]] = np.clip(value, space.low[number], space.high[number])
        return moved

    for number in np.flatnonzero(quiet & space.free & ~bounds.pinned(space, now.x[active])).tolist():
        name, value = system.names[active[number]], now.x[active[number]]
        if idle[number]:
            flatness[name] = Flatness.HERE
            continue
        near = value + np.array(_STEPS) * space.typical[number]
        elsewhere = _nudged(task, place)
        a, b = (logliks(with_value(elsewhere, number, other)) for other in near)
        unmoved = np.isfinite(a).all() and np.allclose(a, b, rtol=0, atol=_SAME)
        smooth = name not in task.problem.spec.structure.thresholds
        if unmoved and smooth:
            flatness[name] = Flatness.EVERYWHERE
            continue
        steps = np.array([*_MORE_STEPS, *(-step for step in _MORE_STEPS)]) * space.typical[number]
        trials = [
            with_value(now.x, number, other) for other in (*near, *(value + steps), *(value * np.array(_FRACTIONS)))
        ]
        changes = np.array([logliks(x) for x in trials]) - logliks(now.x)
        changes = np.where(np.isfinite(changes), changes, -np.inf)
        nearby = changes[np.abs([x[active[number]] - value for x in trials]) < _NEARBY * space.typical[number]]
        peaked[number] = smooth and all(weighted(objective, change) < -_SAME for change in nearby)
        if not peaked[number]:
            flatness[name] = Flatness.SLOPE_ONLY if (np.abs(nearby) > _SAME).any() else Flatness.HERE
        for x, change in zip(trials, changes, strict=True):
            gain = weighted(objective, change) - task.problem.penalty(x) + task.problem.penalty(now.x)
            if gain > best:
                higher, best = x, gain
    return FlatParameters(flatness, higher, peaked)


def _nudged(task: Task, place: Place) -> Vector:
    """A nearby point at which no free parameter is zero or on a bound, where it could hide another one."""
    space, x = task.objective.space, place.evaluation.x.copy()
    values = x[task.active]
    sizes = np.random.default_rng(0).uniform(0.005, 0.01, len(values)) * np.minimum(
        space.typical, space.high - space.low
    )
    x[task.active] += space.free * np.where(values + sizes < space.high, sizes, -sizes)
    return x
