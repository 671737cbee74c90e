"""A patient's exposure to each output: the area under its curve, its extremes, and its time above a level.

The curves are followed from each of the solve's own events to the next, wherever this patient's lags and durations put
them. Between two events a curve is smooth. Each step there reads it at five even times, and is kept if the parabola
through the first, the middle and the last passes close to the other two. The measures are those of the quartic through
all five. Steps start short after an event, so that no brief peak is passed over.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from il7jax import _trees as trees
from il7jax._model.system import Scalars
from il7jax._solve.advance import State, Values, rhs_arguments, solve_to
from il7jax._solve.breaks import next_break
from il7jax._solve.spec import SolveSpec
from il7jax._solve.timing import SAME_TIME
from il7jax._solve.trains import next_event
from il7jax._solve.walk import Patient, Visit, walk

PerOutput = Float[Array, " outputs"]
_TOLERANCE = 1e-4  # of the parabola, as a share of the curve's value
_SMALLEST_SIZE = 1e-3  # a value counts as at least this share of the curve's size
_SHORTEST, _FIRST, _LONGEST = 1e-9, 1e-6, 1 / 32  # steps, as shares of the window
_MOST_STEPS = 100_000  # between two rows
_NODES = np.linspace(0, 1, 5)
_FINE = np.linspace(0, 1, 129)
_QUARTIC = np.vander(_FINE, 5) @ np.linalg.inv(np.vander(_NODES))
_POLYLINE = np.transpose([np.interp(_FINE, _NODES, unit) for unit in np.eye(5)])
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_OFF_PARABOLA = np.array([[3, -8, 6, 0, -1], [-1, 0, 6, -8, 3]]) / 8


class Window(NamedTuple):
    """What to measure. The patient must have a row at each end.

    Attributes:
        levels: the level of each output that `time_above` refers to.
        sizes: the rough size of each output within the window.
    """

    since: Any
    until: Any
    levels: PerOutput
    sizes: PerOutput


class Exposure(NamedTuple):
    """The measures of each output. The `auc` is NaN if the patient has no solution."""

    auc: PerOutput
    peak: PerOutput
    peak_time: PerOutput
    trough: PerOutput
    time_above: PerOutput


class _Progress(NamedTuple):
    state: State
    step: Any
    count: Any
    exposure: Exposure


def exposure_of(spec: SolveSpec, individual: Scalars, patient: Patient, window: Window) -> Exposure:
    values = spec.system.values_of(individual)

    def add(exposure: Exposure, visit: Visit) -> Exposure:
        if visit.before is None:
            return exposure
        inside = (visit.before.time >= window.since) & (visit.row.time <= window.until)
        end = jnp.where(inside, visit.row.time, visit.before.time)
        return _follow(spec, values, visit.before, end, patient.tolerance, window, exposure)

    zero = jnp.zeros(len(spec.system.observations))
    return walk(spec, individual, patient, add, Exposure(zero, zero - jnp.inf, zero, zero + jnp.inf, zero))


def _follow(
    spec: SolveSpec, values: Values, state: State, end: Any, tolerance: Any, window: Window, exposure: Exposure
) -> Exposure:
    """Add the time from `state` to the next row, which is at `end`."""
    system, p, span = spec.system, values(state.covariates), window.until - window.since

    def read(at: State) -> PerOutput:
        clock = at.time if at.shift is None else at.time - at.shift
        return jnp.stack(system.observe(at.y, p, at.covariates, clock)[: len(system.observations)])

    def solve_and_read(at: State, time: Any) -> tuple[State, PerOutput]:
        at = solve_to(spec, p, at, time, tolerance)
        return at, read(at)

    def step(progress: _Progress) -> _Progress:
        at = progress.state
        stop, last = _next_stop(spec, p, at, end)
        reaches = at.time + progress.step >= last
        length = jnp.maximum(jnp.where(reaches, last - at.time, progress.step), 0.0)
        times = jnp.append(at.time + length * _NODES[1:], jnp.where(reaches, stop, at.time + length))
        after, readings = lax.scan(solve_and_read, at, times)
        curves = jnp.vstack([read(at), readings[:-1]])
        error = _error(curves, window.sizes)
        smooth = error <= 1
        keep = smooth | (length <= _SHORTEST * span)
        wanted = length * jnp.clip(0.8 / jnp.cbrt(error), 0.1, 4.0)
        following = jnp.where(keep & reaches, _FIRST * span, jnp.clip(wanted, _SHORTEST * span, _LONGEST * span))
        added = _with_step(progress.exposure, at.time, length, curves, smooth, window.levels)
        exposure = trees.where(keep & (length > 0), added, progress.exposure)
        return _Progress(trees.where(keep, after, at), following, progress.count + 1, exposure)

    def unfinished(progress: _Progress) -> Any:
        return (progress.state.time < end) & (progress.count < _MOST_STEPS)

    last = lax.while_loop(unfinished, step, _Progress(state, _FIRST * span, 0, exposure))
    return last.exposure._replace(auc=jnp.where(last.state.time < end, jnp.nan, last.exposure.auc))


def _next_stop(spec: SolveSpec, p: Scalars, state: State, end: Any) -> tuple[Any, Any]:
    """The next event of the solve, and the last time before it at which a curve can be read.

    Besides the rows, the events are the equations' own breaks and the past doses of a steady state. Solving up to the
    time of such a dose gives the dose too.
    """
    slack = 4 * SAME_TIME * (jnp.abs(state.time) + jnp.abs(end))
    stop = end
    if spec.structure.breaks:
        arguments_at = partial(rhs_arguments, spec.system, p, state, end)
        stop = jnp.minimum(stop, next_break(spec.system, arguments_at, state.time + slack))
    if not state.trains:
        return stop, stop
    due = jnp.maximum(next_event(state.trains)[0], state.time)
    return jnp.minimum(stop, due), jnp.minimum(stop, due - slack)


def _error(curves: Float[Array, "nodes outputs"], sizes: PerOutput) -> Any:
    """The largest distance from a parabola, as a share of what is allowed.

    An output may be infinite, as log y is before the first dose. A step is then too long unless it is so throughout.
    """
    allowed = _TOLERANCE * jnp.maximum(jnp.abs(curves).max(0), _SMALLEST_SIZE * sizes)
    distance = jnp.abs(_OFF_PARABOLA @ curves).max(0)
    finite = jnp.isfinite(curves)
    errors = jnp.where(finite.all(0), distance / (allowed + 1e-300), jnp.where(finite.any(0), jnp.inf, 0.0))
    return errors.max()


def _with_step(
    before: Exposure, start: Any, length: Any, curves: Float[Array, "nodes outputs"], smooth: Any, levels: PerOutput
) -> Exposure:
    """Add one step. If it is not `smooth`, it is one of the shortest, across a jump, and straight lines serve."""
    finite = jnp.isfinite(curves)
    fine = jnp.where(smooth, _QUARTIC, _POLYLINE) @ curves
    fine = jnp.where(
        (curves >= 0).all(0), jnp.maximum(fine, 0.0), fine
    )  # a quartic may dip under a curve that leaves 0
    highest = jnp.where(finite.all(0), fine.max(0), jnp.nanmax(curves, 0))
    lowest = jnp.where(finite.all(0), fine.min(0), jnp.nanmin(curves, 0))
    # A single infinite value has no area.
    area = jnp.where(finite.all(0) | ~finite.any(0), length * (_BOOLE @ curves), 0.0)
    low, high = jnp.minimum(fine[:-1], fine[1:]), jnp.maximum(fine[:-1], fine[1:])
    shares = jnp.where(low > levels, 1.0, jnp.where(high > levels, (high - levels) / (high - low), 0.0))
    return Exposure(
        auc=before.auc + area,
        peak=jnp.fmax(before.peak, highest),
        peak_time=jnp.where(
            highest > before.peak, start + length * jnp.asarray(_FINE)[fine.argmax(0)], before.peak_time
        ),
        trough=jnp.fmin(before.trough, lowest),
        time_above=before.time_above + length * shares.mean(0),
    )
