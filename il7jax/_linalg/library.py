"""LAPACK's factorisations, in a form that cannot hang a kernel on a CPU.

JAX 0.10 shares a large batch of matrices among XLA's threads, and makes the calling thread wait for them. The caller is
itself one of those threads. So if every thread makes such a call at once, they all wait for ever. A batch under a fixed
amount of work is not shared, and so the functions here take a larger one in pieces, however many `vmap`s it comes from.
Their derivatives are matrix products, which add no call to LAPACK for each direction.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

Square = Float[Array, "size size"]
Columns = Float[Array, "size columns"]
_SHARED_WORK = 200_000  # in multiplications, as JAX counts them


def _in_small_batches(function: Callable[[Any], Any], effort: int = 1) -> Callable[[Any], Any]:
    """Wrap a function of one matrix, whose work is at most `effort` × rows² × columns."""

    @custom_vmap
    def on_matrices(matrices: Float[Array, "*batch rows columns"]) -> Any:
        *batch, rows, columns = matrices.shape
        flat, most = matrices.reshape(-1, rows, columns), max((_SHARED_WORK - 1) // (effort * rows**2 * columns), 1)
        found = jax.vmap(function)(flat) if len(flat) <= most else lax.map(function, flat, batch_size=most)
        return jax.tree.map(lambda part: part.reshape((*batch, *part.shape[1:])), found)

    @on_matrices.def_vmap
    def _with_one_more_axis(_size: int, _batched: Any, matrices: Any) -> tuple[Any, Any]:
        found = on_matrices(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return on_matrices


eigh = _in_small_batches(lambda matrix: tuple(jnp.linalg.eigh(matrix)), effort=10)
_cholesky = _in_small_batches(jnp.linalg.cholesky)
_slogdet = _in_small_batches(lambda matrix: tuple(jnp.linalg.slogdet(matrix)))
_solve = _in_small_batches(lambda table: jnp.linalg.solve(table[:, : len(table)], table[:, len(table) :]))


@jax.custom_jvp
def solve(matrix: Square, right: Columns) -> Columns:
    return _solve(jnp.concatenate([matrix, right], 1))


@solve.defjvp
def _solve_jvp(values: tuple, changes: tuple) -> tuple[Columns, Columns]:
    """dX = A⁻¹ (dB - dA X)"""
    solution = solve(*values)
    return solution, _inverse(values[0]) @ (changes[1] - changes[0] @ solution)


@jax.custom_jvp
def _inverse(matrix: Square) -> Square:
    return solve(matrix, jnp.eye(len(matrix)))


@_inverse.defjvp
def _inverse_jvp(values: tuple, changes: tuple) -> tuple[Square, Square]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹"""
    inverse = _inverse(*values)
    return inverse, -inverse @ changes[0] @ inverse


@jax.custom_jvp
def cholesky(matrix: Square) -> Square:
    return _cholesky(matrix)


@cholesky.defjvp
def _cholesky_jvp(values: tuple, changes: tuple) -> tuple[Square, Square]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and half of the diagonal (Murray, 2016)."""
    root = cholesky(*values)
    inverse = _inverse(root)
    whitened = inverse @ (changes[0] + changes[0].T) / 2 @ inverse.T
    return root, root @ (whitened * (jnp.tri(len(root)) - jnp.eye(len(root)) / 2))


def determinant(matrix: Square) -> Any:
    sign, log_size = slogdet(matrix)
    return sign * jnp.exp(log_size)


def log_abs_determinant(matrix: Square) -> Any:
    return slogdet(matrix)[1]


@jax.custom_jvp
def slogdet(matrix: Square) -> tuple[Any, Any]:
    """The sign of det A, and log |det A|."""
    return _slogdet(matrix)


@slogdet.defjvp
def _slogdet_jvp(values: tuple, changes: tuple) -> tuple[tuple, tuple]:
    """d log |det A| = trace(A⁻¹ dA)"""
    sign, size = slogdet(*values)
    return (sign, size), (jnp.zeros_like(sign), (_inverse(*values).T * changes[0]).sum())
