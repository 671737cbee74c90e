"""The checks of a fit, as tables. `diagnose` presents them, and `plots` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from il7jax._data.findings import counted, some
from il7jax._diagnostics import classic, information, misfit
from il7jax._diagnostics.bins import elapsed, percentile_table, time_bins
from il7jax._diagnostics.case import Case, generator
from il7jax._diagnostics.groups import first_groups, groups_of
from il7jax._diagnostics.imputation import impute
from il7jax._diagnostics.sequential import Forecasts
from il7jax._diagnostics.survival import forecast_with_events
from il7jax._errors import InputError
from il7jax._fit.problem import Problem
from il7jax._results.style import with_unit
from il7jax._runtime.activity import doing

_FEWEST_DRAWS = 20
FIXED_ONLY = "The classic check and NPDE hold only if no dose, and no end of follow-up, depended on a measured value."


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The tables that the checks produce. The subclass `Diagnosis` documents each of them."""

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
    survival: pd.DataFrame | None

    @property
    def _clock(self) -> str:
        """A label for the column `elapsed`, such as 'time since the first dose (days)'."""
        doses = self._case.problem.cohort.doses
        since = "the cycle began" if doses["cycle"].nunique() > 1 else "the first dose" if len(doses) else "the start"
        return with_unit(f"time since {since}", self._case.time_unit)


def examine(case: Case, fixed_dosing: bool = False, seed: int = 0, by: str | None = None) -> Findings:
    rng = generator(seed)
    groups = None if by is None else groups_of(case.problem.cohort, by, case.problem.system.carry)
    with doing("forecasting each value from the earlier ones"):
        forecasts, survival = forecast_with_events(case, rng)
    rows, replayed = _rows(case, forecasts, groups), None
    if fixed_dosing:
        refuse_classic_with_events(case.problem)
        values = impute(case, rng)
        replicates, rows["npde"] = classic.replay(case, values, rng)
        replayed = percentile_table(rows, case.families, values, replicates)
    bins = misfit.bin_table(rows[rows["output"].isin(list(case.outputs))])
    check = percentile_table(rows, case.families, forecasts.completed, forecasts.replicates)
    influence = directions = None
    if case.fit is not None and not case.fit.covariance.empty:
        influence, directions = information.influence(case.fit), information.directions(case.fit)
    tests = misfit.misfit_table(rows if by is None else _with_events_by_first_value(case, rows, by), bins)
    warnings = _warnings(case, rows)
    return Findings(rows, tests, bins, check, replayed, influence, directions, seed, warnings, case, survival)


def refuse_classic_with_events(problem: Problem) -> None:
    if np.isin(problem.design.samples["output"], problem.system.events).any():
        raise InputError("The classic predictive check ignores that events end follow-up. Leave out --fixed-dosing.")


def _rows(case: Case, forecasts: Forecasts, groups: pd.Series | None) -> pd.DataFrame:
    rows = case.predictions.drop(columns="population_residual")
    rows = rows.rename(columns={"individual_residual": "weighted_residual"})
    times = elapsed(case.problem.design)
    centre, bins = np.full(len(rows), np.nan), np.zeros(len(rows), int)
    for name, family in case.families.items():
        own = (rows["output"] == name).to_numpy()
        centre[own], bins[own] = family.untransform(forecasts.mean[own]), time_bins(times[own])
    rows = rows.assign(
        forecast=centre, quantile_residual=forecasts.residuals, elapsed=times, bin=bins, draws=forecasts.effective
    )
    return rows if groups is None else rows.assign(group=groups.array)


def _with_events_by_first_value(case: Case, rows: pd.DataFrame, by: str) -> pd.DataFrame:
    """The rows as they are tested, with each event in the group of its patient's first value of `by`.

    An event's residual covers the whole time at risk. Only those who survive reach a later value, so a group of later
    values would show a misfit under the true model (immortal time bias).
    """
    is_event = ~rows["output"].isin(list(case.outputs))
    if not is_event.any():
        return rows
    first = first_groups(case.problem.cohort, by)
    return rows.assign(group=np.where(is_event, first, rows["group"]))


def _warnings(case: Case, rows: pd.DataFrame) -> list[str]:
    found = []
    if len(rough := rows[rows["draws"] < _FEWEST_DRAWS]):
        found.append(
            f"The forecasts of {counted(len(rough), 'row')} rest on under {_FEWEST_DRAWS} effective draws, so their "
            f"residuals are rough. An outlier can cause that; see patients {some(rough['id'].unique())}."
        )
    if "npde" in rows and case.problem.cohort.doses["cycle"].nunique() > 1:
        found.append(f"Some patients were treated again. {FIXED_ONLY}")
    continuous = rows["output"].isin([name for name, family in case.families.items() if not family.is_discrete])
    if "npde" in rows and len(long := rows.loc[rows["npde"].isna() & continuous, "id"].unique()):
        found.append(f"Patients with over {classic.MOST_ROWS} rows have no NPDE: {some(long)}.")
    return found
