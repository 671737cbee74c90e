"""Starts without an equilibrium, variants of the built-in models, and data in large units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from scipy.optimize import fsolve
from support import REFERENCE, SLOW

import il7jax
from il7jax._il7.paper import paper_values


def test_a_start_without_an_equilibrium_is_moved_in_what_is_free(cohort, cycle_fit):
    start = {"pi": 0.07, "mu_q": 0.055, "rho": 2.4}
    fit = il7jax.fit(cohort, start=start)
    assert fit.converged and fit.penalized_loglik == pytest.approx(cycle_fit.penalized_loglik, abs=0.002)
    assert "no equilibrium at the start, so it was moved: " in fit.warnings[0] and fit.warnings[0].count("from") == 1
    held = il7jax.fit(cohort, fix={"pi": 0.07, "rho": 2.4}, start={"mu_q": 0.03})
    assert held.converged and "moved: mu_q from 0.03" in held.warnings[0]


def thymic(t, y, p):
    slopes = il7jax.model("basic").equations(t, y, p)
    return slopes | {"Q": slopes["Q"] + p["lambda"] * (((y.P + y.Q) / 300) ** -0.1 - 1)}


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
def test_a_nonlinear_variant_finds_its_equilibrium_without_a_guess(size):
    model = replace(il7jax.model("basic"), name="thymic", equations=thymic)
    p = paper_values("basic") | {"sigma_lambda": 0, "sigma_rho": 0, "sigma_cd4": 1e-100}
    p["lambda"] *= size

    def growth(logs):
        q, dividing = np.exp(logs)
        made = p["lambda"] * ((q + dividing) / 300) ** -0.1 + 2 * p["rho"] * dividing
        return [made / q - p["pi"] - p["mu_q"], p["pi"] * q / dividing - p["rho"] - p["mu_p"]]

    design = pd.DataFrame({"id": 1, "day": [0, 100], "cd4": 300})
    found = il7jax.simulate(model, p, design=design, seed=0).observations["value"]
    np.testing.assert_allclose(
        found, np.exp(fsolve(growth, np.log([300 * size, 6 * size]), xtol=1e-13)).sum(), rtol=1e-8
    )


@SLOW
@pytest.mark.parametrize("name", ["lambda", "rho"])
def test_one_random_effect_is_two_with_the_other_fixed_at_zero(name, cohort):
    other = {"lambda": "sigma_rho", "rho": "sigma_lambda"}[name]
    alone, both = il7jax.fit(cohort, random=[name]), il7jax.fit(REFERENCE / "cohort.csv", fix={other: 0})
    assert alone.converged and alone.penalized_loglik == pytest.approx(both.penalized_loglik, abs=0.02)


def test_starts_that_are_given_set_the_size_of_the_steps():
    table = line_table()
    usual = il7jax.fit(table, LINE).parameters["estimate"]
    large = il7jax.fit(table.assign(y=1e5 * table["y"]), LINE, start={"level": 1e5, "slope": 1e5})
    assert large.converged
    np.testing.assert_allclose(large.parameters["estimate"], 1e5 * usual, rtol=1e-3)
