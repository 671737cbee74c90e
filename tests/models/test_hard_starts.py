"""Models whose states start at zero or at an equilibrium, or slide along a threshold. The data are synthetic."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import SLOW

import il7jax
from il7jax import Dose, Equilibrium, InputError, Model, Output, Parameter

TIMES = np.array([1.0, 2, 4, 8])
DECAY = Model(
    "decay",
    states=["x"],
    parameters=[Parameter("k", 0.3), Parameter("v", 1.0)],
    equations=lambda t, y, p: {"x": -p.k * y.x},
    doses=[Dose("x")],
    outputs=[Output("y", lambda y, p: jnp.log(y.x / p.v))],
    random=["v"],
)


def dosed(values, times=TIMES, dose=100.0):
    """Each row of `values` is a patient, who gets one dose at time 0."""
    ids = np.arange(len(values))
    samples = pd.DataFrame({"id": np.repeat(ids, len(times)), "time": np.tile(times, len(ids)), "y": np.ravel(values)})
    return pd.concat([pd.DataFrame({"id": ids, "time": 0.0, "dose": dose}), samples])


def true_values(model, values, design):
    return il7jax.simulate(model, values | {"sigma_y": 1e-30}, design=design, seed=0).observations["value"].to_numpy()


@pytest.mark.parametrize("method", ["auto", pytest.param("focei", marks=SLOW), pytest.param("sampling", marks=SLOW)])
def test_the_log_of_a_state_that_is_zero_on_an_unmeasured_row_is_fitted(method):
    """On the log scale this is a line with a random intercept, and the design is balanced."""
    rng = np.random.default_rng(0)
    y = np.log(100 / 2) - 0.2 * TIMES + 0.4 * rng.normal(size=(12, 1)) + 0.1 * rng.normal(size=(12, 4))
    slope, intercept = np.polyfit(TIMES, y.mean(0), 1)
    residuals = y - intercept - slope * TIMES
    within = residuals.var(1, ddof=1).mean()
    covariance = within * np.eye(4) + np.mean(residuals.mean(1) ** 2) - within / 4
    fit = il7jax.fit(dosed(y), DECAY, method=method)
    assert fit.converged and np.isfinite(fit.parameters["sd"]).all()
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residuals).sum(), abs=0.01)
    assert fit.parameters.loc["k", "estimate"] == pytest.approx(-slope, rel=1e-3)


@SLOW
def test_a_hill_function_of_a_state_that_is_zero_has_exact_derivatives(float64):
    def effect(x, p):
        return 1 + p["top"] * x ** p["hill"] / (20.0 ** p["hill"] + x ** p["hill"])

    parameters = [Parameter("k", 0.3), Parameter("top", 5.0), Parameter("hill", 0.7)]
    model = replace(DECAY, parameters=parameters, outputs=[Output("y", lambda y, p: effect(y.x, p))], random=[])
    y = np.array([1.1, 4.4, 4.1, 3.9, 2.7])
    table = dosed([y[1:]]).assign(y=y)  # the first value is measured just before the dose
    density = il7jax.density(table, model)

    def exact(x):
        p = dict(zip(density.names, jnp.exp(x), strict=True))
        means = jnp.append(1.0, effect(100 * jnp.exp(-p["k"] * TIMES), p))
        return jax.scipy.stats.norm.logpdf(y, means, p["sigma_y"]).sum()

    found, right = (jax.jit(jax.hessian(function))(density.start) for function in (density.loglik, exact))
    np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-8)


@SLOW
@pytest.mark.parametrize(("stages", "solver"), [(12, "adaptive"), (9, "stiff")])
def test_a_long_nonlinear_chain_is_solved_in_any_unit(stages, solver):
    names = [f"x{number}" for number in range(stages)]

    def slopes(x, k, km):
        flows = [0.0, *(k * value for value in x[:-1]), 0.2 * x[-1] / (1 + x[-1] / km)]
        return [into - out for into, out in zip(flows, flows[1:], strict=False)]

    model = Model(
        "chain",
        states=names,
        parameters=[Parameter("k", 5.0), Parameter("km", 100.0)],
        equations=lambda t, y, p: dict(zip(names, slopes([y[name] for name in names], p.k, p.km), strict=True)),
        doses=[Dose("x0")],
        outputs=[Output("y", lambda y, p: y[names[-1]])],
        solver=solver,
    )
    times, first = [0.2, 2.0, 12.0], 100 * np.eye(stages)[0]
    right = solve_ivp(lambda t, x: slopes(x, 5, 100), (0, 12), first, "DOP853", times, rtol=1e-12, atol=1e-20).y[-1]
    for unit in (1e-9, 1.0, 1e12):
        found = true_values(model, {"k": 5, "km": 100 * unit}, dosed([[1, 1, 1]], times, 100 * unit))
        assert found / unit == pytest.approx(right, rel=1e-5)


def turnover(inhibition, **changes):
    parts = {
        "states": ["x"],
        "parameters": [Parameter("base", 100.0), Parameter("k", 0.3)],
        "equations": lambda t, y, p: {"x": p.k * (p.base * (1 - inhibition(t, p)) - y.x)},
        "initial": Equilibrium(),
        "outputs": [Output("y", lambda y, p: y.x)],
    }
    return Model("turnover", **parts | changes)


VISITS = pd.DataFrame({"id": 1, "time": [0.0, 2, 7], "y": 1.0, "art": 1})
HALVING = 50 + 50 * np.exp(-0.3 * VISITS["time"].to_numpy())
RATES = {"base": 100, "k": 0.3}


@pytest.mark.parametrize("origin", [0.0, 28.0])
def test_an_equilibrium_is_that_from_just_before_a_therapy_that_starts_at_the_origin(origin):
    model = turnover(lambda t, p: jnp.where(t >= origin, 0.5, 0.0) + 0 * jnp.sqrt(t), origin=origin)
    model = model if origin else turnover(lambda t, p: jnp.where(t >= 0, 0.5, 0.0))
    assert true_values(model, RATES, VISITS.assign(time=VISITS["time"] + origin)) == pytest.approx(HALVING)


def test_an_equilibrium_takes_a_columns_value_from_before_the_therapy():
    before = Equilibrium(before={"art": 0})
    read = turnover(lambda t, p: 0.5 * p.art, regressors=["art"], initial=before)
    assert true_values(read, RATES, VISITS) == pytest.approx(HALVING)
    shifted = turnover(lambda t, p: 0.0, covariates=["base~art=0"], initial=before)
    assert true_values(shifted, RATES | {"beta_base_art": np.log(0.5)}, VISITS) == pytest.approx(HALVING)
    with pytest.raises(InputError, match="Did you mean 'art'"):
        il7jax.loglik(VISITS, replace(read, initial=Equilibrium(before={"arts": 0})), RATES)


def test_a_fit_in_which_no_state_moves_names_the_cure():
    stuck = turnover(lambda t, p: 0.5 * p.art, regressors=["art"], random=["base"])
    table = pd.concat([VISITS.assign(id=patient, y=HALVING + patient) for patient in range(4)])
    for model, warned in ((stuck, True), (replace(stuck, initial=Equilibrium(before={"art": 0})), False)):
        found = il7jax.fit(table, model, max_iterations=1).warnings
        assert any("Equilibrium(before=" in warning for warning in found) == warned


def test_the_coefficient_of_a_therapy_that_everyone_has_is_estimated_from_the_fall():
    model = turnover(lambda t, p: 0.0, covariates=["base~art=0"], initial=Equilibrium(before={"art": 0}), random=["k"])
    design = pd.concat([VISITS.assign(id=patient) for patient in range(12)])
    truth = RATES | {"beta_base_art": np.log(0.5), "sigma_k": 0.3, "sigma_y": 0.5}
    fit = il7jax.fit(il7jax.simulate(model, truth, design=design, seed=0), model)
    found = fit.parameters.loc["beta_base_art"]
    assert fit.converged and found["sd"] < 0.1 and abs(found["estimate"] - np.log(0.5)) < 4 * found["sd"]


def test_a_state_that_slides_along_a_threshold_is_named():
    def equations(t, y, p):
        return {"x": 1 - jnp.where(y.x > p.v, 10 * p.k, 0.0)}

    model = replace(DECAY, equations=equations, outputs=[Output("y", lambda y, p: y.x)], random=[], solver="adaptive")
    table, values = dosed([[1, 1, 1, 1]], dose=0.5), {"k": 0.3, "v": 1, "sigma_y": 1}
    with pytest.raises(InputError, match="slides along a threshold.*smooth"):
        il7jax.simulate(model, values, design=table, seed=0)
    with pytest.raises(InputError, match="slides along a threshold.*smooth"):
        il7jax.loglik(table, model, values)
