"""Equations that switch at a time or at a level of a state, and parameters that only move such a switch."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from small_models import pool, table, typical
from support import SLOW

import il7jax
from il7jax import Dose, Effect, Output, Parameter
from il7jax._fitted.parameters import resolve
from il7jax._marginal.evaluate import evaluate

KNOTS, HEIGHTS = np.array([0, 50, 50.25, 50.5, 400]), np.array([0, 0, 200.0, 0, 0])
TIMES = np.arange(1.0, 13)
KNOWN = {"v": 1, "sigma_v": 0, "sigma_conc": 0.5}


@pytest.mark.parametrize(
    ("inflow", "added", "solver"),
    [
        (lambda t, p: jnp.where((t > 50) & (t < 50.5), 100.0, 0.0), 50, "auto"),
        (lambda t, p: jnp.where((t > 50) & (t < 50.5), 100.0, 0.0), 50, "adaptive"),
        (lambda t, p: jnp.where(t % 24 < 0.01, 100.0, 0.0), 17, "auto"),
        (lambda t, p: jnp.floor(t / 100), 600, "auto"),
        (lambda t, p: jnp.interp(t, KNOTS, HEIGHTS), 50, "auto"),
        (lambda t, p: jnp.maximum(0, 200 - 800 * jnp.abs(t - 50)), 50, "auto"),
        (lambda t, p: jnp.where(jnp.abs(p.on.elapsed - 300) < 0.25, 100.0, 0.0), 50, "auto"),
    ],
    ids=["pulse", "pulse, adaptive", "daily", "stairs", "table", "tent", "since a dose"],
)
def test_a_short_pulse_is_not_stepped_over(inflow, added, solver):
    model = pool(equations=lambda t, y, p: {"x": inflow(t, p)}, doses=[Dose("x"), Effect("on")], solver=solver)
    assert typical(model, "id,time,conc,dose / 1,0,,100 / 1,400,1,") == approx([100 + added], rel=1e-7)


def measured(values):
    rows = {"id": 1, "time": [0, *TIMES], "conc": [np.nan, *values], "dose": [100, *[np.nan] * len(TIMES)]}
    return pd.DataFrame(rows)


def switching_at(time):
    return 100 * np.exp(-0.1 * TIMES - 0.3 * np.maximum(TIMES - time, 0))


TIMED = pool(Parameter("time", 3.0, scale="plain"), equations=lambda t, y, p: {"x": -(p.k + 0.3 * (t > p.time)) * y.x})


@pytest.mark.parametrize("start", [3.0, 8.5, 100.0], ids=["on a sample", "between two", "after the last"])
def test_a_switching_time_is_estimated(start):
    fit = il7jax.fit(measured(switching_at(5.4)), TIMED, fix=KNOWN, start={"time": start})
    assert fit.converged and fit.parameters["estimate"][["k", "time"]].tolist() == approx([0.1, 5.4], abs=1e-3)
    slopes = np.column_stack([-TIMES, 0.3 * (TIMES > 5.4)]) * switching_at(5.4)[:, None] / 0.5
    sds = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert fit.parameters["sd"][["k", "time"]].tolist() == approx(sds, rel=1e-2)


def test_a_switch_that_the_data_never_reach_is_not_called_irrelevant():
    fit = il7jax.fit(measured(switching_at(np.inf)), TIMED, fix=KNOWN, start={"time": 100})
    assert fit.converged and fit.parameters.loc["time", "status"] == "not estimated"
    assert "may matter at other values" in fit.warnings[0] and "nothing" not in fit.warnings[0]
    # k starts at its exact maximum, so the one patient has no score in it either.
    assert fit.parameters.loc["k", "sd"] == approx(0.5 / np.linalg.norm(TIMES * switching_at(np.inf)), rel=1e-2)


@SLOW
def test_a_score_that_happens_to_be_zero_proves_nothing():
    more = [Parameter(name, 0.0, scale="plain") for name in ("root", "gain", "hidden", "unused")]
    model = pool(*more, equations=lambda t, y, p: {"x": -(p.k + p.root**2 + p.gain * jnp.exp(p.hidden)) * y.x})
    fit = il7jax.fit(measured(100 * np.exp(-0.35 * TIMES)), model, fix=KNOWN | {"k": 0.1, "gain": 0})
    assert fit.converged and abs(fit.parameters.loc["root", "estimate"]) == approx(0.5, abs=1e-3)
    assert "unused is not estimated: nothing in these data depends on it." in fit.warnings
    bounded = pool(
        Parameter("gain", 0.1, scale="nonnegative"),
        more[2],
        equations=lambda t, y, p: {"x": -(p.k + p.gain * jnp.exp(p.hidden)) * y.x},
    )
    fit = il7jax.fit(measured(100 * np.exp(-0.05 * TIMES)), bounded, fix=KNOWN | {"k": 0.1}, start={"gain": 0})
    assert [text for text in fit.warnings if text.startswith("hidden") and "may matter at other values" in text]


def drained(level, k=0.1):
    """x' = -k x, less 8 while x is over the level."""
    crossing = np.log((100 + 8 / k) / (level + 8 / k)) / k
    return np.where(
        crossing > TIMES, (100 + 8 / k) * np.exp(-k * TIMES) - 8 / k, level * np.exp(-k * (TIMES - crossing))
    )


