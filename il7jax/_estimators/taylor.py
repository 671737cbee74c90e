"""Taylor polynomials by forward-mode autodiff.

A solve is differentiated once, in the few parameters that enter it. Its polynomial has the same derivatives and is
cheap, so it stands in for the solve wherever the chain rule has further to go, in either mode.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from il7jax._model.system import Scalars

_GROUPS = 3


def expand(function: Callable[[Float[Array, " directions"]], Any], directions: int, order: int) -> list[Any]:
    """The value of `function` at zero and its derivatives there, up to `order`. These are its *Taylor terms*.

    The axes of the directions come first, unlike in `jacfwd`. That keeps the lanes innermost, for vector instructions.
    """
    if directions == 0:
        value = function(jnp.zeros(0))
        return [value, *(jax.tree.map(partial(_empty, axes), value) for axes in range(1, order + 1))]
    if order == 2 and directions >= 2 * _GROUPS:
        return _expand_twice(function, directions)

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


def _empty(axes: int, value: Any) -> Any:
    return jnp.zeros((0,) * axes + jnp.shape(value))


def _expand_twice(function: Callable[[Any], Any], directions: int) -> list[Any]:
    """`expand` to second order, with two thirds of the pairs of directions. Symmetry gives the rest.

    The directions form three groups, and each is paired with itself and with the next one, in a circle. The groups
    take turns, so that the arrays of one fit the processor's cache.
    """
    size = -(-directions // _GROUPS)
    ways = np.eye(_GROUPS * size, directions).reshape(_GROUPS, size, directions)
    partners = np.concatenate([ways, np.roll(ways, -1, 0)], 1)

    def along(lower: Callable[[Any], Any], ways: Any) -> Callable[[Any], Any]:
        return lambda at: jax.vmap(lambda way: jax.jvp(lower, (at,), (way,)), out_axes=(None, 0))(ways)

    def of_a_group(group: tuple) -> tuple:
        ways, partners = group
        (value, _), (slopes, curvatures) = along(along(function, partners), ways)(jnp.zeros(directions))
        return value, slopes, curvatures

    value, slopes, curvatures = lax.map(of_a_group, (ways, partners))
    i, j = np.indices((directions, directions))
    found = (j // size - i // size) % _GROUPS < 2
    first, second = np.where(found, i, j), np.where(found, j, i)
    index = first // size, first % size, (second - first // size * size) % (_GROUPS * size)
    flat_slopes = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:directions], slopes)
    return [jax.tree.map(lambda a: a[0], value), flat_slopes, jax.tree.map(lambda a: a[index], curvatures)]


def evaluate(terms: Sequence[Any], step: Float[Array, "directions ..."]) -> Any:
    """Evaluate the polynomial with these `terms` at `step`, whose later axes match the first axes of the value."""

    def polynomial(value: Any, *derivatives: Any) -> Any:
        if not derivatives:
            return value
        move = step.reshape(step.shape + (1,) * (value.ndim + 1 - step.ndim))
        slope = derivatives[0] + (0.5 * (derivatives[1] * move).sum(1) if len(derivatives) > 1 else 0.0)
        return value + (slope * move).sum(0)

    return jax.tree.map(polynomial, *terms)


def stand_in(function: Callable[..., Any], point: Scalars, order: int) -> Callable[..., Any]:
    """A polynomial in scalars that has the derivatives of `function` at `point`, up to an `order` of at most 2.

    The point itself is taken as a constant. An argument that has no effect there is ignored, even if it is not finite.
    """
    centre, size = lax.stop_gradient(point), len(point)
    value, *terms = expand(lambda step: function(*shifted(centre, range(size), step)), size, order)

    def polynomial(*arguments: Any) -> Any:
        total, moves = value, []
        for i in range(size if terms else 0):
            has_effect = sum(jnp.abs(term[i]).sum() for term in terms) != 0
            moves.append(jnp.where(has_effect, arguments[i] - centre[i], 0.0))
            slope = terms[0][i]
            if order == 2:
                slope += terms[1][i, i] / 2 * moves[i] + sum(terms[1][i, j] * moves[j] for j in range(i))
            total += slope * moves[i]
        return total

    return polynomial


def shifted(values: Scalars, indices: Sequence[int], step: Any) -> Scalars:
    """A copy of `values`, with the entries of `step` added at the `indices`."""
    moved = list(values)
    for direction, index in enumerate(indices):
        moved[index] = moved[index] + step[direction]
    return tuple(moved)
