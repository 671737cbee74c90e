"""One step of one patient through time. It serves fitting, simulation and protocols alike."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax import _trees as trees
from il7jax._model.dosing import Effect
from il7jax._model.system import Scalars, System
from il7jax._solve.breaks import next_break
from il7jax._solve.crossings import crossing_gaps, find_crossings
from il7jax._solve.equilibrium import Rest, equilibrium
from il7jax._solve.inflows import Dosing, entering
from il7jax._solve.rows import Row, Trigger
from il7jax._solve.singularities import find_bases, step_from_singularity
from il7jax._solve.spec import SolveSpec
from il7jax._solve.steppers.contract import Segment
from il7jax._solve.timing import SAME_TIME, effect_state, moved_to, waits
from il7jax._solve.trains import Train, after_event, next_event

Values = Callable[[Scalars], Scalars]
"""A function from covariates to a patient's natural parameter values: see `System.values_of`."""
_INSIDE = 1e-12  # how far from a break the equations are evaluated, as a share of the time
_SLIVER = 10 * _INSIDE  # the share of the time over which a singular hazard is integrated in closed form
_MOST_BREAKS = 10_000  # A solve that meets more breaks than this between two rows gives NaN.


class State(NamedTuple):
    """All that is needed to carry a trajectory on from `time`.

    Attributes:
        rates: for each `Dose`, how fast it is being infused.
        triggers: for each `Effect`, the dose that governs it.
        memory: what the stepper carries from one segment to the next.
        trains: for each steady-state series in force and each `Dose`, the past doses that have yet to arrive or to end.
        shift: in a design with resets, by how much `time` exceeds the time that the equations see.
    """

    time: Any
    y: Scalars
    covariates: Scalars
    rates: Scalars
    triggers: tuple[Trigger, ...]
    memory: Any
    trains: tuple[Train, ...] = ()
    shift: Any = None


def begin(spec: SolveSpec, values: Values, time: Any, covariates: Scalars) -> State:
    """The state of an untreated patient at the time origin."""
    system, features, p = spec.system, spec.features, values(covariates)
    y = initial_state(spec, values, time, covariates)
    memory = spec.stepper.init(y, lambda y: system.rhs(time, y, p, covariates, system.untreated()))
    trains = (Train(),) * (features.trains * len(system.doses))
    rates = (0.0,) * len(system.doses)
    return State(time, y, covariates, rates, spec.blank.triggers, memory, trains, 0.0 if features.resets else None)


def initial_state(spec: SolveSpec, values: Values, time: Any, covariates: Scalars) -> Scalars:
    """The untreated states. They are NaN if they should be at an equilibrium, and there is none.

    An equilibrium is that of the equations just before `time`, so a therapy that starts then plays no part in it.
    """
    system = spec.system
    covariates = tuple(dict(system.before_origin).get(term, value) for term, value in enumerate(covariates))
    p = values(covariates)
    y = system.initial(p, covariates)
    if not system.at_rest:
        return y

    own = len(y) - len(system.events)
    hazards = (0.0,) * len(system.events)

    def field(y: Scalars, known: tuple) -> Scalars:
        time, p, covariates = known
        slopes = system.rhs(time, y + hazards, p, covariates, system.untreated())[:own]
        if not spec.structure.breaks:
            return slopes
        earlier = system.rhs(time - _INSIDE * (1 + jnp.abs(time)), y + hazards, p, covariates, system.untreated())
        # A root or a power of the time has no value before 0.
        return tuple(jnp.where(jnp.isnan(before), now, before) for before, now in zip(earlier, slopes, strict=False))

    rest = Rest(spec.structure.linear_at_rest, system.positive_rest, system.guessed_rest)
    return equilibrium(field, y[:own], (time, p, covariates), rest) + y[own:]


def advance(spec: SolveSpec, values: Values, state: State, row: Row, tolerance: Any = 1e-8) -> tuple[State, Scalars]:
    """Step to `row.time`, before which no dose or covariate may switch.

    Returns the state after the row, and the readings at it. `tolerance` is that of an adaptive stepper.
    """
    return arrive(spec.system, values, solve_to(spec, values(state.covariates), state, row.time, tolerance), row)


def arrive(system: System, values: Values, state: State, row: Row) -> tuple[State, Scalars]:
    """At a row the covariates change, then the outputs are read, and then its doses act."""
    changes = zip(state.covariates, row.covariates, strict=True)
    covariates = tuple(jnp.where(jnp.isnan(new), old, new) for old, new in changes)
    p = values(covariates)
    outputs = system.observe(state.y, p, covariates, row.time if state.shift is None else row.time - state.shift)
    dosing = Dosing(system, p, covariates) if row.own is None else Dosing(system, values(row.own), row.own)
    y, rates = list(state.y), []
    for place, output in enumerate(system.events, len(y) - len(system.events)):
        y[place] = jnp.where(row.samples[output].seen > 0, 0.0, y[place])
    for dose, inflow, rate in zip(system.doses, row.inflows, state.rates, strict=True):
        bolus, added = entering(dosing, dose, inflow, row.time)
        y[system.states.index(dose.state)] += bolus
        rates.append(rate + added)
    by_effect = zip(system.dose_effects, state.triggers, row.triggers, strict=True)
    triggers = tuple(_governing(dosing, *parts) for parts in by_effect)
    after = state._replace(time=row.time, y=tuple(y), covariates=covariates, rates=tuple(rates), triggers=triggers)
    return after, outputs


