"""The search for a mode, on densities that are not smooth."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from il7jax._estimators.modes import _find_modes
from il7jax._solve.walk import Patient


def modes_of(log_density, starts):
    density = SimpleNamespace(log_joint=lambda x, z, patient: log_density(z[0]))
    patients = Patient(np.zeros((1, len(starts))), 0, 0.0)
    with jax.enable_x64(True):
        return np.asarray(_find_modes(density, None, jnp.array(starts)[:, None], patients, 1e-12, 1e-6).mode[:, 0])


def test_a_jump_as_small_as_a_solvers_noise_does_not_stop_it_short():
    found = modes_of(lambda z: -jnp.cosh(z - 1) - 1e-4 * (z > 0.997), [-1.0, 0.995, 0.9969, 2.0])
    assert found == pytest.approx(1.0, abs=1e-9)


def test_it_does_not_step_down_a_real_jump():
    found = modes_of(lambda z: -jnp.cosh(z - 1) - 0.1 * (z > 0.997), [0.99, 0.995])
    assert (found <= 0.997).all() and found == pytest.approx(0.997, abs=1e-4)


def test_it_finds_a_mode_on_a_lopsided_kink():
    found = modes_of(lambda z: -(z**2) / 2 - jnp.where(z > 0.3, 0.5, -3.0) * (z - 0.3), [-1.0, 0.29, 1.5])
    assert found == pytest.approx(0.3, abs=1e-4)
