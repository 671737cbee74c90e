"""Rows that set the state anew: resets, and the steady states of endless series of doses."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars
from il7jax._solve.advance import State, Values, initial_state, solve_to
from il7jax._solve.inflows import Dosing
from il7jax._solve.lanes import in_any_lane
from il7jax._solve.periodic import Search, Vector, linear_steady_state, steady_state
from il7jax._solve.rows import Row, Series
from il7jax._solve.spec import SolveSpec
from il7jax._solve.steppers import choose_stepper
from il7jax._solve.trains import Past, Train, past_of

_REPEATS_WITHIN = 1e-4  # as a share of each state


def restart(spec: SolveSpec, values: Values, state: State, row: Row, tolerance: Any) -> State:
    """Apply this row's reset and steady state. If no lane has either, this costs next to nothing."""
    covariates = state.covariates if row.own is None else row.own

    def act(before: State) -> State:
        p, after = values(covariates), before
        if row.reset is not None:
            y = initial_state(spec, values, row.time - row.reset.shift, covariates)
            after = _pick(row.reset.due > 0, _emptied(spec, before)._replace(y=y, shift=row.reset.shift), before)
        if row.series is not None:
            after = _set_steady(spec, Dosing(spec.system, p, covariates), after, row.series, state.memory, tolerance)
        return after

    due = (0.0 if row.reset is None else row.reset.due) + (0.0 if row.series is None else row.series.kind) > 0
    after = lax.cond(in_any_lane(due), act, lambda before: before, state._replace(memory=()))
    return after._replace(time=state.time, covariates=state.covariates, memory=state.memory)


def _pick(condition: Any, chosen: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, other)


def _emptied(spec: SolveSpec, state: State) -> State:
    """The state with all amounts at zero, and with no infusion, effect or pending dose."""
    return state._replace(
        y=(0.0,) * len(state.y),
        rates=(0.0,) * len(state.rates),
        triggers=spec.blank.triggers,
        trains=(Train(),) * len(state.trains),
    )


def _set_steady(spec: SolveSpec, dosing: Dosing, state: State, series: Series, memory: Any, tolerance: Any) -> State:
    doses = spec.system.doses
    pasts = [
        past_of(dosing, dose, series, inflow, state.time) for dose, inflow in zip(doses, series.inflows, strict=True)
    ]
    steady = _steady_states(spec, dosing, state, series, pasts, memory, tolerance)
    base = _pick(series.kind == 1, _emptied(spec, state), state)
    trains = tuple(
        _pick(series.slot == number // len(doses), pasts[number % len(doses)].pending, train)
        for number, train in enumerate(base.trains)
    )
    added = base._replace(
        y=tuple(value + more for value, more in zip(base.y, steady, strict=True)),
        rates=tuple(rate + past.running for rate, past in zip(base.rates, pasts, strict=True)),
        trains=trains,
    )
    return _pick(series.kind > 0, added, state)


class _Interval(NamedTuple):
    """The dosing interval that ends at a steady state's row. `start` lacks the states and the stepper's memory."""

    p: Scalars
    start: State
    length: Any
    tolerance: Any


def _steady_states(
    spec: SolveSpec, dosing: Dosing, state: State, series: Series, pasts: list[Past], memory: Any, tolerance: Any
) -> Scalars:
    """The states just before a dose of the series."""
    start = State(
        time=state.time - series.interval,
        y=(),
        covariates=dosing.covariates,
        rates=tuple(past.running + past.constant for past in pasts),
        triggers=spec.blank.triggers,
        memory=(),
        trains=tuple(past.period for past in pasts),
        shift=state.shift,
    )
    interval = jax.tree.map(
        lambda a: jnp.asarray(a, jnp.float64), _Interval(dosing.p, start, series.interval, tolerance)
    )
    if spec.needs_substeps:
        # The grid cannot cut an interval that is not on it.
        spec = replace(spec, stepper=choose_stepper("adaptive", spec.structure, False, ()))
    if spec.stepper.is_adaptive:
        period = partial(_through_interval, spec, None)
        guess = jnp.stack(spec.system.initial(dosing.p, dosing.covariates))
        y = steady_state(period, interval, Search(guess, interval.tolerance, series.amount, series.kind))
    else:
        period = partial(_through_interval, spec, memory)
        y = linear_steady_state(lambda y: period(y, interval), len(state.y))
    if spec.structure.breaks or not spec.structure.autonomous:
        # Equations that read the time have a steady state only if they repeat with the doses.
        settled, earlier = lax.stop_gradient((y, _one_earlier(interval)))
        error = jnp.abs(period(settled, earlier) - settled)
        y = jnp.where((error <= _REPEATS_WITHIN * (jnp.abs(settled) + 1e-6 * jnp.abs(settled).max())).all(), y, jnp.nan)
    return tuple(y)


def _through_interval(spec: SolveSpec, memory: Any, y: Vector, interval: _Interval) -> Vector:
    """The states at the interval's end, starting from `y`. If `memory` is None, the stepper starts afresh."""
    p, start, length, tolerance = interval

    def untreated(y: Scalars) -> Scalars:
        return spec.system.rhs(start.time, y, p, start.covariates, spec.system.untreated())

    memory = spec.stepper.init(tuple(y), untreated) if memory is None else memory
    state = start._replace(y=tuple(y), memory=memory)
    return jnp.stack(solve_to(spec, p, state, start.time + length, lax.stop_gradient(tolerance)).y)


def _one_earlier(interval: _Interval) -> _Interval:
    start, length = interval.start, interval.length
    trains = tuple(train._replace(start=train.start - length, stop=train.stop - length) for train in start.trains)
    return interval._replace(start=start._replace(time=start.time - length, trains=trains))
