"""Where the refit at a new place of a profile starts, given the points that are known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import RBFInterpolator

from il7jax._fit.objective import working_bounds
from il7jax._fit.problem import Problem
from il7jax._marginal.packed import Vector
from il7jax._studies.baseline import Baseline
from il7jax._studies.profile.point import Held, ProfilePoint

_SHORT_STEP = 0.2  # in sds


def along_the_ridge(base: Baseline, origin: ProfilePoint, name: str) -> ProfilePoint | None:
    """The estimates that the base fit predicts if `name` is held a short step away, or None if it predicts none.

    With the inverse curvature C, a step Δ in the parameter h moves the maximum by C[:, h] Δ / C[h, h]. Such a point
    gives the spline of `starts_among` its slope at the `origin`. Its heights are not its own, so it has no other use.
    """
    system, nap = base.problem.system, base.solution.nap
    if nap is None or name not in nap.names:
        return None
    x, number = system.working(origin.values), nap.names.index(name)
    moved = [system.index[other] for other in nap.names]
    among_active = [base.problem.density.active.index(index) for index in moved]
    covariance = np.linalg.inv(np.asarray(base.solution.curvature)[np.ix_(among_active, among_active)])
    x[moved] += _SHORT_STEP * covariance[number] / np.sqrt(covariance[number, number])
    return replace(origin, values=system.natural(x)) if _inside(base.problem, x)[moved].all() else None


def starts_among(
    problem: Problem, points: Sequence[ProfilePoint], offsets: Float[np.ndarray, "points axes"], kinked: Sequence[bool]
) -> tuple[list[Held], Any]:
    """The starts to try at a place from which the points have these `offsets`, and the nearest point's curvature.

    The first start comes from a spline through the estimates around the place, where a spline can be trusted. The last
    is the nearest point's estimates.
    """
    system = problem.system
    order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[: 4 ** len(kinked)]
    nearest, known = points[order[0]], np.array([system.working(points[k].values) for k in order])
    if ((offsets.min(0) * offsets.max(0) > 0) & kinked).any():  # a trend does not carry on past a kink
        return [nearest.values], nearest.curvature
    try:
        x = RBFInterpolator(offsets[order], known, kernel="cubic", smoothing=1e-7)(0 * offsets[:1])[0]
    except (ValueError, np.linalg.LinAlgError):  # too few points, or all in a line
        return [nearest.values], nearest.curvature
    estimated = np.array([nearest.status[name] != "not estimated" for name in system.names])
    moves = estimated & _inside(problem, x) & _inside(problem, known[0])
    return [system.natural(np.where(moves, x, known[0])), nearest.values], nearest.curvature


def _inside(problem: Problem, x: Vector) -> Bool[np.ndarray, " parameters"]:
    names = problem.system.names
    low, high = np.array([working_bounds(problem.system, name, problem.priors.get(name)) for name in names]).T
    return (low < x) & (x < high)
