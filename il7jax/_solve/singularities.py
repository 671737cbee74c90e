"""Hazards that are powers of a time, as a Weibull hazard is of the time since 0.

Where that time is 0, such a hazard or its derivatives may be infinite, and no solver can step from there. With a shape
of 0.1, a tenth of the integral lies in the first 10⁻¹⁰ of the follow-up. So a first sliver of time is integrated in
closed form, and the steps that follow grow in a fixed ratio. Nothing here depends on the unit of time.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars, System
from il7jax._solve.inputs import rhs_inputs
from il7jax._solve.operations import flatten
from il7jax._solve.steppers.contract import Segment, Stepper

_SINGULAR_AT_ZERO = ("pow", "log", "log2", "sqrt", "rsqrt", "cbrt")
_ROUNDING = 1e-13  # a root that lies within this share of the start's time is taken to be at the start
# The ratio of the ages at a piece's two ends. An adaptive solver needs pieces only because it cannot see the
# derivatives' errors: at a shape of 1 the hazard is constant, and its derivative in the shape is log t.
_ADAPTIVE_RATIO = 4.0
_FIXED_RATIO = 1.3


@lru_cache(maxsize=64)
def find_bases(system: System) -> tuple[int, ...]:
    """The values in the traced hazards that depend on the time and on no state, and whose power or log is taken."""
    program, inputs = flatten(system.rhs.jaxpr), rhs_inputs(system)
    needed = set(program.results[len(system.states) - len(system.events) :])
    sources = program.sources()
    bases = []
    for operation in reversed(program.operations):
        if needed.isdisjoint(operation.outputs):
            continue
        needed.update(operation.inputs)
        if operation.name in _SINGULAR_AT_ZERO:
            read = sources[operation.inputs[0]]
            if inputs.time in read and read.isdisjoint(inputs.states):
                bases.append(operation.inputs[0])
    return tuple(bases)


class _Piece(NamedTuple):
    """A solve that has got `done` beyond its segment's start."""

    done: Any
    y: Scalars
    memory: Any
    more: Any


def step_from_singularity(
    system: System, stepper: Stepper, arguments_at: Callable, sliver: Any, segment: Segment, y: Scalars, memory: Any
) -> tuple[Scalars, Any]:
    """As `stepper.step`, for a segment that may start at a hazard's singularity, or soon after one.

    `arguments_at(t)` gives the arguments of `System.rhs`, and `sliver` is the time that is integrated in closed form.
    """
    own = len(y) - len(system.events)
    length = lax.stop_gradient(jnp.maximum(segment.end - segment.start, 0.0))
    age = lax.stop_gradient(_age(system, arguments_at, segment.start, sliver))
    sliver = jnp.minimum(sliver, length)

    def field(t: Any, y: Scalars) -> Scalars:
        """A segment of no length adds nothing, even where the hazard is infinite."""
        slopes = segment.field(t, y)
        return slopes[:own] + tuple(jnp.where(age + length == 0, 0.0, hazard) for hazard in slopes[own:])

    slopes, bends = jax.jvp(lambda t: field(t, y), (segment.start + sliver,), (jnp.ones_like(segment.start),))
    gains = [sliver * slope for slope in slopes[:own]]
    gains += [_power_integral(*pair, age, sliver) for pair in zip(slopes[own:], bends[own:], strict=True)]
    ratio = _ADAPTIVE_RATIO if stepper.is_adaptive else _FIXED_RATIO

    def solve_piece(piece: _Piece) -> _Piece:
        done = ratio * (age + piece.done) - jnp.where(jnp.isfinite(age), age, 0.0)
        more = done < length
        end = jnp.where(more, segment.start + done, segment.end)
        part = segment._replace(field=field, start=segment.start + piece.done, end=end)
        return _Piece(done, *stepper.step(part, piece.y, piece.memory), more)

    first = _Piece(sliver, tuple(value + gain for value, gain in zip(y, gains, strict=True)), memory, True)
    last = lax.while_loop(lambda piece: piece.more, solve_piece, jax.tree.map(jnp.asarray, first))
    return last.y, last.memory


def _age(system: System, arguments_at: Callable, start: Any, sliver: Any) -> Any:
    """The time from the latest root of a base g to `start`, which is g / g′. It is infinite if there is none."""
    program, numbers = flatten(system.rhs.jaxpr), find_bases(system)

    def bases(t: Any) -> Any:
        leaves = [jnp.asarray(leaf, jnp.float64) for leaf in jax.tree.leaves(arguments_at(t))]
        values = program.evaluate(leaves, numbers)
        return jnp.concatenate([jnp.ravel(values[number]) for number in numbers])

    # A base such as max(t, 0) has no slope at the start itself.
    _, slopes = jax.jvp(bases, (start + sliver,), (jnp.ones_like(start),))
    ages = bases(start) / slopes
    ages = jnp.where(jnp.abs(ages) <= _ROUNDING * jnp.abs(start), 0.0, ages)
    # Only at the time 0 can a sliver have no length, and a base of 0 then no slope.
    ages = jnp.where((bases(start) == 0) & (sliver == 0), 0.0, ages)
    return jnp.where(ages >= 0, ages, jnp.inf).min()


def _power_integral(hazard: Any, slope: Any, age: Any, sliver: Any) -> Any:
    """The integral over a sliver, of the power of the age that has this `hazard` and `slope` at the sliver's end.

    For h(a) ∝ a^(k - 1), between the ages a₀ and a₁, it is h(a₁) a₁ (1 - (a₀ / a₁)^k) / k. Here k = 1 + a₁ h′ / h.
    It is NaN for a hazard that has no integral from the age 0.
    """
    last = age + sliver
    shape = 1 + last * slope / hazard
    before = jnp.where(age > 0, (age / last) ** shape, jnp.where(shape > 0, 0.0, jnp.nan))
    # Far from the root, the hazard is constant over a sliver, and the formula would lose its digits.
    is_near = (age < 1e4 * sliver) & (hazard > 0)
    return jnp.where(is_near, hazard * last * (1 - before) / shape, hazard * sliver)
