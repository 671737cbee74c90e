"""One pool, cleared at the rate k, to vary in tests; and a typical patient's values without noise."""

from io import StringIO

import pandas as pd

import il7jax
from il7jax import Dose, Model, Output, Parameter


def table(rows):
    """From CSV text with " / " between its lines."""
    return pd.read_csv(StringIO(rows.replace(" / ", "\n")))


def pool(*more, **changes):
    parts = {
        "states": ["x"],
        "parameters": [Parameter("k", 0.1, scale="plain"), Parameter("v", 1.0), *more],
        "equations": lambda t, y, p: {"x": -p.k * y.x},
        "doses": [Dose("x")],
        "outputs": [Output("conc", lambda y, p: y.x / p.v)],
        "random": ["v"],
    }
    return Model("pool", **parts | changes)


def typical(model, rows, **values):
    starts = {parameter.name: parameter.start for parameter in model.parameters}
    noise = {"sigma_v": 0.0} | {f"sigma_{output.name}": 1e-100 for output in model.outputs}
    design = table(rows) if isinstance(rows, str) else rows
    return il7jax.simulate(model, starts | noise | values, design=design, seed=1).observations["value"].tolist()
