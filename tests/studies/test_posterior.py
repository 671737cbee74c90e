import numpy as np
import pytest
from closed_form_fits import ClosedForm
from linear_gaussian import LINE, TRUTH, line_table
from scipy.special import softmax

import il7jax
from il7jax._studies.posterior.importance import smoothed


def all_but(name):
    return {other: value for other, value in TRUTH.items() if other != name}


@pytest.mark.parametrize(("name", "patients"), [("sigma_level", 10), ("sigma_y", 6)])
def test_the_posterior_of_a_sigma_is_flat_in_that_sigma(name, patients):
    table, grid = line_table(patients), np.linspace(0.02, 4, 1000)
    found = il7jax.posterior(table, LINE, fix=all_but(name), draws=1000)
    exact = ClosedForm(table)
    density = softmax([exact.logliks(TRUTH | {name: value}).sum() for value in grid])
    flat, flat_in_log = density @ grid, 1 / (density @ (1 / grid))
    assert abs(found.table.loc[name, "mean"] - flat) < (flat - flat_in_log) / 2


def test_an_exact_nap_keeps_every_draw_and_exports_to_arviz(table):
    pytest.importorskip("arviz")
    found = il7jax.posterior(table, LINE, fix=all_but("level"), priors={"level": (0, 0.5)}, draws=200)
    assert found.ess > 199.9 and found.reliable
    assert [warning.split()[0] for warning in found.warnings] == ["level"] and "prior sds above" in found.warnings[0]
    assert found.to_arviz().posterior["level"].to_numpy().tolist() == [found.draws["level"].tolist()]
    assert found.plot().get_xlabel() == "level"


def test_a_wrong_nap_is_called_unreliable():
    """With two patients the posterior of a sigma falls off as a power, which no log-normal can cover."""
    found = il7jax.posterior(line_table(2, seed=1), LINE, fix=all_but("sigma_level"), draws=400)
    assert not found.reliable and "UNRELIABLE" in repr(found) and "heavier tail" in found.warnings[0]


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_agrees_with_arviz(shape):
    arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1 has no psislw")
    logs = shape * np.random.default_rng(0).exponential(size=4000)
    (weights, k), (theirs, their_k) = smoothed(logs), arviz.psislw(logs)
    assert k == pytest.approx(float(their_k), abs=0.02) and k == pytest.approx(shape, abs=0.2)
    assert weights == pytest.approx(np.exp(theirs), rel=0.05)
