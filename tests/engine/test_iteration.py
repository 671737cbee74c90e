"""Whole fits inside one compiled loop, mapped over refits."""

import jax
import numpy as np
import pytest
from closed_form_fits import ClosedForm
from jax import lax
from linear_gaussian import LINE, TRUTH, line_table
from support import SLOW

from il7jax._fit.driver import build_problem
from il7jax._fit.iteration import Iterate, Refit, iterate
from il7jax._marginal.packed import solver_tolerance
from il7jax._optimize.state import Goal, Status, init
from il7jax._solve.walk import Patient

pytestmark = SLOW


@pytest.mark.usefixtures("float64")
def test_mapped_refits_reach_their_closed_form_maxima():
    table = line_table(16)
    problem = build_problem(table, LINE)[0]
    x, estimator = problem.system.working(problem.values), problem.resolution.estimator
    ((rows, length),), order = problem.packed.at(x, 0).batches, problem.packed.layout.patients.ravel()
    patients, goal = Patient(rows[0], length[0], solver_tolerance(0)), Goal(1e-9, np.True_, can_hold=np.True_)
    weights = np.vstack([np.ones(16), np.random.default_rng(0).multinomial(16, np.full(16, 1 / 16), 3)])

    def refit(weights):
        objective = problem.objective(problem.free)._replace(weights=weights)
        given = Refit(x, objective, problem.prior_arrays, goal, patients)
        first = Iterate(init(x, goal), estimator.init(problem.density, patients))
        return lax.while_loop(
            lambda state: state.search.status == Status.RUNNING,
            lambda state: iterate(problem.density, estimator, given, state),
            first,
        ).search

    found = jax.jit(jax.vmap(refit))(weights[:, order])
    assert (found.status == Status.CONVERGED).all()
    for number, own in enumerate(weights):
        values, height = ClosedForm(table).fit(own)
        assert found.point.value[number] == pytest.approx(height, abs=1e-6)
        estimates = problem.system.natural(np.asarray(found.x[number]))
        assert estimates == pytest.approx({name: values[name] for name in TRUTH}, abs=1e-3)
