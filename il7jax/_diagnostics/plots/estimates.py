"""Figures of the estimates, and of how the optimiser reached them."""

from typing import Any

import numpy as np

from il7jax._diagnostics import information
from il7jax._diagnostics.plots.common import Source, fit_in, grid, legend, shortened
from il7jax._diagnostics.treatment import DOSE, fold_changes
from il7jax._errors import InputError
from il7jax._fitted.result import Fit
from il7jax._fitted.verdict import name_of_objective
from il7jax._il7.trials import INJECTION_DAYS
from il7jax._results.style import BLUE, GREY, ORANGE, PALETTE, VERMILION, label, mark_doses, with_unit
from il7jax._results.typesetting import in_figure

_MOST_PATIENTS = 15
_MOST_NUMBERED = 20
NORMAL_SCALES = {"log": "log", "sd": "log", "freedom": "log", "logit": "logit", "correlation": "atanh"}
"""For each scale of a parameter, the name of the transform on which its prior and posterior are taken as normal."""


def prior_posterior(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot the prior and the posterior's normal approximation, for each estimated parameter with a normal prior."""
    fit = fit_in(source)
    information.require_covariance(fit)
    if (table := information.normal_scale(fit).dropna()).empty:
        raise InputError("No estimated parameter has a normal prior.")
    axes, z = grid(ax, len(table), 3, 2.4, fit.data["synthetic"]), np.linspace(-3.5, 3.5, 141)
    for panel, (name, mean, sd, prior_mean, prior_sd) in zip(axes, table.itertuples(), strict=True):
        for centre, width, colour, line, text in (
            (prior_mean, prior_sd, ORANGE, "--", "prior"),
            (mean, sd, BLUE, "-", "posterior"),
        ):
            x, density = centre + width * z, np.exp(-0.5 * z**2) / (width * np.sqrt(2 * np.pi))
            panel.plot(x, density, line, color=colour, label=text)
            panel.fill_between(x, density, color=colour, alpha=0.2, linewidth=0)
        scale, unit = fit.parameters.loc[name, ["scale", "unit"]]
        label(panel, with_unit(f"{NORMAL_SCALES.get(scale, '')} {fit._captions.short(name)}".strip(), unit), "density")
    legend(axes, ax is None)
    return axes


def _heat(ax: Any, values: np.ndarray, reach: float, name: str) -> None:
    """Draw a heat map on a colour scale from -`reach` to `reach`. In a small map, the larger values are printed too."""
    mesh = ax.pcolormesh(*(np.arange(n + 1) - 0.5 for n in values.shape[::-1]), values, cmap="PuOr_r")
    mesh.set_clim(-reach, reach)
    ax.figure.colorbar(mesh, ax=ax, label=name, shrink=0.7).ax.tick_params(labelsize=9)
    ax.invert_yaxis()
    ax.grid(False)
    if max(values.shape) <= _MOST_NUMBERED:
        for (row, column), value in np.ndenumerate(values):
            if abs(value) >= 0.3 * reach:
                colour = "white" if abs(value) > 0.6 * reach else "black"
                ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)


def _names(fit: Fit) -> list[str]:
    return [in_figure(fit._captions.short(name)) for name in fit.covariance.index]


