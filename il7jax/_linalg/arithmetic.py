"""Factorisations that are written out in plain array operations, and call no library."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Square = Float[Array, "size size"]
_SWEEPS = 10  # Jacobi's method converges quadratically, after about log₂(size) sweeps


def cholesky(matrix: Square) -> Square:
    """Build L column by column. Each is the remaining matrix's next column, over the root of its diagonal entry."""
    rest, columns = (matrix + matrix.T) / 2, []
    for j in range(len(matrix)):
        columns.append(jnp.where(np.arange(len(matrix)) >= j, rest[:, j], 0.0) / jnp.sqrt(rest[j, j]))
        rest -= jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, 1)


def solve(matrix: Square, right: Float[Array, "size columns"]) -> Float[Array, "size columns"]:
    return _eliminate(matrix, right)[0]


def determinant(matrix: Square) -> Any:
    return _eliminate(matrix, matrix[:, :0])[1]


def log_abs_determinant(matrix: Square) -> Any:
    return jnp.log(jnp.abs(determinant(matrix)))


def _eliminate(matrix: Square, right: Float[Array, "size columns"]) -> tuple[Float[Array, "size columns"], Any]:
    """A⁻¹ B and det A, by Gauss-Jordan elimination with partial pivoting."""
    size = len(matrix)
    table, product, rows = jnp.concatenate([matrix, right], 1), jnp.ones(()), np.arange(size)[:, None]
    for j in range(size):
        best = j + jnp.argmax(jnp.abs(table[j:, j]))
        pivot_row = jnp.where(rows == best, table, 0.0).sum(0)
        table = jnp.where(rows == best, table[j], table)
        product *= jnp.where(best == j, pivot_row[j], -pivot_row[j])
        scaled = pivot_row / pivot_row[j]
        table = jnp.where(rows == j, scaled, table - table[:, j, None] * scaled)
    return table[:, size:], product


def eigh(matrix: Square) -> tuple[Float[Array, " size"], Square]:
    """Jacobi's eigenvalue method, which rotates pairs of axes until nothing is left off the diagonal.

    Pairs that have no axis in common are rotated at the same time.
    """
    size = len(matrix)
    rounds = jnp.asarray(_tournament(size))
    rotate = partial(_rotated, rounds)
    start = (matrix + matrix.T) / 2, jnp.eye(size)
    turned, axes = rotate(0, start) if size <= 2 else lax.fori_loop(0, _SWEEPS * len(rounds), rotate, start)
    values, places = jnp.diag(turned), np.arange(size)
    comes_before = (values < values[:, None]) | ((values == values[:, None]) & (places < places[:, None]))
    order = jnp.argmax(comes_before.sum(1) == places[:, None], 1)
    return values[order], axes[:, order]


def _tournament(size: int) -> np.ndarray:
    """Each axis's partner in each round, so that every pair meets once. An axis that sits out is its own partner."""
    odd = size - 1 + size % 2
    partners = (np.arange(odd)[:, None] * 2 - np.arange(odd)) % odd
    if size % 2:
        return partners
    np.fill_diagonal(partners, odd)
    return np.column_stack([partners, np.arange(odd)])


def _rotated(rounds: Any, number: Any, loop: tuple[Square, Square]) -> tuple[Square, Square]:
    """Apply one round of rotations to the matrix and to its eigenvectors so far.

    For the axes p and q, the angle θ with tan 2θ = 2 Aₚq / (Aₚₚ - Aqq) makes Aₚq zero.
    """
    (matrix, axes), partner, own = loop, rounds[number % len(rounds)], np.arange(rounds.shape[1])
    low, high = jnp.minimum(own, partner), jnp.maximum(own, partner)
    coupling, gap = jnp.where(low == high, 0.0, matrix[low, high]), matrix[low, low] - matrix[high, high]
    angle = jnp.arctan2(2 * coupling * jnp.where(gap < 0, -1.0, 1.0), jnp.abs(gap)) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle) * jnp.where(own == low, 1.0, -1.0)

    def columns_turned(square: Square) -> Square:
        return square * cos + square[:, partner] * sin

    return columns_turned(columns_turned(matrix).T), columns_turned(axes)
