"""What a report or an export holds: as much as the fit allows, and a list of what it does not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from il7jax._data.store import PathLike
from il7jax._diagnostics import information
from il7jax._diagnostics.diagnose import Diagnosis, diagnose
from il7jax._diagnostics.findings import refuse_classic_with_events
from il7jax._diagnostics.groups import groups_of
from il7jax._errors import InputError, whole_number
from il7jax._fitted.data import Data
from il7jax._fitted.loading import load
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._report.figures import FigurePlan, plans
from il7jax._report.names import Names
from il7jax._report.paper import criteria, paper_table
from il7jax._results.result import Shown
from il7jax._results.sharing import folder_without_data
from il7jax._runtime.activity import doing
from il7jax._runtime.devices import find_devices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEED_ROWS = "Predictive checks, residuals and individual fits"


@dataclass(eq=False)
class Contents:
    """The tables and figures that go into a report or an export.

    `patients` is the number of individual fits to draw for each output. `missing` says what cannot be shown and why,
    and grows as the figures are drawn.
    """

    fit: Fit
    diagnosis: Diagnosis | None
    patients: int
    missing: list[str] = field(default_factory=list)

    def figures(self) -> Iterator[tuple[FigurePlan, "Figure"]]:
        """Draw the figures one at a time, so that a thousand patients' panels are never in memory together."""
        for plan in plans(self.fit, self.diagnosis, self.patients):
            try:
                with doing("drawing a figure"):
                    axes = plan.draw()
            except InputError as error:
                self.missing.append(f"{plan.title}: {error.message}")
            else:
                yield plan, axes[0].figure

    def tables(self) -> dict[str, pd.DataFrame]:
        fit, found = self.fit, self.diagnosis
        tables = {"estimates": paper_table(fit), "criteria": criteria(fit), "derived": fit.derived}
        tables["individuals"] = fit.individuals
        if not fit.covariance.empty:
            tables |= {"influence": information.influence(fit), "directions": information.directions(fit)}
        if found is not None:
            tables |= {"residuals": found.table, "tests": found.tests, "bins": found.bins}
            tables |= {"predictive-check": found.check, "classic-check": found.classic, "survival": found.survival}
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    @cached_property
    def names(self) -> Names:
        return Names.of(self.fit)

    def warnings(self) -> list[str]:
        return [*self.fit.warnings, *(self.diagnosis.warnings if self.diagnosis else ())]


def gather(
    source: Fit | PathLike, out: PathLike, model: str | Model | None, data: Data | None, patients: int, **options: Any
) -> Contents:
    """Load and diagnose a fit for a report or an export at `out`. `options` go to `diagnose`.

    A bad argument raises InputError. If the fit cannot be diagnosed, that is only recorded in `missing`.
    """
    whole_number("--patients", patients, 0)
    whole_number("--seed", options["seed"], 0)
    find_devices(options["device"])
    if isinstance(source, Fit) and (model is not None or data is not None):
        raise InputError("`model` and `data` go with a fit's folder. Give them to `load`, or give the folder here.")
    fit = source if isinstance(source, Fit) else load(source, model, data)
    origin = fit._origin
    if origin.model is not None:
        fit._refuse_changed()
    if options["by"] is not None:
        groups_of(fit.cohort, options["by"])
    if origin.cohort is not None and folder_without_data(out):
        reason = "They show patients' rows, and this goes to the folder of a fit that was saved without its data."
        return Contents(fit._without_data(), None, patients, [f"{_NEED_ROWS}: {reason}"])
    contents = Contents(fit._without_data() if origin.cohort is None else fit, None, patients)
    if options["fixed_dosing"] and origin.model is not None and origin.cohort is not None:
        refuse_classic_with_events(contents.fit._problem)
    try:
        return replace(contents, diagnosis=diagnose(contents.fit, **options))
    except InputError as error:
        return replace(contents, missing=[f"{_NEED_ROWS}: {error.message}"])


@dataclass(frozen=True, eq=False, repr=False)
class Written(Shown):
    """What `il7jax.report` or `il7jax.export` wrote.

    Attributes:
        out: the path of the file or folder.
        parts: the names of a report's figures and included results, or of an export's files.
        missing: a sentence for each thing that could not be shown, with the reason.
        warnings: the warnings of the fit and of its diagnosis.
    """

    out: str
    parts: Sequence[str]
    missing: Sequence[str]
    warnings: Sequence[str]

    def to_dict(self) -> dict[str, Any]:
        return {"out": self.out} | {name: list(getattr(self, name)) for name in ("parts", "missing", "warnings")}

    def _heading(self) -> list[str]:
        return [
            f"Wrote {self.out}",
            *(f"Not shown. {x}" for x in self.missing),
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {}
