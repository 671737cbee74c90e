"""Fits that begin beside a lesser maximum, or in awkward units, and must still end on the highest one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, exact_logliks, line_table
from one_effect import draw_true, exact_loglik, model_of, table_of
from support import SLOW

import il7jax
from il7jax import Dose, Mixture, Model, Output, Parameter

ORAL = Model(
    "oral",
    states=["gut", "blood"],
    parameters=[Parameter("ka", 1.2), Parameter("cl", 2.0), Parameter("v", 10.0)],
    equations=lambda t, y, p: {"gut": -p.ka * y.gut, "blood": p.ka * y.gut - p.cl / p.v * y.blood},
    doses=[Dose("gut")],
    outputs=[Output("y", lambda y, p: y.blood / p.v, error="lognormal")],
    random=["ka", "cl", "v"],
)


def one_dose(times, patients):
    rows = [(0.0, None, 100.0), *((time, 1.0, None) for time in times)]
    return pd.DataFrame([(id_, *row) for id_ in range(patients) for row in rows], columns=["id", "time", "y", "dose"])


@SLOW
def test_absorption_and_elimination_change_back():
    truth = {"ka": 1.2, "cl": 2.0, "v": 10.0, "sigma_ka": 0.7, "sigma_cl": 0.15, "sigma_v": 0.1, "sigma_y": 0.08}
    study = il7jax.simulate(ORAL, truth, design=one_dose([0.3, 1, 2, 4, 8, 16], 30), seed=0)
    fit = il7jax.fit(study, ORAL, start={"ka": 0.15, "v": 1.5})
    assert fit.converged and fit.loglik == pytest.approx(il7jax.fit(study, ORAL, start=truth).loglik, abs=0.05)
    assert fit.parameters["estimate"]["ka"] > 0.8


@SLOW
@pytest.mark.parametrize("start", [0.3, 0.8, 1.8])
def test_a_lag_ends_between_the_same_samples_from_any_start(start):
    lagged = replace(
        ORAL,
        parameters=[*ORAL.parameters, Parameter("lag", 1.2)],
        doses=[Dose("gut", lag="lag")],
        outputs=[Output("y", lambda y, p: y.blood / p.v)],
        random=["v"],
    )
    truth = {"ka": 1.2, "cl": 2.0, "v": 10.0, "lag": 1.2, "sigma_v": 0.2, "sigma_y": 0.5}
    study = il7jax.simulate(lagged, truth, design=one_dose([0.5, 1, 1.5, 2, 3, 6, 12], 12), seed=0)
    fit = il7jax.fit(study, lagged, start={"lag": start})
    assert fit.converged and fit.loglik > il7jax.fit(study, lagged, start=truth).loglik - 0.01


def decay(t, p, xp):
    return p.size * xp.exp(-p.k * t)


@SLOW
def test_two_samples_from_each_patient_end_above_the_truth():
    """The maximum is at least as high as the truth, and the lesser one that a large error gives is often under it."""
    model = model_of(decay, [Parameter("size", 5.0), Parameter("k", 0.1)], "k")
    truth = {"size": 10.0, "k": 0.3, "sigma_k": 1.0, "sigma_y": 0.5}
    for seed in range(10):
        rng = np.random.default_rng(seed)
        times = np.sort(rng.uniform(0.3, 10, (12, 2)))
        values = rng.normal(draw_true(model, decay, truth, times, 12, rng), 0.5)
        found = il7jax.fit(table_of(times, values), model).parameters["estimate"].to_dict()
        assert exact_loglik(model, decay, found, times, values) > exact_loglik(model, decay, truth, times, values)


@SLOW
@pytest.mark.parametrize("side", [1, -1])
def test_a_small_class_is_found_on_either_side_of_the_large_one(side):
    model = replace(LINE, random=["level"], mixture=Mixture(["usual", "other"], ["slope"]))
    few = line_table(5, seed=1, slope=0.5 + 0.6 * side, sigma_slope=0.0).assign(id=lambda rows: rows["id"] + "x")
    table = pd.concat([line_table(35, sigma_slope=0.0), few])
    told = il7jax.fit(table, model, start={"slope": 0.5, "slope_other": 0.5 + 0.6 * side, "share_usual": 0.85})
    fit = il7jax.fit(table, model)
    assert fit.converged and fit.loglik == pytest.approx(told.loglik, abs=0.02)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_random_slope_that_starts_at_zero_is_found_in_any_unit_of_time(unit):
    model = replace(LINE, parameters=[LINE.parameters[0], Parameter("slope", 0.0, scale="plain")])
    table = line_table()
    fit = il7jax.fit(table.assign(time=table["time"] / unit), model)
    found = fit.parameters["estimate"].to_dict()
    in_own_unit = found | {"slope": found["slope"] / unit, "sigma_slope": found["sigma_slope"] / unit}
    assert fit.converged
    assert exact_logliks(table, in_own_unit).sum() == pytest.approx(il7jax.fit(table, LINE).loglik, abs=1e-3)


@SLOW
@pytest.mark.parametrize("seed", range(4))
def test_the_sds_of_a_vague_correlation_do_not_depend_on_the_tolerance(seed):
    table, model = line_table(12, seed=seed, sigma_slope=0.05), replace(LINE, random=[("level", "slope")])
    usual, tight = (il7jax.fit(table, model, tolerance=tolerance).parameters["sd"] for tolerance in (1e-6, 1e-11))
    np.testing.assert_allclose(usual, tight, rtol=0.03)


@SLOW
def test_a_profile_does_not_stay_where_an_sd_is_zero():
    """With a correlation held far from its estimate, an sd of 0 is a lesser maximum that refits fall into."""
    model = replace(LINE, random=[("level", "slope")])
    values = np.array(
        [
            [10.35, 9.95, 10.65, 10.25],
            [8.7, 8.41, 8.65, 7.71],
            [11.03, 10.79, 11.68, 9.49],
            [9.24, 10.26, 8.99, 8.57],
            [10.06, 9.01, 9.73, 9.32],
            [9.29, 9.26, 9.28, 8.4],
            [9.2, 8.67, 7.98, 7.0],
            [9.87, 9.64, 8.88, 7.78],
            [10.48, 9.17, 9.43, 7.69],
            [9.77, 8.52, 7.1, 6.98],
        ]
    )
    table = pd.DataFrame({"id": np.repeat(range(10), 4), "time": np.tile(np.arange(4.0), 10), "y": values.ravel()})
    fit = il7jax.fit(table, model)
    found = il7jax.profile(fit, over="corr_level_slope", progress=False).table.query("-0.7 < corr_level_slope < 0")
    wide = {"sigma_level": 1.0, "sigma_slope": 0.4}
    held = [fit.refit(fix={"corr_level_slope": value}, start=wide).loglik for value in found["corr_level_slope"]]
    assert len(held) > 1 and found["loglik"].tolist() == pytest.approx(held, abs=0.01)
