"""One solve's log p(y | own values), with its slopes and its Gauss-Newton curvature, for any kind of outcome.

Each value's log-density ℓ depends on a few arguments a: its prediction and its details, such as an sd. Then

    slope = Σ ℓₐ ∇a        curvature = Σ Wₐ ∇a ∇aᵀ        Wₐ = |ℓₐₐ + (1 - power) ℓₐ / a|

Wₐ is the curvature of ℓ in that power of a in which ℓ is nearest to a parabola (see `Observation.powers`). For the
prediction of a normal error or of a count, it is the Fisher information. So the curvature needs only first derivatives
of the solve, and is never negative.

From a far start, a proportional error can give one value an ℓ of -10²⁴, which hides all the others and falls only by a
factor of e in a Newton step. So a search may *temper* each ℓ that is under -c, to -c (1 + log(-ℓ / c)).
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax._density.joint import JointDensity, log_prob_of_sample
from il7jax._estimators.error_terms import arguments_of, details_of
from il7jax._model.system import Scalars
from il7jax._solve.walk import Patient, Visit, walk

DIRECTIONS = "directions"
"""The name of the `vmap` axis over the directions in which `row_sums` is differentiated."""


def row_sums(
    density: JointDensity, directions: int, worst: Any, individual: Scalars, patient: Patient
) -> tuple[Any, dict, list]:
    """Solve for one patient. Differentiate the result in forward mode, and pass both parts to `assembled`.

    `worst` is the c of tempering, or infinite. No derivative in an error parameter passes through the solver.
    """
    system = density.system
    pairs = [(first, second) for errors in system.errors for first in errors for second in (-1, *errors)]

    def add(sums: tuple, visit: Visit) -> tuple:
        total, of_errors, carriers = sums[0], dict(sums[1]), list(sums[2])
        place = 1 + directions
        for output, errors in enumerate(system.errors):
            sample = visit.row.samples[output]

            def arguments(*shifts: Any, output: int = output, seen: Any = sample.seen > 0) -> Scalars:
                moved = dict(zip(system.errors[output], shifts, strict=True))
                raw = [jnp.where(seen, a, 1.0) for a in arguments_of(system, individual, visit, output, moved)]
                return raw[0], *details_of(system, output, *raw)

            no_shifts = (jnp.zeros(()),) * len(errors)
            found = arguments(*no_shifts)
            by_error = lax.stop_gradient(
                [jax.jvp(arguments, no_shifts, _unit(no_shifts, j))[1] for j in range(len(errors))]
            )
            value, slopes, weights = _tempered(
                worst, *_parabola(system.observations[output], sample, lax.stop_gradient(found))
            )
            total += value
            for a, slope, weight, *moves in zip(found, slopes, weights, *by_error, strict=True):
                a = jnp.where((slope != 0) | (weight != 0), a, 0.0)
                carriers[0] += slope * a
                for j, product in enumerate(_products(directions, weight, a)):
                    carriers[1 + j] += product
                for j, (first, move) in enumerate(zip(errors, moves, strict=True)):
                    carriers[place + j] += weight * move * a
                    of_errors[first, -1] += slope * move
                    for second, other in zip(errors, moves, strict=True):
                        of_errors[first, second] += weight * move * other
            place += len(errors)
        return total, of_errors, carriers

    count = 1 + directions + sum(map(len, system.errors))
    return walk(density.spec, individual, patient, add, (0.0, dict.fromkeys(pairs, 0.0), [0.0] * count))


def assembled(
    errors: list[int], sums: tuple, tangents: tuple
) -> tuple[Float[Array, " lanes"], Float[Array, "all lanes"], Float[Array, "all all lanes"]]:
    """The value, the slopes and the curvature, in the directions and then in all the `errors`."""
    (value, of_errors, _), (slopes, *rows) = sums, tangents[2]
    among_errors = jnp.array([[of_errors.get((first, second), 0 * value) for second in errors] for first in errors])
    columns = jnp.stack(rows)
    across = columns[len(slopes) :].swapaxes(0, 1)
    of_errors_too = jnp.concatenate([across, among_errors.reshape(len(errors), len(errors), len(value))])
    every_slope = jnp.concatenate([slopes, *(of_errors[index, -1][None] for index in errors)])
    return value, every_slope, jnp.concatenate([columns, of_errors_too], 1)


def _unit(like: Scalars, place: int) -> Scalars:
    return tuple(jnp.full_like(value, number == place, float) for number, value in enumerate(like))


def _parabola(observation: Any, sample: Any, arguments: Scalars) -> tuple[Any, Scalars, list]:
    """ℓ, and ℓₐ and Wₐ for each argument."""

    def log_prob(arguments: Scalars) -> Any:
        return log_prob_of_sample(observation, sample, arguments[0], arguments[1:])

    arguments = tuple(jnp.asarray(a, float) for a in arguments)
    (value, slopes), change = jax.linearize(jax.value_and_grad(log_prob), arguments)
    weights = []
    for place, (a, power) in enumerate(zip(arguments, observation.powers(len(arguments) - 1), strict=True)):
        bend = change(_unit(arguments, place))[1][place]
        weights.append(jnp.abs(bend if power == 1 else bend + (1 - power) * jnp.where(a == 0, 0.0, slopes[place] / a)))
    return value, slopes, weights


def _tempered(worst: Any, value: Any, slopes: Scalars, weights: list) -> tuple[Any, list, list]:
    """The details' weights are cut further, so that a step in the log of an sd covers most of the way."""
    excess = jnp.maximum(-value / worst, 1.0)
    way = 1 + jnp.log(excess)
    weights = [weight / excess / (way if place else 1.0) for place, weight in enumerate(weights)]
    return value / excess * way, [slope / excess for slope in slopes], weights


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _products(directions: int, weight: Any, a: Any) -> Scalars:
    """Zeros. The derivative of the j-th in direction i is W ∇ᵢa ∇ⱼa, which is how a solve can add those up."""
    return (jnp.zeros_like(a),) * directions


@_products.defjvp
def _products_of_tangents(directions: int, primals: tuple, tangents: tuple) -> tuple[Scalars, Scalars]:
    every, weighted = lax.all_gather(tangents[1], DIRECTIONS), primals[0] * tangents[1]
    return _products(directions, *primals), tuple(weighted * every[j] for j in range(directions))
