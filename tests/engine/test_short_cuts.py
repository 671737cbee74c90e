"""Linearised steps, reweighing and interpolation, against a closed form and against the plain rules."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from linear_gaussian import LINE, line_table
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t
from support import SLOW

import il7jax
from il7jax import Output, Parameter
from il7jax._estimators.held import _has_settled
from il7jax._estimators.interpolation import interpolated
from il7jax._estimators.quadrature import Quadrature
from il7jax._estimators.records import GaussianApproximation, Nodes
from il7jax._estimators.reweighing import weak_directions_to_start
from il7jax._estimators.rotations import to_principal_axes
from il7jax._estimators.rules import gauss_hermite
from il7jax._estimators.sampling import ImportanceSampling
from il7jax._fit import first_point
from il7jax._fit.approach import approach
from il7jax._fit.ascent import Ascent
from il7jax._fitted.driver import build_problem
from il7jax._marginal.evaluate import Resolution, evaluate
from il7jax._marginal.peaks import find_peaks, modes_by_linearising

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


@pytest.mark.parametrize(
    ("random", "left", "weak"),
    [(["a", "b"], 0.3, 0), (["a", "b"], 0.7, 1), (["a", "b", "c"], 0.7, 0), (["a", "b", "c"], 0.95, 1)],
)
def test_a_nearly_weak_direction_counts_only_where_the_solver_is_differentiated_anyway(random, left, weak):
    density = build_problem(cubic_table([0.8, 0.6, 0.5, 0.4]), replace(CUBIC, random=random))[0].density
    roots = np.diag(np.sqrt([0.1] * (len(random) - 1) + [left]))[None]
    assert weak_directions_to_start(density, roots) == weak


def test_linearised_steps_solve_a_linear_model_from_far_away_and_leave_a_good_start_alone():
    table = cubic_table([0.8, 0.6, 0.5, 0.4])
    problem = build_problem(table, CUBIC, start={"a": 10.0, "b": 5.0})[0]
    system, objective = problem.system, problem.objective(problem.free)
    near = approach(problem, objective, system.working(problem.values))
    values = pd.Series(system.natural(near.x))
    height, best = cubic_maximum(table, values)
    assert near.arrived and cubic_loglik(table, values) > height - 0.5
    assert np.array_equal(approach(problem, objective, system.working(best)).x, system.working(best))


def test_the_search_from_several_starts_finds_the_higher_mode_and_weighs_the_other():
    """With y = x² + noise the two modes are mirror images, apart from the prior."""
    model = replace(
        LINE, equations=lambda t, y, p: {"x": 0.0}, outputs=[Output("y", lambda y, p: y.x**2)], random=["level"]
    )
    table = pd.DataFrame({"id": [1, 1], "time": [0.0, 1.0], "y": [4.0, 4.0]})
    problem = build_problem(table, model, start={"level": 0.25, "sigma_level": 1.0, "sigma_y": 0.2})[0]
    found = find_peaks(problem.packed, problem.system.working(problem.values), np.array([[-2.25]]))
    assert found.posterior.mode[0, 0] == pytest.approx(1.75, abs=0.01)
    modes = modes_by_linearising(problem.packed, problem.system.working(problem.values), found.posterior)
    missed = -np.log(modes.share_reached_by(found.posterior, spans=False))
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
        ({}, Quadrature(9, weak=0, solves=5, aligned=True)),
        (
            {"parameters": [replace(p, fixed=p.name == "floor") for p in DECAY.parameters]},
            ImportanceSampling(4096, weak=0),
        ),
        ({"outputs": [Output("y", lambda y, p: y.x, error="combined")]}, ImportanceSampling(4096, weak=1)),
        (
            {"parameters": [*DECAY.parameters, Parameter("prop_y", 0.1)], "random": ["rate", "prop_y"]},
            Quadrature(15, weak=0),
        ),
    ],
    ids=["interpolated", "no derivative through the solver", "a weak direction and a combined error", "a random error"],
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
    found = evaluate(
        problem.packed, x, Resolution(quick), 2, evaluate(problem.packed, x, Resolution(quick), 1), hold=True
    )

    def plain(step):
        """Nodes that do not follow a well-informed direction lose digits, so those are held in the differences too."""
        moved = x.copy()
        moved[list(problem.density.active)] += step
        if quick.weak and np.any(step):
            return evaluate(problem.packed, moved, Resolution(quick), 0, found, hold=True).logliks.sum() + offset
        return evaluate(problem.packed, moved, Resolution(Quadrature(21))).logliks.sum()

    offset = plain(0.0) - found.logliks.sum()

    hessian, score = found.patients.hessians.sum(0), found.scores.sum(0)
    assert found.logliks.sum() == pytest.approx(plain(0.0), abs=0.01)
    for way in np.random.default_rng(0).normal(size=(4, len(score))) / np.sqrt(np.abs(np.diag(hessian))):
        ahead, here, behind = (plain(0.02 * sign * way) for sign in (1, 0, -1))
        assert score @ way == pytest.approx((ahead - behind) / 0.04, abs=0.02)
        assert way @ hessian @ way == pytest.approx(
            (ahead - 2 * here + behind) / 0.02**2, rel=1e-3 if quick.weak else 0.01
        )


@SLOW
@pytest.mark.parametrize(("random", "weak"), [(["a", "b", "c"], 0), ([("a", "b"), "c", "d"], 1)])
def test_reweighed_nodes_slide_with_the_posterior_and_stay_exact_far_away(random, weak):
    """The samples lie early, so that each patient's posterior ties their four coefficients closely together."""
    table = cubic_table([0.8, 0.6, 0.5, 0.0]).query("time < 0.8")
    start = {"a": 3.0, "b": -2.0, "c": 0.5, "d": 1.0, "sigma_y": 0.02} | {f"sigma_{name}": 0.6 for name in "abc"}
    problem = build_problem(table, replace(CUBIC, random=random), start=start | ({"sigma_d": 1e-4} if weak else {}))[0]
    x, sample = problem.system.working(problem.values), Resolution(ImportanceSampling(256, weak=weak))
    found, moved = evaluate(problem.packed, x, sample, 2), x.copy()
    moved[problem.system.index["d"]] += 0.5
    held = evaluate(problem.packed, moved, sample, 2, found, hold=True, extrapolate=True)
    p, basis = problem.system.natural(moved), BASIS[:3]
    covariance = basis * [p.get(f"sigma_{name}", 0.0) ** 2 for name in NAMES] @ basis.T + 0.02**2 * np.eye(3)
    exact = multivariate_normal.logpdf(table["y"].to_numpy().reshape(40, 3), basis @ [p[n] for n in NAMES], covariance)
    exact = exact[[int(patient) for patient in problem.cohort.patients]]
    np.testing.assert_allclose(held.logliks, exact, atol=0.02)
    without = replace(found, nodes=[nodes._replace(drift=0 * nodes.drift) for nodes in found.nodes])
    assert np.abs(evaluate(problem.packed, moved, sample, 2, without, hold=True).logliks - exact).max() > 1


