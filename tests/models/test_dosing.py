"""Doses, covariates, errors and solvers, on one compartment, whose predictions have closed forms."""

from dataclasses import replace

import diffrax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import SLOW

import il7jax
from il7jax import Covariate, Dose, Effect, Model, Output, Parameter
from il7jax._fitted.parameters import resolve
from il7jax._marginal.draws import predict
from il7jax._marginal.evaluate import evaluate
from il7jax._model.solvers import solver_name

POOL = Model(
    "pool",
    states=["x"],
    parameters=[Parameter("k", 0.3), Parameter("lag", 0.4), Parameter("length", 1.3)],
    equations=lambda t, y, p: {"x": -p.k * y.x},
    doses=[Dose("x")],
    outputs=[Output("c", lambda y, p: y.x)],
    random=["k"],
)
VALUES = {"k": 0.3, "lag": 0.4, "length": 1.3, "sigma_k": 0.2, "sigma_c": 0.5}
TIMES = np.array([0.2, 1.0, 1.5, 2.2, 3.0, 6.0])


def events(*doses, times=TIMES, **columns):
    """Doses are (time, amount, rate). At one time they are listed after the sample."""
    rows = [(1, time, 0, 0.0, 0.0, 4.0) for time in times] + [(1, t, 1, amount, rate, 0.0) for t, amount, rate in doses]
    table = pd.DataFrame(rows, columns=["ID", "TIME", "EVID", "AMT", "RATE", "DV"])
    return table.sort_values("TIME", kind="stable").assign(**columns)


def problem_of(model, table, values=VALUES, **options):
    problem = resolve(values, model).problem(il7jax.read(table, model), **options)
    return problem, problem.system.working(problem.values)


def typical(model, table, values=VALUES, **options):
    problem, x = problem_of(model, table, values, **options)
    return predict(problem.packed, x, np.zeros((1, 1, 1)), level=2)[0][:, 0]


def bolus(start, amount, times=TIMES):
    return amount * np.exp(-0.3 * (times - start)) * (times > start)


def infusion(start, length, rate):
    running = np.clip(TIMES - start, 0, length)
    return rate / 0.3 * (1 - np.exp(-0.3 * running)) * np.exp(-0.3 * (TIMES - start - running))


@pytest.mark.parametrize(
    "solver", ["exponential", "adaptive", "stiff", "diffrax.Dopri8", diffrax.Kvaerno3()], ids=solver_name
)
def test_boluses_and_overlapping_infusions(solver):
    found = typical(POOL, events((0, 10, 0), (0.5, 6, 3), (1.2, 2, 1), (2.5, 4, 8)), solver=solver)
    expected = bolus(0, 10) + infusion(0.5, 2, 3) + infusion(1.2, 2, 1) + infusion(2.5, 0.5, 8)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_file_order_decides_between_a_sample_and_a_dose_at_one_time():
    before = events((0, 10, 0), (1, 5, 0), times=[1.0])
    assert typical(POOL, before) == pytest.approx(10 * np.exp(-0.3))
    assert typical(POOL, before.iloc[[0, 2, 1]]) == pytest.approx(10 * np.exp(-0.3) + 5)


LAGGED = replace(POOL, doses=[Dose("x", lag="lag")])
INFUSED = replace(POOL, doses=[Dose("x", lag="lag", duration="length", fraction=0.5)])
SWITCHED = replace(
    POOL,
    doses=[Effect("on", lag="lag", duration="length")],
    equations=lambda t, y, p: {"x": p.on.amount * p.on.level - p.k * y.x},
)


@SLOW
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (LAGGED, bolus(0.4, 10) + bolus(2.4, 5)),
        (INFUSED, infusion(0.4, 1.3, 5 / 1.3) + infusion(2.4, 1.3, 2.5 / 1.3)),
        (SWITCHED, infusion(0.4, 1.3, 10) + infusion(2.4, 1.3, 5)),
    ],
    ids=["bolus", "infusion", "effect"],
)
def test_an_estimated_lag_or_duration_has_the_right_value_and_derivative(model, expected):
    table = events((0, 10, 0), (2, 5, 0))
    np.testing.assert_allclose(typical(model, table), expected, atol=1e-12)
    problem, x = problem_of(model, table)
    score = evaluate(problem.packed, x, problem.resolution, 1).scores[0]
    value = [
        [evaluate(problem.packed, x + s * d, problem.resolution).logliks[0] for s in (1e-5, -1e-5)] for d in np.eye(5)
    ]
    np.testing.assert_allclose(score, -np.diff(value)[:, 0] / 2e-5, rtol=1e-5, atol=1e-7)
    assert abs(score[1]) > 1


