"""The state at which the untreated equations rest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars
from il7jax._solve.exponential import jacobian
from il7jax._solve.phi import Matrix

Field = Callable[[Scalars, Any], Scalars]
_MOST_ITERATIONS = 60


def equilibrium(field: Field, guess: Scalars, known: Any, linear: bool, positive: bool) -> Scalars:
    """The root y of `field(y, known)`, differentiated implicitly, or NaN if there is none.

    A root counts only if det(-J) > 0, which a stable one needs, and if it is not negative where that is asked.
    """

    @jax.custom_jvp
    def root(guess: Scalars, known: Any) -> Scalars:
        def at(y: Scalars) -> Scalars:
            return field(y, known)

        if linear:
            zero = tuple(jnp.zeros_like(value) for value in guess)
            y = tuple(-value for value in _solve(jacobian(at, zero), at(zero)))
        else:
            y = _newton(at, guess, positive)
        exists = _determinant(jacobian(at, y)) * (-1) ** len(y) > 0
        for value in y if positive else ():
            exists &= value >= 0
        return tuple(jnp.where(exists, value, jnp.nan) for value in y)

    @root.defjvp
    def root_jvp(primals: tuple, tangents: tuple) -> tuple[Scalars, Scalars]:
        y, known = root(*primals), primals[1]
        push = jax.jvp(lambda known: field(y, known), (known,), (tangents[1],))[1]
        return y, tuple(-value for value in _solve(jacobian(lambda y: field(y, known), y), push))

    return root(guess, known)


def _newton(field: Callable[[Scalars], Scalars], guess: Scalars, positive: bool) -> Scalars:
    """Positive states are found as logarithms, from the growth rates f / y: these have no false root at y = 0."""

    def residual(w: Scalars) -> Scalars:
        if not positive:
            return field(w)
        y = tuple(jnp.exp(value) for value in w)
        return tuple(slope / value for slope, value in zip(field(y), y, strict=True))

    def step(state: tuple) -> tuple:
        count, w, _ = state
        move = jnp.stack(_solve(jacobian(residual, w), residual(w)))
        size = jnp.abs(move if positive else move / (1 + jnp.abs(jnp.stack(w)))).max()
        return count + 1, tuple(jnp.stack(w) - move / jnp.maximum(1.0, size / 2)), size

    start = tuple(jnp.log(value) for value in guess) if positive else guess
    # Convergence is quadratic, so the step after one of 1e-8 would be lost in rounding.
    _, w, size = lax.while_loop(lambda s: (s[0] < _MOST_ITERATIONS) & (s[2] > 1e-8), step, (0, start, jnp.inf))
    return tuple(jnp.where(size <= 1e-8, jnp.exp(value) if positive else value, jnp.nan) for value in w)


def _determinant(matrix: Matrix) -> Any:
    if len(matrix) == 2:
        return matrix[0][0] * matrix[1][1] - matrix[0][1] * matrix[1][0]
    return jnp.linalg.det(jnp.array(matrix))


def _solve(matrix: Matrix, v: Scalars) -> Scalars:
    """Up to two states by Cramer's rule, which vectorises over nodes; LAPACK takes one matrix at a time."""
    if len(v) == 1:
        return (v[0] / matrix[0][0],)
    if len(v) == 2:
        (a, b), (c, d) = matrix
        return (d * v[0] - b * v[1]) / _determinant(matrix), (a * v[1] - c * v[0]) / _determinant(matrix)
    return tuple(jnp.linalg.solve(jnp.array(matrix), jnp.stack(v)))
