"""One patient through time. `advance` serves fitting, simulation and protocols alike."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax._model.dosing import Acting, Effect
from il7jax._model.model import Equilibrium
from il7jax._model.system import Scalars, System
from il7jax._solve.adaptive import solve_segment
from il7jax._solve.equilibrium import equilibrium
from il7jax._solve.exponential import Exponential
from il7jax._solve.rows import Row, Scheme, Trigger

Values = Callable[[Scalars], Scalars]
"""From covariates to a patient's natural parameter values: see `System.values_of`."""
Carry = TypeVar("Carry")
_SAME_TIME = 1e-7


class State(NamedTuple):
    """All that is needed to carry a trajectory on from `time`."""

    time: Any
    y: Scalars
    covariates: Scalars
    rates: Scalars
    triggers: tuple[Trigger, ...]


def begin(scheme: Scheme, values: Values, time: Any, covariates: Scalars) -> State:
    """The untreated patient at the time origin. The states are NaN if there is no equilibrium."""
    system, initial = scheme.system, scheme.system.model.initial
    p = values(covariates)
    y = system.initial(p, covariates)
    if isinstance(initial, Equilibrium):

        def field(y: Scalars, known: tuple) -> Scalars:
            return system.rhs(known[0], y, *known[1:], system.untreated())

        y = equilibrium(field, y, (time, p, covariates), scheme.structure.linear, initial.positive)
    return State(time, y, covariates, (0.0,) * len(system.inputs), scheme.blank.triggers)


def advance(scheme: Scheme, values: Values, state: State, row: Row, tolerance: Any = 1e-8) -> tuple[State, Scalars]:
    """Step to `row.time`, which no switch may precede. Returns the state after the row, and the outputs at it.

    `tolerance` is the adaptive solvers' own.
    """
    y = _step(scheme, values(state.covariates), state, row.time, tolerance)
    return _arrive(scheme.system, values, state._replace(y=y), row)


def _arrive(system: System, values: Values, state: State, row: Row) -> tuple[State, Scalars]:
    covariates = tuple(jnp.where(jnp.isnan(b), a, b) for a, b in zip(state.covariates, row.covariates, strict=True))
    p = values(covariates)
    outputs, dosed = system.observe(state.y, p, covariates), list(state.y)
    for dose, inflow in zip(system.inputs, row.inflows, strict=True):
        dosed[system.model.states.index(dose.state)] += inflow.bolus * system.total([dose.fraction], p)
    rates = tuple(rate + inflow.rate for rate, inflow in zip(state.rates, row.inflows, strict=True))
    triggers = tuple(
        Trigger(*(jnp.where(new.amount > 0, b, a) for a, b in zip(old, new, strict=True)))
        for old, new in zip(state.triggers, row.triggers, strict=True)
    )
    return State(row.time, tuple(dosed), covariates, rates, triggers), outputs


def _step(scheme: Scheme, p: Scalars, state: State, end: Any, tolerance: Any) -> Scalars:
    system = scheme.system

    def field(t: Any, y: Scalars, _: None = None) -> Scalars:
        acting = [_acting(system, *pair, p, t, end) for pair in zip(system.switches, state.triggers, strict=True)]
        slopes = list(system.rhs(t, y, p, state.covariates, acting))
        for dose, rate in zip(system.inputs, state.rates, strict=True):
            share = system.total([dose.fraction], p) / system.total([dose.duration or 1.0], p)
            slopes[system.model.states.index(dose.state)] += rate * share
        return tuple(slopes)

    if scheme.solver != "exponential":
        return solve_segment(field, state.time, end, state.y, scheme.solver == "stiff", tolerance)
    solver = Exponential(scheme.structure.linear, scheme.structure.form)
    return solver.step(diffrax.ODETerm(field), state.time, end, state.y, None, None, False)[0]


def _acting(system: System, effect: Effect, trigger: Trigger, p: Scalars, t: Any, end: Any) -> Acting:
    """The phase is read off the step's end, so it cannot switch within a step, even one of zero length."""
    started, elapsed = trigger.amount > 0, t - trigger.time
    level: Any = 1.0
    ends = [system.total(timing, p) for timing in effect.timings[1:]]
    if ends:
        within = [end - trigger.time <= limit + _SAME_TIME for limit in ends]
        fading: Any = 0.0
        if effect.fade:
            fade = system.total([effect.fade], p)
            fading = jnp.where(within[1], (ends[1] - elapsed) / jnp.where(fade > 0, fade, 1.0), 0.0)
        level = jnp.where(within[0], 1.0, fading)
    return Acting(jnp.where(started, level, 0.0), *trigger[:3], jnp.where(started, elapsed, 0.0))


def walk(
    scheme: Scheme,
    own: Scalars,
    rows: Float[Array, "streams rows fields"],
    count: Any,
    tolerance: Any,
    visit: Callable[[Carry, Any, Row, Scalars, Scalars], Carry],
    carry: Carry,
) -> Carry:
    """Go through `count` rows, folding `visit(carry, place, row, outputs, p)` over them.

    `own` holds the patient's working values, and `place` is the row's number in the fixed stream, or -1. The count
    is an array, so that one compiled loop serves any length and spends nothing on padding. Such a loop has forward
    derivatives only, which are all that the engine takes.
    """
    values = scheme.system.values_of(own)
    first = scheme.unpack(rows[0, 0])
    # The first row is the origin, and needs no step.
    state, outputs = _arrive(scheme.system, values, begin(scheme, values, first.time, first.covariates), first)
    carry = visit(carry, 0, first, outputs, values(state.covariates))
    offsets = [0.0, *(scheme.system.total(timing, values(first.covariates)) for timing in scheme.moving)]

    def step(number: Any, loop: tuple) -> tuple:
        state, heads, carry = loop
        if scheme.moving:
            row, place, heads = _earliest(scheme, rows, heads, offsets)
        else:
            row, place = scheme.unpack(rows[0, number]), number
        row = row._replace(time=jnp.where(jnp.isfinite(row.time) & (row.time >= state.time), row.time, state.time))
        state, outputs = advance(scheme, values, state, row, tolerance)
        return state, heads, visit(carry, place, row, outputs, values(state.covariates))

    # JAX transforms a loop again whenever its carry gains a derivative, which this tie spares it at every level.
    tie = 0.0 * sum(own)
    y, carry = jax.tree.map(lambda a: a + tie, (state.y, carry))
    loop = jax.tree.map(lambda a: jnp.asarray(a, jnp.float64), (state._replace(y=y), carry))
    return lax.fori_loop(1, count, step, (loop[0], (1,) + (0,) * len(scheme.moving), loop[1]))[2]


def _earliest(scheme: Scheme, rows: Any, heads: tuple, offsets: list) -> tuple[Row, Any, tuple]:
    """The next row of a stable merge of the streams. A fixed row wins a tie, so a sample precedes a lagged dose."""
    row, chosen = scheme.unpack(rows[0, heads[0]]), jnp.asarray(0)
    for stream in range(1, len(heads)):
        other = scheme.unpack(rows[stream, heads[stream]])
        other = other._replace(time=other.time + offsets[stream])
        sooner = other.time < row.time
        row = jax.tree.map(lambda a, b, sooner=sooner: jnp.where(sooner, b, a), row, other)
        chosen = jnp.where(sooner, stream, chosen)
    real = jnp.isfinite(row.time)
    moved = tuple(head + (real & (chosen == stream)) for stream, head in enumerate(heads))
    return row, jnp.where(chosen == 0, heads[0], -1), moved
