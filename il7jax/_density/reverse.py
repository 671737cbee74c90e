"""Reverse-mode derivatives for a function that has forward ones only.

A loop whose length is not known in advance cannot be run backwards. But one patient has few parameters, so their
Jacobian J is cheap in forward mode, and the rule dy = J dx is linear in dx. JAX can transpose that, at any order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Function = Callable[[Float[Array, " directions"], Any], Any]
"""From the vector to differentiate in, and data that have no derivative, to a tree of arrays."""


def reversible(function: Function) -> Function:
    """The same function, for `jax.grad` and `jax.hessian` too."""
    wrapped = jax.custom_jvp(function)

    def with_jacobian(vector: Any, data: Any) -> tuple[Any, Any]:
        def along(way: Any) -> tuple[Any, Any]:
            return jax.jvp(lambda vector: function(vector, data), (vector,), (way,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(vector)))

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        value, jacobian = reversible(with_jacobian)(*primals)
        return value, jax.tree.map(lambda part: along_first_axis(part, tangents[0]), jacobian)

    return wrapped


def along_first_axis(derivatives: Float[Array, "directions ..."], step: Float[Array, " directions"]) -> Any:
    """Σᵢ stepᵢ derivativesᵢ. A NaN counts as 0, so that a value that has no solution spoils no other's gradient."""
    known = jnp.where(jnp.isfinite(derivatives), derivatives, 0.0)
    return sum(known[number] * step[number] for number in range(len(step)))
