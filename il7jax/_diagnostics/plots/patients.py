"""Figures of the patients: their own fits and their random effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort, first_doses, first_values
from il7jax._diagnostics.case import generator
from il7jax._diagnostics.curves import curves
from il7jax._diagnostics.plots.common import Source, case_in, cloud, fit_in, grid, legend, measured, shortened
from il7jax._errors import InputError, unknown
from il7jax._fitted.result import Fit
from il7jax._model.captions import SCALE_WORDS
from il7jax._results.style import BLUE, GREY, ORANGE, SKY, VERMILION, label, mark_doses, with_unit
from il7jax._results.typesetting import in_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PAGE = 12
_MOST_PANELS, _MOST_COVARIATES, _MOST_LEVELS = 60, 4, 8


def sample_of_patients(cohort: Cohort, output: str, count: int, seed: int) -> list[str]:
    """Choose up to `count` patients at random among those with a value of this output, in the order of their ids."""
    ids = cohort.observations.loc[cohort.observations["output"] == output, "id"].unique()
    return [ids[place] for place in np.sort(generator(seed).permutation(len(ids))[:count])]


def individuals(
    source: Source, output: str | None = None, patients: Sequence[str] | None = None, *, seed: int = 0, ax: Any = None
) -> np.ndarray:
    """Plot each patient's values, doses and fitted curve with 90% bands, in one panel for each patient.

    Args:
        output: the name of the output to draw. The default is the model's first measured output.
        patients: the ids of the patients to draw. By default, 12 are chosen at random.
        seed: the random seed for choosing the patients and simulating the bands.
    """
    case = case_in(source)
    cohort, name = case.problem.cohort, next(iter(case.outputs), "") if output is None else output
    if name not in case.outputs:
        raise unknown("measured output", name, case.outputs)
    seen = cohort.observations[cohort.observations["output"] == name]
    chosen = sample_of_patients(cohort, name, PAGE, seed) if patients is None else list(map(str, np.ravel(patients)))
    if not 1 <= len(chosen) <= _MOST_PANELS:
        raise InputError(f"One figure holds 1 to {_MOST_PANELS} patients; got {len(chosen)}.")
    for patient in set(chosen) - set(seen["id"]):
        raise InputError(f"There is no patient '{patient}' with a value of {name}. Check the id.")
    table = curves(case, name, chosen, generator(seed))
    axes = grid(ax, len(chosen), 3, 2.4 if len(chosen) > 3 else 3.3, cohort.synthetic)
    for place, (panel, patient) in enumerate(zip(axes, chosen, strict=True)):
        _patient(panel, *(rows[rows["id"] == patient] for rows in (table, seen, cohort.doses)))
        x = with_unit("time", case.time_unit) if ax is not None or place >= len(axes) - 3 else None
        y = measured(case.outputs[name]) if ax is not None or place % 3 == 0 else None
        label(panel, x, y, shortened(patient))
    legend(axes, ax is None)
    return axes


def _patient(ax: "Axes", curve: pd.DataFrame, seen: pd.DataFrame, doses: pd.DataFrame) -> None:
    time = curve["time"]
    for prefix, alpha, name in (("measured_", 0.2, "a measurement"), ("", 0.55, "the true value")):
        ends = curve[f"{prefix}lower"], curve[f"{prefix}upper"]
        ax.fill_between(time, *ends, color=SKY, alpha=alpha, linewidth=0, label=f"90% band of {name}")
    ax.plot(time, curve["individual"], color=BLUE, linewidth=1.3, label="this patient's fit")
    ax.plot(time, curve["population"], "--", color=GREY, linewidth=0.9, label="typical patient, same doses")
    for censor, marker, name in ((0, "o", "observed"), (1, "v", "below this limit"), (-1, "^", "above this limit")):
        if len(rows := seen[seen["censor"] == censor]):
            colour = VERMILION if censor else "black"
            ax.plot(rows["time"], rows["value"], marker, color=colour, markersize=4 if censor else 3, label=name)
    mark_doses(ax, doses.loc[doses["time"] <= time.max(), "time"])
    ax.margins(y=0.1)


def _effect_name(fit: Fit, name: str) -> str:
    return f"effect on {SCALE_WORDS.get(fit.parameters.loc[name, 'scale'], '')}{fit._captions.short(name)}"


def random_effects(source: Source, *, ax: Any = None) -> np.ndarray:
    """Plot a histogram of the patients' modes over the fitted distribution, in one panel for each random effect.

    The modes are the empirical Bayes estimates. Each panel's title gives the shrinkage.
    """
    fit = fit_in(source)
    axes = grid(ax, len(fit.shrinkage), 2 if len(fit.shrinkage) in (2, 4) else 3, 3.0, fit.data["synthetic"])
    for panel, (name, shrinkage) in zip(axes, fit.shrinkage.items(), strict=True):
        modes, sigma = fit.individuals[f"u_{name}"], fit.parameters.loc[f"sigma_{name}", "estimate"]
        bins = int(np.clip(1.5 * np.sqrt(len(modes)), 5, 40))
        panel.hist(modes, bins, density=True, color=SKY, edgecolor="white", label="patients' modes")
        if sigma > 0 and shrinkage is not None:
            z = np.linspace(-3.5, 3.5, 141)
            density = np.exp(-0.5 * z**2) / (sigma * np.sqrt(2 * np.pi))
            panel.plot(sigma * z, density, color=VERMILION, label="fitted distribution")
        title = fit._captions.long(name) + ("" if shrinkage is None else f": shrinkage {shrinkage:.0%}")
        label(panel, _effect_name(fit, name), "density", title)
    legend(axes, ax is None)
    return axes


def baseline_covariates(cohort: Cohort) -> pd.DataFrame:
    """Each patient's first dose and first value of each covariate, less what is constant or has too many levels."""
    table = first_values(cohort)
    table[with_unit("first dose", cohort.reading.get("units", {}).get("dose"))] = first_doses(cohort)
    levels, numeric = table.nunique(), table.dtypes.map(pd.api.types.is_numeric_dtype)
    return table.loc[:, (levels > 1) & (numeric | (levels <= _MOST_LEVELS))]


