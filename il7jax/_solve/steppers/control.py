"""Step-size control that knows no units, for any method of fifth order with an error estimate.

A step is kept if the root mean square of errorᵢ / (tolerance · sizeᵢ) is at most 1, where

    sizeᵢ = |yᵢ| + 10⁻⁶ · (the largest |yᵢ| so far) + 10⁻² · τ |Δyᵢ / h|

Every term is in the state's own unit. The second lets a state that has died away go. The third is about as far as
the state will move in the equations' shortest time scale τ, and is what a state that starts from zero is measured by.

The loop is not `diffeqsolve`'s, whose host callbacks would keep a kernel out of the disk cache.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars
from il7jax._solve.matrices import fastest_rate, jacobian
from il7jax._solve.steppers.contract import Field, Segment

MOST_STEPS = 20_000
FORGOTTEN = 1e-6
LOOK_AHEAD = 1e-2
SHORTEST_STEP = 1e-14  # as a share of the segment; a shorter one would be lost in rounding
_ROUNDING = 1e-15
_END = 1 - 1e-13


class Memory(NamedTuple):
    """What is carried from one segment to the next.

    Attributes:
        peaks: the largest size of each state so far.
        step: the length to try next.
        count: the steps tried so far.
    """

    peaks: Scalars
    step: Any
    count: Any


class Attempt(NamedTuple):
    """The states after one step, their derivatives there, and the estimate of their errors."""

    y: Scalars
    slope: Scalars
    errors: Scalars


Method = Callable[[Field, Any, Any, Scalars, Scalars, Memory], Attempt]
"""From the field, the time, the step's length, the states, their derivatives and the memory."""


class _Progress(NamedTuple):
    """`switch` is the number of the gap that changes sign in the next step, or -1."""

    share: Any
    y: Scalars
    slope: Scalars
    memory: Memory
    switch: Any = -1


def no_memory(y: Scalars) -> Memory:
    return Memory((0.0,) * len(y), jnp.inf, 0.0)


def in_shares(segment: Segment) -> Segment:
    """The segment in s = (t - start) / (end - start). Its ends are then plain inputs, with the right derivatives."""
    field, start, end, tolerance, gaps = segment
    length = end - start

    def rescaled(share: Any, y: Scalars) -> Scalars:
        return tuple(length * slope for slope in field(start + share * length, y))

    return Segment(rescaled, 0.0, 1.0, tolerance, gaps and (lambda share, y: gaps(start + share * length, y)))


