"""From a patient's posterior draws to tables: their own values, and bands for each output."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from il7jax._model.outputs import Output, observation_of
from il7jax._model.system import System
from il7jax._protocols.simulator import Patients

Columns = dict[str, Float[np.ndarray, " rows"]]
Curves = Float[np.ndarray, "times draws"]


def _quantiles(values: np.ndarray, level: float, names: tuple[str, str, str]) -> Columns:
    return dict(zip(names, np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=-1), strict=True))


def own_values(system: System, values: Mapping[str, float], patients: Patients, level: float) -> Columns:
    """For each parameter with a random effect, beside the value of a typical patient with the same covariates."""

    def natural(own: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        p = system.values_of(tuple(own.T), np)(tuple(covariates.T))
        return np.array([p[system.index[name]] for name in varying(system)])

    draws, typical = natural(*patients), natural(system.working(values), patients.covariates[0])
    moments = {"mean": draws.mean(1), "sd": draws.std(1, ddof=1), "population": typical}
    return _quantiles(draws, level, ("median", "lower", "upper")) | moments


def varying(system: System) -> list[str]:
    return sorted(system.random_effects, key=system.names.index)


def bands(output: Output, true: Curves, sd: Curves, level: float) -> Columns:
    """The median and band of the true value, and the band of a measured one.

    The draws are in random order, so the errors can be the normal's own quantiles.
    """
    errors = ndtri((np.arange(true.shape[1]) + 0.5) / true.shape[1])
    family = observation_of(output)
    with np.errstate(all="ignore"):
        measured = family.untransform(family.sample(errors, true, sd))
    noisy = _quantiles(measured, level, ("measured_median", "measured_lower", "measured_upper"))
    return _quantiles(true, level, ("median", "lower", "upper")) | noisy


def chances(output: Output, true: Curves, sd: Curves, ahead: np.ndarray, under: float) -> Columns:
    """Of the true value being under `under` at each time, of its having been so since today, and of a measured one."""
    below, family = true < under, observation_of(output)
    with np.errstate(all="ignore"):
        measured = ndtr(family.residual(family.transform(under), true, sd))
    ever = np.logical_or.accumulate(below & ahead[:, None]).mean(1)
    return {
        "p_under": below.mean(1),
        "p_under_by": np.where(ahead, ever, np.nan),
        "p_measured_under": measured.mean(1),
    }


def tidy(times: np.ndarray, by_output: Mapping[str, Columns]) -> pd.DataFrame:
    frames: Any = (pd.DataFrame({"output": name, "time": times, **columns}) for name, columns in by_output.items())
    return pd.concat(frames, ignore_index=True)
