"""Figures that compare the model with the data."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from il7jax._diagnostics.bins import PERCENTILES, time_bins
from il7jax._diagnostics.findings import Findings
from il7jax._diagnostics.misfit import bin_table
from il7jax._diagnostics.plots.common import Source, case_in, cloud, diagnosis_in, grid, legend, measured
from il7jax._errors import InputError, unknown
from il7jax._fitted.derived import Z95
from il7jax._results.style import BLUE, GREY, ORANGE, PALETTE, SKY, VERMILION, label, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For each kind of residual: its column, its axis label, and the column of the prediction to plot it against.
_KINDS = {
    "quantile": ("quantile_residual", "quantile residual", "forecast"),
    "weighted": ("weighted_residual", "weighted residual", "individual"),
    "npde": ("npde", "NPDE (fixed dosing only)", "population"),
}
_NEEDS_FIXED = "The classic check and NPDE are for fixed dosing. If it was, give diagnose(fit, fixed_dosing=True)."


def observed_predicted(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot each uncensored value against its population and its individual prediction, in two panels per output."""
    case = case_in(source)
    axes = grid(ax, 2 * len(case.outputs), 2, 3.2, case.problem.cohort.synthetic)
    for pair, output in zip(axes.reshape(-1, 2), case.outputs.values(), strict=True):
        rows = case.predictions[(case.predictions["output"] == output.name) & (case.predictions["censor"] == 0)]
        for panel, kind in zip(pair, ("population", "individual"), strict=True):
            cloud(panel, rows[kind], rows["value"])
            ends = rows[[kind, "value"]].stack().agg(["min", "max"])
            panel.plot(ends, ends, color=GREY, linewidth=1)
            label(panel, measured(output, f"{kind} prediction of"), measured(output, "observed"))
    return axes


def residuals(source: Source, kind: str = "quantile", *, ax: Any = None) -> np.ndarray:
    """Plot residuals against time and against the prediction, in two panels for each output.

    Args:
        kind: which residuals to draw. "quantile" compares each value with its forecast from the patient's earlier rows.
            "weighted" is the distance from the patient's own fit, in sds of the error. "npde" needs the result of
            `diagnose(fit, fixed_dosing=True)` as the source.
    """
    if kind not in _KINDS:
        raise unknown("kind of residual", kind, _KINDS)
    found, (column, name, prediction) = diagnosis_in(source), _KINDS[kind]
    if column not in found.table:
        raise InputError(_NEEDS_FIXED)
    outputs = found._case.outputs
    axes = grid(ax, 2 * len(outputs), 2, 3.0, found._case.problem.cohort.synthetic)
    for (by_time, by_size), output in zip(axes.reshape(-1, 2), outputs.values(), strict=True):
        rows = found.table[found.table["output"] == output.name].dropna(subset=column)
        _residual_panel(by_time, rows, column)
        _time_axis(by_time, found, output.name)
        sizes = rows[prediction].to_numpy()
        least = sizes.min(initial=0.0)
        _residual_panel(by_size, rows.assign(elapsed=sizes, bin=time_bins(sizes - least)), column)
        label(by_time, y=name, title=output.label or output.name)
        word = prediction if kind == "quantile" else f"{prediction} prediction of"
        label(by_size, measured(output, word), name, output.label or output.name)
    legend(axes, ax is None)
    return axes


def _residual_panel(ax: "Axes", rows: pd.DataFrame, column: str) -> None:
    cloud(ax, rows["elapsed"], rows[column])
    ax.axhline(0, color=GREY, linewidth=1)
    for side in (-Z95, Z95):
        ax.axhline(side, color=GREY, linewidth=0.8, linestyle=":", label="±1.96")
    bins = bin_table(rows, column)
    looks: dict[str, Any] = {"color": VERMILION, "markersize": 4, "linewidth": 1.2, "zorder": 3}
    error = Z95 / np.sqrt(bins["n"])
    ax.errorbar(bins["elapsed"], bins["mean"], error, fmt="o-", label="mean in a bin, with 95% interval", **looks)


def _time_axis(ax: "Axes", found: Findings, output: str) -> None:
    """Give the time axis a square-root scale, which spreads out the early visits, and ticks at the bins that fit."""
    times = found.bins.loc[found.bins["output"] == output, "elapsed"]
    ticks: list[float] = []
    reach = np.sqrt(max(ax.dataLim.x1, 0.0)) or 1.0
    for time in times:
        if not ticks or np.sqrt(time) - np.sqrt(ticks[-1]) > reach / 20 + 0.008 * reach * len(f"{time:.3g}"):
            ticks.append(time)
    if reach - np.sqrt(ticks[-1]) > reach / 6:
        ticks.append(float(f"{0.95 * reach**2:.2g}"))
    ax.set_xscale("function", functions=(lambda t: np.sign(t) * np.sqrt(np.abs(t)), lambda r: r * np.abs(r)))
    ax.set_xticks(ticks, [f"{float(f'{tick:.3g}'):g}" for tick in ticks])
    ax.set_xlim(-((0.03 * reach) ** 2), (1.03 * reach) ** 2)
    label(ax, x=f"{found._clock}, root scale")


