"""The checks of a fit, as tables. `diagnose` presents them, and `plots` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from il7jax._data.findings import counted, some
from il7jax._diagnostics import classic, information, misfit
from il7jax._diagnostics.bins import elapsed, percentile_table, time_bins
from il7jax._diagnostics.case import Case, generator
from il7jax._diagnostics.sequential import Forecasts, forecast
from il7jax._model.outputs import observation_of
from il7jax._results.style import with_unit

_FEWEST_DRAWS = 20
FIXED_ONLY = "The classic check and NPDE hold only if no dose, and no end of follow-up, depended on a measured value."


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """`Diagnosis` says what each table holds."""

    table: pd.DataFrame
    tests: pd.DataFrame
    bins: pd.DataFrame
    check: pd.DataFrame
    classic: pd.DataFrame | None
    influence: pd.DataFrame | None
    directions: pd.DataFrame | None
    seed: int
    warnings: Sequence[str]
    _case: Case

    @property
    def _clock(self) -> str:
        """What the column `elapsed` holds."""
        doses = self._case.problem.cohort.doses
        since = "the cycle began" if doses["cycle"].nunique() > 1 else "the first dose" if len(doses) else "the start"
        return with_unit(f"time since {since}", self._case.time_unit)


def examine(case: Case, fixed_dosing: bool = False, seed: int = 0) -> Findings:
    rng = generator(seed)
    forecasts = forecast(case, rng)
    rows, replayed = _rows(case, forecasts), None
    if fixed_dosing:
        replicates, rows["npde"] = classic.replay(case, forecasts.completed, rng)
        replayed = percentile_table(rows, case.outputs, forecasts.completed, replicates)
    bins = misfit.bin_table(rows)
    check = percentile_table(rows, case.outputs, forecasts.completed, forecasts.replicates)
    influence = directions = None
    if case.fit is not None and not case.fit.covariance.empty:
        influence, directions = information.influence(case.fit), information.directions(case.fit)
    tests, warnings = misfit.misfit_table(rows, bins), _warnings(case, rows)
    return Findings(rows, tests, bins, check, replayed, influence, directions, seed, warnings, case)


def _rows(case: Case, forecasts: Forecasts) -> pd.DataFrame:
    rows = case.predictions.drop(columns="population_residual")
    rows = rows.rename(columns={"individual_residual": "weighted_residual"})
    times = elapsed(case.problem.design)
    centre, bins = np.empty(len(rows)), np.empty(len(rows), int)
    for name, output in case.outputs.items():
        own = (rows["output"] == name).to_numpy()
        centre[own], bins[own] = observation_of(output).untransform(forecasts.mean[own]), time_bins(times[own])
    return rows.assign(
        forecast=centre, quantile_residual=forecasts.residuals, elapsed=times, bin=bins, draws=forecasts.effective
    )


def _warnings(case: Case, rows: pd.DataFrame) -> list[str]:
    found = []
    if len(rough := rows[rows["draws"] < _FEWEST_DRAWS]):
        found.append(
            f"The forecasts of {counted(len(rough), 'row')} rest on under {_FEWEST_DRAWS} effective draws, so their "
            f"residuals are rough. An outlier can cause that; see patients {some(rough['id'].unique())}."
        )
    if "npde" in rows and case.problem.cohort.doses["cycle"].nunique() > 1:
        found.append(f"Some patients were treated again. {FIXED_ONLY}")
    if "npde" in rows and len(long := rows.loc[rows["npde"].isna(), "id"].unique()):
        found.append(f"Patients with over {classic.MOST_ROWS} rows have no NPDE: {some(long)}.")
    return found
