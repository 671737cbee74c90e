"""Which parameters move, and what happens where one meets its bound.

A step goes at most nine tenths of the way to a bound. A parameter that gets close to a bound and still heads there is
pinned: it is set to the bound and held. Before the optimiser stops, it looks just inside each such bound, and releases
the parameter if the objective rises there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from il7jax._optimize.steps import StepLimits

Vector = Float[Any, " active"]
Mask = Bool[Any, " active"]
# Distances from a bound, as shares of a parameter's typical size: within which it may be pinned, at which the
# optimiser looks inside, and at which a released parameter starts again.
_CLOSE = 0.01
JUST_INSIDE = 0.02
RELEASED = 0.2
ALL_BUT = 1e-3
"""A step that ends this near a bound ends on it."""


class Space(NamedTuple):
    """Where the parameters may go.

    Attributes:
        free: marks the parameters that are to be estimated.
        typical: the size of a notable change in each parameter, which is also its longest step.
        grows: marks the parameters with no natural unit, whose steps may grow with their size.
        may_pin: marks the parameters for which the objective is finite on a bound.
        resets: `resets[i, j]` is True if parameter i means nothing while parameter j is 0. Pinning j at 0 then sets i
            to 0 too.
    """

    free: Mask
    low: Vector
    high: Vector
    typical: Vector
    grows: Mask
    may_pin: Mask
    resets: Bool[Any, "active active"]


def pinned(space: Space, x: Vector) -> Mask:
    return space.free & ((x == space.low) | (x == space.high))


def moving(space: Space, x: Vector, flat: Mask) -> Mask:
    return space.free & ~pinned(space, x) & ~flat


def step_limits(space: Space, x: Vector, flat: Mask) -> StepLimits:
    longest = jnp.maximum(space.typical, jnp.abs(x) * space.grows)
    down = jnp.maximum(-longest, 0.9 * (space.low - x))
    return StepLimits(moving(space, x, flat), down, jnp.minimum(longest, 0.9 * (space.high - x)))


def closing_in(space: Space, x: Vector, step: Vector) -> Mask:
    """The parameters that are close to a bound, and that this step would take closer."""
    distance = jnp.minimum(x - space.low, space.high - x)
    close = space.free & space.may_pin & (distance > 0) & (distance < _CLOSE * _size(space))
    return close & (step * _inward(space, x) < -0.1 * distance)


def pin(space: Space, x: Vector, which: Mask) -> Vector:
    placed = inside(space, x, which, 0.0)
    return jnp.where(space.free & (space.resets & (placed == 0)).any(1), 0.0, placed)


def rising(space: Space, x: Vector, gradient_just_inside: Vector) -> Mask:
    """Mark the pinned parameters for which the objective rises away from the bound."""
    return pinned(space, x) & (gradient_just_inside * _inward(space, x) * JUST_INSIDE * _size(space) > 1e-6)


def inside(space: Space, x: Vector, which: Mask, share: float, xp: Any = jnp) -> Vector:
    """`x` with each parameter in `which` placed inside its nearest bound, by `share` of its typical size."""
    inward = _inward(space, x, xp)
    return xp.where(which, xp.where(inward > 0, space.low, space.high) + inward * share * _size(space, xp), x)


def _size(space: Space, xp: Any = jnp) -> Vector:
    return xp.minimum(space.typical, space.high - space.low)


def _inward(space: Space, x: Vector, xp: Any = jnp) -> Vector:
    return xp.where(x - space.low <= space.high - x, 1.0, -1.0)