@SLOW
@pytest.mark.parametrize(("sds_off", "solves_again"), [(0.02, False), (0.2, True)])
def test_only_a_move_that_changes_the_solves_calls_for_new_ones_and_the_hessian_is_that_of_the_end(
    sds_off, solves_again
):
    """Of the parameters that start away from the maximum, `d` alone enters the solves."""
    table, model = cubic_table([0.8, 0.6, 0.5, 0.0]), replace(CUBIC, random=["a", "b", "c"], covariates=[])
    best = il7jax.fit(table, model).parameters
    start = best["estimate"] + best["sd"].mul(pd.Series({"a": 0.4, "sigma_a": 0.6, "d": sds_off})).fillna(0.0)
    problem = build_problem(table, model, start=start.to_dict())[0]
    objective, sample = problem.objective(problem.free), Resolution(ImportanceSampling(512, weak=0))
    first = evaluate(problem.packed, problem.system.working(problem.values), sample, 2)
    ascent = Ascent(problem, objective, first)
    assert ascent.run(1e-6, confirm=True) == "converged"
    assert (ascent.evaluation.solves[0] is not first.solves[0]) == solves_again
    solved = evaluate(problem.packed, ascent.evaluation.x, sample, 2, ascent.evaluation, hold=True)
    assert ascent.evaluation.logliks.sum() == pytest.approx(solved.logliks.sum(), abs=1e-4)
    exact = np.diag(-solved.patients.hessians.sum(0))
    np.testing.assert_allclose(np.diag(ascent.curvature.matrix), exact, rtol=0.01)
    np.testing.assert_allclose(np.diag(-ascent.hessians.sum(0)), exact, rtol=0.01)
    assert not np.allclose(np.diag(-first.patients.hessians.sum(0)), exact, rtol=0.05)
    from_its_solves = ascent._inexact_move(solved.x)
    ascent.restart(ascent.evaluation)
    np.testing.assert_array_equal(ascent._inexact_move(solved.x), from_its_solves)
    polished = Ascent(problem, objective, first)
    polished.polish(1e-6)
    assert polished.evaluation.solves[0] is first.solves[0]
    assert polished.point.value - Ascent(problem, objective, first).point.value > 0.1


