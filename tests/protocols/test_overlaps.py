"""Protocols follow the rule of fits where a dose comes before the lag of the one before it has passed."""

import numpy as np
import pytest

import il7jax
from il7jax import Effect, Model, Output, Parameter, Protocol

LATE = Model(
    "late",
    states=["n"],
    parameters=[Parameter("gain", 1.0)],
    equations=lambda t, y, p: {"n": p.gain * p.on.level * p.on.rank},
    doses=[Effect("on", lag=10.0, duration=5.0)],
    initial=lambda p: {"n": 300.0},
    outputs=[Output("cd4", lambda y, p: y.n)],
    random=["gain"],
)
VALUES = {"gain": 1.0, "sigma_gain": 0.1, "sigma_cd4": 1.0}


def test_the_latest_dose_whose_lag_has_passed_governs():
    curve = il7jax.protocols(VALUES, LATE, protocols=Protocol(dates=[[0, 3, 7]], horizon=30)).trajectories
    expected = np.interp(curve["day"], [10, 13, 17, 22], 300 + np.cumsum([0, 3 * 1, 4 * 2, 5 * 3]))
    np.testing.assert_allclose(curve["cd4"], expected)
    as_in_a_fit = il7jax.regimen(LATE, VALUES, dose=20, times=[0, 3, 7], until=30, time_unit="day").curves
    assert np.interp(curve["day"], as_in_a_fit["time"], as_in_a_fit["typical"]) == pytest.approx(expected)
