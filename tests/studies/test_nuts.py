"""NUTS, against posteriors that are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, TRUTH, line_table
from scipy.special import softmax
from support import LONG, ROOT, SLOW

import il7jax
from il7jax import Dose, Model, Output, Parameter

pytestmark = SLOW

pytest.importorskip("blackjax")
CASE_7 = ROOT.parent / "shared/cases/data/bauer_504.csv"
TABLE = line_table(16)
HELD = {"sigma_level": 0.8, "sigma_y": 0.4}
PRIORS = {"sigma_slope": ("half-normal", 0.5), "level": (2.0, 1.0)}


def without_a_spread_of_slopes():
    table = TABLE.copy()
    for _, visits in TABLE.groupby("id"):
        centred = visits["time"] - visits["time"].mean()
        table.loc[visits.index, "y"] -= (np.polyfit(centred, visits["y"], 1)[0] - 0.5) * centred
    return table


def exact_moments(table):
    """The mean and sd of level, slope and sigma_slope. Given the last, the first two are normal, so a grid will do."""
    exact = ClosedForm(table)
    grids = np.linspace(0.8, 3.2, 17), np.linspace(0.1, 0.9, 33), (np.arange(50) + 0.5) / 60
    points = pd.MultiIndex.from_product(grids, names=["level", "slope", "sigma_slope"]).to_frame(index=False)
    logs = np.array([exact.logliks(HELD | point).sum() for point in points.to_dict("records")])
    weights = softmax(logs - 0.5 * (points["sigma_slope"] / 0.5) ** 2 - 0.5 * (points["level"] - 2) ** 2)
    mean = points.T @ weights
    return mean, np.sqrt(((points - mean) ** 2).T @ weights)


@pytest.fixture(scope="module")
def sampled():
    return il7jax.posterior(TABLE, LINE, method="nuts", fix=HELD, priors=PRIORS, draws=4000)


@pytest.mark.parametrize("on_bound", [False, True])
def test_the_exact_posterior_is_found_even_from_a_fit_on_its_bound(on_bound, sampled):
    table = without_a_spread_of_slopes() if on_bound else TABLE
    found = il7jax.posterior(table, LINE, method="nuts", fix=HELD, priors=PRIORS, draws=4000) if on_bound else sampled
    assert (found.table.loc["sigma_slope", "estimate"] == 0) == on_bound
    mean, sd = exact_moments(table)
    # Four Monte Carlo errors. That of an sd is allowed for a tail twice as heavy as the normal's.
    assert ((found.table["mean"] - mean).abs() < 4 * sd / np.sqrt(found.table["ess_bulk"])).all()
    assert ((found.table["sd"] / sd - 1).abs() < 4 / np.sqrt(found.table["ess_tail"])).all()
    assert found.rhat < 1.01 and found.ess > 400 and found.chains == 4


def test_the_chains_go_to_arviz_with_the_same_diagnostics(sampled):
    arviz = pytest.importorskip("arviz")
    exported = sampled.to_arviz()
    assert exported.posterior["level"].shape == exported.sample_stats["diverging"].shape == (4, 1000)
    assert float(arviz.ess(exported)["slope"]) == pytest.approx(sampled.table.loc["slope", "ess_bulk"], rel=0.05)
    assert float(arviz.rhat(exported)["slope"]) == pytest.approx(sampled.table.loc["slope", "rhat"], abs=1e-3)
    assert sampled.reliable and "the chains agree" in repr(sampled) and sampled.to_dict()["divergences"] == 0


def test_short_chains_are_called_unreliable_and_resume_to_the_same_draws(tmp_path):
    options = {"method": "nuts", "fix": HELD, "priors": PRIORS, "draws": 100, "warmup": 50, "checkpoint": tmp_path}
    whole = il7jax.posterior(TABLE, LINE, **options)
    assert not whole.reliable and "UNRELIABLE" in repr(whole) and any("effective draws" in w for w in whole.warnings)
    journal = tmp_path / "refits.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:2]))
    pd.testing.assert_frame_equal(il7jax.posterior(TABLE, LINE, **options).draws, whole.draws)


def test_a_forecast_uses_the_draws_in_memory_or_from_their_folder(sampled, tmp_path):
    """Draws whose slopes are all 5 higher must show in the forecast of a patient who was seen at time 0 alone."""
    steeper = replace(sampled, draws=sampled.draws.assign(slope=sampled.draws["slope"] + 5))
    steeper.save(tmp_path / "draws")
    patient = pd.DataFrame({"id": ["new"], "time": [0.0], "y": [2.0]})
    usual, shifted, loaded = (
        il7jax.predict(patient, params, LINE, times=[1.0]).table["median"].item()
        for params in (sampled, steeper, tmp_path / "draws")
    )
    assert shifted - usual == pytest.approx(5, abs=0.1) and loaded == shifted


def test_a_virtual_trial_uses_the_draws(cycle_fit):
    drawn = il7jax.posterior(cycle_fit, draws=100)
    richer = replace(drawn, draws=drawn.draws.assign(**{"lambda": 10 * drawn.draws["lambda"]}))
    usual, rich = (
        il7jax.trial(p, protocols=["A"], patients=200, draws=10).patients["median_cd4"] for p in (drawn, richer)
    )
    assert rich.median() > 4 * usual.median()


def test_options_of_nuts_alone_are_refused_elsewhere(cli):
    ran = cli("posterior", "--example", "--chains", 2)
    assert ran.status == 2 and "--method nuts" in ran.err


def test_a_fit_takes_each_family_of_priors_on_the_natural_scale():
    exact = ClosedForm(TABLE)
    grid = np.linspace(0.05, 0.8, 1501)
    logliks = np.array([exact.logliks(TRUTH | {"sigma_slope": value}).sum() for value in grid])
    held = {name: value for name, value in TRUTH.items() if name != "sigma_slope"}
    for prior, log_prior in (
        (("half-normal", 0.1), -0.5 * (grid / 0.1) ** 2),
        (("half-cauchy", 0.1), -np.log1p((grid / 0.1) ** 2)),
        (("uniform", 0.5, 0.8), np.where(grid >= 0.5, 0.0, -np.inf)),
    ):
        fit = il7jax.fit(TABLE, LINE, fix=held, priors={"sigma_slope": prior})
        assert fit.converged and fit.penalized_loglik == pytest.approx((logliks + log_prior).max(), abs=1e-3)
        assert fit.parameters.loc["sigma_slope", "estimate"] == pytest.approx(
            grid[(logliks + log_prior).argmax()], abs=1e-3
        )
    assert fit.parameters.loc["sigma_slope", "status"] == "on bound"
    for priors, words in (
        ({"level": ("half-normal", 1)}, "cannot be negative"),
        ({"sigma_y": ("uniform", -1, 1)}, "span"),
    ):
        with pytest.raises(il7jax.InputError, match=words):
            il7jax.fit(TABLE, LINE, priors=priors)


@LONG
@pytest.mark.skipif(not CASE_7.exists(), reason="Bauer's tutorial data are not beside the repository")
def test_the_fixed_effects_match_nonmems_nuts_on_bauers_example():
    model = Model(
        "covariates",
        states=["blood"],
        parameters=[Parameter("cl", 4.0), Parameter("v", 30.0)],
        equations=lambda t, y, p: {"blood": -p.cl / p.v * y.blood},
        doses=[Dose("blood")],
        outputs=[Output("conc", lambda y, p: y.blood / p.v, error="proportional")],
        random=[("cl", "v")],
        covariates=[
            f"{name}~{term}" for name in ("cl", "v") for term in ("log(WT)=70", "log(AGE)=50", "factor(SEX)=0")
        ],
    )
    draws = il7jax.posterior(CASE_7, model, method="nuts").draws
    means = [*np.log(draws[["cl", "v"]]).mean(), *draws[["beta_cl_WT", "beta_v_WT", "beta_cl_AGE"]].mean()]
    theirs, sds = [1.06836, 3.46421, 0.644384, 1.31686, -0.557344], np.array([0.0407, 0.0511, 0.166, 0.210, 0.111])
    assert (np.abs(np.subtract(means, theirs)) < 0.3 * sds).all()
