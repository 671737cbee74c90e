"""With censored values, the residuals and both predictive checks are still calibrated under the true model."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import il7jax
from il7jax import Model, Output, Parameter

PAIR = Model(
    "pair",
    parameters=[Parameter("level", 0.0, scale="plain")],
    outputs=[Output("a", lambda t, y, p: p.level - 0.2 * t), Output("b", lambda t, y, p: 2 * p.level + 0 * t)],
    random=["level"],
)
TRUTH = {"level": 0.0, "sigma_level": 1.0, "sigma_a": 0.15, "sigma_b": 0.3}
INTERVALS = {
    "left": lambda y: (np.where(y < 0, -np.inf, y), np.maximum(y, 0)),
    "right": lambda y: (np.minimum(y, -0.3), np.where(y > -0.3, np.inf, y)),
    "heavy": lambda y: (np.where(y < 1.5, -np.inf, y), np.maximum(y, 1.5)),
    "interval": lambda y: (2 * np.floor(y / 2), 2 * np.floor(y / 2) + 2),
}


def censored_table(kind, seed, patients=150):
    rng = np.random.default_rng(seed)
    times = np.arange(3.0)
    level = rng.normal(size=(patients, 1))
    a = level - 0.2 * times + TRUTH["sigma_a"] * rng.normal(size=(patients, 3))
    b = 2 * level + TRUTH["sigma_b"] * rng.normal(size=(patients, 3))
    low, high = INTERVALS[kind](np.stack([a, b], -1).ravel())
    rows = pd.MultiIndex.from_product([range(patients), times, ["a", "b"]], names=["ID", "TIME", "DVID"])
    return rows.to_frame(index=False).assign(
        DV=np.where(high < np.inf, high, low),
        CENS=np.select([low == high, high < np.inf], [0, 1], -1),
        LIMIT=np.where(np.isfinite(high - low) & (low < high), low, np.nan),
    )


@pytest.mark.parametrize("kind", INTERVALS)
def test_residuals_are_independent_and_standard_normal(kind):
    found = il7jax.diagnose(TRUTH, censored_table(kind, 0), model=PAIR, fixed_dosing=True)
    for column in ("npde", "quantile_residual"):
        residuals = found.table[column]
        error = len(residuals) ** -0.5
        assert abs(residuals.mean()) < 4 * error
        assert abs(residuals.std() - 1) < 4 * error / np.sqrt(2)
        assert abs(residuals.autocorr()) < 4 * error
        assert kstest(residuals, "norm").pvalue > 1e-4


def test_a_censored_value_that_cannot_vary_has_a_standard_normal_npde():
    """Before a first dose, a proportional error leaves every simulated value at 0."""
    output = Output("y", lambda t, y, p: p.rate * jnp.maximum(t, 0), error="proportional")
    model = Model("ramp", parameters=[Parameter("rate", 1.0)], outputs=[output], random=["rate"])
    truth = {"rate": 1.0, "sigma_rate": 0.3, "prop_y": 0.1}
    design = pd.DataFrame({"id": np.repeat(range(150), 2), "time": [0, 1] * 150, "y": ["<0.01", "1"] * 150})
    table = il7jax.diagnose(truth, design, model=model, fixed_dosing=True).table
    assert kstest(table.loc[table["time"] == 0, "npde"], "norm").pvalue > 1e-4
