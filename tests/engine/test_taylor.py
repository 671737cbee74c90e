"""The polynomial that stands in for a long formula, against that formula's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from il7jax._estimators.taylor import stand_in


def formula(a, b, c):
    return jnp.exp(a * b) + jnp.log(c) * a**2


def curve(t):
    return jnp.sin(t[0]) + 1, t[0] * t[1], 2 + t[1] ** 2


@pytest.mark.parametrize("order", [0, 1, 2])
def test_it_passes_on_the_derivatives_of_its_arguments_up_to_its_order(order):
    def plain(t):
        return formula(*curve(t))

    def by_polynomial(t):
        return stand_in(formula, curve(t), order)(*curve(t))

    with jax.enable_x64(True):
        at = jnp.array([0.4, -0.7])
        for _ in range(order + 1):
            np.testing.assert_allclose(by_polynomial(at), plain(at), rtol=1e-13)
            plain, by_polynomial = jax.jacfwd(plain), jax.jacfwd(by_polynomial)


def test_an_argument_without_effect_may_be_infinite_and_one_with_no_slope_still_counts():
    def by_polynomial(t):
        point = jnp.log(t), t
        return stand_in(lambda unseen, seen: jnp.where(False, unseen, 0.0) + jnp.cos(seen), point, 2)(*point)

    with jax.enable_x64(True):
        slope = jax.jacfwd(by_polynomial)
        assert (by_polynomial(0.0), slope(0.0), jax.jacfwd(slope)(0.0)) == (1.0, 0.0, -1.0)