def test_a_random_lag_is_integrated_across_its_kinks():
    model = replace(INFUSED, random=["lag"])
    values = {"k": 0.3, "lag": 0.9, "length": 1.3, "sigma_lag": 0.4, "sigma_c": 0.5}
    measured = infusion(0.95, 1.3, 5 / 1.3) + 0.1
    table = events((0, 10, 0))
    table.loc[table["EVID"] == 0, "DV"] = measured

    def joint(u):
        mean = infusion(0.9 * np.exp(u), 1.3, 5 / 1.3)
        return stats.norm.pdf(measured, mean, 0.5).prod() * stats.norm.pdf(u, 0, 0.4)

    exact = np.log(integrate.quad(joint, -3, 3, points=[0.0], limit=200)[0])
    assert il7jax.loglik(table, model, values).loglik == pytest.approx(exact, abs=0.005)


def test_a_changing_covariate_is_carried_forward():
    model = replace(POOL, covariates=[Covariate("k", "wt", reference=70, log=True), "k~arm=a"])
    first = events((0, 10, 0), wt=[70, np.nan, 140, np.nan, np.nan, 35, np.nan], arm="b")
    table = pd.concat([first, first.assign(ID=2, arm="a")])
    problem, x = problem_of(model, table, VALUES | {"beta_k_wt": 1.0, "beta_k_arm_b": np.log(2)})
    exposure = np.minimum(TIMES, 1) + 2 * np.clip(TIMES - 1, 0, 2) + 0.5 * np.maximum(TIMES - 3, 0)
    found = predict(problem.packed, x, np.zeros((2, 1, 1)))[0][:, 0]
    np.testing.assert_allclose(found, 10 * np.exp(-0.3 * np.concatenate([2 * exposure, exposure])))
    with pytest.raises(il7jax.InputError, match="'wt' is missing .* 1 patient.*: 3"):
        problem_of(model, pd.concat([table, first.assign(ID=3, wt=np.nan)]))


@pytest.mark.parametrize(
    ("output", "errors", "g", "sd"),
    [
        (Output("c", POOL.outputs[0].value, power=0), {"sigma_c": 0.3}, np.log, lambda f: 0.3),
        (Output("c", POOL.outputs[0].value, power=0.5), {"sigma_c": 0.3}, np.sqrt, lambda f: 0.3),
        (
            Output("c", POOL.outputs[0].value, error="combined"),
            {"sigma_c": 0.3, "prop_c": 0.1},
            np.array,
            lambda f: 0.3 + f / 10,
        ),
    ],
    ids=["log", "root", "combined"],
)
def test_errors_and_censoring_match_direct_integration(output, errors, g, sd):
    measured = np.array([8.0, 8.0, 6.0, 5.0, 4.5, 3.0])
    table = events((0, 10, 0), DV=[0, *measured], CENS=[0, -1, 0, 0, 0, 1, 1], LIMIT=[*[np.nan] * 5, 2.0, np.nan])

    def joint(u):
        f = 10 * np.exp(-0.3 * np.exp(u) * TIMES)
        law = stats.norm(g(f), sd(f))
        below = law.cdf(g(measured))
        parts = [1 - below[0], *law.pdf(g(measured))[1:4], below[4] - law.cdf(g(2.0))[4], below[5]]
        return np.prod(parts) * stats.norm.pdf(u, 0, 0.2)

    found = il7jax.loglik(table, replace(POOL, outputs=[output]), VALUES | errors)
    assert found.loglik == pytest.approx(np.log(integrate.quad(joint, -2, 2)[0]), abs=1e-5)


@SLOW
def test_censoring_reaches_the_model_whose_solves_are_shared(cohort):
    """A count that is censored under a huge limit says nothing, so the likelihood is that without it."""
    table = cohort.only(["P001", "P002"]).to_frame()
    censored = table.assign(ki67=table["ki67"].map(lambda value: "<1e7" if value > 0 else None))
    assert il7jax.loglik(censored).loglik == pytest.approx(il7jax.loglik(table.drop(columns="ki67")).loglik, abs=2e-3)


def test_a_failed_solve_names_the_patient():
    blowing_up = replace(POOL, equations=lambda t, y, p: {"x": y.x**2 * (0.01 + 0 * p.k)})
    table = pd.concat([events((0, 1, 0), ID="calm"), events((0, 1000, 0), ID="runaway")])
    with pytest.raises(il7jax.InputError, match="1 patient.*: runaway.*solver fails"):
        il7jax.loglik(table, blowing_up, VALUES)


def test_a_nonlinear_equilibrium_is_found_and_stays():
    logistic = replace(
        POOL, equations=lambda t, y, p: {"x": y.x * (2 - p.k * jnp.sqrt(y.x))}, initial=il7jax.Equilibrium()
    )
    np.testing.assert_allclose(typical(logistic, events((9, 1, 0)), solver="exponential"), (2 / 0.3) ** 2)
