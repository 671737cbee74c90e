"""The functions φₖ(x) = Σⱼ xʲ / (j + k)! of a scalar or a small matrix, from which exponential solvers are made.

See Hochbruck and Ostermann, "Exponential integrators", Acta Numerica 19 (2010).
"""

from collections.abc import Callable
from functools import partial
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax._model.system import Scalars

Matrix = tuple[Scalars, ...]
Action = Callable[[int, Scalars], Scalars]
"""(k, v) to h φₖ(hA) v."""

_RADIUS, _TERMS = 0.5, 13  # the series reaches float64's precision within this radius
_MOST_SQUARINGS = 60


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def phis(top: int, x: Any) -> Scalars:
    """φ₁(x) to φ_top(x): by the series near 0, and elsewhere by φₖ₊₁ = (φₖ - 1/k!) / x."""
    series = [jnp.zeros_like(x)]
    for j in reversed(range(1, _TERMS + top)):
        series.insert(0, series[0] * x + 1 / factorial(j))
    small, value, values = jnp.abs(x) < _RADIUS, jnp.exp(x), []
    for k in range(top):
        # XLA does not fuse past a division, so ending on one keeps the series out of each derivative's loop.
        value = jnp.where(small, series[k], value - 1 / factorial(k)) / jnp.where(small, 1.0, x)
        values.append(value)
    return tuple(values)


@phis.defjvp
def _phis_jvp(top: int, primals: tuple, tangents: tuple) -> tuple[Scalars, Scalars]:
    """φₖ' = φₖ - k φₖ₊₁. The family is closed, so nested derivatives stay small and never meet the branches."""
    values = phis(top + 1, primals[0])
    return values[:top], tuple((values[k] - (k + 1) * values[k + 1]) * tangents[0] for k in range(top))


def exchange(matrix: Matrix, h: Any, top: int) -> Action:
    """For a 2 x 2 matrix whose eigenvalues m ± d are real and distinct, as when two pools feed each other."""
    (a, b), (c, d) = matrix
    mean, half = (a + d) / 2, (a - d) / 2
    gap = jnp.sqrt(half * half + b * c)
    slow, fast = phis(top, (mean + gap) * h), phis(top, (mean - gap) * h)

    def action(k: int, v: Scalars) -> Scalars:
        even, odd = (slow[k - 1] + fast[k - 1]) * (h / 2), (slow[k - 1] - fast[k - 1]) * (h / 2 * gap**-1)
        return even * v[0] + odd * (half * v[0] + b * v[1]), even * v[1] + odd * (c * v[0] - half * v[1])

    return action


def triangular(matrix: Matrix, h: Any, top: int) -> Action:
    """For one pool, or one that feeds a second. The eigenvalues may be equal, and one of them zero.

    The corner of φₖ is the divided difference φₖ[x, y], built up from exp[x, y] by dividing by the larger of the two.
    """
    diagonal = [matrix[i][i] * h for i in range(len(matrix))]
    own = [phis(top, x) for x in diagonal]
    if len(matrix) == 1:
        return lambda k, v: (h * own[0][k - 1] * v[0],)
    x, y = diagonal
    high, low = jnp.where(x > y, x, y), jnp.where(x > y, y, x)
    difference, corners = jnp.exp(high) * phis(1, low - high)[0], []
    first_larger = jnp.abs(x) > jnp.abs(y)
    larger = jnp.where(first_larger, x, y)
    tiny = jnp.abs(larger) < 1e-4
    for k in range(top):
        quotient = (difference - jnp.where(first_larger, own[1][k], own[0][k])) / jnp.where(tiny, 1.0, larger)
        series = 1 / factorial(k + 2) + (x + y) / factorial(k + 3) + (x * x + x * y + y * y) / factorial(k + 4)
        difference = jnp.where(tiny, series, quotient)
        corners.append(difference * h)

    def action(k: int, v: Scalars) -> Scalars:
        return tuple(h * (own[i][k - 1] * v[i] + corners[k - 1] * matrix[i][1 - i] * v[1 - i]) for i in (0, 1))

    return action


def general(matrix: Matrix, h: Any, top: int) -> Action:
    """For any matrix, by scaling and squaring: φₖ(2X) = 2⁻ᵏ (φ₀ φₖ + Σⱼ φⱼ / (k - j)!), j from 1 to k."""
    whole = jnp.array(matrix) * h
    norm = lax.stop_gradient(jnp.abs(whole).sum(1).max())
    squarings = jnp.nan_to_num(jnp.clip(jnp.ceil(jnp.log2(norm / _RADIUS)), 0, _MOST_SQUARINGS))
    small, eye = whole * 0.5**squarings, jnp.eye(len(matrix))
    coefficients = jnp.array([1 / factorial(j + top) for j in reversed(range(_TERMS))])
    values = [lax.scan(lambda total, c: (_product(total, small) + c * eye, None), 0 * small, coefficients)[0]]
    for k in reversed(range(top)):
        values.insert(0, _product(values[0], small) + eye / factorial(k))

    def double(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        left, phi = state
        sums = [sum(phi[j] / factorial(k - j) for j in range(1, k + 1)) for k in range(top + 1)]
        return left - 1, [(_product(phi[0], phi[k]) + sums[k]) / 2**k for k in range(top + 1)]

    values = lax.while_loop(lambda state: state[0] > 0, double, (squarings, values))[1]
    return lambda k, v: tuple(h * sum(values[k][:, j] * entry for j, entry in enumerate(v)))


def _product(a: Float[Array, "states states"], b: Float[Array, "states states"]) -> Float[Array, "states states"]:
    # A batch of tiny `dot`s is far slower than these fused sums.
    return sum((a[:, j, None] * b[j] for j in range(1, len(a))), a[:, 0, None] * b[0])


FORMS: dict[str, Callable[[Matrix, Any, int], Action]] = {
    "exchange": exchange,
    "triangular": triangular,
    "general": general,
}
