"""Effects by occasion, and mixtures, against the closed forms of linear Gaussian models."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import SLOW

import il7jax
from il7jax import InputError, Mixture, Model, Output, Parameter

LEVEL = Model(
    "level",
    parameters=[Parameter("level", 1.0, scale="plain")],
    outputs=[Output("y", lambda y, p: p.level)],
    random=["level", "level|visit"],
)
BY_VISIT = {"level": 2.0, "sigma_level": 0.6, "sigma_level_visit": 0.5, "sigma_y": 0.3}


def visits(patients=40, most=4):
    """Patient k has 1 + k % most visits, with three values at each. The visits' own numbers are not 1, 2, 3."""
    rows = [(k, 3 * n + m, 10 * (n + k % 2)) for k in range(patients) for n in range(1 + k % most) for m in range(3)]
    return pd.DataFrame(rows, columns=["id", "time", "visit"]).assign(y=np.nan)


def by_visit_loglik(table, level, between, within, error):
    total = 0.0
    for _, rows in table.groupby("id"):
        same = rows["visit"].to_numpy()[:, None] == rows["visit"].to_numpy()
        covariance = between**2 + within**2 * same + error**2 * np.eye(len(rows))
        total += stats.multivariate_normal.logpdf(rows["y"] - level, cov=covariance)
    return total


def maximum(loglik, start):
    """Its height, place and sds."""
    best = optimize.minimize(lambda x: -loglik(*x), start)
    steps = 1e-3 * np.eye(len(start))

    def curvature(a, b):
        return -sum(i * j * loglik(*(best.x + i * a + j * b)) for i in (1, -1) for j in (1, -1)) / 4e-6

    return -best.fun, best.x, np.sqrt(np.diag(np.linalg.inv([[curvature(a, b) for a in steps] for b in steps])))


@SLOW
def test_effects_by_occasion_reach_the_exact_maximum_and_serve_other_numbers_of_occasions(everywhere):
    cohort = il7jax.simulate(LEVEL, BY_VISIT, design=visits(), seed=0)
    fit, table = il7jax.fit(cohort, LEVEL), cohort.to_frame()
    height, best, sds = maximum(lambda *x: by_visit_loglik(table, *x), list(BY_VISIT.values()))
    assert fit.converged and list(fit.parameters.index) == list(BY_VISIT)
    assert fit.loglik == pytest.approx(height, abs=0.05)
    assert (abs(fit.parameters["estimate"] - best) < 0.05 * sds).all()
    np.testing.assert_allclose(fit.parameters["sd"], sds, rtol=0.03)
    assert fit.individuals.filter(regex=r"u_level_visit_\d$").notna().sum().tolist() == [40, 30, 20, 10]
    assert not everywhere(fit, LEVEL).misfit
    fewer = il7jax.simulate(params=fit, design=visits(most=2), seed=1)
    exact = by_visit_loglik(fewer.to_frame(), *fit.parameters["estimate"])
    assert il7jax.loglik(fewer, params=fit).loglik == pytest.approx(exact, abs=0.01)
    assert list(il7jax.predict(params=fit, patient=cohort.patients[3]).posterior.index) == ["level"]


def test_simulated_occasions_have_their_variances():
    table = il7jax.simulate(LEVEL, BY_VISIT, design=visits(3000, 2).query("id % 2 == 1"), seed=0).to_frame()
    covariance = np.cov(table["y"].to_numpy().reshape(-1, 6).T)
    np.testing.assert_allclose(covariance[0], [0.70, 0.61, 0.61, 0.36, 0.36, 0.36], atol=0.08)


TWO = replace(LEVEL, random=["level"], mixture=Mixture(["low", "high"], ["level", "sigma_level"]))
CLASSES = {
    "level": 1.0,
    "sigma_level": 0.3,
    "sigma_y": 0.4,
    "level_high": 2.5,
    "sigma_level_high": 0.5,
    "share_low": 0.6,
}


def class_logliks(table, low, low_sd, error, high, high_sd, share):
    values = table["y"].to_numpy().reshape(-1, 3)
    each = [
        stats.multivariate_normal.logpdf(values - m, cov=s**2 + error**2 * np.eye(3))
        for m, s in ((low, low_sd), (high, high_sd))
    ]
    return np.transpose(each) + np.log(np.clip([share, 1 - share], 1e-9, None))


@pytest.fixture(scope="module")
def two_classes():
    return il7jax.fit(il7jax.simulate(TWO, CLASSES, design=visits(120, 1), seed=0), TWO)


