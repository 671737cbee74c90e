"""Kept nodes and interpolation, against a closed form and against the plain rules."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, TRUTH, line_table
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from support import SLOW

import il7jax
from il7jax import Mixture, Output, Parameter
from il7jax._estimators.quadrature import Quadrature
from il7jax._estimators.sampling import ImportanceSampling
from il7jax._fitted.driver import build_problem
from il7jax._marginal.evaluate import KEPT, Resolution, evaluate
from il7jax._marginal.kept import placing
from il7jax._marginal.kept.local import solve
from il7jax._marginal.kept.members import members_of
from il7jax._marginal.kept.modes import widely

NAMES = ["a", "b", "c", "d"]
TIMES = np.linspace(-1, 1, 7)
BASIS = np.polynomial.legendre.legvander(TIMES, 3)
CUBIC = il7jax.Model(
    "cubic",
    states=["t"],
    parameters=[Parameter(name, 1.0, scale="plain") for name in NAMES],
    equations=lambda t, y, p: {"t": 1.0},
    initial=lambda p: {"t": -1.0},
    outputs=[Output("y", lambda y, p: p.a + p.b * y.t + p.c * (1.5 * y.t**2 - 0.5) + p.d * y.t * (2.5 * y.t**2 - 1.5))],
    random=[("a", "b"), "c", "d"],
    covariates=["a~age=0"],
)


def cubic_table(sds):
    rng = np.random.default_rng(0)
    ages = rng.normal(size=40)
    own = rng.normal([3.0, -2.0, 0.5, 1.0], sds, (40, 4)) + np.outer(ages, [0.4, 0, 0, 0])
    values = own @ BASIS.T + rng.normal(0, 0.3, (40, 7))
    columns = {"id": np.repeat(range(40), 7), "time": np.tile(TIMES + 1, 40), "age": np.repeat(ages, 7)}
    return pd.DataFrame(columns | {"y": values.ravel()})


def cubic_loglik(table, p):
    sds = np.array([p[f"sigma_{name}"] for name in NAMES])
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = np.clip(p["corr_a_b"], -1, 1)
    covariance = BASIS @ (correlation * np.outer(sds, sds)) @ BASIS.T + p["sigma_y"] ** 2 * np.eye(7)
    residuals = (table["y"] - p["beta_a_age"] * table["age"]).to_numpy().reshape(40, 7)
    return multivariate_normal.logpdf(residuals, BASIS @ [p[name] for name in NAMES], covariance).sum()


def cubic_maximum(table, start):
    found = minimize(lambda x: -cubic_loglik(table, dict(zip(start.index, x, strict=True))), start.to_numpy())
    return -found.fun, pd.Series(found.x, start.index)


@SLOW
def test_four_effects_are_sampled_and_reweighed_to_the_exact_maximum_and_its_sds():
    table = cubic_table([0.8, 0.6, 0.5, 0.4])
    fit = il7jax.fit(table, CUBIC)
    estimates, sds = fit.parameters["estimate"], fit.parameters["sd"]
    height, best = cubic_maximum(table, estimates)
    assert fit.converged and fit.numerics["method"] == "importance sampling" and not fit.warnings
    assert abs(fit.loglik - height) < max(fit.numerics["error"], 0.02) < 0.2
    assert (abs(estimates - best) < 0.03 * sds).all()
    steps = np.diag(0.01 * sds)

    def curvature(a, b):
        corners = [i * j * cubic_loglik(table, best + i * a + j * b) for i in (1, -1) for j in (1, -1)]
        return -sum(corners) / (4 * a.sum() * b.sum())

    exact = np.sqrt(np.diag(np.linalg.inv([[curvature(a, b) for a in steps] for b in steps])))
    np.testing.assert_allclose(sds, exact, rtol=0.02)
    assert il7jax.fit(table[::-1], CUBIC).loglik == pytest.approx(fit.loglik, abs=1e-4)


@SLOW
def test_an_effect_that_does_not_vary_is_found_to_be_weak():
    table = cubic_table([0.8, 0.6, 0.5, 0.0])
    fit = il7jax.fit(table, CUBIC)
    height, best = cubic_maximum(table, fit.parameters["estimate"] + 0.01)
    assert fit.converged and fit.loglik == pytest.approx(height, abs=0.05)
    assert fit.parameters.loc["sigma_d", "estimate"] == pytest.approx(abs(best["sigma_d"]), abs=0.02)


def test_the_search_from_several_starts_finds_the_higher_mode_and_weighs_the_other():
    """With y = x² + noise the two modes are mirror images, apart from the prior."""
    model = replace(
        LINE, equations=lambda t, y, p: {"x": 0.0}, outputs=[Output("y", lambda y, p: y.x**2)], random=["level"]
    )
    table = pd.DataFrame({"id": [1, 1], "time": [0.0, 1.0], "y": [4.0, 4.0]})
    problem = build_problem(table, model, start={"level": 0.25, "sigma_level": 1.0, "sigma_y": 0.2})[0]
    x, lesser = problem.system.working(problem.values), np.array([[-2.25]])
    modes = widely(members_of(problem.packed), x, 0, lesser, np.full((1, 1, 1), 0.04))
    assert modes.highest().mode[0, 0] == pytest.approx(1.75, abs=0.01)
    missed = -np.log(modes.shares.max(1))
    assert missed[0] == pytest.approx(np.log1p(np.exp((1.75**2 - 2.25**2) / 2)), abs=0.05)


DECAY = replace(
    LINE,
    parameters=[Parameter("level", 3.0), Parameter("rate", 0.2), Parameter("floor", 0.5)],
    equations=lambda t, y, p: {"x": p.rate * (p.floor - y.x)},
    outputs=[Output("y", lambda y, p: y.x, error="proportional")],
    random=["level", "rate"],
    covariates=["rate~age=0"],
)


@SLOW
@pytest.mark.parametrize(
    ("changes", "quick"),
    [
        ({}, Resolution(Quadrature(15, solves=5, aligned=True))),
        (
            {"parameters": [replace(p, fixed=p.name == "floor") for p in DECAY.parameters]},
            Resolution(Quadrature(15), way=KEPT),
        ),
        ({"outputs": [Output("y", lambda y, p: y.x, error="combined")]}, Resolution(Quadrature(15), way=KEPT)),
        (
            {"parameters": [*DECAY.parameters, Parameter("prop_y", 0.1)], "random": ["rate", "prop_y"]},
            Resolution(Quadrature(15), way=KEPT),
        ),
    ],
    ids=["interpolated", "no derivative through the solver", "a combined error", "a random error"],
)
def test_the_short_cuts_give_the_derivatives_of_the_plain_rule(changes, quick):
    model = replace(DECAY, **changes)
    truth = {"level": 3.0, "rate": 0.4, "floor": 0.5, "beta_rate_age": 0.1, "prop_y": 0.05}
    truth |= {f"sigma_{name}": 0.3 for name in model.random}
    truth |= {"sigma_y": 0.05} if model.outputs[0].error == "combined" else {}
    design = line_table(16).assign(age=lambda rows: rows["id"].str[1:].astype(float) / 8 - 1)
    starts = {name: value for name, value in truth.items() if name != "floor"}
    problem = build_problem(il7jax.simulate(model, truth, design=design, seed=0), model, start=starts)[0]
    x = problem.system.working(problem.values)
    found = evaluate(problem.packed, x, quick, 2, evaluate(problem.packed, x, quick, 1), hold=True)

    def plain(step):
        moved = x.copy()
        moved[list(problem.density.active)] += step
        return evaluate(problem.packed, moved, Resolution(Quadrature(21))).logliks.sum()

    hessian, score = found.patients.hessians.sum(0), found.scores.sum(0)
    assert found.logliks.sum() == pytest.approx(plain(0.0), abs=0.01)
    for way in np.random.default_rng(0).normal(size=(4, len(score))) / np.sqrt(np.abs(np.diag(hessian))):
        ahead, here, behind = (plain(0.02 * sign * way) for sign in (1, 0, -1))
        assert score @ way == pytest.approx((ahead - behind) / 0.04, abs=0.02)
        assert way @ hessian @ way == pytest.approx((ahead - 2 * here + behind) / 0.02**2, rel=0.01)


@pytest.mark.parametrize("weak", [0, 2, 4])
def test_nodes_follow_the_parameters_by_an_exact_change_of_variable(weak):
    """The model is linear in its means, so far from the solves the local model is still the closed form."""
    table = cubic_table([0.8, 0.6, 0.5, 0.4])
    problem = build_problem(table, CUBIC, start={"a": 3.0, "b": -2.0, "c": 0.5, "sigma_y": 0.3, "corr_a_b": 0.2})[0]
    members, x = members_of(problem.packed), problem.system.working(problem.values)
    first = evaluate(problem.packed, x, Resolution(ImportanceSampling(), way=KEPT))
    proposal = first.local.placement.proposal._replace(points=np.full(40, 1024))
    local = solve(members, placing.as_proposed(members, x, 0, proposal, weak, 0, may_grow=False), x, 0)
    way = np.random.default_rng(1).normal(0, 0.02, len(x)) * (np.array(problem.system.names) != "sigma_y")
    ahead, here, behind = (cubic_loglik(table, problem.system.natural(x + size * way)) for size in (1.01, 1, 0.99))
    found = local.at(x + way).members
    assert found.loglik.sum() == pytest.approx(here, abs=0.02)
    assert found.scores.sum(0) @ way == pytest.approx((ahead - behind) / 0.02, abs=0.02)
    assert way @ found.hessians.sum(0) @ way == pytest.approx((ahead - 2 * here + behind) / 0.01**2, rel=0.01)


@SLOW
@pytest.mark.parametrize("seed", range(4))
def test_a_climb_on_a_small_sample_leads_to_the_maximum_that_quadrature_finds(seed):
    truth = {"level": 3.0, "rate": 0.4, "floor": 0.5, "prop_y": 0.05, "sigma_level": 0.3, "sigma_rate": 0.3}
    model = replace(DECAY, covariates=[])
    cohort = il7jax.simulate(model, truth, design=line_table(30), seed=seed)
    sampled, exact = (il7jax.fit(cohort, model, method=method) for method in ("sampling", "auto"))
    assert sampled.converged and sampled.loglik == pytest.approx(exact.loglik, abs=0.05)
    estimates, sds = exact.parameters["estimate"], exact.parameters["sd"]
    assert (abs(sampled.parameters["estimate"] - estimates) < 0.05 * sds).all()
    np.testing.assert_allclose(sampled.parameters["sd"], sds, rtol=0.03)


@SLOW
def test_a_mixture_of_three_classes_has_the_derivatives_of_compiled_nodes():
    model = replace(LINE, mixture=Mixture(["one", "two", "three"], ["slope", "sigma_level"]))
    problem = build_problem(line_table(12), model)[0]
    x = problem.system.working(problem.values)
    kept, compiled = (
        evaluate(problem.packed, x, way, 2, evaluate(problem.packed, x, way, 1), hold=True).patients
        for way in (Resolution(problem.resolution.estimator, way=KEPT), problem.resolution)
    )
    for name in ("loglik", "chances", "scores", "hessians"):
        np.testing.assert_allclose(getattr(kept, name), getattr(compiled, name), rtol=1e-3, atol=1e-3, err_msg=name)


@SLOW
def test_a_proportional_error_survives_predictions_that_are_too_small_by_many_powers_of_ten():
    model = replace(
        DECAY, parameters=DECAY.parameters[:2], equations=lambda t, y, p: {"x": -p.rate * y.x}, covariates=[]
    )
    truth = {"level": 3.0, "rate": 0.4, "prop_y": 0.05, "sigma_level": 0.3, "sigma_rate": 0.3}
    cohort = il7jax.simulate(model, truth, design=line_table(20), seed=0)
    far, near = (il7jax.fit(cohort, model, method="sampling", start=start) for start in ({"rate": 12.0}, truth))
    assert far.converged and far.loglik == pytest.approx(near.loglik, abs=0.05)


@SLOW
def test_a_parameter_that_starts_on_a_plateau_leaves_it():
    """Nothing depends on `step` until it nears 1, where a Hill function of it turns on."""
    model = replace(
        LINE,
        parameters=[*LINE.parameters, Parameter("step", 0.002)],
        outputs=[Output("y", lambda y, p: y.x + y.x**2 * 0.2 * p.step**4 / (1 + p.step**4))],
    )
    truth = TRUTH | {"step": 1.0}
    cohort = il7jax.simulate(model, truth, design=line_table(30), seed=0)
    far, near = (il7jax.fit(cohort, model, method="sampling", start=start) for start in (None, truth))
    assert far.converged and far.loglik == pytest.approx(near.loglik, abs=0.05)


@SLOW
def test_a_fit_leaves_the_saddle_at_which_two_rates_are_equal():
    output = Output("y", lambda t, y, p: p.top * (jnp.exp(-p.a * t) + jnp.exp(-p.b * t)))
    starts = [Parameter("top", 10.0), Parameter("a", 0.5), Parameter("b", 0.5)]
    model = il7jax.Model("two rates", parameters=starts, outputs=[output], random=["top"])
    rng, times = np.random.default_rng(0), np.geomspace(0.1, 20, 10)
    values = rng.normal(rng.lognormal(2.3, 0.3, (20, 1)) * (np.exp(-2 * times) + np.exp(-0.1 * times)), 0.3)
    table = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(times, 20), "y": values.ravel()})
    fit = il7jax.fit(table, model, method="sampling")
    assert fit.converged and sorted(fit.parameters["estimate"][["a", "b"]]) == pytest.approx([0.1, 2.0], rel=0.1)
