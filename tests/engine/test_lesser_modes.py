"""Patients whose search from z = 0 ends on a lesser mode. Everything that evaluates a model must find the highest."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH, line_table
from scipy.integrate import simpson
from scipy.optimize import minimize
from scipy.stats import norm
from support import SLOW

import il7jax
from il7jax import Output, Parameter
from il7jax._fitted.driver import build_problem
from il7jax._marginal.kept.members import members_of
from il7jax._marginal.kept.placing import nearest_modes

ERRORS = {"additive": {"sigma_y": 0.3}, "combined2": {"sigma_y": 0.3, "prop_y": 0.02}}
"""A fit finds the modes by linearising with a combined error, and by a survey with an additive one."""


def bend(x):
    """It falls through 0, so a high value draws the search to the hump at x = -1, and away from the root beyond 2."""
    return x**3 - 3 * x


def bent(error):
    return replace(
        LINE,
        parameters=[Parameter("level", 0.0, scale="plain")],
        equations=lambda t, y, p: {"x": 0.0},
        outputs=[Output("y", lambda y, p: bend(y.x), error=error)],
        random=["level"],
    )


def table_of(levels):
    rows = [(id_, time, bend(level) + 0.3 * (time - 1)) for id_, level in enumerate(levels, 10) for time in range(3)]
    return pd.DataFrame(rows, columns=["id", "time", "y"])


TRAPPED = table_of([2.5, -2.4])


def exact_logliks(table, p):
    x = np.linspace(-6, 6, 6001)
    sd = np.hypot(p["sigma_y"], p.get("prop_y", 0.0) * bend(x))
    prior = norm.pdf(x, p["level"], p["sigma_level"])
    joints = [prior * norm.pdf(rows["y"].to_numpy()[:, None], bend(x), sd).prod(0) for _, rows in table.groupby("id")]
    return np.log(simpson(joints, x=x))


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("method", ["auto", *(pytest.param(m, marks=SLOW) for m in ("focei", "laplace", "sampling"))])
def test_loglik_integrates_around_the_highest_mode(method, error):
    values = ERRORS[error] | {"level": 0.0, "sigma_level": 1.0}
    found = il7jax.loglik(TRAPPED, bent(error), values, method=method)
    np.testing.assert_allclose(found.patients, exact_logliks(TRAPPED, values), atol=0.01)


THREE_ROOTS = table_of([0.0, 0.05])
"""A value near 0 fits x = 0 and x = ±√3 equally well."""


@SLOW
def test_a_sample_spans_modes_that_are_not_too_far_apart():
    values = {"level": 0.5, "sigma_level": 1.0, "sigma_y": 0.8}
    found = il7jax.loglik(THREE_ROOTS, bent("additive"), values, method="sampling")
    np.testing.assert_allclose(found.patients, exact_logliks(THREE_ROOTS, values), atol=0.03)


@SLOW
@pytest.mark.parametrize("error", ERRORS)
def test_a_fit_integrates_every_mode(error):
    fit = il7jax.fit(THREE_ROOTS, bent(error), fix=ERRORS[error] | {"sigma_level": 1.5}, start={"level": 0.3})
    assert fit.loglik == pytest.approx(exact_logliks(THREE_ROOTS, fit.parameters["estimate"]).sum(), abs=0.05)


@SLOW
def test_a_fit_with_given_nodes_says_what_the_modes_that_it_leaves_out_would_add():
    held = ERRORS["combined2"] | {"sigma_level": 1.5}
    fit = il7jax.fit(THREE_ROOTS, bent("combined2"), fix=held, start={"level": 0.3}, nodes=9)
    left_out = exact_logliks(THREE_ROOTS, fit.parameters["estimate"]).sum() - fit.loglik
    [warning] = [text for text in fit.warnings if "two distant sets" in text]
    assert float(warning.split("L may be ")[1].split()[0]) == pytest.approx(left_out, rel=0.1)
    assert fit.numerics["error"] == pytest.approx(left_out, rel=0.1)


@SLOW
@pytest.mark.parametrize("error", ERRORS)
def test_a_fit_and_what_is_made_from_it_use_the_highest_modes(error):
    held = ERRORS[error] | {"sigma_level": 1.0}
    fit = il7jax.fit(TRAPPED, bent(error), fix=held)
    best = minimize(lambda level: -exact_logliks(TRAPPED, held | {"level": level[0]}).sum(), [0.0])
    assert fit.loglik == pytest.approx(-best.fun, abs=0.01)
    with jax.enable_x64(True):
        density = il7jax.density(fit)
        assert jax.jit(density.loglik)(density.start) == pytest.approx(fit.loglik, abs=0.01)
    swept = il7jax.profile(fit, over={"level": [0.2]}).table.set_index("level")
    assert swept["loglik"][0.2] == pytest.approx(exact_logliks(TRAPPED, held | {"level": 0.2}).sum(), abs=0.01)


@SLOW
def test_a_trapped_patient_does_not_inflate_the_estimated_error():
    table = table_of([*np.linspace(-0.3, 0.3, 30), 2.5])
    fit = il7jax.fit(table, bent("additive"), fix={"sigma_level": 1.0})
    # Each patient's three errors are -0.3, 0 and 0.3, and one degree of freedom goes to their level.
    assert fit.parameters["estimate"]["sigma_y"] == pytest.approx(0.3, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_the_search_survives_data_that_swamp_the_prior():
    """One value cannot place two effects, so with such wide priors the precision is singular to rounding."""
    table = line_table().groupby("id").head(1)
    values = TRUTH | {"sigma_level": 1e9, "sigma_slope": 1e9}
    problem = build_problem(table, LINE)[0]
    assert np.isfinite(nearest_modes(members_of(problem.packed), problem.system.working(values), 0, None).roots).all()