def correlations(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot the posterior correlations of the estimated parameters as a heat map, in one panel."""
    fit = fit_in(source)
    covariance = information.require_covariance(fit)
    if len(covariance) < 2:
        raise InputError("The fit estimates one parameter, so there are no correlations.")
    sds, names = np.sqrt(np.diag(covariance)), _names(fit)
    axes = grid(ax, 1, 1, np.clip(1.5 + 0.3 * len(names), 3, 8), fit.data["synthetic"])
    if ax is None:
        axes[0].figure.set_figwidth(axes[0].figure.get_figheight() + 2)
    values = np.where(np.tri(len(sds), k=-1), covariance / np.outer(sds, sds), np.nan)[1:, :-1]
    _heat(axes[0], values, 1.0, "posterior correlation")
    axes[0].set_xticks(range(len(names) - 1), names[:-1], rotation=45, ha="right", rotation_mode="anchor")
    axes[0].set_yticks(range(len(names) - 1), names[1:])
    return axes


def influence(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot how far each estimate would move, in its sds, without each of the 15 most influential patients."""
    fit = fit_in(source)
    table = information.influence(fit).head(_MOST_PATIENTS)
    axes, shifts = grid(ax, 1, 1, 1.6 + 0.25 * len(table), fit.data["synthetic"]), table.drop(columns="distance")
    if ax is None:
        axes[0].figure.set_figwidth(np.clip(4 + 0.4 * shifts.shape[1], 6, 9))
    _heat(axes[0], shifts.to_numpy(), max(np.abs(shifts.to_numpy()).max(), 0.5), "shift without the patient (sds)")
    names = _names(fit)
    axes[0].set_xticks(range(len(names)), names, rotation=45, ha="right", rotation_mode="anchor")
    patients = [f"{in_figure(shortened(patient))} ({distance:.2f})" for patient, distance in table["distance"].items()]
    axes[0].set_yticks(range(len(table)), patients)
    label(axes[0], y="patient (distance, in sds)")
    return axes


def convergence(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot the optimiser's path in two panels: the penalized log-likelihood still to gain, and the RDM.

    The RDM is the relative distance to the maximum. The fit stops when it is under the tolerance.
    """
    from matplotlib.ticker import MaxNLocator

    fit = fit_in(source)
    if (path := fit.history).empty:
        raise InputError("The fit took no iterations, so it has no path.")
    axes = grid(ax, 2, 2, 3.0, fit.data["synthetic"])
    gap = path["penalized_loglik"].iloc[-1] - path["penalized_loglik"]
    for panel, values in zip(axes, (gap, path["rdm"].where(path["rdm"] > 0)), strict=True):
        panel.plot(path["iteration"], values, color=GREY, linewidth=0.8)
        for (method, rows), colour, marker in zip(path.groupby("method", sort=False), PALETTE, "osD^v<>", strict=False):
            panel.plot(
                rows["iteration"], values[rows.index], marker, color=colour, markersize=4, label=in_figure(method)
            )
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0].set_yscale("symlog", linthresh=0.01)
    axes[1].axhline(fit._origin.settings.tolerance, color=VERMILION, linestyle=":", label="tolerance")
    if fit.rdm:
        axes[1].plot(path["iteration"].iloc[-1] + 1, fit.rdm, "*", color="black", markersize=8, label="at the end")
    axes[1].set_yscale("log")
    label(axes[0], "iteration", f"{name_of_objective(bool(fit._origin.priors))} still to gain")
    label(axes[1], "iteration", "RDM before the step")
    legend(axes, ax is None)
    return axes


def treatment_effect(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot how a full cycle of IL-7 changes the proliferation and loss rates over time, in two panels.

    Each curve is the typical patient's rate divided by its untreated value, with a 95% band.
    """
    fit = fit_in(source)
    table = fold_changes(fit)
    axes = grid(ax, 2, 2, 3.2, fit.data["synthetic"])
    titles = {"pi": "proliferation rate, π", "mu_q": "loss rate of quiescent cells, μ₍Q₎"}
    for panel, (rate, title) in zip(axes, titles.items(), strict=True):
        for cycle, rows in table[table["rate"] == rate].groupby("cycle"):
            colour, line, name = (BLUE, "-", "first cycle") if cycle == 1 else (ORANGE, "--", "later cycles")
            panel.fill_between(rows["time"], rows["lower"], rows["upper"], color=colour, alpha=0.25, linewidth=0)
            panel.plot(rows["time"], rows["fold"], line, color=colour, label=name)
        mark_doses(panel, INJECTION_DAYS, f"injection of {DOSE:g} µg/kg")
        panel.margins(y=0.1)
        label(panel, "time since the cycle began (days)", "treated / untreated", title)
    legend(axes, ax is None)
    return axes
