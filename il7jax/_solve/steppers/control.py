"""Step-size control for any method of fifth order with an error estimate. The states' units do not affect it.

A step is kept if the root mean square of errorᵢ / (tolerance · sizeᵢ) is at most 1, where

    sizeᵢ = |yᵢ| + 10⁻⁶ · (the largest |yᵢ| so far) + 10⁻² · τ |Δyᵢ / h|

Every term is in the state's own unit. The second term keeps a state that has died away from forcing short steps. The
third is in proportion to how far the state will move in the equations' shortest time scale τ. It gives a size to a
state that starts from zero.

Far down a chain, a state leaves zero as a power of the time that is beyond the method's order, so that no step makes
its relative error small. For such a state, the second term takes the first value that it is foreseen to have.

The loop is not `diffeqsolve`'s, whose host callbacks would keep a kernel out of the disk cache.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from il7jax._model.system import Scalars
from il7jax._solve.fusion import stored
from il7jax._solve.lanes import in_any_lane, mean_over_nodes
from il7jax._solve.matrices import Function
from il7jax._solve.sparse import Pattern, fastest_rate_by_blocks, reach, sparse_jacobian
from il7jax._solve.steppers.contract import Field, Segment, Stepper

MOST_STEPS = 20_000
FORGOTTEN = 1e-6
LOOK_AHEAD = 1e-2
SHORTEST_STEP = 1e-14  # as a share of the segment; a shorter one would be lost in rounding
_STRAGGLER_STEPS, _STRAGGLER_RATIO = 1000, 10
_ORDER = 5
_ROUNDING = 1e-15
_END = 1 - 1e-13


class Memory(NamedTuple):
    """What is carried from one segment to the next.

    Attributes:
        peaks: the largest size of each state so far.
        step: the length to try next.
        count: the steps tried so far. A segment that is too stiff to be tried counts as `MOST_STEPS`.
    """

    peaks: Scalars
    step: Any
    count: Any


class Attempt(NamedTuple):
    """The result of a trial step: the new states, the next step's `first_slope`, and the states' estimated errors.

    A step that is not `sound` is too long, however small its `errors` are.
    """

    y: Scalars
    slope: Scalars
    errors: Scalars
    sound: Any = True


@dataclass(frozen=True)
class Controlled(Stepper):
    """A Runge-Kutta or Rosenbrock method of fifth order, whose step sizes this module controls.

    `pattern` lists the entries of the equations' Jacobian that may not be zero.

    If it `drops_stragglers`, it gives up on a node that needs far more steps than most of its patient's other nodes.
    """

    pattern: Pattern
    drops_stragglers: bool = False

    @property
    @abstractmethod
    def stable(self) -> float:
        """The largest h |eigenvalue| at which the method is stable."""

    @abstractmethod
    def first_slope(self, field: Field, t: Any, y: Scalars) -> Scalars:
        """The states' derivatives for the first step, or () if the method does not pass them from step to step."""

    @abstractmethod
    def attempt(self, field: Field, t: Any, h: Any, y: Scalars, slope: Scalars) -> Attempt:
        """One step of length h, which may be 0. The field is a `Partial`, and so can be an argument in JAX."""

    def init(self, y: Scalars, field: Function) -> Memory:
        return Memory((0.0,) * len(y), jnp.inf, 0.0)

    def step(self, segment: Segment, y: Scalars, memory: Any) -> tuple[Scalars, Any]:
        return _solve_segment(self, segment, y, memory)


class _Progress(NamedTuple):
    """How far the solve of a segment has got.

    `share` is the part of the segment that is done, from 0 to 1. `switch` is the index of the entry of `Segment.gaps`
    that changes sign in the next step, or -1.
    """

    share: Any
    y: Scalars
    slope: Scalars
    memory: Memory
    switch: Any = -1


def combination(weights: Sequence[Any], vectors: Sequence[Scalars]) -> Scalars:
    """Σⱼ wⱼ vⱼ, for each state."""

    def term(weight: Any, value: Any) -> Any:
        return value if isinstance(weight, float) and weight == 1 else lax.mul(weight, value)

    return tuple(reduce(lax.add, map(term, weights, values)) for values in zip(*vectors, strict=True))


def in_shares(segment: Segment) -> Segment:
    """The same segment in the rescaled time s = (t - start) / (end - start), which runs from 0 to 1.

    The start and the end are then ordinary inputs of the field, and so get the right derivatives.
    """
    field, start, end, tolerance, gaps = segment
    length = end - start

    def rescaled(share: Any, y: Scalars) -> Scalars:
        return tuple(length * slope for slope in field(start + share * length, y))

    return Segment(rescaled, 0.0, 1.0, tolerance, gaps and (lambda share, y: gaps(start + share * length, y)))


