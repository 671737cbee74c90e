"""Fits that converge and still need a warning, and the sandwich under a prior."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH, exact_logliks, line_table
from support import REFERENCE, ROOT

import il7jax
from il7jax._fitted.typos import tenfold_suspects
from il7jax._model.system import System
from il7jax._solve.design import design_of

TABLE = line_table()
ALL_BUT_LEVEL = {name: value for name, value in TRUTH.items() if name != "level"}


def about(words, result):
    return [warning for warning in result.warnings if words in warning]


def level_in_closed_form():
    """Each patient's log-likelihood is quadratic in `level`: its slope at 0, and its information."""
    below, at, above = (exact_logliks(TABLE, TRUTH | {"level": level}) for level in (-1, 0, 1))
    return (above - below) / 2, 2 * at - above - below


@pytest.mark.parametrize("distance", [-3.1, -2.9, 2.9, 3.1])
def test_an_estimate_over_three_sds_from_its_prior_is_named(distance):
    slope, information = (values.sum() for values in level_in_closed_form())
    estimate = (slope - distance / 0.2) / information
    options = {"fix": ALL_BUT_LEVEL, "priors": {"level": (estimate - 0.2 * distance, 0.2)}}
    fit = il7jax.fit(TABLE, LINE, **options)
    assert len(fit.warnings) == (abs(distance) > 3)
    words = f"level = {estimate:.3g} is 3.1 prior sds {'above' if distance > 0 else 'below'}"
    assert about(words, fit) == fit.warnings == about(words, il7jax.posterior(TABLE, LINE, draws=100, **options))


@pytest.mark.parametrize("prior_sd", [0.001, 0.2, 100])
def test_the_sandwich_includes_the_priors_share(prior_sd):
    slopes, information = level_in_closed_form()
    fit = il7jax.fit(TABLE, LINE, fix=ALL_BUT_LEVEL, priors={"level": (2, prior_sd)}, sandwich=True)
    scores = slopes - information * fit.parameters.loc["level", "estimate"]
    expected = np.sqrt(30 * scores.var() + prior_sd**-2) / (information.sum() + prior_sd**-2)
    assert fit.parameters.loc["level", "sandwich_sd"] == pytest.approx(expected, rel=1e-4)


def test_a_parameter_that_runs_away_is_named():
    """The slope is exp(rate), so on falling lines the best rate is minus infinity."""
    rising = replace(
        LINE,
        parameters=[LINE.parameters[0], il7jax.Parameter("rate", 0.0, scale="plain")],
        equations=lambda t, y, p: {"x": jnp.exp(p.rate)},
        random=["level"],
    )
    assert about("rate has run away", il7jax.fit(line_table(slope=-0.5), rising))
    assert not il7jax.fit(TABLE, rising).warnings


def test_a_parameter_in_large_units_has_not_run_away():
    centred = TABLE.assign(y=1e5 * (TABLE["y"] - il7jax.fit(TABLE, LINE).parameters.loc["level", "estimate"] + 0.01))
    fit = il7jax.fit(centred, replace(LINE, parameters=[replace(p, start=1e5 * p.start) for p in LINE.parameters]))
    assert fit.parameters.loc["level", "sd"] > 10 * abs(fit.parameters.loc["level", "estimate"]) > 1000
    assert not fit.warnings


def test_a_fit_names_the_values_that_look_like_typing_errors():
    table = pd.read_csv(REFERENCE / "cohort.csv", dtype={"cd4": float})
    counted = table.index[table["cd4"].notna()]
    table.loc[counted[[100, 700]], "cd4"] *= [10, 0.1]
    (warning,) = about("typing errors", il7jax.fit(table))
    assert "In 2 rows" in warning
    for row in table.loc[counted[[100, 700]]].itertuples():
        assert f"cd4 = {row.cd4:g} in patient '{row.id}' at time {row.day:g}" in warning


def suspects(cohort, system):
    return tenfold_suspects(cohort, design_of(system, cohort), bool(system.doses))


@pytest.mark.parametrize("factor", [10, 0.1])
def test_most_slips_in_a_cd4_count_are_found(factor, cohort):
    system, rows = System(il7jax.model("cycle")), cohort.observations
    places, found = rows.index[rows["output"] == "cd4"][::17], []
    for place in places:
        slipped = rows.assign(value=rows["value"].mask(rows.index == place, factor * rows["value"]))
        found.append(suspects(replace(cohort, observations=slipped), system).tolist() == [place])
    assert np.mean(found) > 0.8


@pytest.mark.parametrize("patients", [20, 128])
def test_clean_cohorts_seldom_have_suspects(patients):
    system = System(il7jax.model("cycle"))
    alarms = [len(suspects(il7jax.simulate(seed=seed, patients=patients), system)) > 0 for seed in range(30)]
    assert np.mean(alarms) <= 0.1


@pytest.mark.parametrize("times", [[0.1, 0.5, 1, 2, 4, 8, 12, 24, 48], [0.05, 2, 24], [0.25, 1, 4, 24, 25, 48, 72]])
def test_steep_concentrations_seldom_have_suspects(times):
    model, alarms = il7jax.model(f"{ROOT / 'examples/oral_pk.py'}:oral"), []
    system, t = System(model), np.array(times)
    for seed in range(30):
        rng, rows = np.random.default_rng(seed), []
        for patient in range(20):
            ka, ke = np.exp(rng.normal(np.log([1.5, 0.15]), [0.5, 0.3]))
            doses = [0.0, 24.5] if patient < 2 else [0.0]
            curve = sum((t > at) * (np.exp(-ke * abs(t - at)) - np.exp(-ka * abs(t - at))) for at in doses)
            values = 10 * ka / (ka - ke) * curve * rng.lognormal(0, 0.15, len(t))
            rows += [(patient, at, 100, None) for at in doses]
            rows += [(patient, at, None, value) for at, value in zip(t, values, strict=True)]
        table = pd.DataFrame(rows, columns=["id", "time", "dose", "conc"])
        alarms.append(len(suspects(il7jax.read(table, model), system)) > 0)
    assert np.mean(alarms) <= 0.1


def test_parts_that_coincide_at_the_maximum_are_no_ridge():
    """Two equal decays have one score between them. The data hold one decay, so to split them only loses."""
    twins = il7jax.Model(
        "twins",
        states=["a", "b"],
        parameters=[il7jax.Parameter("level", 3.0), il7jax.Parameter("fast", 0.4), il7jax.Parameter("slow", 0.4)],
        equations=lambda t, y, p: {"a": -p.fast * y.a, "b": -p.slow * y.b},
        initial=lambda p: {"a": p.level, "b": p.level},
        outputs=[il7jax.Output("y", lambda y, p: y.a + y.b)],
        random=["level"],
    )
    rng, times = np.random.default_rng(0), np.tile([0.5, 1, 2, 3, 5], 20)
    # It falls faster and faster, which no sum of decays does.
    curve = np.repeat(rng.lognormal(2, 0.3, 20), 5) * np.exp(-0.3 * times - 0.03 * times**2)
    table = pd.DataFrame({"id": np.repeat(range(20), 5), "time": times, "y": curve + rng.normal(0, 0.2, 100)})
    fit = il7jax.fit(table, twins)
    assert fit.converged and fit.parameters["sd"].notna().all() and "fast, slow do the same job" in fit.warnings[0]
