"""The loop that solves one patient's trajectory, row by row."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from il7jax._model.system import Scalars
from il7jax._solve.advance import State, advance, arrive, begin
from il7jax._solve.restart import restart
from il7jax._solve.rows import Row
from il7jax._solve.spec import SolveSpec
from il7jax._solve.streams import Streams

Carry = TypeVar("Carry")


class Patient(NamedTuple):
    """The packed rows of one patient, or of a batch. In a batch, the last axis of `rows` runs over the patients.

    Attributes:
        length: how many rows to go through. In a batch, it is the most that any patient has.
        tolerance: the relative error that an adaptive stepper allows in each step.
    """

    rows: Float[Array, "streams rows fields"]
    length: Int[Array, ""]
    tolerance: Float[Array, ""]


LANES = Patient(-1, None, None)  # type: ignore[arg-type]
"""The `in_axes` with which `vmap` maps over the patients of a batch."""


class Visit(NamedTuple):
    """What `walk` hands to its `fold` function at each row.

    `readings` is the result of `System.observe` there, and `p` holds the patient's natural parameter values. `number`
    is the row's place in the fixed stream, or -1 for a moving row. `before` is the state after the row before, if any.
    """

    number: Any
    row: Row
    readings: Scalars
    p: Scalars
    covariates: Scalars
    before: State | None = None


class _Loop(NamedTuple):
    state: State
    heads: tuple
    carry: Any


def walk(
    spec: SolveSpec, individual: Scalars, patient: Patient, fold: Callable[[Carry, Visit], Carry], carry: Carry
) -> Carry:
    """Fold a function over the rows of the patient whose working values are `individual`.

    The count of rows is an array, so that one compiled loop serves any length and spends nothing on padding. Such a
    loop has derivatives in forward mode only: see `_density/reverse.py` for reverse mode.
    """
    return _through_rows(spec, individual, patient, fold, carry).carry


def last_state(spec: SolveSpec, individual: Scalars, patient: Patient) -> State:
    """The state after the last row."""
    return _through_rows(spec, individual, patient, lambda nothing, _: nothing, ()).state


def _through_rows(spec: SolveSpec, individual: Scalars, patient: Patient, fold: Callable, carry: Any) -> _Loop:
    system, rows = spec.system, patient.rows
    values = system.values_of(individual)
    first = spec.unpack(rows[0, 0])
    # The first row is the origin, and needs no step.
    state, outputs = arrive(system, values, begin(spec, values, first.time, first.covariates), first)
    carry = fold(carry, Visit(0, first, outputs, values(state.covariates), state.covariates))
    streams = Streams(spec, values, rows, first.covariates)

    def step(number: Any, loop: _Loop) -> _Loop:
        if spec.moving:
            row, number, heads = streams.earliest(loop.heads, loop.state.time)
        else:
            row, heads = spec.unpack(rows[0, number]), loop.heads
        now = loop.state.time
        row = row._replace(time=jnp.where(jnp.isfinite(row.time) & (row.time >= now), row.time, now))
        state, outputs = advance(spec, values, loop.state, row, patient.tolerance)
        carry = fold(loop.carry, Visit(number, row, outputs, values(state.covariates), state.covariates, loop.state))
        if spec.features.restarts:
            state = restart(spec, values, state, row, patient.tolerance)
        return _Loop(state, heads, carry)

    # Make the carry depend on the parameters from the start, or JAX traces the loop again for each derivative.
    zero = 0.0 * sum(individual)
    carry = jax.tree.map(lambda a: a + zero, carry)
    y = tuple(a + own for a, own in zip(state.y, _zeros_of_states(spec, individual, zero), strict=True))
    if state.trains or any(set(dose.names) - {dose.lag} for dose in system.doses):
        rates, trains = jax.tree.map(lambda a: a + zero, (state.rates, state.trains))
        state = state._replace(rates=rates, trains=trains)
    memory = state.memory
    if spec.stepper.is_adaptive:
        memory = jax.tree.map(lambda a: a + lax.stop_gradient(zero), memory)
    state, carry = jax.tree.map(lambda a: jnp.asarray(a, jnp.float64), (state._replace(y=y, memory=memory), carry))
    return lax.fori_loop(1, patient.length, step, _Loop(state, streams.first_heads(), carry))


def _zeros_of_states(spec: SolveSpec, individual: Scalars, zero: Any) -> list:
    """A zero for each state, which has a derivative only if the parameters move that state.

    A drug's course may be known in advance, as when each patient's clearance is a column of the table. Its states then
    need no derivatives. This is only a hint: JAX adds any derivative that turns out to be needed.
    """
    system, movers = spec.system, spec.structure.movers
    if not spec.stepper.is_adaptive or system.dose_effects or any(dose.names for dose in system.doses):
        return [zero] * len(movers)
    plain = lax.stop_gradient(zero)
    zeros = {own: plain + 0.0 * sum(individual[index] for index in own) for own in dict.fromkeys(movers)}
    return [zeros[own] for own in movers]
