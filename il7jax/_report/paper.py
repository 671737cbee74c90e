"""The tables of the estimates: in the layout of Jarne et al. (2017), and in a shorter one for a reader."""

import numpy as np
import pandas as pd

from il7jax._diagnostics.information import normal_scale
from il7jax._diagnostics.plots.estimates import NORMAL_SCALES
from il7jax._fitted.result import Fit
from il7jax._model.priors import normal_priors

_PRIOR_COLUMNS = ["scale", "prior_mean", "prior_sd", "posterior_mean", "posterior_sd"]


def paper_table(fit: Fit) -> pd.DataFrame:
    """The prior, the posterior on the prior's scale, and the posterior on the natural scale, with fixed values last."""
    parameters, priors = fit.parameters, normal_priors(fit._origin.priors)
    estimated = parameters["status"] != "fixed"
    prior = pd.DataFrame([priors.get(name, (np.nan, np.nan)) for name in parameters.index], parameters.index)
    # The paper gives the log scale for rates alone, and the sigmas on the natural one.
    shown = parameters["scale"].isin(["log", "logit"]) & ~parameters.index.str.startswith(("sigma_", "prop_"))
    shown = estimated & (shown | prior[0].notna())
    normal = normal_scale(fit).reindex(parameters.index).where(shown, axis=0)
    columns = {
        "scale": parameters["scale"].map(NORMAL_SCALES).fillna("natural").where(shown, ""),
        "prior_mean": prior[0].where(estimated),
        "prior_sd": prior[1].where(estimated),
        "posterior_mean": normal["mean"],
        "posterior_sd": normal["sd"],
        **{name: parameters[name] for name in parameters if name not in ("fixed", "status", "scale", "unit")},
        "unit": parameters["unit"],
        "status": parameters["status"].replace("estimated", ""),
    }
    return pd.DataFrame(columns).loc[(~estimated).sort_values(kind="stable").index]


def criteria(fit: Fit) -> pd.DataFrame:
    rows = {
        "Penalized log-likelihood": fit.penalized_loglik,
        "Log-likelihood, L": fit.loglik,
        "LCVa": fit.lcva,
        "-L/n": -fit.loglik / fit.data["patients"],
    }
    return pd.Series(rows, dtype=float, name="value").rename_axis("criterion").to_frame()


def for_reading(name: str, table: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Prepare a table for a reader: drop what does not apply to this fit, and put the estimates before the priors.

    With priors, the column `estimate` is renamed `median`. The posterior is taken as normal on the prior's scale, and
    its mean there maps to the median on the natural scale. Without priors it is a maximum-likelihood estimate.
    """
    if name == "criteria":
        return table.dropna().drop([] if fit._origin.priors else ["Penalized log-likelihood"])
    if name not in ("estimates", "derived"):
        return table
    table = table.rename(columns={"lower": "2.5%", "upper": "97.5%"})
    if name == "derived":
        return table
    natural = table.drop(columns=_PRIOR_COLUMNS)
    shown = natural.join(table[_PRIOR_COLUMNS]) if table["prior_mean"].notna().any() else natural
    shown = shown.loc[:, (shown.notna() & shown.ne("")).any()]
    return shown.rename(columns={"estimate": "median"} if fit._origin.priors and fit.converged else {})


def split_at_priors(estimates: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split the estimates in two tables: the natural scale's columns, and the normal priors with their posteriors."""
    priors = estimates.filter(_PRIOR_COLUMNS)
    return estimates.drop(columns=priors.columns), priors[priors["prior_mean"].notna()] if priors.size else priors[:0]
