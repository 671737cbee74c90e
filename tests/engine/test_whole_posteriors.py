"""Posteriors with several peaks, a jump or one side, against a fine grid."""

import numpy as np
import pytest
from one_effect import Z, draw_true, exact_loglik, log_masses, model_of, table_of
from scipy import stats
from scipy.special import softmax
from support import SLOW

import il7jax
from il7jax import Parameter


def wave(t, p, xp):
    return p.floor + p.top / (1 + ((t - p.when) / 1.5) ** 2)


WAVE = [Parameter("floor", 3.0), Parameter("top", 30.0), Parameter("when", 8.0, scale="plain")]
WAVE_TRUTH = {"floor": 3.0, "top": 30.0, "when": 8.0, "sigma_when": 2.5}
VISITS = np.array([0.0, 4, 8, 12, 16])


def counts(values, true, p):
    return stats.poisson.logpmf(values, true)


def test_the_likelihood_of_counts_holds_both_sides_of_a_peak():
    model, rng = model_of(wave, WAVE, "when", "poisson"), np.random.default_rng(0)
    values = rng.poisson(draw_true(model, wave, WAVE_TRUTH, VISITS, 20, rng)).astype(float)
    found = il7jax.loglik(table_of(VISITS, values), model, WAVE_TRUTH)
    assert found.loglik == pytest.approx(exact_loglik(model, wave, WAVE_TRUTH, VISITS, values, counts), abs=0.05)


@SLOW
@pytest.mark.parametrize("seed", range(8))
def test_a_fit_of_narrow_peaks_converges_with_the_right_likelihood(seed):
    model, rng, truth = model_of(wave, WAVE, "when"), np.random.default_rng(seed), WAVE_TRUTH | {"sigma_y": 1.5}
    values = rng.normal(draw_true(model, wave, truth, VISITS, 20, rng), 1.5)
    fit = il7jax.fit(table_of(VISITS, values), model)
    exact = exact_loglik(model, wave, fit.parameters["estimate"].to_dict(), VISITS, values)
    assert fit.converged and exact > exact_loglik(model, wave, truth, VISITS, values)
    assert fit.loglik == pytest.approx(exact, abs=max(0.05, 2 * fit.numerics["error"]))


def rise(t, p, xp):
    return p.floor + xp.where(t >= p.when, p.top, 0.0)


@SLOW
def test_the_likelihood_of_a_random_onset_sums_over_the_gaps_between_visits():
    model, rng, truth = model_of(rise, WAVE, "when"), np.random.default_rng(0), WAVE_TRUTH | {"sigma_y": 10.0}
    values = rng.normal(draw_true(model, rise, truth, VISITS, 20, rng), 10.0)
    found = il7jax.loglik(table_of(VISITS, values), model, truth)
    assert found.loglik == pytest.approx(exact_loglik(model, rise, truth, VISITS, values), abs=0.1)


def rate(t, p, xp):
    return p.mean + 0 * t


def test_the_sd_of_a_patient_without_events_is_that_of_a_one_sided_posterior():
    model, times = model_of(rate, [Parameter("mean", 2.0)], "mean", "poisson"), np.arange(4.0)
    values, held = np.array([[0.0, 0, 0, 0], [30, 41, 35, 33], [1, 0, 2, 0]]), {"sigma_mean": 3.0}
    fit = il7jax.fit(table_of(times, values), model, fix=held)
    shares = softmax(log_masses(model, rate, fit.parameters["estimate"].to_dict(), times, values, counts), 1)
    sds = 3.0 * np.sqrt(shares @ Z**2 - (shares @ Z) ** 2)
    np.testing.assert_allclose(fit.individuals["u_mean_sd"], sds, rtol=0.03)
