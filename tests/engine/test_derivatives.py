"""Scores and Hessians of the IL-7 models, against finite differences and single patients."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from linear_gaussian import LINE, line_table
from support import REFERENCE, SLOW

import il7jax
from il7jax._estimators import estimator_for
from il7jax._fitted.parameters import resolve
from il7jax._marginal.evaluate import Resolution, evaluate, recentre

pytestmark = pytest.mark.usefixtures("wide_chunks")
AWKWARD = il7jax.read(REFERENCE / "awkward.csv")


def at_paper(model, cohort=AWKWARD):
    problem = resolve("paper", model).problem(cohort)
    return problem.packed, problem.system.working(problem.values)


def decay():
    """A small model that is far from Gaussian in its effect. One node takes long to compile for a larger one."""
    model = replace(LINE, equations=lambda t, y, p: {"x": -(p.slope**3) * y.x}, random=["slope"])
    values = {"level": 3.0, "slope": 0.3, "sigma_slope": 0.1, "sigma_y": 1.5}
    problem = resolve(values, model).problem(il7jax.read(line_table(), model))
    return problem.packed, problem.system.working(problem.values)


def censored():
    """Values that are known only to lie under a limit, with an error whose sd depends on the prediction."""
    model = replace(LINE, outputs=[replace(LINE.outputs[0], error="combined")])
    table = line_table()
    limit = table["y"].quantile(0.3)
    table["y"] = table["y"].astype(str).where(table["y"] > limit, f"<{limit}")
    values = {"level": 3.0, "slope": 0.3, "sigma_level": 0.5, "sigma_slope": 0.1, "sigma_y": 0.5, "prop_y": 0.1}
    problem = resolve(values, model).problem(il7jax.read(table, model))
    assert problem.spec.censored
    return problem.packed, problem.system.working(problem.values)


def with_nodes(nodes, packed):
    return Resolution(estimator_for(nodes, packed.density))


@pytest.mark.parametrize(
    ("model", "nodes"),
    [
        ("cycle", 9),
        pytest.param("cycle-feedback", 5, marks=SLOW),
        *(pytest.param("decay", n, marks=SLOW) for n in (1, 3)),
        pytest.param("censored", 9, marks=SLOW),
    ],
)
def test_scores_and_hessians_agree_with_finite_differences(model, nodes):
    """Many nodes are held. Few move with the mode, so their derivatives are those of the approximation."""
    packed, x = {"decay": decay, "censored": censored}.get(model, partial(at_paper, model))()
    resolution = with_nodes(nodes, packed)
    centre = evaluate(packed, x, resolution, 1)
    found = evaluate(packed, x, resolution, 2, centre, hold=True)
    steps = 1e-5 * np.eye(len(x))[list(packed.density.active)]
    pairs = [
        [evaluate(packed, x + sign * step, resolution, 1, centre, hold=True) for sign in (1, -1)] for step in steps
    ]
    slopes = [(a.logliks - b.logliks).sum() / 2e-5 for a, b in pairs]
    np.testing.assert_allclose(found.scores.sum(0), slopes, rtol=1e-5, atol=1e-5)
    curvatures = [(a.scores - b.scores).sum(0) / 2e-5 for a, b in pairs]
    np.testing.assert_allclose(found.patients.hessians.sum(0), curvatures, rtol=1e-4, atol=1e-3)


def test_the_held_score_is_that_of_the_likelihood_itself():
    packed, x = at_paper("cycle")
    resolution, way, active = with_nodes(25, packed), np.zeros(len(x)), list(packed.density.active)
    way[active] = 1e-4 * np.random.default_rng(0).normal(size=len(active))
    change = evaluate(packed, x + way, resolution).logliks - evaluate(packed, x - way, resolution).logliks
    score = evaluate(packed, x, resolution, 1).scores.sum(0)
    assert score @ way[active] == pytest.approx(change.sum() / 2, rel=1e-3)


def test_the_batched_scores_are_those_of_single_patients():
    assert AWKWARD.observations.groupby("id").size().nunique() > 4
    packed, x = at_paper("cycle")
    resolution = with_nodes(9, packed)
    alone = [evaluate(at_paper("cycle", AWKWARD.only([name]))[0], x, resolution, 1) for name in AWKWARD.patients]
    together = evaluate(packed, x, resolution, 1)
    np.testing.assert_allclose(together.scores, [one.scores[0] for one in alone], rtol=1e-9, atol=1e-10)


def test_nodes_without_an_equilibrium_put_no_nan_into_a_derivative():
    packed, x = at_paper("cycle", AWKWARD.only(["one-visit"]))
    x[[packed.system.index[name] for name in ("mu_q", "lambda")]] = np.log([0.0555, 0.35])
    found = evaluate(packed, x, with_nodes(15, packed), 2).patients
    assert found.lost[0] > 0
    assert np.isfinite(found.loglik).all() and np.isfinite(found.hessians).all()


@pytest.mark.parametrize("far", [-30.0, 30.0])
def test_the_mode_search_comes_back_from_anywhere(far):
    packed, x = at_paper("cycle")
    good = evaluate(packed, x, with_nodes(9, packed))
    (nodes,) = good.nodes
    lost = nodes._replace(posterior=nodes.posterior._replace(mode=np.full(nodes.posterior.mode.shape, far)))
    back = recentre(packed, evaluate(packed, x, good.resolution, 0, replace(good, placed=[lost])), afresh=True)
    np.testing.assert_allclose(back.posterior.mode, good.posterior.mode, atol=1e-6)
