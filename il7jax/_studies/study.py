"""What the results of all studies share. A study is a command that fits a model many times, such as `bootstrap`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from il7jax._data.cohort import describe_counts
from il7jax._errors import InputError
from il7jax._fit.problem import Problem
from il7jax._fitted.result import describe_data
from il7jax._model.captions import Captions, captions_of
from il7jax._results import sharing, style
from il7jax._results.files import jsonable
from il7jax._results.result import Result
from il7jax._studies.running.journal import Record

INTERVAL_HEADERS = {
    "lower": "2.5%",
    "upper": "97.5%",
    "nap_sd": "NAP sd",
    "nap_lower": "NAP 2.5%",
    "nap_upper": "NAP 97.5%",
}


class Subject(NamedTuple):
    """What a study is about: the model's name, the data as `Fit.data` describes them, and the figures' labels.

    `private` says that the study comes from a fit that was saved without its data.
    """

    model: str
    data: dict[str, Any]
    captions: Captions = Captions()
    private: bool = False

    @staticmethod
    def of(problem: Problem) -> "Subject":
        cohort, captions = problem.cohort, captions_of(problem.system)
        return Subject(problem.declared.name, describe_data(cohort), captions, sharing.is_marked(cohort))


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """The base class of the results of all studies.

    Attributes:
        about: the model's name and a description of the data.
        table: the main table, which each kind of study defines.
        converged: whether every refit converged. The refits that did not are still listed in the tables.
        warnings: cautions to read before relying on the result.
    """

    about: Subject
    table: pd.DataFrame
    converged: bool
    warnings: Sequence[str]

    @property
    def _is_private(self) -> bool:
        return self.about.private

    def _to_share(self) -> Self:
        about = self.about._replace(data=sharing.shared_description(self.about.data))
        return replace(super()._to_share(), about=about)

    def _record(self, **own: Any) -> dict[str, Any]:
        about = {"model": self.about.model, "data": self.about.data}
        return jsonable({**about, "converged": self.converged, **own, "warnings": self.warnings})

    def _headed(self, verdict: str) -> list[str]:
        data = self.about.data
        return [verdict, describe_counts(data, data["synthetic"]), *data["left_out"]]

    def _marked(self, axes: np.ndarray) -> Any:
        style.mark_synthetic(axes[0], self.about.data["synthetic"])
        return axes[0] if len(axes) == 1 else axes


def failures(reasons: Iterable[str], what: str, consequence: str) -> list[str]:
    """A sentence that counts the refits that did not converge, if there are any."""
    counts = Counter(reasons)
    total, _ = counts.total(), counts.pop("converged", 0)
    kinds = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in sorted(counts.items()))
    return [sharing.vetted(f"{counts.total()} of {total} {what} failed ({kinds}). {consequence}")] if counts else []


def estimates_table(records: Sequence[Record], names: Sequence[str], index: str) -> pd.DataFrame:
    """A row for each refit: why it stopped, and its estimates if it converged and its data could give them."""
    rows = [
        {name: record["values"][name] for name in names if record["status"][name] != "not estimated"}
        if record["stop_reason"] == "converged"
        else {}
        for record in records
    ]
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name=index), list(names), float)
    return table.assign(stop_reason=[record["stop_reason"] for record in records])


def histograms(ax: Any, draws: pd.DataFrame, table: pd.DataFrame, interval: str, captions: Captions) -> np.ndarray:
    """Draw a histogram of the draws for each row of `table`, with their interval and the NAP's."""
    columns = min(len(table), 4)
    axes = style.panels(ax, -(-len(table) // columns), columns, size=(max(2.4, 6.4 / columns), 1.9))
    if len(axes) < len(table):
        raise InputError(f"This figure has {len(table)} panels. Give as many Axes, or none.")
    for panel, (name, row) in zip(axes, table.iterrows(), strict=False):
        tallest = panel.hist(draws[name].dropna(), 25, color=style.SKY)[0].max() or 1
        panel.axvline(row["estimate"], color=style.GREY, linewidth=1, label="Estimate")
        panel.plot(row[["lower", "upper"]], [1.1 * tallest] * 2, "|-", color=style.BLUE, label=interval)
        panel.plot(row[["nap_lower", "nap_upper"]], [1.25 * tallest] * 2, "|-", color=style.ORANGE, label="95% NAP")
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=4)
        panel.tick_params(labelsize=8)
        style.label(panel, style.with_unit(captions.short(str(name)), row["unit"]))
    for panel in axes[len(table) :]:
        panel.set_visible(False)
    axes[0].figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return axes


def beside_nap(fitted: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    """The draws' sd and percentile interval beside the fit's own, for each parameter that has draws."""
    nap = fitted.loc[draws.columns]
    own = {"sd": draws.std(), "lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
    table = pd.concat([nap["estimate"], pd.DataFrame(own), nap[list(own)].add_prefix("nap_"), nap["unit"]], axis=1)
    return table.rename_axis("parameter")
