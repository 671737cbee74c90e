"""A known drug that wears a response down, in patients whose doses and samples do not fall on the same rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import SLOW

import il7jax
from il7jax import Dose, Model, Output, Parameter
from il7jax._fit.problem import Problem
from il7jax._fit.settings import Settings
from il7jax._marginal.draws import log_conditionals, predict
from il7jax._marginal.evaluate import Resolution, evaluate

pytestmark = pytest.mark.usefixtures("float64")

MODEL = Model(
    "worn",
    states=["drug", "response"],
    parameters=[Parameter("base", 5.0, scale="plain"), Parameter("slope", 0.02), Parameter("left_over", 1.0)],
    equations=lambda t, y, p: {"drug": -p.clearance * y.drug, "response": -p.slope * y.drug * y.response},
    initial=lambda p: {"drug": p.left_over, "response": p.base},
    doses=[Dose("drug")],
    outputs=[Output("y", lambda y, p: y.response)],
    random=["base"],
    regressors=["clearance"],
)
DOSE, DOSE_TIMES = 4.0, np.arange(1.0, 60, 10)


def ragged_table(patients):
    """Everyone has the same doses, and from 4 to 14 samples at times of their own."""
    rng, rows = np.random.default_rng(0), []
    for id_ in range(10, 10 + patients):  # a cohort sorts its ids as text
        clearance, times = rng.uniform(0.5, 2), np.append(0, rng.uniform(0, 70, rng.integers(3, 14)))
        rows += [(id_, time, np.nan, DOSE, clearance) for time in DOSE_TIMES]
        rows += [(id_, time, 5 * np.exp(-time / 100) + rng.normal(), np.nan, clearance) for time in times]
    return pd.DataFrame(rows, columns=["id", "time", "y", "dose", "clearance"]).sort_values(["id", "time"])


def share_left(rows, p):
    """exp(-slope · the area under the drug's curve), at each of a patient's samples."""
    time, clearance = rows.dropna(subset="y")["time"].to_numpy(), rows["clearance"].iloc[0]
    from_doses = DOSE * -np.expm1(-clearance * np.maximum(time[:, None] - DOSE_TIMES, 0)).sum(1)
    return jnp.exp(-p["slope"] * (from_doses - p["left_over"] * np.expm1(-clearance * time)) / clearance)


def problem_of(table, **settings):
    return Problem(MODEL, il7jax.read(table, MODEL), Settings(**settings))


def test_every_prediction_stays_with_its_sample_in_batches_of_ragged_patients():
    table = ragged_table(40)
    problem = problem_of(table, solver="adaptive")
    packed, x = problem.packed, problem.system.working(problem.values)
    expected = np.concatenate([5 * share_left(rows, problem.values) for _, rows in table.groupby("id")])
    np.testing.assert_allclose(predict(packed, x, np.zeros((40, 1, 1))).true[:, 0], expected, rtol=1e-6)


def test_only_the_batches_that_a_search_needs_are_solved():
    problem = problem_of(ragged_table(40), solver="adaptive")
    packed, x, z = problem.packed, problem.system.working(problem.values), np.zeros((40, 1, 1))
    needed = (np.arange(40) == 7)[:, None]
    some, every = (log_conditionals(packed, x, z, -1, mask)[:, 0] for mask in (needed, None))
    assert some[7] == every[7]
    assert np.isnan(some).any() and np.isfinite(every).all()


@SLOW
@pytest.mark.parametrize(("solver", "fix"), [("stiff", {"left_over": 1.0}), ("adaptive", {})])
def test_derivatives_whether_or_not_a_parameter_moves_the_drug(solver, fix):
    """The drug's equation reads no parameter, so it has no derivatives unless its initial amount is free."""
    table = ragged_table(6)
    problem = problem_of(table, solver=solver, fix=fix)
    system, active = problem.system, np.array(problem.density.active)
    x = system.working(problem.values)

    def exact(free):
        at, total = jnp.asarray(x).at[active].set(free), 0.0
        p = {name: system.scales[index].natural(at[index], jnp) for name, index in system.index.items()}
        for _, rows in table.groupby("id"):
            share = share_left(rows, p)
            covariance = p["sigma_base"] ** 2 * jnp.outer(share, share) + p["sigma_y"] ** 2 * jnp.eye(len(share))
            values = rows["y"].dropna().to_numpy()
            total += jax.scipy.stats.multivariate_normal.logpdf(values, p["base"] * share, covariance)
        return total

    found = evaluate(problem.packed, x, Resolution(problem.resolution.estimator, 2), 2).patients
    np.testing.assert_allclose(found.loglik.sum(), exact(x[active]), rtol=1e-7)
    np.testing.assert_allclose(found.scores.sum(0), jax.jit(jax.grad(exact))(x[active]), rtol=1e-5)
    np.testing.assert_allclose(found.hessians.sum(0), jax.jit(jax.hessian(exact))(x[active]), rtol=1e-5, atol=1e-6)
