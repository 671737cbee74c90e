"""A straight line with a random level and slope, as an ODE. Its marginal likelihood has a closed form."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import il7jax

LINE = il7jax.Model(
    "line",
    states=["x"],
    parameters=[il7jax.Parameter("level", 1.0, scale="plain"), il7jax.Parameter("slope", 1.0, scale="plain")],
    equations=lambda t, y, p: {"x": p.slope},
    initial=lambda p: {"x": p.level},
    outputs=[il7jax.Output("y", lambda y, p: y.x)],
    random=["level", "slope"],
)
TRUTH = {"level": 2.0, "slope": 0.5, "sigma_level": 0.8, "sigma_slope": 0.3, "sigma_y": 0.4}


def line_table(patients=30, seed=0, **truth):
    """Patients with 2 to 7 visits each."""
    p, rng, rows = TRUTH | truth, np.random.default_rng(seed), []
    for number in range(patients):
        level, slope = rng.normal([p["level"], p["slope"]], [p["sigma_level"], p["sigma_slope"]])
        for time in np.sort(rng.uniform(0, 5, 2 + number % 6)):
            rows.append((f"s{number:03}", time, level + slope * time + p["sigma_y"] * rng.normal()))
    return pd.DataFrame(rows, columns=["id", "time", "y"])


def exact_logliks(table, p):
    """By patient, in the order of the sorted ids."""
    covariance = p.get("corr_level_slope", 0.0) * p["sigma_level"] * p["sigma_slope"]
    effects = np.array([[p["sigma_level"] ** 2, covariance], [covariance, p["sigma_slope"] ** 2]])
    each = []
    for _, visits in table.groupby("id"):
        design = np.column_stack([np.ones(len(visits)), visits["time"]])
        spread = design @ effects @ design.T + p["sigma_y"] ** 2 * np.eye(len(visits))
        each.append(multivariate_normal.logpdf(visits["y"], design @ [p["level"], p["slope"]], spread))
    return np.array(each)