def _traced_once(field: Field, y: Scalars) -> tuple[Field, Field]:
    """Wrap the field in one jitted call, so that JAX transforms it once and not at each stage.

    Returns that call, and a copy that has no derivatives with respect to the values that the field closes over.
    """
    traced = jax.make_jaxpr(field)(jnp.zeros(()), y)

    @jax.jit
    def call(known: list, t: Any, y: Scalars) -> Scalars:
        return tuple(jax.core.eval_jaxpr(traced.jaxpr, known, t, *y))

    return Partial(call, traced.consts), Partial(call, lax.stop_gradient(traced.consts))


def _solve_segment(method: Controlled, segment: Segment, y: Scalars, memory: Memory) -> tuple[Scalars, Memory]:
    rescaled, _, _, tolerance, gaps = in_shares(segment)
    start, y = jnp.zeros(()), tuple(jnp.asarray(value, jnp.float64) for value in y)
    field, frozen = _traced_once(rescaled, y)
    length = lax.stop_gradient(jnp.abs(segment.end - segment.start))
    plain = lax.stop_gradient(y)
    _, matrix = sparse_jacobian(partial(frozen, start), plain, method.pattern)
    rate = stored(fastest_rate_by_blocks(matrix, method.pattern))
    # The error estimate sees only the states, which allow any step at an equilibrium. Their derivatives with respect
    # to the parameters would blow up in a step beyond the limit of stability.
    longest = jnp.minimum(1.0, method.stable / rate)
    time_scale = 1 / jnp.maximum(rate, 1.0)
    # A slope that is the difference of two equal flows is rounding noise, which no step would resolve.
    noise = [_ROUNDING * sum(jnp.abs(matrix[i, j] * plain[j]) for j in row) for i, row in enumerate(method.pattern)]
    foreseen = _first_values(frozen, plain, memory.peaks, LOOK_AHEAD * time_scale) if len(y) > _ORDER else None

    def squared_error(attempt: Attempt, at: _Progress, h: Any) -> Any:
        squares, ahead = 0.0, LOOK_AHEAD * time_scale / h
        columns = lax.stop_gradient((at.y, attempt.y, attempt.errors))
        peaks = at.memory.peaks if foreseen is None else map(jnp.maximum, at.memory.peaks, foreseen)
        for before, after, error, peak, floor in zip(*columns, peaks, noise, strict=True):
            size = jnp.maximum(jnp.abs(before), jnp.abs(after)) + FORGOTTEN * peak + ahead * jnp.abs(after - before)
            # A state that is still zero has nothing to be wrong about, though its next slope may not be zero.
            allowed = tolerance * size + floor * h
            squares += jnp.where(allowed == 0, 0.0, error / allowed) ** 2 + 0 * (after + error)
        return jnp.where(attempt.sound & (squares < jnp.inf), squares / len(y), jnp.inf)

    def unfinished(at: _Progress) -> Any:
        return (at.share < _END) & (at.memory.count < memory.count + MOST_STEPS)

    def step(at: _Progress) -> _Progress:
        """Try one step. Lanes that have finished run it too, but keep their values."""
        if gaps is not None:
            at = _meeting_the_switch(field, gaps, at)
        going = unfinished(at)
        wanted = jnp.maximum(at.memory.step / length, SHORTEST_STEP)
        h = stored(jnp.minimum(jnp.minimum(wanted, longest), 1 - at.share))
        attempt = method.attempt(field, at.share, h, at.y, at.slope)
        squared = stored(squared_error(attempt, at, lax.stop_gradient(h)))
        shortest = going & (wanted <= SHORTEST_STEP)
        keep = (going & (squared <= 1)) | (shortest & (squared < jnp.inf))
        factor = _growth(squared)
        # If a step was cut short and went well, the next one may still be as long as was planned.
        following = jnp.maximum(factor * lax.stop_gradient(h) * length, jnp.where(factor >= 1, at.memory.step, 0.0))
        following = jnp.where(going, following, at.memory.step)
        y, slope = jax.tree.map(partial(jnp.where, keep), (attempt.y, attempt.slope), (at.y, at.slope))
        peaks = tuple(jnp.maximum(a, jnp.abs(b)) for a, b in zip(at.memory.peaks, lax.stop_gradient(y), strict=True))
        # A share of NaN ends the loop, since even the shortest step has no value.
        share = jnp.where(keep, at.share + h, jnp.where(shortest, jnp.nan, at.share))
        if method.drops_stragglers:
            share = jnp.where(_straggles(at, segment.end), jnp.nan, share)
        after = _Progress(share, y, slope, Memory(peaks, following, at.memory.count + going))
        if gaps is None:
            return after
        # A good step that crosses a switch is taken once more, this time with the switch's derivatives.
        crossed = (gaps(at.share, at.y) > 0) != (gaps(share, y) > 0)
        again = keep & crossed.any() & (at.switch < 0)
        return jax.tree.map(partial(jnp.where, again), at._replace(switch=crossed.argmax()), after)

    # A lane that has already failed must not keep the whole batch stepping.
    too_stiff = longest < 1 / MOST_STEPS
    lost = ~jnp.isfinite(sum(plain) + rate) | too_stiff
    # Make the carry depend on the parameters from the start, or JAX traces the loop again for each derivative.
    zeros, slope = _zeros_of_states(field(start, y), method.pattern), method.first_slope(field, start, y)
    y, slope = combination((1.0, 1.0), [y, zeros]), slope and combination((1.0, 1.0), [slope, zeros])
    first = _Progress(
        jnp.where(lost, jnp.nan, 0.0), y, slope, memory._replace(count=memory.count + MOST_STEPS * too_stiff)
    )
    last = lax.while_loop(lambda at: in_any_lane(unfinished(at)), step, first)
    return tuple(jnp.where(last.share >= _END, value, jnp.nan) for value in last.y), last.memory


