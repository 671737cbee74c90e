"""`il7jax.density`, inside a user's own JAX code."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, TRUTH, line_table
from scipy.stats import norm
from small_models import pool
from support import LONG, SLOW

import il7jax
from il7jax import Dose, Model, Output, Parameter

FLOAT64 = pytest.mark.usefixtures("float64")


def differences(function, x, step=1e-4):
    return np.array([(function(x + way) - function(x - way)) / (2 * step) for way in step * np.eye(len(x))])


def test_single_precision_is_refused_with_the_cure():
    target = il7jax.density(line_table(), LINE)
    with pytest.raises(il7jax.InputError, match="jax_enable_x64"):
        target.loglik(target.start)


@FLOAT64
def test_the_likelihood_and_both_its_derivatives_are_the_closed_forms():
    table = line_table()
    target, exact = il7jax.density(table, LINE), ClosedForm(table)
    x = np.asarray(target.unconstrained(TRUTH)) + 0.3

    def logliks(x):
        return exact.logliks({name: float(value) for name, value in target.natural(x).items()})

    assert target.names == tuple(TRUTH) and target.natural(x)["sigma_y"] == pytest.approx(0.4 * np.exp(0.3))
    np.testing.assert_allclose(jax.jit(target.patient_logliks)(x), logliks(x), atol=1e-9)
    np.testing.assert_allclose(jax.jacrev(target.patient_logliks)(x), differences(logliks, x).T, atol=1e-6)
    curvature = differences(lambda x: differences(lambda x: logliks(x).sum(), x), x)
    np.testing.assert_allclose(jax.hessian(target.loglik)(x), curvature, atol=1e-4)
    np.testing.assert_allclose(jax.jacrev(jax.grad(target.loglik))(x), curvature, atol=1e-4)
    with pytest.raises(il7jax.InputError, match="first and second derivatives only"):
        jax.jacfwd(jax.hessian(target.loglik))(x)
    with pytest.raises(il7jax.InputError, match="must hold 5 values"):
        target.loglik(x[:3])


@FLOAT64
def test_predictions_and_the_joint_density_follow_the_cohorts_order_in_both_modes():
    table = line_table(40)
    target = il7jax.density(table, LINE)
    x, z = target.unconstrained(TRUTH), np.random.default_rng(0).normal(size=(40, 2))
    patient = pd.factorize(table["id"])[0]

    def line(x, z):
        return x[0] + jnp.exp(x[2]) * z[patient, 0] + (x[1] + jnp.exp(x[3]) * z[patient, 1]) * table["time"].to_numpy()

    def joint(x, z):
        each = jax.scipy.stats.norm.logpdf(table["y"].to_numpy(), line(x, z), jnp.exp(x[4]))
        return jax.ops.segment_sum(each, patient, len(z)) + jax.scipy.stats.norm.logpdf(z).sum(1)

    for ours, theirs in ((target.predict, line), (target.log_joint, joint)):
        np.testing.assert_allclose(ours(x, z), theirs(x, z), atol=1e-9)
        for transform in (lambda f: jax.grad(f, (0, 1)), jax.hessian):
            found, expected = (jax.jit(transform(lambda x, z, f=f: (f(x, z) ** 2).sum()))(x, z) for f in (ours, theirs))
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-7), found, expected)


@FLOAT64
def test_each_family_of_priors_has_its_density_and_its_jacobian():
    priors = {
        "level": ("uniform", -1, 4),
        "slope": (0.2, 2),
        "sigma_level": ("half-normal", 2),
        "sigma_y": ("half-cauchy", 0.5),
    }
    target = il7jax.density(line_table(), LINE, priors=priors)
    x = target.unconstrained(TRUTH)
    assert {name: float(value) for name, value in target.natural(x).items()} == pytest.approx(TRUTH)
    assert -1 <= target.natural(x - 50)["level"] < target.natural(x + 50)["level"] <= 4
    penalty = 0.5 * (0.3 / 2) ** 2 + 0.5 * (0.8 / 2) ** 2 + np.log1p((0.4 / 0.5) ** 2)
    assert target.penalized_loglik(x) == pytest.approx(target.loglik(x) - penalty)
    slopes = jax.jacfwd(lambda x: jnp.array([target.natural(x)[name] for name in target.names]))(x)
    assert target.log_posterior(x) == pytest.approx(target.penalized_loglik(x) + np.linalg.slogdet(slopes)[1])


@FLOAT64
@pytest.mark.parametrize("solver", ["adaptive", *(pytest.param(s, marks=SLOW) for s in ("stiff", "diffrax.Dopri8"))])
def test_reverse_mode_goes_through_every_solver_and_a_censored_proportional_error(solver):
    model = pool(outputs=[Output("conc", lambda y, p: y.x / p.v, error="proportional")], solver=solver)
    rows = pd.DataFrame({"id": 1, "time": [0, 1, 3, 30], "dose": [100, *[None] * 3], "conc": ["<1", "88", "70", "<6"]})
    target = il7jax.density(rows, model)

    def exact(x):
        mean = 100 * np.exp(-x[0] * np.array([1, 3, 30]) - x[1] - 0.5 * np.exp(x[2]))
        law = norm(mean, np.exp(x[3]) * mean)
        return law.logpdf([88, 70, 0])[:2].sum() + law.logcdf(6)[2] + norm.logpdf(0.5)

    value, slope = jax.value_and_grad(lambda x: target.log_joint(x, np.array([[0.5]]))[0])(target.start)
    assert value == pytest.approx(exact(target.start), abs=1e-5)
    np.testing.assert_allclose(slope, differences(exact, target.start, 1e-6), rtol=1e-4)


def saturable():
    """Three states, a saturable loss and censoring, with a synthetic cohort."""

    def equations(t, y, p):
        exchanged = 0.4 * y.blood - 0.3 * y.tissue
        lost = p.vmax * y.blood / (20 + y.blood)
        return {"gut": -p.ka * y.gut, "blood": p.ka * y.gut - exchanged - lost, "tissue": exchanged}

    model = Model(
        "saturable",
        states=["gut", "blood", "tissue"],
        parameters=[Parameter("ka", 1.0), Parameter("vmax", 15.0), Parameter("v", 10.0)],
        equations=equations,
        doses=[Dose("gut")],
        outputs=[Output("conc", lambda y, p: y.blood / p.v, power=0)],
        random=["vmax"],
    )
    times = [0, 0.5, 1, 2, 4, 8, 16, 24]
    design = pd.DataFrame(
        [(n, t, "<0.3", None if t else 100) for n in range(16) for t in times], columns=["id", "time", "conc", "dose"]
    )
    truth = {"ka": 1.2, "vmax": 14, "v": 11, "sigma_vmax": 0.3, "sigma_conc": 0.15}
    cohort = il7jax.simulate(model, truth, design=design, seed=0)
    assert 16 < (cohort.observations["censor"] == 1).sum() < 64
    return il7jax.fit(cohort, model)


@LONG
@FLOAT64
@pytest.mark.parametrize("name", ["cycle", "saturable"])
def test_derivatives_match_differences_away_from_a_fit_and_its_sds_at_it(name, request):
    fit = request.getfixturevalue("cycle_fit") if name == "cycle" else saturable()
    target = il7jax.density(fit)
    both, curvature = (jax.jit(f(target.penalized_loglik)) for f in (jax.value_and_grad, jax.hessian))
    value, slope = lambda x: both(x)[0], lambda x: both(x)[1]
    assert value(target.start) == pytest.approx(fit.penalized_loglik, abs=0.01)
    sds = np.sqrt(np.diag(np.linalg.inv(-curvature(target.start))))
    fitted = fit.parameters.loc[list(target.names)]
    np.testing.assert_allclose(
        sds * np.where(fitted["scale"] == "plain", 1, fitted["estimate"]), fitted["sd"], rtol=0.01
    )
    points = target.start + sds * np.random.default_rng(0).normal(size=(16, len(sds)))
    # In units of the sds, where each slope and curvature is of order 1 to 100.
    np.testing.assert_allclose(slope(points[0]) * sds, differences(value, points[0]) * sds, rtol=2e-3, atol=0.01)
    units = np.outer(sds, sds)
    np.testing.assert_allclose(
        curvature(points[0]) * units, differences(slope, points[0]) * units, rtol=5e-3, atol=0.05
    )
    mapped = jax.jit(jax.vmap(jax.value_and_grad(target.penalized_loglik)))(points)
    np.testing.assert_allclose(mapped[0], [value(x) for x in points], rtol=1e-9)
    np.testing.assert_allclose(mapped[1], [slope(x) for x in points], rtol=1e-7, atol=1e-7)
    modes = np.column_stack([fit.individuals[f"u_{n}"] / fitted.loc[f"sigma_{n}", "estimate"] for n in target.effects])
    np.testing.assert_allclose(target.predict(target.start, modes), fit.predictions["individual"], rtol=1e-6)