def solve_segment(
    method: Method, stable: float, segment: Segment, y: Scalars, memory: Memory
) -> tuple[Scalars, Memory]:
    """`Stepper.step` by a method that is stable while h |eigenvalue| is under `stable`."""
    rescaled, _, _, tolerance, gaps = in_shares(segment)
    length = lax.stop_gradient(jnp.abs(segment.end - segment.start))
    matrix = lax.stop_gradient(jacobian(partial(rescaled, 0.0), y))
    rate = fastest_rate(matrix)
    # Step control sees the states alone. At rest they allow any step, while their derivatives would blow up.
    longest = jnp.minimum(1.0, stable / rate)
    time_scale = 1 / jnp.maximum(rate, 1.0)
    # A slope that is the difference of two equal flows is rounding noise, which no step would resolve.
    noise = [_ROUNDING * sum(jnp.abs(a * b) for a, b in zip(row, lax.stop_gradient(y), strict=True)) for row in matrix]

    def error_of(attempt: Attempt, at: _Progress, h: Any) -> Any:
        squares = 0.0
        columns = lax.stop_gradient((at.y, attempt.y, attempt.errors))
        for before, after, error, peak, floor in zip(*columns, at.memory.peaks, noise, strict=True):
            size = jnp.maximum(jnp.abs(before), jnp.abs(after)) + FORGOTTEN * peak
            size += LOOK_AHEAD * time_scale * jnp.abs(after - before) / h
            squares += jnp.where(error == 0, 0.0, error / (tolerance * size + floor * h)) ** 2 + 0 * after
        return jnp.nan_to_num(jnp.sqrt(squares / len(y)), nan=jnp.inf, posinf=jnp.inf)

    def step(at: _Progress) -> _Progress:
        if gaps is not None:
            at = _meeting_the_switch(rescaled, gaps, at)
        wanted = jnp.maximum(at.memory.step / length, SHORTEST_STEP)
        h = jnp.minimum(jnp.minimum(wanted, longest), 1 - at.share)
        attempt = method(rescaled, at.share, h, at.y, at.slope, at.memory)
        error = error_of(attempt, at, lax.stop_gradient(h))
        shortest = wanted <= SHORTEST_STEP
        keep = (error <= 1) | (shortest & jnp.isfinite(error))
        factor = jnp.clip(0.9 * error**-0.2, 0.2, 10.0)
        # A step that was cut short, and went well, says nothing against the longer one.
        following = jnp.maximum(factor * lax.stop_gradient(h) * length, jnp.where(factor >= 1, at.memory.step, 0.0))
        y, slope = jax.tree.map(partial(jnp.where, keep), (attempt.y, attempt.slope), (at.y, at.slope))
        peaks = tuple(jnp.maximum(a, jnp.abs(b)) for a, b in zip(at.memory.peaks, lax.stop_gradient(y), strict=True))
        # A share of NaN ends the loop, since even the shortest step has no value.
        share = jnp.where(keep, at.share + h, jnp.where(shortest, jnp.nan, at.share))
        after = _Progress(share, y, slope, Memory(peaks, following, at.memory.count + 1))
        if gaps is None:
            return after
        # A good step that crosses a switch is taken once more, this time with the switch's derivatives.
        crossed = (gaps(at.share, at.y) > 0) != (gaps(share, y) > 0)
        again = keep & crossed.any() & (at.switch < 0)
        return jax.tree.map(partial(jnp.where, again), at._replace(switch=crossed.argmax()), after)

    def unfinished(at: _Progress) -> Any:
        return (at.share < _END) & (at.memory.count < memory.count + MOST_STEPS)

    slope = rescaled(0.0, y)
    # A lane that is lost already must not keep the whole batch stepping.
    lost = ~jnp.isfinite(sum(y) + rate) | (longest < 1 / MOST_STEPS)
    # Make the carry depend on the parameters from the start, or JAX traces the loop again for each derivative.
    zero = 0.0 * sum(slope)
    y, slope = jax.tree.map(lambda a: a + zero, (y, slope))
    first = _Progress(jnp.where(lost, jnp.nan, 0.0), y, slope, memory)
    last = lax.while_loop(unfinished, step, first)
    return tuple(jnp.where(last.share >= _END, value, jnp.nan) for value in last.y), last.memory


def _meeting_the_switch(field: Field, gaps: Any, at: _Progress) -> _Progress:
    """The same point, with derivatives that keep its distance from the switch that the next step crosses.

    A parameter moves the time of that crossing, and the field jumps there. So the point slides along the trajectory by
    a time δ, whose value is 0 and whose derivatives hold the gap constant. The last step of the segment takes δ back.
    Each Newton step on δ makes one more order of derivatives right.
    """

    def slid(delta: Any) -> tuple[Any, Scalars]:
        ahead = field(at.share + delta, tuple(y + delta * k for y, k in zip(at.y, at.slope, strict=True)))
        return at.share + delta, tuple(y + delta * (a + b) / 2 for y, a, b in zip(at.y, at.slope, ahead, strict=True))

    def gap(share: Any, y: Scalars) -> Any:
        return gaps(share, y)[at.switch]

    now, speed = lax.stop_gradient(jax.jvp(gap, (at.share, at.y), (jnp.ones_like(at.share), at.slope)))
    crossing = (at.switch >= 0) & (speed != 0) & jnp.isfinite(now + speed)

    def newton(point: tuple[Any, Scalars]) -> Any:
        found = gap(*point)
        return jnp.where(crossing, (lax.stop_gradient(found) - found) / jnp.where(crossing, speed, 1.0), 0.0)

    delta = newton((at.share, at.y))
    share, y = slid(delta + newton(slid(delta)))
    return at._replace(share=share, y=y, slope=field(share, y))
