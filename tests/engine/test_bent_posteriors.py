"""Two values from each patient after an oral dose, which bend the posteriors of two rates. A grid gives the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from support import SLOW

import il7jax
from il7jax import Dose, Model, Output, Parameter

ORAL = Model(
    "oral",
    states=["gut", "blood"],
    parameters=[Parameter("ka", 1.5), Parameter("ke", 0.2), Parameter("v", 10.0)],
    equations=lambda t, y, p: {"gut": -p.ka * y.gut, "blood": p.ka * y.gut - p.ke * y.blood},
    doses=[Dose("gut")],
    outputs=[Output("c", lambda y, p: y.blood / p.v)],
    random=["ka", "ke"],
)
TIMES, AXIS = np.array([1.0, 6.0]), np.linspace(-5.5, 5.5, 160)
GRID = np.array(np.meshgrid(AXIS, AXIS + 0.013)).reshape(2, -1)


def curves(p, z):
    ka, ke = (p[name] * np.exp(p[f"sigma_{name}"] * own[:, None]) for name, own in zip(("ka", "ke"), z, strict=True))
    return 100 / p["v"] * ka / (ka - ke) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


def exact_loglik(p, values):
    logs = norm.logpdf(values[:, None], curves(p, GRID), p["sigma_c"]).sum(-1) + norm.logpdf(GRID).sum(0)
    return (logsumexp(logs, 1) + 2 * np.log(AXIS[1] - AXIS[0])).sum()


@SLOW
@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_and_its_curvature_are_those_of_the_whole_posteriors(seed):
    rng, truth = np.random.default_rng(seed), {"ka": 1.5, "ke": 0.2, "v": 10.0, "sigma_ka": 1.2, "sigma_ke": 0.5}
    values = rng.normal(curves(truth, rng.normal(size=(2, 60))), 1.0)
    rows = pd.DataFrame({"id": np.repeat(range(60), 2), "time": np.tile(TIMES, 60), "c": values.ravel()})
    fit = il7jax.fit(pd.concat([pd.DataFrame({"id": range(60), "time": 0.0, "dose": 100.0}), rows]), ORAL)
    estimates = fit.parameters["estimate"]
    height = exact_loglik(estimates, values)
    assert fit.converged and fit.loglik == pytest.approx(height, abs=max(0.05, 2 * fit.numerics["error"]))
    for name, curvature in zip(fit.covariance, np.diag(np.linalg.inv(fit.covariance)), strict=True):
        step = 0.1 / np.sqrt(curvature) * (estimates.index == name)
        fall = 2 * height - exact_loglik(estimates + step, values) - exact_loglik(estimates - step, values)
        assert fall == pytest.approx(0.01, rel=0.2), name
