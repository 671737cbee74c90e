"""From a plan to a better one, with the tables that describe it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from il7jax._data.cohort import Cohort
from il7jax._data.copies import copies
from il7jax._design.criterion import Criterion, loss_of
from il7jax._design.limits import Limits, Schedule
from il7jax._design.linear import linear_information
from il7jax._design.optimise import optimise, slips, within_limits
from il7jax._design.plan import Information, Plan
from il7jax._design.result import Improvement
from il7jax._design.rounding import rounded, rounded_inwards
from il7jax._errors import InputError, unknown
from il7jax._marginal.draws import predict


def improve(
    plan: Plan,
    first: Schedule,
    limits: Limits,
    *,
    target: Sequence[str],
    average: int,
    starts: int,
    seed: int,
    full: bool,
    information: Callable[[Plan], Information],
) -> tuple[Plan, Improvement]:
    """Search for a better plan, and keep the first one if the search does not beat it.

    Both are judged as they are reported: at their final times, by the `information` that gives their sds. An average
    over draws is judged by the linearised model at each draw.
    """
    for name in set(target) - set(plan.problem.free):
        raise unknown("estimated parameter for --target:", name, plan.problem.free)
    xs = _values_to_average(plan, average, seed)
    criterion = Criterion(plan, first, limits, xs, target, full)

    def loss(one: Plan) -> float:
        informations = [linear_information(one, x, full) for x in xs] if average else [information(one)]
        return float(loss_of(criterion.goal, np.array(informations)))

    searched = rounded(criterion, limits, optimise(criterion, limits, first, starts, seed))
    schedules = [one for one in (within_limits(criterion, limits, first), searched) if one is not None]
    plans = [plan.on(_arms(plan, limits, one), one.sizes[one.sizes > 0]) for one in schedules]
    losses = [loss(one) for one in plans]
    winner = int(np.argmin(losses))
    best = schedules[winner]
    ids = plan.problem.cohort.patients
    before = [_as_written(plan, limits, arm, first.times[arm, held])[0] for arm, held in enumerate(first.held)]
    return plans[winner], Improvement(
        schedule=_visits(plan, criterion, limits, best),
        gain=float(np.exp(loss(plan) - losses[winner])),
        criterion=f"the sd of {' and '.join(target)}" if target else "all parameters together (D)",
        cost=float(best.sizes @ limits.costs(best.assays)) if limits.has_prices else None,
        rows=_rows(plans[winner]),
        before={arm: times.tolist() for arm, times in zip(ids, before, strict=True)},
    )


def _as_written(
    plan: Plan, limits: Limits, arm: int, times: Float[np.ndarray, " times"]
) -> tuple[Float[np.ndarray, " times"], Bool[np.ndarray, " times"]]:
    """One arm's times as a table has them, and which of them follow a dose at the same time."""
    doses = plan.problem.design.doses
    written = times.copy()
    for given in doses["time"][doses["patient"] == arm]:
        written[(given < times) & (times <= given + limits.slack)] = given
    return written, written < times


def _visits(plan: Plan, criterion: Criterion, limits: Limits, schedule: Schedule) -> pd.DataFrame:
    """The table `Improvement.schedule`."""
    outputs = np.array([output.name for output in plan.problem.system.outputs])
    spans = slips(criterion, schedule).clip(limits.low[..., None], limits.high[..., None])
    spans = rounded_inwards(schedule, spans)
    tables = []
    for arm in np.flatnonzero(schedule.sizes).tolist():
        visits = [visit for visit in np.argsort(schedule.times[arm], kind="stable") if schedule.held[arm, visit]]
        times, after_dose = _as_written(plan, limits, arm, schedule.times[arm, visits])
        columns = {
            "arm": plan.problem.cohort.patients[arm],
            "patients": int(schedule.sizes[arm]),
            "time": times,
            "assays": [" + ".join(outputs[assays]) for assays in schedule.assays[arm, visits]],
            "earliest": _as_written(plan, limits, arm, spans[arm, visits, 0])[0],
            "latest": _as_written(plan, limits, arm, spans[arm, visits, 1])[0],
            "after_dose": after_dose,
        }
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    return table if table["after_dose"].any() else table.drop(columns="after_dose")


