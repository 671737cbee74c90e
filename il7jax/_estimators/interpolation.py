"""A few solves that serve many nodes. Predictions are far smoother in the random effects than the likelihood is.

The equations are solved on a small product grid, and each residual is interpolated from there to the rule's nodes by
Lagrange's polynomials: r(t) = Σᵢ Wᵢ(t) rᵢ. Then a patient's sum of squares at any node is

    Σ r(t)² = Σᵢ Σⱼ Wᵢ(t) Wⱼ(t) Gᵢⱼ,    Gᵢⱼ = Σ rᵢ rⱼ

so the walk through the rows has only to add up G. It is symmetric, and is kept as its diagonals j = i + offset.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from il7jax._estimators.records import Interpolation, Rule
from il7jax._solve.fusion import stored

_SOLVES = "solves"


def interpolated(rule: Rule, counts: Sequence[int], stretch: float) -> Rule:
    """The rule with a grid of Gauss-Hermite points, times `stretch`. Its first axes have these `counts` of them."""
    picks = np.array(list(itertools.product(*map(range, counts))))
    points, weights = np.zeros((len(picks), rule.points.shape[-1])), np.ones((len(rule.points), len(picks)))
    for axis, count in enumerate(counts):
        knots = stretch * np.polynomial.hermite_e.hermegauss(count)[0]
        lagrange = rule.points[:, 0, axis, None] ** np.arange(count) @ np.linalg.inv(np.vander(knots, increasing=True))
        points[:, axis] = knots[picks[:, axis]]
        weights *= lagrange[:, picks[:, axis]]
    return rule._replace(interpolation=Interpolation(points, weights))


def on_the_grid(statistics: Callable[[Any, Callable], Any], points: Float[Array, "solves effects"]) -> Any:
    """Evaluate `statistics(point, square)` at every grid point and offset, with the axes [offsets, solves, ...].

    `square` multiplies a residual by the same residual at the grid point that is `offset` places further on. The solves
    do not depend on the offset, so each runs only once.
    """
    solves = len(points)

    def diagonal(offset: Any) -> Any:
        def square(residual: Any) -> Any:
            r = stored(residual)  # or it is computed again for each offset, which more than doubles a Hessian's cost
            return r * lax.all_gather(r, _SOLVES)[(lax.axis_index(_SOLVES) + offset) % solves]

        return jax.vmap(lambda point: statistics(point, square), axis_name=_SOLVES)(points)

    return jax.vmap(diagonal)(jnp.arange(solves // 2 + 1))


def at_nodes(statistics: tuple, weights: Float[Array, "nodes solves"]) -> tuple:
    """Interpolate each output's plain sum and sum of squares from the grid to the nodes.

    The sums come in with the axes [..., offsets, solves, lanes], and go out with [..., nodes, lanes].
    """
    solves = weights.shape[1]
    offsets = np.arange(solves // 2 + 1)
    # G is symmetric, so a diagonal counts twice, unless it is its own mirror image.
    counts = np.where(2 * offsets % solves == 0, 1.0, 2.0)
    pairs = counts[:, None] * weights[:, None] * weights[:, (np.arange(solves) + offsets[:, None]) % solves]

    def of_an_output(plain: Any, products: Any) -> tuple:
        squares = jnp.einsum("nos,...osl->...nl", pairs, products)
        return None if plain is None else jnp.einsum("ns,...sl->...nl", weights, plain[..., 0, :, :]), squares

    return tuple(of_an_output(*sums) for sums in statistics)