def _governing(dosing: Dosing, effect: Effect, old: Trigger, new: Trigger) -> Trigger:
    """Choose between the old and the new trigger of an effect: the latest dose whose lag has passed governs.

    Where lags differ between doses, that need not be the dose whose lag ended last.
    """
    takes_over = new.amount > 0
    if new.ends is not None:
        takes_over &= (old.amount == 0) | (new.time >= old.time)
        new = new._replace(ends=tuple(waits(dosing.system, effect, dosing.p, dosing.covariates)[1:]))
    return trees.where(takes_over, new, old)


def solve_to(spec: SolveSpec, p: Scalars, state: State, end: Any, tolerance: Any) -> State:
    """Solve up to `end`, and give on the way any doses of the state's trains that fall due."""
    if not state.trains:
        y, memory = _solve_segment(spec, p, state, end, tolerance)
        return state._replace(time=end, y=y, memory=memory)
    system, slack = spec.system, SAME_TIME * (jnp.abs(state.time) + jnp.abs(end))

    def changing(state: State) -> State:
        """The part of a state that the loop must carry. Only an adaptive stepper changes its memory."""
        return state._replace(covariates=(), triggers=(), memory=state.memory if spec.stepper.is_adaptive else ())

    def whole(at: State) -> State:
        memory = at.memory if spec.stepper.is_adaptive else state.memory
        return at._replace(covariates=state.covariates, triggers=state.triggers, memory=memory)

    def to_next_event(loop: tuple[State, Any]) -> tuple[State, Any]:
        at = whole(loop[0])
        time, event = next_event(at.trains)
        due = time <= end + slack
        time = jnp.where(due, time, end)
        time = moved_to(time, jnp.clip(time, at.time, end))
        solved, memory = _solve_segment(spec, p, at, time, tolerance)
        y, rates, trains = list(solved), list(at.rates), []
        for number, train in enumerate(at.trains):
            train, bolus, rate = after_event(train, due & (event == 2 * number), due & (event == 2 * number + 1))
            y[system.states.index(system.doses[number % len(rates)].state)] += bolus
            rates[number % len(rates)] += rate
            trains.append(train)
        return changing(
            at._replace(time=time, y=tuple(y), rates=tuple(rates), trains=tuple(trains), memory=memory)
        ), due

    first = jax.tree.map(lambda a: jnp.asarray(a, jnp.float64), changing(state))
    last, _ = lax.while_loop(lambda loop: loop[1], to_next_event, (first, jnp.asarray(True)))
    return whole(last)._replace(time=end)


def rhs_arguments(system: System, p: Scalars, state: State, end: Any, t: Any, y: Scalars | None = None) -> tuple:
    """The arguments of `System.rhs` at the time t, on the way from `state` to `end`. By default y is the state's."""
    pairs = zip(system.dose_effects, state.triggers, strict=True)
    effects = [effect_state(system, *pair, p, t, end) for pair in pairs]
    return t if state.shift is None else t - state.shift, state.y if y is None else y, p, state.covariates, effects


def _solve_segment(spec: SolveSpec, p: Scalars, state: State, end: Any, tolerance: Any) -> tuple[Scalars, Any]:
    system = spec.system
    arguments = partial(rhs_arguments, system, p, state, end)

    def field(t: Any, y: Scalars) -> Scalars:
        slopes = list(system.rhs(*arguments(t, y)))
        for dose, rate in zip(system.doses, state.rates, strict=True):
            slopes[system.states.index(dose.state)] += rate
        return tuple(slopes)

    def gaps(t: Any, y: Scalars) -> Any:
        return crossing_gaps(system, arguments(t, y))

    segment = Segment(field, state.time, end, tolerance, gaps if find_crossings(system) else None)
    step = spec.stepper.step
    if find_bases(system):
        sliver = lax.stop_gradient(_SLIVER * (jnp.abs(state.time) + jnp.abs(end)))
        step = partial(step_from_singularity, system, spec.stepper, arguments, sliver)
    if spec.structure.breaks:
        return _through_breaks(system, step, segment, arguments, state)
    return step(segment, state.y, state.memory)


class _Piece(NamedTuple):
    start: Any
    y: Scalars
    memory: Any
    more: Any
    count: Any


def _through_breaks(
    system: System, step: Callable, segment: Segment, arguments: Any, state: State
) -> tuple[Scalars, Any]:
    """Step from each of the equations' own breaks to the next.

    A break that falls on the end counts as before it, and leaves a last piece of no length. That piece carries the
    derivative in the break's time, which would otherwise be lost.
    """
    end = segment.end
    margin = lax.stop_gradient(_INSIDE * (jnp.abs(state.time) + jnp.abs(end)) + 1e-300)

    def solve_piece(piece: _Piece) -> _Piece:
        just_after = lax.stop_gradient(piece.start) + margin
        found = next_break(system, arguments, just_after)
        more = found <= end + margin
        stop = jnp.where(more, found, end)

        def field_inside(t: Any, y: Scalars) -> Scalars:
            inside = jnp.maximum(jnp.minimum(t, stop - margin), just_after)
            return segment.field(t + lax.stop_gradient(inside - t), y)

        smooth = segment._replace(field=field_inside, start=piece.start, end=stop)
        y, memory = step(smooth, piece.y, piece.memory)
        return _Piece(stop, y, memory, more, piece.count + 1)

    first = jax.tree.map(jnp.asarray, _Piece(state.time, state.y, state.memory, True, 0))
    last = lax.while_loop(lambda piece: piece.more & (piece.count < _MOST_BREAKS), solve_piece, first)
    return tuple(jnp.where(last.more, jnp.nan, value) for value in last.y), last.memory
