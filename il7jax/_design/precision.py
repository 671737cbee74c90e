"""From a study's information to each parameter's expected sd, the power of its test, and the patients it needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from il7jax._design.linear import sizes_of
from il7jax._design.plan import Information, Plan, natural_slopes
from il7jax._fitted import derived as quantities
from il7jax._fitted.derived import Z95

_NO_INFORMATION = 1e-9  # scaled information below this counts as none, for a parameter or a combination of them
_INVOLVED = 1e-3
_FACTORS = (1e-4, 1e5)  # the sizes that are searched, as multiples of the study's own


def covariance_of(plan: Plan, information: Information) -> Information:
    """The inverse of the information, on the working scale. A parameter that is not determined has NaN."""
    own = np.diag(information)
    informed = own * sizes_of(plan.problem.system, plan.x)[plan.free] ** 2 > _NO_INFORMATION
    scale = np.where(informed, own, np.inf) ** -0.5
    values, axes = np.linalg.eigh(information * np.outer(scale, scale))
    level = values < _NO_INFORMATION
    scale[np.abs(axes[:, level]).max(1, initial=0.0) > _INVOLVED] = np.nan
    return (axes[:, ~level] / values[~level]) @ axes[:, ~level].T * np.outer(scale, scale)


def natural_covariance(plan: Plan, information: Information) -> pd.DataFrame:
    slopes, names = natural_slopes(plan.problem, {}), pd.Index(plan.problem.free, name="parameter")
    return pd.DataFrame(covariance_of(plan, information + plan.known) * np.outer(slopes, slopes), names, names)


def precision_table(
    plan: Plan, informations: Float[np.ndarray, "sets free free"], nulls: Mapping[str, float], power: float
) -> pd.DataFrame:
    """The `table` of a `Design`. `informations[0]` is the study's, and any others are resamples of it."""
    problem = plan.problem
    sds = np.array([np.sqrt(np.diag(natural_covariance(plan, one))) for one in informations])
    table = pd.DataFrame(
        {"value": [problem.values[name] for name in problem.free]}, pd.Index(problem.free, name="parameter")
    )
    table["sd"] = np.where(np.isnan(sds[0]), np.inf, sds[0])
    table["rse"] = (100 * table["sd"] / table["value"].abs()).where(table["value"] != 0)
    if len(sds) > 1:
        table["sd_error"] = sds[1:].std(0, ddof=1)
    table[["null", "power", "patients_needed"]] = np.nan
    for name, null in nulls.items():
        if null != problem.values[name]:
            found = _power(plan, informations[0], name, null), _patients_for(plan, informations[0], name, null, power)
            table.loc[name, ["null", "power", "patients_needed"]] = null, *found
    return table.assign(unit=[problem.system.parameters[index].unit for index in plan.free])


def _power(plan: Plan, information: Information, name: str, null: float) -> float:
    """The chance that the 95% interval excludes the null value. A rate is tested on its log scale."""
    place, index = plan.problem.free.index(name), plan.problem.system.index[name]
    sd = np.sqrt(covariance_of(plan, information + plan.known)[place, place])
    distance = np.nan_to_num(abs(plan.x[index] - plan.problem.system.scales[index].working(null)) / sd)
    return float(ndtr(distance - Z95) + ndtr(-distance - Z95))


def _patients_for(plan: Plan, information: Information, name: str, null: float, power: float) -> float:
    """How many patients give this power, with the arms in the same proportions.

    The information from priors and an earlier fit does not grow with the study.
    """
    low, high = _FACTORS
    if _power(plan, high * information, name, null) < power:
        return np.inf
    for _ in range(30):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if _power(plan, middle * information, name, null) < power else (low, middle)
    return float(np.ceil(high * plan.sizes.sum()))


def derived_table(plan: Plan, covariance: pd.DataFrame) -> pd.DataFrame:
    """The expected sds of the derived quantities. One that needs an undetermined parameter is left out."""
    system, lost = plan.problem.system, covariance.index[np.isnan(np.diag(covariance))]
    rows = [(plan.problem.values[p.name], p.name not in plan.problem.free, p.scale) for p in system.parameters]
    parameters = pd.DataFrame(rows, list(system.names), ["estimate", "fixed", "scale"]).loc[list(system.shown)]
    parameters.loc[lost, "estimate"] = np.nan
    functions: dict[str, Any] = {**quantities.built_in(system, plan.problem.spec), **plan.problem.settings.derive}
    table = quantities.derive(functions, parameters, covariance.drop(index=lost, columns=lost))
    table = table.loc[table["needs"] == "", ["estimate", "sd"]].rename(columns={"estimate": "value"}).astype(float)
    return table.assign(rse=100 * table["sd"] / table["value"].abs())
