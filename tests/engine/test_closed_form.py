"""The engine on a linear Gaussian model, whose marginal likelihood is known."""

import numpy as np
import pytest
from linear_gaussian import LINE, TRUTH, exact_logliks, line_table
from scipy.optimize import minimize

import il7jax

TABLE = line_table()
LOGGED = np.array([name.startswith("sigma") for name in TRUTH])


def natural(x):
    return dict(zip(TRUTH, np.where(LOGGED, np.exp(x), x), strict=True))


def hessian(function, x, step=1e-3):
    ways = step * np.eye(len(x))
    return np.array(
        [
            [function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b) for a in ways]
            for b in ways
        ]
    ) / (4 * step**2)


@pytest.fixture(scope="module")
def exact():
    """The maximum and the Hessian of -L there, on the log scale of the sigmas."""

    def loss(x):
        return -exact_logliks(TABLE, natural(x)).sum()

    best = minimize(loss, [2, 0.5, -0.2, -1.2, -1], method="BFGS", jac="3-point").x
    return best, hessian(loss, best)


@pytest.mark.parametrize("nodes", [1, 2, 3, 9])
def test_the_likelihood_estimates_and_standard_errors_are_exact(nodes, exact):
    found = il7jax.loglik(TABLE, LINE, TRUTH, nodes=nodes)
    np.testing.assert_allclose(found.patients, exact_logliks(TABLE, TRUTH), atol=1e-9)
    fit, (best, curvature) = il7jax.fit(TABLE, LINE, nodes=nodes, tolerance=1e-12), exact
    assert fit.converged and fit.numerics["nodes"] == nodes
    np.testing.assert_allclose(fit.parameters["estimate"], list(natural(best).values()), rtol=1e-5)
    sd = np.sqrt(np.diag(np.linalg.inv(curvature)))
    np.testing.assert_allclose(fit.parameters["sd"], sd * np.where(LOGGED, np.exp(best), 1), rtol=1e-4)
    np.testing.assert_allclose(fit.parameters["upper"], list(natural(best + 1.959964 * sd).values()), rtol=1e-4)
    assert fit.lcva == pytest.approx(-(fit.loglik - 5) / 30)


@pytest.mark.parametrize("optimizer", ["rvs", "newton", "lbfgs"])
def test_each_optimizer_reaches_the_maximum_alone(optimizer, exact):
    fit = il7jax.fit(TABLE, LINE, optimizer=optimizer)
    assert fit.converged and set(fit.history["method"]) == {optimizer}
    assert fit.loglik == pytest.approx(exact_logliks(TABLE, natural(exact[0])).sum(), abs=1e-4)


def test_a_prior_on_a_sigma_is_on_its_log_and_enters_lcva():
    fit = il7jax.fit(TABLE, LINE, priors={"sigma_slope": (-2.0, 0.2), "level": (1.0, 0.3)}, tolerance=1e-12)
    x = np.where(LOGGED, np.log(fit.parameters["estimate"]), fit.parameters["estimate"])

    def loss(x):
        return -exact_logliks(TABLE, natural(x)).sum()

    def penalized(x):
        return loss(x) + 0.5 * ((x[3] + 2) / 0.2) ** 2 + 0.5 * ((x[0] - 1) / 0.3) ** 2

    assert fit.penalized_loglik == pytest.approx(-minimize(penalized, x + 0.1).fun, abs=1e-6)
    trace = np.trace(np.linalg.solve(hessian(penalized, x), hessian(loss, x)))
    assert fit.lcva == pytest.approx((loss(x) + trace) / 30, abs=1e-5)


def test_sandwich_errors_come_from_the_patients_scores(exact):
    fit, (best, curvature) = il7jax.fit(TABLE, LINE, sandwich=True, tolerance=1e-12), exact
    each = [exact_logliks(TABLE, natural(best + d)) - exact_logliks(TABLE, natural(best - d)) for d in 1e-5 * np.eye(5)]
    pulls = np.linalg.solve(curvature, np.array(each) / 2e-5)
    expected = np.sqrt((pulls**2).sum(1)) * np.where(LOGGED, np.exp(best), 1)
    np.testing.assert_allclose(fit.parameters["sandwich_sd"], expected, rtol=1e-3)


def test_individual_estimates_are_the_exact_posteriors():
    fit = il7jax.fit(TABLE, LINE, fix=TRUTH)
    for patient, visits in TABLE.groupby("id"):
        design = np.column_stack([np.ones(len(visits)), visits["time"]])
        covariance = np.linalg.inv(design.T @ design / 0.4**2 + np.diag([0.8**-2, 0.3**-2]))
        mean = [2, 0.5] + covariance @ design.T @ (visits["y"] - design @ [2, 0.5]) / 0.4**2
        found = fit.individuals.loc[patient, ["level", "slope", "level_sd", "slope_sd"]]
        np.testing.assert_allclose(found, [*mean, *np.sqrt(np.diag(covariance))], atol=1e-8)
    assert fit.shrinkage["slope"] == pytest.approx(1 - fit.individuals["slope"].std() / 0.3)


def test_a_variance_at_zero_converges_on_its_bound():
    """Every patient has the same least-squares slope, which leaves less spread than the errors alone would give."""
    table = TABLE.copy()
    for _, visits in TABLE.groupby("id"):
        centred = visits["time"] - visits["time"].mean()
        table.loc[visits.index, "y"] -= (np.polyfit(centred, visits["y"], 1)[0] - 0.5) * centred
    fit = il7jax.fit(table, LINE)
    best = minimize(lambda v: -exact_logliks(table, dict(zip(TRUTH, v, strict=True))).sum(), list(TRUTH.values()))
    assert abs(best.x[3]) < 1e-4
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    row = fit.parameters.loc["sigma_slope"]
    assert (row["estimate"], row["status"]) == (0, "on bound") and np.isnan(row["sd"])
    assert "sigma_slope" not in fit.covariance and fit.effective_parameters == pytest.approx(4)
    assert "sigma_slope is at zero" in fit.warnings[0] and "nan" not in repr(fit).lower()


@pytest.mark.parametrize("start", [0.0, 1e-6])
def test_a_variance_started_at_zero_leaves_it(start, exact):
    fit = il7jax.fit(TABLE, LINE, start={"sigma_slope": start})
    assert fit.converged
    assert fit.parameters.loc["sigma_slope", "estimate"] == pytest.approx(np.exp(exact[0][3]), rel=1e-3)


def test_correlated_effects_are_exact():
    fit = il7jax.fit(TABLE, LINE, random=[("level", "slope")])
    values = fit.parameters["estimate"].to_dict()
    best = minimize(lambda v: -exact_logliks(TABLE, dict(zip(values, v, strict=True))).sum(), list(values.values()))
    assert fit.loglik == pytest.approx(exact_logliks(TABLE, values).sum(), abs=1e-8)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4) and values["corr_level_slope"] != 0