@pytest.mark.parametrize(
    ("shift", "stretch", "rise", "settled"),
    [(0.2, 1.05, 1.0, True), (0.5, 1.0, 1.0, False), (0.0, 0.7, 1.0, False), (0.0, 1.4, 1.0, False), (2, 2, 0.0, True)],
)
def test_nodes_have_settled_if_they_or_the_likelihood_hardly_change(shift, stretch, rise, settled):
    root = np.array([[0.01, 0.0], [3.0, 2.0]])
    old = GaussianApproximation(np.ones(2), root, -5.0)
    new = GaussianApproximation(old.mode + shift * root[:, 0], stretch * root, old.peak + rise)
    assert bool(_has_settled(old, new)) == settled


@SLOW
def test_an_outlier_does_not_inflate_the_first_curvature_in_an_errors_sd():
    table = cubic_table([0.8, 0.6, 0.5, 0.4])
    table.loc[3, "y"] += 6.0
    problem = build_problem(table, CUBIC)[0]
    x, objective = problem.system.working(problem.values), problem.objective(problem.free)
    first = first_point.first_point(problem, objective, x, None, [1, 2])
    there = evaluate(problem.packed, first.evaluation.x, first.evaluation.resolution, 2, first.evaluation, hold=True)
    error = problem.density.active.index(problem.system.index["sigma_y"])
    exact = -there.patients.hessians[:, error, error].sum()
    assert (there.scores[:, error] ** 2).sum() > 8 * exact
    assert exact / 3 < first.curvature[error, error] < 3 * exact


@pytest.mark.parametrize(("points", "effects"), [(32, 8), (64, 3), (32, 12), (32, 20)])
def test_a_small_sample_integrates_a_heavy_tailed_posterior_whatever_its_seed(points, effects):
    density = SimpleNamespace(system=SimpleNamespace(random_effects=range(effects)), shares_solves=False)
    posterior = multivariate_t(np.zeros(effects), 0.9 * np.eye(effects), df=20)
    for seed in range(20):
        rule = ImportanceSampling(points, seed).rule(density)
        t, log_weights = rule.points[: rule.rows, 0], rule.log_weights[: rule.rows, 0]
        assert logsumexp(log_weights + posterior.logpdf(t)) == pytest.approx(0.0, abs=0.1)
        mass = np.exp(log_weights + multivariate_normal.logpdf(t, np.zeros(effects)))
        np.testing.assert_allclose(t.T * mass @ t, np.eye(effects), atol=1e-9)


def test_a_grid_with_more_points_on_one_axis_interpolates_its_polynomials_exactly():
    rule = interpolated(gauss_hermite(2, 9, False), [5, 4], 1.15)

    def polynomial(t):
        return (1 + t[:, 0] ** 4 - 2 * t[:, 0]) * (t[:, 1] ** 3 + 0.5)

    found = rule.interpolation.weights @ polynomial(rule.interpolation.points)
    np.testing.assert_allclose(found, polynomial(rule.points[:, 0]), atol=1e-8)


def test_an_aligned_rule_has_its_first_axis_along_the_posteriors_widest():
    root = np.linalg.cholesky([[[1.0, -0.45], [-0.45, 0.25]], [[0.01, 0.0], [0.0, 1.0]]])
    with jax.enable_x64(True):
        axes = root @ np.asarray(to_principal_axes(None, Nodes(GaussianApproximation(None, root, None), 0, 0), None))
    covariance = root @ root.swapaxes(1, 2)
    np.testing.assert_allclose(axes @ axes.swapaxes(1, 2), covariance, atol=1e-12)
    np.testing.assert_allclose((axes**2).sum(1), np.linalg.eigvalsh(covariance)[:, ::-1])


@SLOW
@pytest.mark.parametrize("seed", range(4))
def test_a_climb_on_a_small_sample_leads_to_the_maximum_that_quadrature_finds(monkeypatch, seed):
    truth = {"level": 3.0, "rate": 0.4, "floor": 0.5, "prop_y": 0.05, "sigma_level": 0.3, "sigma_rate": 0.3}
    model, sizes = replace(DECAY, covariates=[]), []
    cohort = il7jax.simulate(model, truth, design=line_table(30), seed=seed)

    def after_cheap_steps(problem, objective, first, final):
        sizes.append(first.resolution.estimator.points)
        return original(problem, objective, first, final)

    original = first_point._after_cheap_steps
    monkeypatch.setattr(first_point, "_after_cheap_steps", after_cheap_steps)
    sampled, exact = (il7jax.fit(cohort, model, method=method) for method in ("sampling", "auto"))
    assert sizes == [128] and sampled.converged and sampled.loglik == pytest.approx(exact.loglik, abs=0.05)
    estimates, sds = exact.parameters["estimate"], exact.parameters["sd"]
    assert (abs(sampled.parameters["estimate"] - estimates) < 0.05 * sds).all()
    np.testing.assert_allclose(sampled.parameters["sd"], sds, rtol=0.03)
