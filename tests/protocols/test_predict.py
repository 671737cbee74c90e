import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH, line_table
from scipy.stats import multivariate_normal, norm
from support import ROOT, SLOW

import il7jax
from il7jax import InputError, Protocol
from il7jax._il7.paper import paper_values

pytestmark = SLOW

KNOWN = {"sigma_lambda": 0.0, "sigma_rho": 0.0}
NEW = pd.DataFrame({"id": "new", "time": [0.5, 1.0, 2.5], "y": [3.1, 3.0, 4.6]})


def visits(doses, counts):
    days = sorted({*doses, *counts})
    given = [20.0 if day in doses else None for day in days]
    return pd.DataFrame({"id": "p", "day": days, "cd4": [counts.get(day) for day in days], "dose": given})


def line_posterior(p):
    design = np.column_stack([np.ones(3), NEW["time"]])
    precision = np.diag([p["sigma_level"] ** -2, p["sigma_slope"] ** -2])
    covariance = np.linalg.inv(precision + design.T @ design / p["sigma_y"] ** 2)
    return covariance @ (precision @ [p["level"], p["slope"]] + design.T @ NEW["y"] / p["sigma_y"] ** 2), covariance


def test_a_users_model_has_the_exact_posterior_bands_and_chances():
    result = il7jax.predict(NEW, TRUTH, LINE, times=[3, 6], under=6, draws=20_000)
    mean, covariance = line_posterior(TRUTH)
    np.testing.assert_allclose(result.posterior["mean"], mean, atol=0.01)
    np.testing.assert_allclose(result.posterior["sd"], np.sqrt(np.diag(covariance)), rtol=0.02)
    at = np.array([[1, 3], [1, 6]])
    centre, variance = at @ mean, np.diag(at @ covariance @ at.T)
    for kind, sd in (("", np.sqrt(variance)), ("measured_", np.sqrt(variance + TRUTH["sigma_y"] ** 2))):
        np.testing.assert_allclose(result.table[f"{kind}lower"], norm.ppf(0.05, centre, sd), atol=0.04)
        np.testing.assert_allclose(result.table[f"{kind}upper"], norm.ppf(0.95, centre, sd), atol=0.04)
        np.testing.assert_allclose(result.table[f"p_{kind}under"], norm.cdf(6, centre, sd), atol=0.01)
    # The line rises, so whoever is under the level later has been so since today.
    assert result.table["p_under_by"].min() > 0.99 > 0.7 > result.table["p_under"].iloc[1]
    assert result.protocols.empty and "only the patient's own uncertainty" in repr(result)


def test_a_fit_adds_the_uncertainty_of_its_parameters():
    sigmas = {"sigma_level": 0.2, "sigma_slope": 0.1, "sigma_y": 0.4}
    fit = il7jax.fit(line_table(3, **sigmas), LINE, fix=sigmas)
    prior = fit.covariance.loc[["level", "slope"], ["level", "slope"]].to_numpy() + np.diag([0.2**2, 0.1**2])
    design, centre = np.column_stack([np.ones(3), NEW["time"]]), fit.parameters["estimate"][["level", "slope"]]
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.4**2)
    mean = covariance @ (np.linalg.solve(prior, centre) + design.T @ NEW["y"] / 0.4**2)
    found = il7jax.predict(NEW, fit, draws=20_000).posterior
    np.testing.assert_allclose(found["mean"], mean, atol=0.01)
    np.testing.assert_allclose(found["sd"], np.sqrt(np.diag(covariance)), rtol=0.02)
    assert found.loc["level", "sd"] > 1.1 * np.sqrt(line_posterior(sigmas | centre.to_dict())[1][0, 0])


def test_the_posterior_of_lambda_matches_a_grid(scipy_counts):
    counts = {0: 350, 14: 700, 28: 1100, 77: 720}
    u = np.linspace(-1.5, 1.5, 3001)
    roots = np.outer(np.exp(u), scipy_counts([[0, 7, 14]], 77)[1][100 * np.array(list(counts))]) ** 0.25
    weights = multivariate_normal(np.array(list(counts.values())) ** 0.25, 0.289**2).pdf(roots) * norm.pdf(u, 0, 0.243)
    exact = np.exp(1.672 + np.interp([0.5, 0.05, 0.95], np.cumsum(weights) / weights.sum(), u))
    found = il7jax.predict(visits([0, 7, 14], counts), fix={"sigma_rho": 0}, protocols=[], draws=8000).posterior
    np.testing.assert_allclose(found.loc["lambda", ["median", "lower", "upper"]], exact, rtol=0.01)


def test_bands_hold_hidden_counts_and_beat_the_populations():
    found = runpy.run_path(ROOT / "benchmarks/calibration.py")["run"](patients=60)
    assert found["own_coverage"] == pytest.approx(0.9, abs=0.045)
    assert found["own_interval_score"] < found["population_interval_score"]


