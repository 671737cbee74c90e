"""A way to shape the code that XLA makes. It changes no value."""

from typing import TypeVar

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")


@jax.custom_jvp
def stored(values: Tree) -> Tree:
    """Return the values unchanged, but make XLA compute them only once.

    Their derivatives are stored likewise, and exist in forward mode only.

    On the CPU, XLA copies cheap operations into every loop that reads their result. Each stage of a Runge-Kutta step
    would then repeat all the earlier ones. It never copies a division, so each value is divided by a 1 that XLA
    cannot see through. `lax.optimization_barrier` does not serve, since it is dropped before the loops are formed.
    """
    return jax.tree.map(lambda value: lax.div(value, lax.max(lax.min(value, 1.0), 1.0)), values)


def _stored_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A derivative that is known to be zero stays so, and then costs nothing further on."""
    leaves, structure = jax.tree.flatten(tangents[0])
    kept = iter(stored([leaf for leaf in leaves if not isinstance(leaf, SymbolicZero)]))
    leaves = [leaf if isinstance(leaf, SymbolicZero) else next(kept) for leaf in leaves]
    return stored(*primals), jax.tree.unflatten(structure, leaves)


stored.defjvp(_stored_jvp, symbolic_zeros=True)
