"""The result of `design`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.store import write_csv
from il7jax._model.captions import Captions
from il7jax._results import style
from il7jax._results.display import cell
from il7jax._results.files import jsonable
from il7jax._results.result import Result
from il7jax._results.typesetting import in_figure

METHODS = {
    "linear": "the reduced information of the linearised model",
    "linear-full": "the full information of the linearised model",
    "exact": "the scores of simulated patients",
}
_HEADERS = {"rse": "sd, %", "sd_error": "± Monte Carlo", "start_sd": "sd before", "patients_needed": "patients needed"}


@dataclass(frozen=True, eq=False)
class Improvement:
    """The better schedule that `design` found with `optimize`.

    Attributes:
        schedule: a row for each arm and visit, with its `time` and `assays`. Moving one visit anywhere between its
            `earliest` and `latest` time loses under 1% of the efficiency. A column `after_dose` is there only if
            some visit follows a dose at the same time.
        gain: the factor by which the original design's patients would have to be multiplied to do as well. It is under
            1 only if the original design breaks the limits, or has fractions of patients.
        criterion: what was optimised, in words.
        cost: the cost of the new design, or None if visits and assays have no prices.
        rows: the new design as a data table, filled with the typical patient's predicted values.
        before: the original visit times, by arm.
    """

    schedule: pd.DataFrame
    gain: float
    criterion: str
    cost: float | None
    rows: pd.DataFrame
    before: dict[str, list[float]]


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """The precision that a planned study is expected to reach, as `il7jax.design` returns it.

    Attributes:
        table: each estimated parameter's expected `value` and `sd`, and that sd as a percentage of the value, `rse`.
            Where a parameter has a `null` value, `power` is the chance that its 95% interval excludes that value, and
            `patients_needed` is the study size that gives the power that was asked for. With the method "exact",
            `sd_error` is the Monte Carlo error of the sd.
        derived: the `value`, `sd` and `rse` of each derived quantity.
        covariance: the expected covariance of the estimates, on the natural scale.
        uninformed: the parameters that the design cannot determine. Their sd is infinite.
        optimized: the result of the search, or None without `optimize`. After a search, the other attributes describe
            the new schedule.
    """

    kind = "design"
    table: pd.DataFrame
    derived: pd.DataFrame
    covariance: pd.DataFrame
    uninformed: Sequence[str]
    model: str
    source: str
    method: str
    patients: float
    power: float
    warnings: Sequence[str]
    optimized: Improvement | None = None
    _captions: Captions = field(default_factory=Captions)

    @property
    def schedule(self) -> pd.DataFrame | None:
        return self.optimized.schedule if self.optimized else None

    @property
    def rows(self) -> pd.DataFrame | None:
        """After `optimize`, the table to give to `simulate` or `recover`."""
        return self.optimized.rows if self.optimized else None

    def to_dict(self) -> dict[str, Any]:
        found = {
            name: getattr(self, name) for name in ("model", "source", "method", "patients", "uninformed", "warnings")
        }
        found |= {"parameters": self.table.to_dict("index"), "derived": self.derived.to_dict("index")}
        if better := self.optimized:
            found |= {"schedule": better.schedule.to_dict("records"), "gain": better.gain, "cost": better.cost}
        return jsonable(found)

    def plot(self, ax: Any = None) -> Any:
        """Plot the expected sds, or after `optimize` the old and the new visits."""
        return self._plot_visits(ax, self.optimized) if self.optimized else self._plot_sds(ax)

    def _plot_sds(self, ax: Any) -> Any:
        (panel,), places = style.panels(ax, size=(6.4, 1.2 + 0.25 * len(self.table))), np.arange(len(self.table))
        panel.barh(places, self.table["rse"].replace(np.inf, np.nan).fillna(0), color=style.SKY)
        panel.set_yticks(
            places,
            [
                in_figure(self._captions.short(name)) + " (no information)" * (name in self.uninformed)
                for name in self.table.index
            ],
        )
        panel.set_ylim(len(places) - 0.5, -0.5)
        style.label(panel, "Expected sd, as a percentage of the value")
        return panel

    def _plot_visits(self, ax: Any, better: Improvement) -> Any:
        arms = better.schedule.groupby("arm", sort=False)
        (panel,) = style.panels(ax, size=(8.0, 1.8 + 0.6 * len(arms)))
        colours = dict(
            zip(better.schedule["assays"].unique(), np.resize(style.PALETTE, len(better.schedule)), strict=False)
        )
        for place, (arm, visits) in enumerate(arms):
            before = better.before[str(arm)]
            panel.plot(before, [place + 0.2] * len(before), "|", color=style.GREY, markersize=9, label="Before")
            panel.hlines(
                [place] * len(visits),
                visits["earliest"],
                visits["latest"],
                style.SKY,
                linewidth=5,
                alpha=0.4,
                label="May slip",
            )
            for assays, own in visits.groupby("assays"):
                panel.plot(
                    own["time"],
                    [place] * len(own),
                    "o",
                    color=colours[assays],
                    label=in_figure(" + ".join(map(self._captions.long, str(assays).split(" + ")))),
                )
        panel.set_yticks(
            range(len(arms)), [f"{in_figure(str(arm))} ({own['patients'].iloc[0]:g})" for arm, own in arms]
        )
        panel.set_ylim(len(arms) - 0.5, -0.5)
        style.label(panel, "Time", "Arm (patients)")
        entries = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
        panel.figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=4, frameon=False)
        return panel

    def _heading(self) -> list[str]:
        lines = [f"Expected precision of model {self.model} with {self.patients:g} patients, at {self.source}"]
        if better := self.optimized:
            lines.append(
                f"For {better.criterion}, the new schedule is worth {better.gain:.3g} times the first one's patients."
            )
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"": self.table.dropna(axis=1, how="all").rename(columns=_HEADERS)}
        tables |= {"Derived": self.derived.rename(columns=_HEADERS)} if len(self.derived) else {}
        return tables | ({"Schedule": _with_every_digit(self.optimized.schedule)} if self.optimized else {})

    def _notes(self) -> list[str]:
        notes = [f"From {METHODS[self.method]}. The sds are those of a large study, and a small one may do worse."]
        if self.table["power"].notna().any():
            notes.append(
                f"Power is that of a two-sided test at 5%. The patients needed are for a power of {self.power:.0%}."
            )
        if self.optimized:
            notes.append("A visit between its earliest and its latest time costs under 1% of the efficiency.")
            notes += [] if self.optimized.cost is None else [f"The schedule costs {self.optimized.cost:g}."]
        return notes

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        if self.optimized:
            write_csv(self.optimized.schedule, folder / "schedule.csv")
            write_csv(self.optimized.rows, folder / "design.csv")


def _with_every_digit(schedule: pd.DataFrame) -> pd.DataFrame:
    """The schedule to show. Times that a table would round become text, since 24.001 shown as 24 is before a dose."""
    shown = schedule.copy()
    for name in ("time", "earliest", "latest"):
        if any(float(cell(time)) != time for time in schedule[name]):
            shown[name] = [np.format_float_positional(time, trim="-") for time in schedule[name]]
    return shown
