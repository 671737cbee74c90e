"""Hazards that are infinite where they start, and designs whose follow-up events have cut. The data are synthetic."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SLOW

import il7jax
from il7jax import Dose, InputError, Model, Output, Parameter


def weibull(t, p):
    return p.shape / p.scale * (t / p.scale) ** (p.shape - 1)


def with_hazard(hazard, *more, **changes):
    parameters = [Parameter("shape", 1.0), Parameter("scale", 10.0), *more]
    output = Output("death", lambda t, y, p: hazard(t, p), error="event")
    return Model("survival", **{"parameters": parameters, "outputs": [output]} | changes)


WEIBULL = with_hazard(weibull)
TABLE = pd.DataFrame({"id": range(5), "time": [1e-20, 1e-5, 0.5, 7, 20], "death": [1, 1, 1, 1, 0]})


def exact(distribution, table):
    return np.where(table["death"], distribution.logpdf(table["time"]), distribution.logsf(table["time"]))


@pytest.mark.parametrize("solver", ["auto", "exponential", pytest.param("stiff", marks=SLOW)])
def test_a_weibull_likelihood_is_exact_for_any_shape_and_unit_of_time(solver):
    for shape in (0.05, 0.2, 1.0, 3.0):
        for unit in (1e-6, 1.0, 1e6):
            table, values = TABLE.assign(time=unit * TABLE["time"]), {"shape": shape, "scale": 10 * unit}
            found = il7jax.loglik(table, WEIBULL, values, solver=solver).patients
            np.testing.assert_allclose(found, exact(stats.weibull_min(shape, scale=10 * unit), table), atol=1e-4)


def test_rows_at_and_near_the_start_change_nothing():
    earlier = pd.DataFrame({"id": 0, "time": [0, 0, 1e-30, 1e-11, 7], "death": [0, 0, 0, 0, 1]})
    found = il7jax.loglik(earlier, WEIBULL, {"shape": 0.1, "scale": 10}).loglik
    assert found == pytest.approx(stats.weibull_min.logpdf(7, 0.1, scale=10), abs=1e-5)


def test_a_log_logistic_hazard_has_its_closed_form():
    model = with_hazard(lambda t, p: weibull(t, p) / (1 + (t / p.scale) ** p.shape))
    found = il7jax.loglik(TABLE, model, {"shape": 0.25, "scale": 10}).patients
    np.testing.assert_allclose(found, exact(stats.fisk(0.25, scale=10), TABLE), atol=1e-4)


@SLOW
@pytest.mark.parametrize("onset", [False, True])
def test_the_derivatives_are_exact_at_a_shape_of_one_and_after_an_estimated_onset(onset, float64):
    def late(t, p):
        return jnp.where(t > p.onset, weibull(t - p.onset, p), 0.0)

    model, table = with_hazard(late, Parameter("onset", 0.3)) if onset else WEIBULL, TABLE[2:]
    density = il7jax.density(table, model, start={"shape": 0.3} if onset else {})

    def closed_form(x):
        p = dict(zip(density.names, jnp.exp(x), strict=True))
        share = (table["time"].to_numpy() - p.get("onset", 0.0)) / p["scale"]
        logs = jnp.log(p["shape"] / p["scale"] * share ** (p["shape"] - 1))
        return (table["death"].to_numpy() * logs - share ** p["shape"]).sum()

    found, right = (jax.jit(jax.hessian(function))(density.start) for function in (density.loglik, closed_form))
    np.testing.assert_allclose(found, right, rtol=2e-3, atol=2e-3)


def test_simulated_times_follow_a_hazard_that_falls_steeply():
    design = pd.DataFrame({"id": range(1000), "time": 365.0, "death": 0})
    table = il7jax.simulate(WEIBULL, {"shape": 0.1, "scale": 10}, design=design, seed=0).to_frame()
    law = stats.weibull_min(0.1, scale=10)
    assert stats.kstest(law.cdf(table.loc[table["death"] == 1, "time"]) / law.cdf(365), "uniform").pvalue > 1e-3


def test_a_study_with_events_is_simulated_with_the_follow_up_that_was_planned():
    rng = np.random.default_rng(0)
    events, planned = rng.exponential(10, 1500), rng.uniform(0, 20, 1500)
    study = pd.DataFrame({"id": range(1500), "time": np.minimum(events, planned), "death": 1 * (events < planned)})
    unending = il7jax.simulate(WEIBULL, {"shape": 1, "scale": 1e9}, design=study, seed=0).to_frame()
    assert np.quantile(unending["time"], [0.25, 0.5, 0.75]) == pytest.approx([5, 10, 15], abs=1.2)
    again = il7jax.simulate(WEIBULL, {"shape": 1, "scale": 10}, design=study, seed=0).to_frame()
    assert again["death"].mean() == pytest.approx(1 - (1 - np.exp(-2)) / 2, abs=0.05)


POOL = Model(
    "pool",
    states=["x"],
    parameters=[Parameter("k", 0.1), Parameter("h", 0.1)],
    equations=lambda t, y, p: {"x": -p.k * y.x},
    doses=[Dose("x")],
    outputs=[Output("death", lambda y, p: p.h + 0 * y.x, error="event", entry="came")],
)


def test_doses_that_an_event_cut_off_are_not_guessed():
    rows = [(1, 0, 100, None), (1, 3, None, 1), (2, 0, 100, None), (2, 7, 100, None), (2, 14, None, 0)]
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "death"]).assign(came=0)
    with pytest.raises(InputError, match="Patient 1 had an event .* follow-up"):
        il7jax.simulate(POOL, {"k": 0.1, "h": 0.1}, design=study, seed=0)


def test_time_at_risk_before_the_model_starts_is_refused_and_its_cure_works():
    table = pd.DataFrame({"id": 1, "time": [5, 15], "dose": [100, None], "death": [None, 1], "came": 2})
    model, values = replace(POOL, origin="first"), {"k": 0.1, "h": 0.1}
    with pytest.raises(InputError, match="came = 2"):
        il7jax.loglik(table, model, values)
    cured = pd.concat([pd.DataFrame({"id": [1], "time": 2, "came": 2}), table])
    assert il7jax.loglik(cured, model, values).loglik == pytest.approx(np.log(0.1) - 0.1 * 13)
