"""A regimen's exposures, against closed forms, wherever each patient's own events fall."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import SLOW

import il7jax
from il7jax import Dose, Effect, InputError, Model, Output, Parameter

POOL = Model(
    "pool",
    states=["x"],
    parameters=[Parameter("k", 2.0), Parameter("lag", 0.5), Parameter("rate", 200.0)],
    equations=lambda t, y, p: {"x": -p.k * y.x},
    doses=[Dose("x")],
    outputs=[Output("y", lambda y, p: y.x)],
)
VALUES = {"k": 2.0, "lag": 0.5, "rate": 200.0}


def effects(patients):
    """The standardised effect of the typical patient and of each one that the seed 0 draws."""
    return np.append(0.0, np.random.default_rng(0).normal(size=patients))


@pytest.mark.parametrize("steady", [False, pytest.param(True, marks=SLOW)])
def test_each_patient_has_the_exposure_of_their_own_lag(steady):
    """At a steady state a lag may be longer than the interval, so that the dose which arrives is an earlier one."""
    model, lag = replace(POOL, doses=[Dose("x", lag="lag")], random=["lag"]), 30.0 if steady else 0.5
    values = VALUES | {"lag": lag, "sigma_lag": 0.6}
    found = il7jax.regimen(model, values, dose=100, every=24, steady=steady, above=10, patients=20).table
    arrivals = (lag * np.exp(0.6 * effects(20))) % 24
    early = arrivals < 20  # the others' doses run on into the next interval
    assert found["peak"].to_numpy() == pytest.approx(100, rel=1e-5)
    assert found["peak_time"].to_numpy() == pytest.approx(arrivals, abs=1e-4)
    assert found["auc"].to_numpy() == pytest.approx(50, rel=1e-4)
    assert found["time_above"][early].to_numpy() == pytest.approx(np.log(10) / 2, rel=1e-4)


def test_each_patients_infusion_peaks_at_its_own_end_however_long_the_regimen():
    model = replace(POOL, doses=[Dose("x", rate="rate")], random=["rate"])
    found = il7jax.regimen(model, VALUES | {"sigma_rate": 0.5}, dose=100, every=672, count=200, patients=10)
    rates = 200 * np.exp(0.5 * effects(10))
    assert found.table["peak"].to_numpy() == pytest.approx(rates / 2 * (1 - np.exp(-200 / rates)), rel=1e-5)
    assert found.table["auc"].to_numpy() == pytest.approx(50, rel=1e-4)
    assert found.curves["typical"].max() == pytest.approx(found.table["peak"][0], rel=1e-5)


def test_a_brief_smooth_peak_is_found_and_so_is_its_logarithm():
    model = replace(
        POOL,
        states=["gut", "x"],
        equations=lambda t, y, p: {"gut": -5 * y.gut, "x": 5 * y.gut - p.k * y.x},
        doses=[Dose("gut")],
        outputs=[*POOL.outputs, Output("log", lambda y, p: jnp.log(y.x))],
    )
    found = il7jax.regimen(model, VALUES, dose=100, until=300).table.set_index("output")
    time = np.log(5 / 2) / 3
    peak = 100 * np.exp(-2 * time)
    assert found.loc["y", ["auc", "peak", "trough"]].tolist() == pytest.approx([50, peak, 0], rel=1e-4)
    assert found.loc["y", "peak_time"] == pytest.approx(time, rel=5e-3)
    assert found.loc["log", "peak"] == pytest.approx(np.log(peak), rel=1e-4)


def test_a_brief_pulse_in_the_equations_is_found():
    model = replace(POOL, equations=lambda t, y, p: {"x": jnp.where((t > 50) & (t < 50.5), p.rate, 0.0) - p.k * y.x})
    found = il7jax.regimen(model, VALUES, dose=1, until=1000).table.iloc[0]
    assert [found["peak"], found["peak_time"], found["auc"]] == pytest.approx(
        [100 * (1 - np.exp(-1)), 50.5, 50.5], 1e-4
    )


PULSES = Model(
    "pulses",
    states=["x"],
    parameters=[Parameter("gain", 1.0)],
    equations=lambda t, y, p: {"x": p.gain * p.drug.level},
    doses=[Effect("drug", duration=10, per="cycle")],
    outputs=[Output("y", lambda y, p: y.x)],
)
ROWS = pd.DataFrame({"id": 1, "time": [0, 5, 48, 96], "y": [0.1, 4.9, 10.1, 9.9], "dose": [1, None, 1, None]})


def test_a_regimen_counts_cycles_in_the_unit_of_its_fit_or_asks_for_one(tmp_path):
    def peak(params, **options):
        return il7jax.regimen(PULSES, params, dose=1, every=48, count=3, **options).table["peak"][0]

    fit = il7jax.fit(ROWS.rename(columns={"time": "hour"}), PULSES)
    fit.save(tmp_path / "fit", data=False)
    assert [peak(fit), peak(tmp_path / "fit")] == pytest.approx([10, 10], rel=0.02)
    assert [peak({"gain": 1}, time_unit=unit) for unit in ("hour", "day")] == pytest.approx([10, 30])
    with pytest.raises(InputError, match="unit"):
        peak({"gain": 1})
    with pytest.raises(InputError, match="per hour"):
        peak(fit, time_unit="day")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"doses": [Effect("drug")], "equations": lambda t, y, p: {"x": p.gain * p.drug.rank}},
        {"doses": [Effect("drug")], "covariates": ["gain~cycle=1"]},
        {"doses": [Effect("drug")], "random": ["gain|cycle"]},
    ],
    ids=["per", "rank", "covariate", "occasion"],
)
def test_cycles_are_not_guessed_from_times_without_a_unit(changes):
    with pytest.raises(InputError, match="no unit"):
        il7jax.fit(ROWS, replace(PULSES, **changes))


def test_a_cycle_column_needs_no_unit_even_after_a_simulation_is_written_and_read():
    values = {"gain": 1, "sigma_y": 0.1}
    simulated = il7jax.simulate(PULSES, values, design=ROWS.assign(cycle=[1, None, 2, None]), seed=0)
    assert simulated.observations["value"].iloc[-1] == pytest.approx(20, abs=0.5)
    found = [il7jax.loglik(rows, PULSES, values).loglik for rows in (simulated, simulated.to_frame())]
    assert found[0] == pytest.approx(found[1])