DRAINED = pool(Parameter("level", 50.0), equations=lambda t, y, p: {"x": -p.k * y.x - jnp.where(y.x > p.level, 8, 0)})


def test_a_switch_on_a_large_state():
    model = pool(equations=lambda t, y, p: {"x": -p.k * y.x - jnp.where(y.x > 5e5, 8e4, 0.0)})
    assert typical(model, measured(TIMES).replace({"dose": {100: 1e6}})) == approx(1e4 * drained(50), rel=1e-6)


@SLOW
def test_a_switch_on_a_state_has_the_right_first_and_second_derivatives():
    values = drained(40) + np.random.default_rng(0).normal(0, 0.5, len(TIMES))
    problem = resolve(KNOWN | {"k": 0.1, "level": 45.0}, DRAINED).problem(il7jax.read(measured(values), DRAINED))
    found = evaluate(problem.packed, problem.system.working(problem.values), problem.resolution._replace(level=2), 2)

    def loglik(step):
        return -0.5 * (((values - drained(45 * np.exp(step[1]), 0.1 + step[0])) / 0.5) ** 2).sum()

    def slope(at):
        return np.array([loglik(at + step) - loglik(at - step) for step in 1e-5 * np.eye(2)]) / 2e-5

    curvature = np.array([slope(step) - slope(-step) for step in 1e-5 * np.eye(2)]) / 2e-5
    np.testing.assert_allclose(found.scores[0, [0, 2]], slope(np.zeros(2)), rtol=1e-4)
    np.testing.assert_allclose(found.patients.hessians[0][np.ix_([0, 2], [0, 2])], curvature, rtol=1e-3)
    fit = il7jax.fit(measured(values), DRAINED, fix=KNOWN | {"k": 0.1})
    best = minimize_scalar(lambda level: ((values - drained(level)) ** 2).sum(), bounds=(30, 60)).x
    assert fit.converged and not fit.warnings and fit.parameters.loc["level", "estimate"] == approx(best, abs=0.01)


def test_a_jump_that_the_scores_cannot_see_is_reported():
    """The output jumps as k passes a level, at a different k in each patient, so L falls where no score shows it."""
    output = Output("conc", lambda y, p: p.k + jnp.where(p.k > p.edge, 0.5, 0.0) + 0 * y.x)
    model = pool(outputs=[output], doses=[], regressors=["edge"])
    edges = np.linspace(0.9, 1.1, 201)
    rows = pd.DataFrame({"id": 1, "time": range(201), "edge": edges, "conc": 1 + 0.5 * (edges < 0.95)})
    with warnings.catch_warnings(action="ignore"):
        fit = il7jax.fit(rows, model, fix=KNOWN, start={"k": 1.05})
    assert any("jump whose movement its derivatives miss" in text for text in fit.warnings)


@pytest.mark.parametrize("duration", [0.0, "length"])
def test_an_infusion_of_no_length_is_a_bolus(duration):
    model = pool(Parameter("length", 0.0, scale="nonnegative"), doses=[Dose("x", duration=duration)])
    found = typical(model, "id,time,conc,dose / 1,0,,100 / 1,1,,50 / 1,4,1,")
    assert found == approx([100 * np.exp(-0.4) + 50 * np.exp(-0.3)])


@SLOW
@pytest.mark.parametrize(("error", "sd"), [({"power": 0}, "sigma_conc"), ({"error": "proportional"}, "prop_conc")])
def test_a_censored_value_whose_prediction_is_zero_has_probability_one_or_none(error, sd):
    model = pool(outputs=[Output("conc", lambda y, p: y.x / p.v, **error)])
    values, rows = {"k": 0.1, "v": 1, "sigma_v": 0.3, sd: 0.1}, "id,time,conc,dose / 1,0,%s,100 / 1,2,80, / 1,5,55,"
    without, censored = (
        resolve(values, model).problem(il7jax.read(table(rows % cell), model)) for cell in ("", "<0.5")
    )
    x = without.system.working(values)
    expected, found = (evaluate(problem.packed, x, problem.resolution, 1) for problem in (without, censored))
    np.testing.assert_allclose(found.logliks, expected.logliks, atol=1e-6)
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-5)
    assert np.isfinite(il7jax.diagnose(values, table(rows % "<0.5"), model=model).table["quantile_residual"]).all()
    with pytest.raises(il7jax.InputError, match="no likelihood"):
        il7jax.loglik(table(rows % ">0.5"), model, values)
