"""Taylor polynomials by forward-mode autodiff.

A solve is differentiated once, in the few parameters that enter it. Its polynomial has the same derivatives and is
cheap, so it stands in for the solve wherever the chain rule has further to go, in either mode.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from il7jax._model.system import Scalars


def expand(function: Callable[[Float[Array, " directions"]], Any], directions: int, order: int) -> list[Any]:
    """The value and the derivatives at zero, up to `order`.

    The directions come first, unlike `jacfwd`'s, which keeps the lanes innermost for the processor's vectors.
    """

    def derived(lower: Callable[[Any], list[Any]]) -> Callable[[Any], list[Any]]:
        def higher(at: Any) -> list[Any]:
            values, slopes = jax.vmap(lambda way: jax.jvp(lower, (at,), (way,)), out_axes=(None, 0))(
                jnp.eye(directions)
            )
            return [*values, slopes[-1]]

        return higher

    def tower(at: Any) -> list[Any]:
        return [function(at)]

    for _ in range(order):
        tower = derived(tower)  # type: ignore[assignment]
    return tower(jnp.zeros(directions))


def evaluate(terms: Sequence[Any], step: Float[Array, "directions ..."]) -> Any:
    """The polynomial with these derivatives, at `step`, whose other axes lead its values' own."""

    def polynomial(value: Any, *derivatives: Any) -> Any:
        if not derivatives:
            return value
        move = step.reshape(step.shape + (1,) * (value.ndim + 1 - step.ndim))
        slope = derivatives[0] + (0.5 * (derivatives[1] * move).sum(1) if len(derivatives) > 1 else 0.0)
        return value + (slope * move).sum(0)

    return jax.tree.map(polynomial, *terms)


def shifted(values: Scalars, indices: Sequence[int], step: Any) -> Scalars:
    """The values, with one entry of `step` added to each of these."""
    moved = list(values)
    for direction, index in enumerate(indices):
        moved[index] = moved[index] + step[direction]
    return tuple(moved)