def _values_to_average(plan: Plan, count: int, seed: int) -> np.ndarray:
    """The working vectors to average the criterion over: `count` posterior draws, or else the expected values.

    Only the parameters that the study estimates vary. A draw at which the model has no equilibrium is skipped.
    """
    if not count:
        return plan.x[None]
    if not plan.given.drawn:
        raise InputError("--average draws from a fit's posterior. Give --params a fit that converged.")
    system, xs = plan.problem.system, np.tile(plan.x, (4 * count, 1))
    drawn = plan.given.draws(system, plan.problem.values, 4 * count, np.random.default_rng(seed))
    xs[:, plan.free] = drawn[:, plan.free]
    return np.array([x for x in xs if plan.problem.has_rest(system.natural(x))][:count])


def _arms(plan: Plan, limits: Limits, schedule: Schedule) -> Cohort:
    """The plan's doses, covariates and detection limits, with the schedule's samples."""
    cohort = plan.problem.cohort
    names = np.array([one.name for one in plan.problem.system.outputs])
    tables = []
    for arm in np.flatnonzero(schedule.sizes).tolist():
        visit, output = np.nonzero(schedule.assays[arm])
        order = np.lexsort((output, schedule.times[arm, visit]))
        times, after_dose = _as_written(plan, limits, arm, schedule.times[arm, visit[order]])
        table = pd.DataFrame({"id": cohort.patients[arm], "time": times, "output": names[output[order]]})
        table = table.assign(value=1.0, censor=0, limit=np.nan, after_dose=after_dose)
        if "turn" in cohort.observations:
            given = cohort.doses.loc[cohort.doses["id"] == cohort.patients[arm], "time"].to_numpy()
            table["turn"] = after_dose * (times[:, None] == given).sum(1)
        tables.append(table)
    seen = _with_detection_limits(pd.concat(tables, ignore_index=True), cohort.observations)
    covariates = cohort.covariates[
        cohort.covariates.iloc[:, 2:].notna().any(axis=1) | ~cohort.covariates["id"].duplicated()
    ]
    return replace(cohort, observations=seen, covariates=covariates).only(seen["id"].unique())


def _with_detection_limits(seen: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """Copy each censored row of `before` onto the nearest free sample of its arm and output, which keeps its limit."""
    shown = ["value", "censor", "limit"]
    seen = seen.copy()
    for _, row in before[before["censor"] != 0].iterrows():
        free = seen[(seen["id"] == row["id"]) & (seen["output"] == row["output"]) & (seen["censor"] == 0)]
        if len(free):
            seen.loc[(free["time"] - row["time"]).abs().idxmin(), shown] = row[shown].tolist()
    return seen


def _rows(plan: Plan) -> pd.DataFrame:
    """The plan as a data table that lists every patient, each with the values predicted for a typical patient."""
    problem, counts = plan.problem, plan.sizes.astype(int)
    typical = predict(problem.packed, plan.x, np.zeros((len(counts), 1, problem.system.dimensions))).true[:, 0]
    seen = problem.cohort.observations
    arms = replace(problem.cohort, observations=seen.assign(value=np.where(seen["censor"], seen["value"], typical)))
    width = len(str(counts.max()))
    ids = [
        f"{arm}-{number + 1:0{width}}"
        for arm, count in zip(arms.patients, counts, strict=True)
        for number in range(count)
    ]
    table = copies(arms, np.repeat(arms.patients, counts).tolist(), ids).to_frame()
    if problem.system.origin != "first":
        return table
    # The model starts at a patient's first row, so an empty row stays where the first visit has moved away.
    patient, time = table.columns[:2]
    origins = pd.DataFrame({patient: ids, time: np.repeat(problem.design.origin, counts)})
    missing = origins[origins[time] < origins[patient].map(table.groupby(patient)[time].min())]
    return pd.concat([missing, table]).sort_values(patient, kind="stable", ignore_index=True)
