"""What a fit's estimates depend on: which patients move them most, and where the prior outweighs the data."""

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fitted.result import Fit
from il7jax._model.priors import normal_priors
from il7jax._model.scales import SCALES

MOSTLY_PRIOR = 0.5
_SHOWN_LOADING = 0.2


def require_covariance(fit: Fit) -> pd.DataFrame:
    if fit.covariance.empty:
        cause = "estimates no parameter" if fit.converged else "did not converge"
        raise InputError(f"This needs the covariance of the estimates, and the fit {cause}.")
    return fit.covariance


def normal_scale(fit: Fit) -> pd.DataFrame:
    """Each estimated parameter's posterior `mean` and `sd` on the scale where it is normal, beside its prior's."""
    rows = {}
    for name in fit.covariance.index:
        row, prior = fit.parameters.loc[name], normal_priors(fit._origin.priors).get(name, (np.nan, np.nan))
        scale = SCALES[row["scale"]]
        rows[name] = scale.normal(scale.working(row["estimate"]))[0], row["sd"] / scale.slope(row["estimate"]), *prior
    return pd.DataFrame(list(rows.values()), fit.covariance.index, ["mean", "sd", "prior_mean", "prior_sd"], float)


def influence(fit: Fit) -> pd.DataFrame:
    """How far leaving out each patient would move each estimate, in its sds, the most influential patient first.

    The move is one Newton step, -H⁻¹Uᵢ, where Uᵢ is the patient's score and H is minus the Hessian of the penalized
    log-likelihood. `distance` is the step's length in the metric H, √(UᵢᵀH⁻¹Uᵢ): the most that any combination of the
    estimates moves, in its own sds.
    """
    covariance = require_covariance(fit)
    moves = -fit._scores @ covariance
    table = (moves / np.sqrt(np.diag(covariance))).add_prefix("shift_").rename_axis(columns=None)
    table.insert(0, "distance", np.sqrt(-(moves * fit._scores).sum(axis=1)))
    return table.sort_values("distance", ascending=False, kind="stable")


def most_influential(table: pd.DataFrame, count: int = 5) -> pd.DataFrame:
    shifts = table.head(count).drop(columns="distance")
    largest = shifts.abs().idxmax(axis=1)
    moved = [shifts.loc[patient, column] for patient, column in largest.items()]
    return table.head(count)[["distance"]].assign(most_moved=largest.str.removeprefix("shift_"), by_sds=moved)


def directions(fit: Fit) -> pd.DataFrame:
    """Combinations of the parameters that have priors, from the least informed by the data to the most.

    They are the eigenvectors of the posterior covariance in units of the prior sds. An eigenvalue, `prior_share`, is
    the posterior variance over the prior's: 1 where the data add nothing, and near 0 where the prior does not matter.
    """
    known = normal_scale(fit).dropna()
    covariance = require_covariance(fit).loc[known.index, known.index].to_numpy()
    scale = (known["sd"] / known["prior_sd"]).to_numpy() / np.sqrt(np.diag(covariance))
    shares, axes = np.linalg.eigh(covariance * np.outer(scale, scale))
    loadings = [axis * np.sign(axis[np.abs(axis).argmax()]) for axis in axes.T[::-1]]
    table = pd.DataFrame(loadings, columns="loading_" + known.index).rename_axis(columns=None)
    table.insert(0, "prior_share", shares[::-1])
    table.insert(0, "direction", [_in_words(pd.Series(axis, known.index)) for axis in loadings])
    return table


def _in_words(loadings: pd.Series) -> str:
    order = loadings.abs().sort_values(ascending=False)
    terms = [f"{loadings[name]:.2f} {name}" for name in order.index[order >= min(_SHOWN_LOADING, order.max())]]
    return " + ".join(terms).replace("+ -", "- ")


def describe_directions(table: pd.DataFrame) -> list[str]:
    return [
        f"The data say little beyond the prior about {row.direction}: {row.prior_share:.0%} of its variance remains."
        for row in table[table["prior_share"] > MOSTLY_PRIOR].itertuples()
    ]