def _first_values(field: Field, y: Scalars, peaks: Scalars, h: Any) -> Scalars:
    """For each state that has always been zero, the size with which Euler steps of length h first move it.

    Each step reaches one link further down a chain. The result is 0 for the other states.
    """
    waiting = tuple((value == 0) & (peak == 0) for value, peak in zip(y, peaks, strict=True))

    def euler_step(loop: tuple) -> tuple:
        y, firsts, _ = loop
        y = combination((1.0, h), [y, field(jnp.zeros(()), y)])
        arrives = [
            new & (first == 0) & (jnp.abs(value) > 0) for new, first, value in zip(waiting, firsts, y, strict=True)
        ]
        firsts = tuple(map(jnp.where, arrives, map(jnp.abs, y), firsts))
        return y, firsts, reduce(jnp.logical_or, arrives)

    first = y, tuple(0.0 * h for _ in y), reduce(jnp.logical_or, waiting)
    return lax.while_loop(lambda loop: in_any_lane(loop[-1]), euler_step, first)[1]


def _zeros_of_states(slopes: Scalars, pattern: Pattern) -> Scalars:
    """A zero for each state. It has a derivative if the slope of any state that influences this one has."""
    sources = [tuple(np.flatnonzero(row).tolist()) for row in reach(pattern)]
    of_all = lax.stop_gradient(sum(slopes))
    zeros = stored({own: 0.0 * sum((slopes[state] for state in own), of_all) for own in dict.fromkeys(sources)})
    return tuple(zeros[own] for own in sources)


def _straggles(at: _Progress, end: Any) -> Any:
    """Whether this node has taken far more steps than its patient's other nodes, most of which have finished.

    `end` serves only to tell patients from nodes: see `mean_over_nodes`.
    """
    arrived = at.share >= _END
    share_arrived, steps = (
        mean_over_nodes(jnp.where(arrived, value, 0.0), lax.stop_gradient(end)) for value in (1.0, at.memory.count)
    )
    allowed = _STRAGGLER_STEPS + _STRAGGLER_RATIO * steps / share_arrived
    return ~arrived & (share_arrived > 0.5) & (at.memory.count > allowed)


def _growth(squared_error: Any) -> Any:
    """The ratio of the next step's length to this one's: 0.9 error^(-3/16).

    The usual exponent is -1/5. This one is close to it and needs only square roots, which vectorise unlike a power.
    """
    eighth_root = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.sqrt(squared_error))))
    return jnp.clip(0.9 / (eighth_root * jnp.sqrt(eighth_root)), 0.2, 10.0)


def _meeting_the_switch(field: Field, gaps: Any, at: _Progress) -> _Progress:
    """The same point, with derivatives that keep its distance from the switch that the next step crosses.

    A parameter moves the time of that crossing, and the field jumps there. So the point slides along the trajectory by
    a time δ, whose value is 0 and whose derivatives hold the gap constant. The last step of the segment takes δ back.
    Each Newton step on δ makes one more order of derivatives right.
    """
    slope = at.slope or field(at.share, at.y)

    def slid(delta: Any) -> tuple[Any, Scalars]:
        ahead = field(at.share + delta, tuple(y + delta * k for y, k in zip(at.y, slope, strict=True)))
        return at.share + delta, tuple(y + delta * (a + b) / 2 for y, a, b in zip(at.y, slope, ahead, strict=True))

    def gap(share: Any, y: Scalars) -> Any:
        return gaps(share, y)[at.switch]

    now, speed = lax.stop_gradient(jax.jvp(gap, (at.share, at.y), (jnp.ones_like(at.share), slope)))
    crossing = (at.switch >= 0) & (speed != 0) & jnp.isfinite(now + speed)

    def newton(point: tuple[Any, Scalars]) -> Any:
        found = gap(*point)
        return jnp.where(crossing, (lax.stop_gradient(found) - found) / jnp.where(crossing, speed, 1.0), 0.0)

    delta = newton((at.share, at.y))
    share, y = slid(delta + newton(slid(delta)))
    return at._replace(share=share, y=y, slope=at.slope and field(share, y))
