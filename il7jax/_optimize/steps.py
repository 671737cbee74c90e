"""The direction and length of one step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from il7jax import _linalg as linalg

Vector = Float[Array, " active"]
Square = Float[Array, "active active"]
Secants = Float[Array, "memory 2 active"]
"""Pairs of a step s and the fall y in the gradient that came with it, the latest last. A zero pair does nothing."""


class StepLimits(NamedTuple):
    """Which parameters move, and how far each may go in one step."""

    moving: Bool[Array, " active"]
    down: Vector
    up: Vector


class Step(NamedTuple):
    """A proposed step, for the gradient U and the curvature G.

    Attributes:
        gain: the rise that the quadratic model expects of `move`.
        undamped: G⁻¹ U.
        rdm: Uᵀ G⁻¹ U / p, the squared distance to the maximum in posterior sds, divided by the number p of moving
            parameters.
        flattest: G's lowest eigenvalue once its diagonal is scaled to 1.
    """

    move: Vector
    gain: Float[Array, ""]
    undamped: Vector
    rdm: Float[Array, ""]
    flattest: Float[Array, ""]


def corrected(curvature: Square, secants: Secants) -> Square:
    """Update the curvature G by the BFGS formula for each pair: G + y yᵀ / sᵀy - G s sᵀG / sᵀG s."""

    def update(curvature: Square, secant: Any) -> tuple[Square, None]:
        step, fall = secant
        pushed = curvature @ step
        usable = (step @ pushed > 0) & (step @ fall > 0.1 * step @ pushed)
        change = jnp.outer(fall, fall) / (step @ fall) - jnp.outer(pushed, pushed) / (step @ pushed)
        return jnp.where(usable, curvature + change, curvature), None

    return lax.scan(update, curvature, secants)[0]


def damped_step(curvature: Square, gradient: Vector, limits: StepLimits, damping: Any) -> Step:
    """The Marquardt step (G + damping diag G)⁻¹ U: an RVS step if G is the scores' variance, Newton's if the Hessian.

    Negative eigenvalues are replaced by their absolute values, so the step always leads uphill.
    """
    diagonal = jnp.abs(jnp.diag(curvature))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    slope = jnp.where(limits.moving, gradient, 0.0)
    values, axes = linalg.eigh(_restricted(curvature * scale * scale[:, None], limits.moving))
    sizes = jnp.maximum(jnp.abs(values), 1e-12)
    along = axes.T @ (slope * scale)
    unlimited = jnp.where(limits.moving, scale * (axes @ (along / (sizes + damping))), 0.0)

    # A parameter that would overshoot stops at its limit, and the step of the others is solved again.
    clipped = jnp.clip(unlimited, limits.down, limits.up)
    rest = limits.moving & (clipped == unlimited)
    stopped = jnp.where(rest, 0.0, clipped / scale)
    damped = (axes * (sizes + damping)) @ axes.T
    others = linalg.solve(_restricted(damped, rest), jnp.where(rest, slope * scale - damped @ stopped, 0.0))

    def gain(move: Vector) -> Any:
        return slope @ move - 0.5 * sizes @ (axes.T @ (move / scale)) ** 2

    adjusted = within(scale * (stopped + jnp.where(rest, others, 0.0)), limits)
    shortened = within(unlimited, limits)
    move = jnp.where(gain(adjusted) > gain(shortened), adjusted, shortened)
    rdm = (along**2 / sizes).sum() / jnp.maximum(limits.moving.sum(), 1)
    return Step(move, gain(move), scale * (axes @ (along / sizes)), rdm, values[0])


def lbfgs_move(first_guess: Square, secants: Secants, gradient: Vector, limits: StepLimits) -> Vector:
    """The L-BFGS step, by optax, in coordinates in which the first guess of the curvature is the identity.

    optax minimises, and learns from a path. So the pairs are replayed as a path that ends at the present gradient.
    """
    import optax  # slow to import, and needed only to compile

    root = linalg.cholesky(_restricted(first_guess, limits.moving))
    to_slopes = linalg.inverse(root) * limits.moving
    usable = (secants[:, 0] * secants[:, 1] * limits.moving).sum(1, keepdims=True) > 0
    steps, falls = (jnp.where(usable & limits.moving, secants[:, part], 0.0) for part in range(2))
    places, slopes = (jnp.cumsum(jnp.pad(a, ((1, 0), (0, 0))), 0) for a in (steps @ root, falls @ to_slopes.T))
    slopes -= slopes[-1] + to_slopes @ jnp.where(limits.moving, gradient, 0.0)
    lbfgs = optax.scale_by_lbfgs(len(secants))

    def visit(memory: Any, point: tuple) -> tuple:
        return lbfgs.update(point[1], memory, point[0])[::-1]

    directions: Any = lax.scan(visit, lbfgs.init(places[0]), (places, slopes))[1]
    return within(-directions[-1] @ to_slopes, limits)


def within(move: Vector, limits: StepLimits) -> Vector:
    """The move, shortened until it fits the limits."""
    excess = jnp.where(move == 0, 0.0, move / jnp.where(move > 0, limits.up, limits.down))
    return move / jnp.maximum(1.0, excess.max())


def _restricted(matrix: Square, keep: Any) -> Square:
    return jnp.where(keep & keep[:, None], matrix, jnp.eye(len(keep)))
