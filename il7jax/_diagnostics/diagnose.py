"""`diagnose`, and what it finds."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from il7jax._data.cohort import describe_counts
from il7jax._data.findings import counted
from il7jax._diagnostics import information, misfit
from il7jax._diagnostics.case import case_of
from il7jax._diagnostics.findings import FIXED_ONLY, Findings, examine
from il7jax._diagnostics.plots.checks import predictive_check, survival
from il7jax._fitted.data import Data
from il7jax._fitted.parameters import Params
from il7jax._fitted.result import describe_data
from il7jax._model.model import Model
from il7jax._results.files import jsonable
from il7jax._results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Findings, Result):
    """The checks of a model against data, as `il7jax.diagnose` returns them.

    Attributes:
        table: the predictions and residuals, with a row for each observation.
        tests: for each output, the tests that its quantile residuals are independent and standard normal.
        bins: for each output and time bin, the mean quantile residual, and the share of the values that lie inside
            their 90% forecast interval.
        check: the visual predictive check. It holds the observed statistics of each time bin with their forecast 95%
            bands, for each group if `by` was given.
        survival: for each event, the Kaplan-Meier curve and the model's curve with its 95% band. It is None if the data
            hold no event.
        classic: the classic predictive check, laid out like `check`. It is None unless `fixed_dosing` was set.
        influence: how far each estimate would move, in its sds, if each patient were left out. It is None unless a
            converged fit is checked against its own data.
        directions: combinations of the parameters that have normal priors, from the least informed by the data to the
            most. It is None whenever `influence` is.
    """

    kind: ClassVar[str] = "diagnosis"

    @property
    def misfit(self) -> bool:
        """Whether any test fails. Under the true model that happens at most once in a hundred."""
        return bool(self.tests["misfit"].any())

    def plot(self, ax: Any = None) -> Any:
        """Draw the visual predictive check and return its Axes. If every output is an event, draw survival curves."""
        return predictive_check(self, ax=ax) if len(self.check) else survival(self, ax=ax)

    def to_dict(self) -> dict[str, Any]:
        problem, frames = self._case.problem, {name: getattr(self, name) for name in ("tests", "bins", "check")}
        frames |= {"classic": self.classic, "directions": self.directions}
        frames |= {} if self.survival is None else {"survival": self.survival}
        about = {"model": problem.declared.name, "source": self._case.source, "data": describe_data(problem.cohort)}
        found = {
            "misfit": self.misfit,
            "findings": self._findings(),
            "residuals": misfit.summary_table(self.table).to_dict("index"),
            "influence": None if self.influence is None else self.influence.to_dict("index"),
        }
        tables = {name: None if frame is None else frame.to_dict("records") for name, frame in frames.items()}
        return jsonable(about | found | tables | {"seed": self.seed, "warnings": list(self.warnings)})

    def _findings(self) -> list[str]:
        weak = [] if self.directions is None else information.describe_directions(self.directions)
        return misfit.describe_misfit(self.tests, self.bins, self._clock) + weak

    def _verdict(self) -> str:
        failed, tests = self.tests["misfit"].sum(), counted(len(self.tests), "test")
        return f"MISFIT in {failed} of {tests}" if failed else f"no sign of misfit in {tests}"

    def _heading(self) -> list[str]:
        cohort = self._case.problem.cohort
        verdict = f"Model {self._case.problem.declared.name} at {self._case.source}: {self._verdict()}"
        return [verdict, describe_counts(cohort.counts, cohort.synthetic), *cohort.left_out, *self._findings()]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Quantile residuals (expected: mean 0, sd 1, 0.9 inside)": misfit.summary_table(self.table)}
        tables["Tests"] = self.tests
        if self.influence is not None:
            tables["Most influential patients"] = information.most_influential(self.influence)
        if self.directions is not None and len(self.directions):
            tables["Directions, from the least informed"] = self.directions[["direction", "prior_share"]]
        return tables

    def _notes(self) -> list[str]:
        notes = [f"Predictive check: {_covered(self.check)}"] if len(self.check) else []
        return notes if self.classic is None else [*notes, f"Classic check: {_covered(self.classic)} {FIXED_ONLY}"]


def _covered(check: pd.DataFrame) -> str:
    kind = "percentiles" if check["percentile"].notna().all() else "statistics"
    return f"{check['inside'].sum()} of {len(check)} observed {kind} lie in their 95% bands."


def diagnose(
    fit: Params,
    data: Data | None = None,
    *,
    model: str | Model | None = None,
    fixed_dosing: bool = False,
    by: str | None = None,
    seed: int = 0,
    device: str = "auto",
) -> Diagnosis:
    """Check a model against data, and find the patients and priors that its estimates depend on most.

    Each value is compared with its forecast from the patient's earlier rows. The check stays valid when those rows also
    decided the doses.

    Args:
        fit: a fit or its folder. With `data`, it may also be "paper" for the published IL-7 estimates, or a JSON file
            or a dict of parameter values on the natural scale.
        data: the data to check, if not the fit's own. The fit's selectors, such as `where`, are applied to them.
        model: your own model, if the fit is of one and was loaded from a folder.
        fixed_dosing: whether to add the classic predictive check and NPDE. They are biased if any dose depended on a
            measured value.
        by: a covariate, or "first_dose", by which to group the rows. Each row goes by the value that holds at its time.
            Each group gets its own predictive check, and the residuals are also tested by group.
        seed: the random seed for the simulations, and for the residuals of censored and discrete values.
        device: where to compute: "auto", "cpu" or "gpu".
    """
    return Diagnosis(**vars(examine(case_of(fit, data, model, device), fixed_dosing, seed, by)))