def quantiles(source: Source, *, ax: Any = None) -> np.ndarray:
    """Draw a normal Q-Q plot of the quantile residuals with a pointwise 95% band, in one panel for each output."""
    found = diagnosis_in(source)
    names = [output.name for output in found._case.problem.system.outputs if output.name in set(found.table["output"])]
    axes = grid(ax, len(names), 2, 3.4, found._case.problem.cohort.synthetic)
    for panel, name in zip(axes, names, strict=True):
        ordered = np.sort(found.table.loc[found.table["output"] == name, "quantile_residual"].dropna())
        rank = np.arange(1, len(ordered) + 1)
        lower, middle, upper = (ndtri(betaincinv(rank, rank[::-1], share)) for share in (0.025, 0.5, 0.975))
        panel.fill_between(middle, lower, upper, color=ORANGE, alpha=0.3, linewidth=0, label="95% band at each point")
        panel.plot(middle[[0, -1]], middle[[0, -1]], color=GREY, linewidth=1)
        panel.plot(middle, ordered, ".", color=BLUE, markersize=4, rasterized=True, label="residual")
        label(panel, "standard normal quantile", "quantile residual", found._case.captions.long(name))
    legend(axes, ax is None)
    return axes


def predictive_check(source: Source, classic: bool = False, *, ax: Any = None) -> np.ndarray:
    """Draw the visual predictive check: observed percentiles over time, on the model's 95% bands for them.

    There is one panel for each output, and for each group if `diagnose` was given `by`. In place of percentiles, a
    binary or ordinal output shows the shares of its categories, and a count shows its mean and sd.

    Args:
        classic: simulate new patients on the same doses, in place of forecasting each value from the earlier ones. This
            needs the result of `diagnose(fit, fixed_dosing=True)` as the source.
    """
    found = diagnosis_in(source)
    if (check := found.classic if classic else found.check) is None:
        raise InputError(_NEEDS_FIXED)
    keys = [key for key in ("output", "group") if key in check]
    by_output = check.sort_values("output", key=lambda names: names.map(list(found._case.outputs).index), kind="stable")
    panels = by_output.groupby(keys, sort=False, observed=True)
    axes = grid(ax, len(panels), 2, 3.8, found._case.problem.cohort.synthetic)
    for panel, ((name, *group), rows) in zip(axes, panels, strict=True):
        output = found._case.outputs[str(name)]
        for number, (statistic, own) in enumerate(rows.groupby("statistic", sort=False)):
            _statistic(panel, own, str(statistic), number)
        outside = rows[~rows["inside"]]
        ring: dict[str, Any] = {"color": VERMILION, "markerfacecolor": "none", "markersize": 9, "mew": 1.5}
        panel.plot(outside["elapsed"], outside["observed"], "o", label="outside its band", **ring)
        _time_axis(panel, found, output.name)
        how = "classic, for fixed dosing only" if classic else "given each patient's earlier rows"
        label(panel, y=measured(output), title=f"{output.label or output.name}: {group[0] if group else how}")
    legend(axes, ax is None)
    return axes


def survival(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot the Kaplan-Meier curve over the model's survival curve and its 95% band, in one panel for each event."""
    found = diagnosis_in(source)
    if found.survival is None:
        raise InputError("These rows hold no event. An output with error='event' has a survival curve.")
    events = found.survival.groupby("output", sort=False)
    axes = grid(ax, len(events), 2, 3.8, found._case.problem.cohort.synthetic)
    for panel, (name, rows) in zip(axes, events, strict=True):
        band = rows["time"], rows["lower"], rows["upper"]
        panel.fill_between(*band, color=ORANGE, alpha=0.4, linewidth=0, label="model's 95% band")
        panel.plot(rows["time"], rows["expected"], color=VERMILION, linewidth=1, label="model")
        panel.step(rows["time"], rows["observed"], where="post", color="black", linewidth=1, label="Kaplan-Meier")
        event = found._case.captions.long(str(name))
        label(panel, with_unit("time", found._case.time_unit), f"share without {event}", event)
    legend(axes, ax is None)
    return axes


def _statistic(ax: "Axes", rows: pd.DataFrame, name: str, number: int) -> None:
    median, colour = name == "50%" or not name.endswith("%"), PALETTE[number % len(PALETTE)]
    if name.endswith("%"):
        colour, name = (ORANGE, "median") if median else (SKY, f"{PERCENTILES[0]}% and {PERCENTILES[-1]}%")
    band = rows["elapsed"], rows["lower"], rows["upper"]
    ax.fill_between(*band, color=colour, alpha=0.4, linewidth=0, label=f"model's {name}")
    ax.vlines(*band, color=colour, linewidth=1.5)
    looks: dict[str, Any] = {"color": "black", "markersize": 3, "linewidth": 1, "label": "observed"}
    ax.plot(rows["elapsed"], rows["observed"], "o-" if median else "o--", **looks)
