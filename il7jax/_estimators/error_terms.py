"""Statistics for errors that have no sum of squares, as with a combined error or censoring.

The solve adds up each output's log-density and its derivatives in that output's own error parameters. These form a
Taylor polynomial that is applied after the solve, so no derivative in an error parameter passes through the solver.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp

from il7jax._density.joint import JointDensity, log_prob_of_sample
from il7jax._estimators import taylor
from il7jax._model.system import Scalars, System
from il7jax._solve.walk import Patient, Visit, walk


def error_terms(density: JointDensity, order: int, individual: Scalars, patient: Patient) -> Scalars:
    """Solve for one patient, and sum over their rows each derivative of the log-density that `derivatives_taken` lists.

    The sums can be differentiated further, until they have `order` derivatives in all.
    """
    system, wanted = density.system, derivatives_taken(density, order)

    def log_prob(visit: Visit, output: int, prediction: Any, *others: Any) -> Any:
        details = details_of(system, output, prediction, *others)
        return log_prob_of_sample(system.observations[output], visit.row.samples[output], prediction, details)

    def add(sums: Scalars, visit: Visit) -> Scalars:
        arguments = partial(arguments_of, system, individual, visit)
        # A log-density can be a long formula, as a censored value's is. Its polynomial is far cheaper to differentiate.
        polynomials = [
            taylor.stand_in(partial(log_prob, visit, output), arguments(output, {}), order)
            for output in range(len(system.errors))
        ]

        def at(output: int, shifts: dict[int, Any]) -> Any:
            return polynomials[output](*arguments(output, shifts))

        terms = (_derivative(partial(at, output), indices, {}) for output, indices in wanted)
        return tuple(total + term for total, term in zip(sums, terms, strict=True))

    return walk(density.spec, individual, patient, add, (0.0,) * len(wanted))


def arguments_of(system: System, individual: Scalars, visit: Visit, output: int, shifts: dict[int, Any]) -> Scalars:
    """All that an output's log-density depends on at a row: its prediction, its error parameters and its other inputs.

    `shifts` are added to the working values of the error parameters, by index.
    """

    def moved(index: int) -> Any:
        if any(parameter == system.names[index] for parameter, _ in system.covariates):
            return system.values_of(taylor.shifted(individual, [index], [shifts[index]]))(visit.covariates)[index]
        return system.scales[index].natural(individual[index] + shifts[index], jnp)

    errors = [moved(index) if index in shifts else visit.p[index] for index in system.errors[output]]
    return visit.readings[output], *errors, *visit.readings[slice(*system.inputs[output])]


def details_of(system: System, output: int, prediction: Any, *others: Any) -> Scalars:
    """An output's `Details`, from the result of `arguments_of`."""
    count = len(system.errors[output])
    return system.observations[output].details(prediction, others[:count], others[count:])


def from_error_terms(density: JointDensity, order: int, terms: Scalars, individual: Scalars, before: Scalars) -> Any:
    """log p(y | individual), from the `error_terms` that were computed at the working values `before`."""
    total = 0.0
    for (_, indices), term in zip(derivatives_taken(density, order), terms, strict=True):
        for index in indices:
            term = term * (individual[index] - before[index])
        total += term / 2 if len(indices) > len(set(indices)) else term
    return total


def derivatives_taken(density: JointDensity, order: int) -> list[tuple[int, tuple[int, ...]]]:
    """List the derivatives to take, each as an output and the indices of up to `order` of its error parameters."""
    return [
        (output, indices)
        for output, errors in enumerate(density.system.errors)
        for count in range(order + 1)
        for indices in combinations_with_replacement(errors, count)
    ]


def _derivative(function: Callable[[dict[int, Any]], Any], indices: tuple[int, ...], shifts: dict[int, Any]) -> Any:
    """The derivative of a function of `shifts`, taken once in the shift of each of the `indices`."""
    if not indices:
        return function(shifts)
    first, rest = indices[0], indices[1:]
    at = jnp.asarray(shifts.get(first, 0.0))
    return jax.jvp(lambda shift: _derivative(function, rest, shifts | {first: shift}), (at,), (jnp.ones_like(at),))[1]