@pytest.mark.parametrize(
    ("doses", "counts", "later"),
    [
        ([0, 7, 14], {0: 280, 77: 900}, [[90, 97], [180, 187]]),
        ([0, 7], {0: 280, 3: 400, 7: 500}, [[90, 97], [180, 187]]),
        ([0, 7, 14], {0: 280, 100: 400}, [[100, 107], [190, 197], [280, 287]]),
        ([0, 7, 14], {0: 280, 100: 5001}, [[190, 197], [280, 287]]),
    ],
    ids=["next check", "cycle under way", "today's count is low", "today's count is high"],
)
def test_protocols_continue_the_real_history(scipy_counts, doses, counts, later):
    today, rule = max(counts), Protocol("p", later=2, threshold=5000, target=800, horizon=190)
    found = il7jax.predict(visits(doses, counts), fix=KNOWN, protocols=rule, draws=100).protocols.loc["p", "mean"]
    curve = scipy_counts([[0, 7, 14], *later], today + 190)[1][100 * today :]
    assert (found["injections"], found["cycles"]) == (3 - len(doses) + 2 * len(later), len(later))
    assert found["days_under"] == pytest.approx(0.01 * (curve < 800).sum(), abs=1)
    assert found["median_cd4"] == pytest.approx(np.median(curve), abs=1)


def test_later_doses_are_planned_and_later_counts_are_hidden(scipy_counts):
    table = visits([0, 7, 14, 180], {0: 280, 77: 600, 200: 5})
    result = il7jax.predict(table, today=77, times=[200], fix=KNOWN, protocols="none", draws=100)
    assert result.table["median"][0] == pytest.approx(scipy_counts([[0, 7, 14], [180]], 200)[1][-1], rel=1e-6)
    assert result.protocols.loc[("none", "injections"), "mean"] == 0
    hidden, absent = (il7jax.predict(rows, today=77, protocols=[], draws=100) for rows in (table, table[:-1]))
    pd.testing.assert_frame_equal(hidden.table, absent.table)


def test_past_cycles_count_towards_the_caps():
    table = visits([0, 90, 180], {0: 280, 200: 500})
    result = il7jax.predict(table, protocols="C", threshold=5000, caps="trials", horizon=400, draws=100)
    assert result.protocols.loc[("C", "cycles"), "mean"] == 1


def test_a_changing_covariate_acts_in_forecast_and_protocols_alike():
    model = replace(il7jax.model("cycle"), name="aged", covariates=["lambda~load=0"])
    values = paper_values("cycle") | KNOWN | {"beta_lambda_load": -0.5}
    table = visits([0, 7, 14], {0: 280, 40: 700, 77: 600}).assign(load=[0, 0, 0, 1, 1])
    result = il7jax.predict(table, values, model, times=[127], protocols="none", horizon=100, draws=100)
    plain = il7jax.predict(table, fix=KNOWN, times=[127], protocols=[], draws=100)
    # The count falls throughout, so its median over the horizon is its value half way.
    assert result.protocols.loc[("none", "median_cd4"), "mean"] == pytest.approx(result.table["median"][0], abs=0.5)
    assert result.table["median"][0] < 0.85 * plain.table["median"][0]


def test_the_command_predicts_a_patient_of_a_saved_fit(cli, cycle_fit, tmp_path):
    cycle_fit.save(tmp_path / "run")
    patient = cycle_fit.individuals.index[0]
    options = "--params", tmp_path / "run", "--patient", patient, "--draws", 512, "--protocol", "adaptive"
    ran = cli("predict", *options, "--horizon", 200, "--under", "ki67=5", "--json", "--out", tmp_path / "run/one")
    assert ran.status == 0 and ran.json["parameter_uncertainty"] and ran.json["under"] == {"cd4": 500, "ki67": 5}
    own = cycle_fit.individuals.loc[patient]
    assert ran.json["posterior"]["lambda"]["median"] == pytest.approx(own["lambda"], abs=own["lambda_sd"])
    assert (tmp_path / "run/one/figure.svg").is_file()
    assert cli("predict", *options, "--horizon", 200).out.count("not medical advice") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "no visits"),
        ("--example", "Name one with --patient"),
        ("--example --patient nobody", "no patient 'nobody'"),
        ("--example --patient synthetic001 --today -5", "--today"),
        ("--example --patient synthetic001 --times 3", "--times"),
        ("--example --patient synthetic001 --ahead 1e9", "--ahead"),
        ("--example --patient synthetic001 --level 90", "--level"),
        ("--example --patient synthetic001 --under cd8=3", "Unknown output"),
        ("--example --patient synthetic001 --under -3", "--under"),
    ],
)
def test_bad_requests_are_refused(cli, arguments, words):
    ran = cli("predict", *arguments.split())
    assert ran.status == 2 and words in ran.err


def test_protocols_are_refused_for_a_model_that_has_none():
    with pytest.raises(InputError, match="Protocols are for IL-7 models"):
        il7jax.predict(NEW, TRUTH, LINE, protocols="A")
