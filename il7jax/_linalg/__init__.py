"""Factorisations of small matrices inside compiled code.

On a CPU they call LAPACK. On a GPU, a library call inside a loop makes the card wait for the host at every iteration,
so there the factorisations are written out in plain array operations.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax._linalg import arithmetic, library

Square = Float[Array, "size size"]
written_out = jax.make_user_context(False)
"""Code that is traced under `with written_out(True)` calls no library."""


def _backend() -> ModuleType:
    return arithmetic if written_out.value else library


def cholesky(matrices: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
    """The lower triangular L of A = L Lᵀ. It holds a NaN if A is not positive definite."""
    return jnp.vectorize(_backend().cholesky, signature="(n,n)->(n,n)")(matrices)


def eigh(matrix: Square) -> tuple[Float[Array, " size"], Square]:
    """A symmetric matrix's eigenvalues in rising order, and its eigenvectors as columns. They have no derivatives."""
    return _backend().eigh(lax.stop_gradient(matrix))


def solve(matrix: Square, right: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    return _backend().solve(matrix, right.reshape(len(matrix), -1)).reshape(right.shape)


def inverse(matrices: Float[Array, "*batch size size"]) -> Float[Array, "*batch size size"]:
    return jnp.vectorize(lambda matrix: solve(matrix, jnp.eye(len(matrix))), signature="(n,n)->(n,n)")(matrices)


def determinant(matrix: Square) -> Any:
    return _backend().determinant(matrix)


def log_abs_determinant(matrix: Square) -> Any:
    return _backend().log_abs_determinant(matrix)
