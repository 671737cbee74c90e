"""Curves with one random effect, whose likelihood a fine grid integrates without any of the engine's rules."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import norm

from il7jax import Model, Output

Z = np.linspace(-7, 7, 7001)


def model_of(curve, parameters, effect, error="additive", **more):
    """`curve(t, p, xp)` is written once, for NumPy and for JAX."""
    output = Output("y", lambda t, y, p: curve(t, p, jnp), error=error)
    return Model(curve.__name__, parameters=parameters, outputs=[output], random=[effect], **more)


def table_of(times, values):
    times = np.broadcast_to(times, values.shape)
    ids = np.repeat([f"p{number:02}" for number in range(len(values))], values.shape[1])
    return pd.DataFrame({"id": ids, "time": times.ravel(), "y": values.ravel()})


def true_values(model, curve, p, times, z):
    """An array of [patients or 1, z, times], where `times` may have a row for each patient."""
    [effect] = model.random
    shift = p[f"sigma_{effect}"] * z[..., None]
    is_plain = next(one.scale == "plain" for one in model.parameters if one.name == effect)
    own = p[effect] + shift if is_plain else p[effect] * np.exp(shift)
    return curve(np.atleast_2d(times)[:, None], SimpleNamespace(**{**p, effect: own}), np)


def draw_true(model, curve, p, times, patients, rng):
    return true_values(model, curve, p, times, rng.normal(size=(patients, 1)))[:, 0]


def normal_error(values, true, p):
    return norm.logpdf(values, true, p["sigma_y"])


def log_masses(model, curve, p, times, values, density=normal_error):
    """The log of each grid point's share of each patient's likelihood."""
    logs = density(values[:, None], true_values(model, curve, p, times, Z), p).sum(-1)
    return logs + norm.logpdf(Z) + np.log(Z[1] - Z[0])


def exact_loglik(*arguments):
    return logsumexp(log_masses(*arguments), 1).sum()