def covariates(source: Source, columns: Sequence[str] | None = None, *, ax: Any = None) -> np.ndarray:
    """Plot the modes of the random effects against baseline covariates, in one panel for each covariate and effect.

    Args:
        columns: the covariates to draw. The default is the first four that differ between patients. The amount of the
            first dose counts as a covariate, after those of the data.
    """
    fit = fit_in(source)
    table = baseline_covariates(fit.cohort)
    names = list(table.columns[:_MOST_COVARIATES] if columns is None else np.ravel(columns))
    if not names:
        raise InputError("No covariate or first dose differs between these patients.")
    for name in set(names) - set(table.columns):
        raise unknown("covariate that differs between patients:", name, table.columns)
    effects = list(fit.shrinkage)
    axes = grid(ax, len(names) * len(effects), min(len(effects), 4), 2.6, fit.data["synthetic"])
    for row, name in zip(axes.reshape(len(names), -1), names, strict=True):
        values = table[name].dropna()
        for panel, effect in zip(row, effects, strict=True):
            _against(panel, values, fit.individuals.loc[values.index, f"u_{effect}"])
            label(panel, shortened(name), _effect_name(fit, effect))
    return axes


def _against(ax: "Axes", values: pd.Series, modes: pd.Series) -> None:
    ax.axhline(0, color=GREY, linewidth=1)
    if values.nunique() > _MOST_LEVELS:
        cloud(ax, values, modes)
        ends = values.agg(["min", "max"])
        ax.plot(ends, np.polyval(np.polyfit(values, modes, 1), ends), color=VERMILION)
        if modes.nunique() > 1:
            label(ax, title=f"rank correlation {values.rank().corr(modes.rank()):.2f}")
        return
    codes, levels = pd.factorize(values, sort=True)
    cloud(ax, codes + generator(0).uniform(-0.15, 0.15, len(codes)), modes)
    groups, median = [modes[codes == code] for code in range(len(levels))], {"color": ORANGE, "linewidth": 2}
    ax.boxplot(groups, positions=range(len(levels)), widths=0.5, showfliers=False, medianprops=median)
    texts = [in_figure(shortened(f"{level:g}" if isinstance(level, float) else level)) for level in levels]
    tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(texts)) > 30 else {}
    ax.set_xticks(range(len(levels)), texts, **tilt)
