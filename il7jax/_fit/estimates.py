"""From the optimiser's last point to estimates by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from il7jax._fit.problem import Problem
from il7jax._marginal.packed import Vector
from il7jax._optimize import bounds


def statuses(problem: Problem, space: bounds.Space, x: Vector, flat: bounds.Mask) -> dict[str, str]:
    """For each parameter, "estimated", "fixed", "on bound" or "not estimated"."""
    names, active = problem.system.names, list(problem.density.active)
    found = dict.fromkeys(names, "fixed")
    pinned, moving = bounds.pinned(space, x[active]), bounds.moving(space, x[active], flat)
    for number in np.flatnonzero(space.free):
        label = "estimated" if moving[number] else "not estimated"
        found[names[active[number]]] = "on bound" if pinned[number] else label
    return found


def natural_values(
    problem: Problem, x: Vector, status: Mapping[str, str], given: Mapping[str, float]
) -> dict[str, float]:
    """Every parameter's natural value. A fixed one comes from `given`, as the working scale would round it."""
    return problem.system.natural(x) | {name: given[name] for name in status if status[name] == "fixed"}


def last_step(space: bounds.Space, x: bounds.Vector, step: bounds.Vector, curvature: Any) -> tuple[Any, float]:
    """The optimiser's remaining step, and the gain in penalized L that `curvature` predicts for it.

    So close to the maximum, that prediction is as good as an evaluation.

    A step is not taken if it would cross a bound, or is longer than the parameters' typical sizes. A curvature that is
    all but singular can call for such a step where there is no slope.
    """
    inside = (space.low < x + step) & (x + step < space.high) & (np.abs(step) <= space.typical)
    return (step, float(step @ curvature @ step) / 2) if step.any() and inside[step != 0].all() else (0 * step, 0.0)
