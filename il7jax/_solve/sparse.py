"""Sparse Jacobians and their LU factors, as separate scalars, so that `vmap` vectorises every operation."""

from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from il7jax._model.system import Scalars
from il7jax._solve.fusion import stored
from il7jax._solve.matrices import Function, fastest_rate

Pattern = tuple[tuple[int, ...], ...]
"""For each row of a matrix, the columns that may not be zero."""
Entries = dict[tuple[int, int], Any]
"""The entries of a matrix that may not be zero, by row and column."""


def sparse_jacobian(function: Function, y: Scalars, pattern: Pattern) -> tuple[Scalars, Entries]:
    """The function's value and Jacobian. Columns that share no row come from one derivative."""
    entries: Entries = {}
    for group in _unrelated_columns(pattern):

        def of_group(*moved: Any, group: list[int] = group) -> Scalars:
            given = dict(zip(group, moved, strict=True))
            return function(tuple(given.get(j, own) for j, own in enumerate(y)))

        value, sums = jax.jvp(of_group, [y[j] for j in group], [jnp.ones_like(y[j]) for j in group])
        entries |= {(i, j): sums[i] for i, row in enumerate(pattern) for j in row if j in group}
    return value, entries


def _unrelated_columns(pattern: Pattern) -> list[list[int]]:
    groups: list[list[int]] = []
    for column in range(len(pattern)):
        related = {other for row in pattern if column in row for other in row}
        free = [group for group in groups if related.isdisjoint(group)]
        if free:
            free[0].append(column)
        else:
            groups.append([column])
    return groups


@lru_cache(maxsize=64)
def reach(pattern: Pattern) -> Bool[np.ndarray, "states states"]:
    """Whether the column's state influences the row's, directly or through other states. The diagonal is True."""
    size = len(pattern)
    linked = np.array([[j in row or i == j for j in range(size)] for i, row in enumerate(pattern)], bool)
    linked = linked.reshape(size, size)
    return np.linalg.matrix_power(linked, size)


def fastest_rate_by_blocks(entries: Entries, pattern: Pattern) -> Any:
    """`fastest_rate` of a sparse matrix, computed block by block.

    A block is a set of states that all influence one another. The matrix's eigenvalues are those of its blocks.
    """
    blocks = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in reach(pattern) & reach(pattern).T)
    rates = [fastest_rate(tuple(tuple(entries.get((i, j), 0.0) for j in block) for i in block)) for block in blocks]
    return reduce(jnp.maximum, rates)


class Factors(NamedTuple):
    """The factors of W = L U, where U has a unit diagonal.

    Both are stored in `entries`, and are triangular when the states are taken in this `order`.
    """

    entries: Entries
    inverse_pivots: dict[int, Any]
    order: list[int]


def factorise(matrix: Entries) -> Factors:
    """Gaussian elimination with pivots on the diagonal, all of which must be among the entries.

    Rows are never exchanged, so the caller must check the pivots. The pivots do not depend on the states' units.
    """
    entries, inverse_pivots = dict(matrix), {}
    left = sorted({i for i, _ in entries})

    def neighbours(k: int) -> tuple[list[int], list[int]]:
        others = [i for i in left if i != k]
        return [i for i in others if (i, k) in entries], [j for j in others if (k, j) in entries]

    while left:
        # Markowitz's rule takes the pivot that needs the least work, which keeps the factors sparse.
        k = min(left, key=lambda k: np.prod([len(part) for part in neighbours(k)]))
        left.remove(k)
        rows, columns = neighbours(k)
        inverse_pivots[k] = 1 / entries[k, k]
        for j in columns:
            entries[k, j] = entries[k, j] * inverse_pivots[k]
            for i in rows:
                update = entries[i, k] * entries[k, j]
                entries[i, j] = entries[i, j] - update if (i, j) in entries else -update
    return Factors(stored(entries), stored(inverse_pivots), list(inverse_pivots))


def solve_factored(factors: Factors, v: Scalars) -> Scalars:
    """W⁻¹ v, by forward and then backward substitution."""
    entries, order, x = factors.entries, factors.order, list(v)

    def remainder(i: int, known: list[int]) -> Any:
        return reduce(jnp.subtract, [entries[i, j] * x[j] for j in known if (i, j) in entries], x[i])

    for place, i in enumerate(order):
        x[i] = remainder(i, order[:place]) * factors.inverse_pivots[i]
        x[i] = stored(x[i])
    for place, i in reversed(list(enumerate(order))):
        if any((i, j) in entries for j in order[place + 1 :]):
            x[i] = stored(remainder(i, order[place + 1 :]))
    return tuple(x)