@SLOW
def test_a_mixture_reaches_the_exact_maximum_with_each_patients_chances(two_classes):
    fit, table = two_classes, two_classes.cohort.to_frame()
    height, best, sds = maximum(lambda *x: special.logsumexp(class_logliks(table, *x), 1).sum(), list(CLASSES.values()))
    assert (
        fit.converged and list(fit.parameters.index) == list(CLASSES) and fit.loglik == pytest.approx(height, abs=1e-3)
    )
    np.testing.assert_allclose(fit.parameters["estimate"], best, atol=1e-3)
    np.testing.assert_allclose(fit.parameters["sd"], sds, rtol=0.01)
    chances = special.softmax(class_logliks(table, *best), 1)
    np.testing.assert_allclose(fit.individuals[["chance_low", "chance_high"]], chances, atol=2e-3)
    assert fit.derived.loc["share_high", "estimate"] == pytest.approx(1 - best[-1], abs=1e-3)


@SLOW
def test_a_mixture_goes_through_the_diagnostics_the_studies_and_a_forecast(two_classes, everywhere, float64):
    fit = two_classes
    assert not everywhere(fit, TWO).misfit
    (refitted,) = il7jax.refit_many(fit, [{"fix": {"share_low": 0.5}}], progress=False).table["loglik"]
    assert refitted == pytest.approx(fit.refit(fix={"share_low": 0.5}).loglik, abs=2e-3)
    doubtful = (fit.individuals["chance_low"] - 0.5).abs().idxmin()
    forecast = il7jax.predict(fit.cohort, fit.parameters["estimate"], TWO, patient=doubtful, draws=10_000)
    assert forecast.classes["low"] == pytest.approx(fit.individuals.loc[doubtful, "chance_low"], abs=0.02)
    target = il7jax.density(fit)
    value, slope = jax.value_and_grad(target.loglik)(target.start)
    assert value == pytest.approx(fit.loglik, abs=1e-3) and np.abs(slope).max() < 0.02
    levels = target.predict(target.start, np.tile([0.0, 3.0], (120, 1)))
    np.testing.assert_allclose(levels, fit.parameters.loc["level_high", "estimate"])


def test_three_classes_without_random_effects_have_their_shares():
    model = replace(LEVEL, random=[], mixture=Mixture(["a", "b", "c"], ["level"]))
    values = {"level": 0.0, "level_b": 10.0, "level_c": 20.0, "share_a": 0.5, "partial_share_b": 0.6, "sigma_y": 1.0}
    cohort = il7jax.simulate(model, values, design=visits(2000, 1), seed=0)
    classes = (cohort.observations.groupby("id")["value"].mean() / 10).round().astype(int)
    np.testing.assert_allclose(np.bincount(classes) / 2000, [0.5, 0.3, 0.2], atol=0.04)
    errors = cohort.observations["value"] - 10 * cohort.observations["id"].map(classes)
    exact = stats.norm.logpdf(errors).sum() + np.log([0.5, 0.3, 0.2])[classes].sum()
    assert il7jax.loglik(cohort, model, values).loglik == pytest.approx(exact)


def test_mistakes_in_occasions_and_classes_are_named():
    with pytest.raises(InputError, match="same occasions"):
        replace(LEVEL, random=[("level", "level|visit")])
    with pytest.raises(InputError, match="2 or more different names"):
        Mixture(["one"], ["level"])
    table = visits().assign(y=1.0)
    with pytest.raises(InputError, match="parameter for a mixture: 'levle'"):
        il7jax.fit(table, replace(TWO, mixture=Mixture(["a", "b"], ["levle"])))
    with pytest.raises(InputError, match="'period'"):
        il7jax.fit(table, LEVEL, random=["level|period"])


@SLOW
def test_linearised_steps_that_run_along_a_ridge_do_not_lead_a_fit_to_a_lesser_maximum():
    # Here those steps end with sigma_rho near 0, below a maximum whose L is 25 under that of the true values.
    model, truth = "cycle+by-cycle", {"sigma_response_cycle": 0.25}
    cohort = il7jax.simulate(model, fix=truth, seed=0)
    fit = il7jax.fit(cohort, model, default_priors=False, method="focei")
    assert fit.converged and fit.loglik > il7jax.loglik(cohort, model, "paper", fix=truth, method="focei").loglik


@pytest.mark.parametrize("transfers", [0, 1])
def test_a_column_that_groups_the_patients_is_not_taken_for_occasions(transfers):
    table = visits().assign(y=1.0, site=lambda rows: rows["id"] % 5)
    table.loc[table.index[len(table) - transfers :], "site"] = 0
    with pytest.raises(InputError, match=r"'level\|site'.*level~factor\(site\)"):
        il7jax.fit(table, LEVEL, random=["level|site"])
