"""Newton's step within a box, on the host. It serves an objective whose Hessian comes with every value."""

import numpy as np
from jaxtyping import Float

from il7jax._optimize import bounds
from il7jax._optimize.bounds import Space, Vector
from il7jax._optimize.state import Point, Square


def absolute(curvature: Square, sizes: Vector, least: float = 0.0) -> Square:
    """The matrix with its eigenvalues made positive, and at least `least`, in units of these `sizes`."""
    values, axes = np.linalg.eigh(np.nan_to_num(curvature) * sizes * sizes[:, None])
    return (axes * np.maximum(np.abs(values), least)) @ axes.T / sizes / sizes[:, None]


def box_step(
    space: Space, x: Vector, point: Point, box: Float[np.ndarray, "2 active"], sizes: Vector, flat: float
) -> tuple[Vector, float]:
    """The step within the `box` and the bounds that the quadratic model rises most by, and that rise.

    No direction counts as flatter than `flat`. A step may end on a bound, except that of an sd with correlations: that
    sd has to stay above 0 for them to find their sign.
    """
    from scipy.optimize import lsq_linear  # slow to import

    share = np.where(space.may_pin & ~space.resets.any(0), 1.0, 0.9)
    low, high = np.maximum(box[0], share * (space.low - x)), np.minimum(box[1], share * (space.high - x))
    # An objective is often level at a bound. Its curvature then says whether it rises inside.
    inside = bounds.inside(space, x, bounds.pinned(space, x), bounds.RELEASED, np) - x
    slope = point.gradient + np.maximum(-np.diag(point.hessian), 0.0) * inside
    free, step = space.free & (low < high) & ((inside == 0) | (slope * inside > 0)), np.zeros(len(x))
    if not free.any():
        return step, 0.0
    # With H = Λ in the units and axes below, the rise is a constant less ½ |Λ^½ d - Λ^-½ g|².
    own = sizes[free]
    values, axes = np.linalg.eigh(np.nan_to_num(point.hessian[np.ix_(free, free)]) * own * own[:, None])
    roots = np.sqrt(np.maximum(np.abs(values), flat))
    matrix, wanted = roots[:, None] * axes.T, axes.T @ (slope[free] * own) / roots
    step[free] = own * lsq_linear(matrix, wanted, (low[free] / own, high[free] / own), "bvls").x
    rise = wanted @ (along := matrix @ (step[free] / own)) - along @ along / 2
    nearest = _nearest_bound(space, x + step)
    ends_there = (
        free & (share == 1) & (np.abs(nearest - x - step) < np.minimum(bounds.ALL_BUT * sizes, np.abs(nearest - x)))
    )
    return np.where(ends_there, (nearest - x) * (1 + 1e-9), step), float(rise)


def _nearest_bound(space: Space, x: Vector) -> Vector:
    return np.where(x - space.low <= space.high - x, space.low, space.high)
