"""Models with no states or no random effects, other outcomes, and covariates of every kind."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import SLOW

import il7jax
from il7jax import Distribution, InputError, Model, Output, Parameter

PLAIN = {"scale": "plain"}
COUNTS = Model(
    "counts",
    parameters=[Parameter("rate", 1.0), Parameter("trend", 0.0, **PLAIN)],
    outputs=[Output("y", lambda t, y, p: p.rate * jnp.exp(p.trend * t), error="poisson")],
    random=["rate"],
)
TRUTH = {"rate": 3.0, "trend": -0.2, "sigma_rate": 0.5}


def design(patients=40, visits=5):
    rows = pd.DataFrame({"id": np.repeat(np.arange(patients), visits), "time": np.tile(np.arange(visits), patients)})
    return rows.assign(y=np.nan, age=rows["id"] % 7 - 3.0, sex=np.where(rows["id"] % 2, "f", "m"))


def counts_loglik(table, rate, trend, sd):
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    means = rate * np.exp(trend * table["time"].to_numpy()[:, None] + sd * z)
    logs = pd.DataFrame(stats.poisson.logpmf(table["y"].to_numpy()[:, None], means)).groupby(table["id"].to_numpy())
    return special.logsumexp(logs.sum(), b=weights / weights.sum(), axis=1).sum()


@pytest.fixture(scope="module")
def counts_fit():
    return il7jax.fit(il7jax.simulate(COUNTS, TRUTH, design=design(), seed=1), COUNTS)


def test_counts_reach_the_maximum_of_an_independent_likelihood(counts_fit):
    table = counts_fit.cohort.to_frame()
    best = optimize.minimize(lambda x: -counts_loglik(table, *x), list(TRUTH.values()), method="Nelder-Mead", tol=1e-6)
    assert counts_fit.converged and counts_fit.loglik == pytest.approx(-best.fun, abs=2e-3)
    np.testing.assert_allclose(counts_fit.parameters["estimate"], best.x, atol=2e-3)
    assert counts_fit.ofv == -2 * counts_fit.loglik and counts_fit.predictions["cwres"].isna().all()


@SLOW
def test_counts_go_through_the_diagnostics_the_studies_and_a_forecast(counts_fit, everywhere):
    found = everywhere(counts_fit, COUNTS, by="sex")
    assert (
        not found.misfit and set(found.check["group"]) == {"sex = f", "sex = m"} and "group" in set(found.tests["test"])
    )
    assert set(found.check["statistic"]) == {"mean", "sd"} and found.check["inside"].mean() > 0.8
    assert il7jax.diagnose(TRUTH | {"trend": 0.1}, counts_fit.cohort, model=COUNTS).misfit
    resampled = il7jax.bootstrap(counts_fit, replicates=60, progress=False).table
    np.testing.assert_allclose(resampled["sd"], resampled["nap_sd"], rtol=0.4)
    rows = pd.DataFrame({"id": 1, "time": [0, 1], "y": [9, 7]})
    ahead = il7jax.predict(rows, TRUTH, COUNTS, times=[3], draws=20_000).table.iloc[0]
    z = np.linspace(-6, 6, 4001)
    rates = 3.0 * np.exp(0.5 * z)
    mass = np.cumsum(stats.norm.pdf(z) * stats.poisson.pmf(9, rates) * stats.poisson.pmf(7, rates * np.exp(-0.2)))
    assert ahead["median"] == pytest.approx(np.interp(0.5, mass / mass[-1], rates) * np.exp(-0.6), rel=0.02)
    assert ahead["measured_upper"] % 1 == 0


@SLOW
def test_randomised_residuals_of_counts_are_standard_normal_over_many_cohorts():
    cohorts = (il7jax.simulate(COUNTS, TRUTH | {"rate": 0.7}, design=design(), seed=seed) for seed in range(12))
    found = [il7jax.diagnose(TRUTH | {"rate": 0.7}, cohort, model=COUNTS, seed=n) for n, cohort in enumerate(cohorts)]
    residuals = np.concatenate([one.table["quantile_residual"] for one in found])
    assert stats.kstest(residuals, "norm").pvalue > 1e-3 and sum(one.misfit for one in found) <= 1


LINE = Model(
    "regression",
    parameters=[Parameter("a", 0.0, **PLAIN), Parameter("b", 0.0, **PLAIN)],
    outputs=[Output("y", lambda t, y, p: p.a + p.b * t)],
    covariates=["a~age=0:sex=m", "a+b~age=0", "sigma_y~sex=m"],
)


def test_without_random_effects_it_is_a_regression_with_shared_coefficients_interactions_and_unequal_sds(everywhere):
    table, rng = design(), np.random.default_rng(0)
    female = (table["sex"] == "f").to_numpy()
    columns = np.column_stack(
        [np.ones(len(table)), table["time"], table["age"] * female, table["age"] * (1 + table["time"])]
    )
    table["y"] = columns @ [1.0, 0.5, 0.3, -0.2] + np.where(female, 0.6, 0.3) * rng.normal(size=len(table))
    fit = il7jax.fit(table, LINE)
    names = ["a", "b", "beta_a_age_sex_f", "beta_a_b_age", "beta_sigma_y_sex_f", "sigma_y"]
    assert fit.converged and list(fit.parameters.index) == names and fit.numerics["method"] == "exact"
    p = fit.parameters["estimate"]
    sds = p["sigma_y"] * np.exp(p["beta_sigma_y_sex_f"] * female)
    coefficients = np.linalg.lstsq(columns / sds[:, None], table["y"] / sds)[0]
    np.testing.assert_allclose(p.iloc[:4], coefficients, atol=1e-4)
    residuals = (table["y"] - columns @ coefficients) / sds
    np.testing.assert_allclose((residuals**2).groupby(female).mean(), 1, atol=1e-3)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(residuals).sum() - np.log(sds).sum(), abs=1e-5)
    assert not everywhere(fit, LINE).misfit
    ahead = il7jax.predict(params=fit, patient="3", times=[9]).table.iloc[0]
    assert ahead["median"] == pytest.approx(p["a"] + 9 * p["b"], abs=0.02)


@pytest.mark.parametrize("error", ["combined", "combined2"])
def test_a_covariate_multiplies_a_part_of_an_error_that_may_vanish(error):
    model = replace(
        LINE, outputs=[Output("y", lambda t, y, p: p.a + p.b * t, error=error)], covariates=["prop_y~age=0"]
    )
    table = design().assign(y=lambda rows: 2 + rows["time"] + np.sin(rows.index))
    values = {"a": 2.0, "b": 1.0, "beta_prop_y_age": 0.2, "sigma_y": 0.3, "prop_y": 0.1}
    proportional = 0.1 * np.exp(0.2 * table["age"]) * (2 + table["time"])
    sds = 0.3 + proportional if error == "combined" else np.hypot(0.3, proportional)
    assert il7jax.loglik(table, model, values).loglik == pytest.approx(
        stats.norm.logpdf(np.sin(table.index), 0, sds).sum()
    )


def test_the_cycle_and_the_first_dose_are_covariates_that_need_no_column():
    model = replace(LINE, covariates=["a~factor(cycle)=1", "b~first_dose=10"])
    table = pd.DataFrame({"id": np.repeat([1, 2], 4), "day": [0, 7, 90, 100] * 2, "y": np.arange(8.0)})
    table["dose"] = [10, 10, 10, None, 30, 20, None, None]
    values = {"a": 1.0, "b": 0.01, "beta_a_cycle_2": 2.0, "beta_b_first_dose": 0.001, "sigma_y": 2.0}
    means = 1 + 2 * np.isin(table.index, (2, 3)) + np.repeat([0.01, 0.03], 4) * table["day"]
    assert il7jax.loglik(table, model, values).loglik == pytest.approx(stats.norm.logpdf(table["y"], means, 2).sum())


GAMMA = Model(
    "own",
    parameters=[Parameter("mean", 1.0), Parameter("shape", 1.0)],
    outputs=[
        Output(
            "y",
            lambda y, p: p.mean,
            error=Distribution(
                lambda value, f, p: jax.scipy.stats.gamma.logpdf(value, p.shape, scale=f / p.shape),
                cdf=lambda value, f, p: jax.scipy.special.gammainc(p.shape, value * p.shape / f),
            ),
        )
    ],
)


@SLOW
def test_a_users_own_distribution_is_simulated_fitted_and_checked():
    cohort = il7jax.simulate(GAMMA, {"mean": 2e-3, "shape": 3.0}, design=design().drop(columns="time"), seed=0)
    values = cohort.observations["value"]
    assert stats.kstest(values, stats.gamma(3.0, scale=2e-3 / 3).cdf).pvalue > 1e-3
    fit, (shape, _, scale) = il7jax.fit(cohort, GAMMA), stats.gamma.fit(values, floc=0)
    np.testing.assert_allclose(fit.parameters["estimate"], [shape * scale, shape], rtol=1e-3)
    expected = special.ndtri(stats.gamma.cdf(values, shape, scale=scale))
    np.testing.assert_allclose(il7jax.diagnose(fit).table["quantile_residual"], expected, atol=5e-3)
    bare = replace(GAMMA, outputs=[replace(GAMMA.outputs[0], error=GAMMA.outputs[0].error.log_density)])
    assert il7jax.loglik(cohort, bare, fit.parameters["estimate"]).loglik == pytest.approx(fit.loglik)
    with pytest.raises(InputError, match="cdf="):
        il7jax.simulate(bare, fit.parameters["estimate"], design=design(), seed=0)


@SLOW
def test_t_errors_find_their_degrees_of_freedom_through_censoring_and_end_on_their_bound_without_tails():
    model = replace(
        LINE, outputs=[Output("y", lambda y, p: p.a, error="student")], parameters=LINE.parameters[:1], covariates=[]
    )
    values = 1 + 0.5 * stats.t.ppf((np.arange(200) + 0.5) / 200, 3)[np.random.default_rng(0).permutation(200)]
    fit = il7jax.fit(design().assign(y=np.where(values < 0.2, "<0.2", values.astype(str))), model)

    def loglik(a, sigma, df):
        return np.where(values < 0.2, stats.t.logcdf(0.2, df, a, sigma), stats.t.logpdf(values, df, a, sigma)).sum()

    best = optimize.minimize(lambda x: -loglik(*x), [1, 0.5, 3], method="Nelder-Mead", tol=1e-7)
    assert fit.converged and fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(fit.parameters["estimate"], best.x, rtol=2e-3)
    even = il7jax.fit(design().assign(y=["<0", *np.sin(np.arange(199.0))]), model)
    assert (
        even.converged
        and even.parameters.loc["df_y", "status"] == "on bound"
        and "as good as normal" in even.warnings[0]
    )


@pytest.mark.parametrize(
    ("output", "value", "words"),
    [
        ({"error": "poisson"}, 1.5, "Patient 0, time 0: y = 1.5 must be a whole number"),
        ({"error": "poisson"}, "<2", "Only normal and t errors"),
        ({"error": "bernoulli"}, 2, "must be 0 or 1"),
        ({"error": "binomial", "trials": 3}, 4, "more than its number of trials"),
        ({"error": "ordinal", "levels": [0, 1]}, 3, "must be one of 0, 1"),
    ],
)
def test_a_value_that_its_distribution_cannot_give_is_refused(output, value, words):
    model = replace(COUNTS, outputs=[Output("y", lambda y, p: 0.5, **output)])
    with pytest.raises(InputError, match=words):
        il7jax.fit(design(2).assign(y=[value, *[1] * 9]), model)


def test_focei_is_refused_for_counts(counts_fit):
    with pytest.raises(InputError, match='method="laplace"'):
        counts_fit.refit(method="focei")


def graded(levels):
    shift = Parameter("shift", 0.0, fixed=True, **PLAIN)
    return Model(
        "graded", parameters=[shift], outputs=[Output("y", lambda y, p: p.shift, error="ordinal", levels=levels)]
    )


def test_a_level_that_nobody_has_is_refused_in_a_fit_and_its_cuts_cannot_cross():
    counts = np.array([12, 9, 14, 5])
    table = pd.DataFrame({"id": range(40), "time": 0, "y": np.repeat([0, 1, 3, 4], counts)})
    for levels, empty in (([0, 1, 2, 3, 4], 2), ([0, 1, 3, 4, 5], 5)):
        with pytest.raises(InputError, match=f"Nobody has the level {empty} "):
            il7jax.fit(table, graded(levels))
    assert il7jax.fit(table, graded([0, 1, 3, 4])).loglik == pytest.approx(counts @ np.log(counts / 40))
    with pytest.raises(InputError, match="cuts are out of order"):
        il7jax.loglik(table, graded([0, 1, 2, 3, 4]), {"cut1_y": -1, "cut2_y": 1, "cut3_y": 0, "cut4_y": 2})


def test_the_studies_need_no_random_effect():
    """The estimate of a constant rate is the mean count, in every resample too."""
    model = replace(COUNTS, random=[])
    table = design(30).assign(y=np.random.default_rng(0).poisson(3, 150))
    fit, means = il7jax.fit(table, model, fix={"trend": 0}), table.groupby("id")["y"].mean()
    resampled = il7jax.bootstrap(fit, replicates=200, progress=False)
    assert resampled.table.loc["rate", "sd"] == pytest.approx(means.std(ddof=0) / 30**0.5, rel=0.2)
    others = table["id"].map((means.sum() - means) / 29)
    assert il7jax.crossval(fit, progress=False).cv == pytest.approx(
        -stats.poisson.logpmf(table["y"], others).sum() / 30, 1e-4
    )
    recovered = il7jax.recover(table, model, params={"rate": 3, "trend": 0}, replicates=20, progress=False)
    assert not recovered.failed and recovered.table["mean"].iloc[0] == pytest.approx(3, abs=0.25)
