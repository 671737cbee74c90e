"""Loops that are compiled whole, or in pieces, against the same loops as XLA compiles them by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from il7jax._runtime import whole_loops
from il7jax._runtime.whole_loops import compile_with_whole_loops


def stirred(y, turns):
    for number in range(turns):
        y = jnp.sin(y + 0.01 * number) + 0.5 * y
    return y


def short_loop(y, count):
    return lax.fori_loop(0, count, lambda _, y: stirred(y, 3), y)


def long_loop(y, count):
    return lax.fori_loop(0, count, lambda _, carry: (stirred(carry[0], 500) * 1e-3 + carry[1], y), (y, y))[0]


def loop_of_special_functions(y, count):
    def step(_, y):
        return jnp.log2(2 + y) + special.log_ndtr(y) + special.gammaln(1.5 + y) + special.digamma(1.5 + y) / jnp.exp2(y)

    return lax.fori_loop(0, count, step, y)


def loop_that_sorts(y, count):
    return lax.fori_loop(0, count, lambda _, y: jnp.sort(short_loop(y, count)), y)


def loop_with_an_idle_operand(y, count):
    return lax.fori_loop(0, count, lambda _, carry: (stirred(carry[0], 2), carry[1] + 1), (y, 2 * y))[0]


def long_loop_that_branches(y, count):
    def step(number, now):
        early, late = jnp.cos(now), stirred(now, 500)
        near = late + 1
        return lax.cond(number > 0, lambda: early * near, lambda: y - early) * 1e-3 + now

    return lax.fori_loop(0, count, step, y)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    ("function", "fewest", "most"),
    [
        (short_loop, 1, 1),
        (long_loop, 4, 10),
        (long_loop_that_branches, 4, 10),
        (loop_of_special_functions, 1, 1),
        (loop_that_sorts, 1, 1),
        (loop_with_an_idle_operand, 1, 1),
    ],
)
def test_marked_loops_are_kept_whole_by_xla_and_give_the_same_values(function, fewest, most):
    y = np.linspace(0, 1, 512)
    lowered = jax.jit(lambda y, count: function(y, count)).lower(y, 3)
    compiled = compile_with_whole_loops(lowered, {})
    calls = [line for line in compiled.as_text().splitlines() if "to_apply=%whole_loop" in line]
    assert fewest <= len(calls) <= most and all("xla_cpu_small_call" in line for line in calls)
    np.testing.assert_allclose(compiled(y, 3), jax.jit(function)(y, 3), rtol=1e-9)


@pytest.mark.usefixtures("float64")
def test_a_marked_loop_that_xla_refuses_is_compiled_in_the_usual_way(monkeypatch):
    """XLA refuses a marked scatter in JAX 0.10, and later versions take it. So here it refuses any first attempt."""

    def scattering(y, count):
        return lax.fori_loop(0, count, lambda _, y: y.at[(7 * y).astype(int) % 512].add(1.0), y)

    def refusing_once(lowered, options):
        monkeypatch.setattr(jax.stages.Lowered, "compile", usual)
        raise jax.errors.JaxRuntimeError("refused")

    usual, y = jax.stages.Lowered.compile, np.linspace(0, 1, 512)
    monkeypatch.setattr(whole_loops, "_is_plain", lambda operation: True)
    monkeypatch.setattr(jax.stages.Lowered, "compile", refusing_once)
    compiled = compile_with_whole_loops(jax.jit(lambda y, count: scattering(y, count)).lower(y, 3), {})
    assert "to_apply=%whole_loop" not in compiled.as_text()
    np.testing.assert_allclose(compiled(y, 3), scattering(jnp.asarray(y), 3))
