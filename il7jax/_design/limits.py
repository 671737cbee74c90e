"""What a schedule of visits must respect, and what it costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._data.units import DAYS_IN
from il7jax._design.plan import Plan
from il7jax._design.switches import switches_of, time_scale, without_float_error
from il7jax._errors import InputError, unknown
from il7jax._model.model import schema_of

Span = tuple[float, float]
Windows = Span | Mapping[Any, Span] | None
_MOST_ARMS, _MOST_VISITS = 16, 60
_JUST_AFTER = 1e-12  # the share of `time_scale` that is added to the time of a sample taken right after a dose
_SLACK = 1e-9  # times that differ by less than this share of `time_scale` meet the same limits


class Schedule(NamedTuple):
    """Each arm's visit times, assays and number of patients. A visit that has no assay does not take place."""

    times: Float[Any, "arms visits"]
    assays: Bool[Any, "arms visits outputs"]
    sizes: Float[Any, " arms"]

    @property
    def held(self) -> Bool[np.ndarray, "arms visits"]:
        return self.assays.any(-1)


def _sample_times(plan: Plan) -> Float[np.ndarray, " samples"]:
    samples = plan.problem.design.samples
    return samples["time"] + _JUST_AFTER * time_scale(plan) * samples["after_dose"]


def schedule_of(plan: Plan) -> Schedule:
    """The plan's samples grouped into visits. A replicate of an output at the same time makes a separate visit."""
    samples, outputs = plan.problem.design.samples, len(plan.problem.system.outputs)
    arms: list[dict[tuple, np.ndarray]] = [{} for _ in plan.sizes]
    for arm, time, output in zip(samples["patient"], _sample_times(plan), samples["output"], strict=True):
        repeat = sum(assays[output] for (other, _), assays in arms[arm].items() if other == time)
        arms[arm].setdefault((time, repeat), np.zeros(outputs, bool))[output] = True
    most = max(map(len, arms))
    if len(arms) > _MOST_ARMS or most > _MOST_VISITS:
        raise InputError(
            f"--optimize takes {_MOST_ARMS} arms of {_MOST_VISITS} visits at most, and this table has {len(arms)} "
            f"kinds of patient with up to {most}. Give one patient for each arm, and the arms' sizes with --size."
        )
    found = Schedule(np.zeros((len(arms), most)), np.zeros((len(arms), most, outputs), bool), plan.sizes)
    for arm, visits in enumerate(arms):
        found.times[arm] = np.resize([time for time, _ in visits], most)
        found.assays[arm, : len(visits)] = list(visits.values())
    return found


@dataclass(frozen=True, eq=False)
class Limits:
    """The constraints on a schedule, and its prices.

    Attributes:
        low, high: each visit's earliest and latest time.
        gap: the least time between two visits.
        step: times must be multiples of this, unless it is 0.
        day: the length of a day if visits must fall on weekdays, and otherwise 0. Time 0 is a Monday.
        prices: the price of a patient, of a visit, and then of each assay. If the user gave no costs, a patient costs 1
            and the rest nothing, so that `budget` is the number of patients.
        switches: for each arm, the times at which its curves may jump or bend.
        after_doses: for each arm, the times of the table's samples that follow a dose at the same time. Each is a
            little over the dose's time, by much less than `slack`.
        slack: two times that are closer than this meet the same limits.
    """

    low: Float[np.ndarray, "arms visits"]
    high: Float[np.ndarray, "arms visits"]
    gap: float
    step: float
    day: float
    prices: Float[np.ndarray, " 2+outputs"]
    budget: float
    keep_sizes: bool
    switches: list[Float[np.ndarray, " switches"]]
    after_doses: list[Float[np.ndarray, " samples"]]
    slack: float

    @property
    def has_prices(self) -> bool:
        return bool(self.prices[1:].any())

    def costs(self, assays: Bool[np.ndarray, "... visits outputs"]) -> Float[np.ndarray, "..."]:
        """The cost of one patient who has these assays."""
        return self.prices[0] + self.prices[1] * assays.any(-1).sum(-1) + assays.sum(-2) @ self.prices[2:]

    def allows(self, schedule: Schedule, arm: int, visit: int, times: np.ndarray) -> Bool[np.ndarray, " times"]:
        """Whether this visit may move to each of these times, while the others stay."""
        others = np.delete(schedule.times[arm], visit)[np.delete(schedule.held[arm], visit)]
        allowed = (self.low[arm, visit] - self.slack <= times) & (times <= self.high[arm, visit] + self.slack)
        allowed &= (np.abs(times[:, None] - others) >= self.gap - self.slack).all(1)
        return allowed & (((times + self.slack) / self.day) % 7 < 5) if self.day else allowed

    def on_steps(self, arm: int, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """The nearest multiples of the step.

        One that misses a switch by float error alone is put on it, or that error would decide which comes first. A
        sample of the table that follows a dose at the same time stays after it.
        """
        if not self.step:
            return times
        multiples = without_float_error(np.round(times / self.step) * self.step)
        for switch in self.switches[arm]:
            multiples[np.abs(multiples - switch) <= self.slack] = switch
        stays = np.isin(times, self.after_doses[arm]) & (np.abs(multiples - times) <= self.slack)
        return np.where(stays, times, multiples)


def limits_of(
    plan: Plan,
    first: Schedule,
    windows: Windows,
    gap: float,
    step: float | None,
    weekdays: bool,
    costs: Mapping[str, float] | None,
    budget: float | None,
    keep_sizes: bool,
) -> Limits:
    """Check the search options of `design`, and turn them into `Limits`. `first` is the table's own schedule."""
    problem = plan.problem
    unit = schema_of(problem.declared).time_unit or problem.cohort.reading.get("units", {}).get("time") or "day"
    day = 1 / DAYS_IN[unit] if weekdays else 0.0
    names = ["patient", "visit", *(output.name for output in problem.system.outputs)]
    for name in set(costs or ()) - set(names):
        raise unknown("name for --cost:", name, names)
    prices = np.array([_amount(f"--cost {name}", (costs or {"patient": 1}).get(name, 0)) for name in names])
    if not prices.any():
        raise InputError("Every cost is 0, so the study could be of any size. Give a patient, a visit or an assay one.")
    if budget is not None and not costs:
        raise InputError("--budget needs to know what things cost, as in --cost visit=100.")
    step = day if step is None else _amount("--step", step)
    low, high = _windows(plan, first, windows)
    samples = problem.design.samples
    arms = range(len(plan.sizes))
    limits = Limits(
        low=low,
        high=high,
        gap=_amount("--gap", gap),
        step=step,
        day=day,
        prices=prices,
        budget=0.0,
        keep_sizes=keep_sizes,
        switches=[switches_of(plan, arm) for arm in arms],
        after_doses=[_sample_times(plan)[(samples["after_dose"] > 0) & (samples["patient"] == arm)] for arm in arms],
        slack=_SLACK * time_scale(plan),
    )
    total = float(first.sizes @ limits.costs(first.assays)) if budget is None else _amount("--budget", budget)
    if total < limits.costs(first.assays).max():
        raise InputError(f"A budget of {total:g} does not pay for one patient of the design. Raise it.")
    return replace(limits, budget=total)


def _amount(option: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise InputError(f"{option} must be 0 or more; got {value}.")
    return float(value)


def _windows(plan: Plan, first: Schedule, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's earliest and latest time. By default these are its arm's start and its arm's last visit."""
    origin = plan.problem.design.origin[:, None]
    low, high = origin + 0 * first.times, first.times.max(1, keepdims=True) + 0 * first.times
    slack = _SLACK * time_scale(plan)
    given = {} if windows is None else windows if isinstance(windows, Mapping) else {None: windows}
    for time, span in sorted(given.items(), key=lambda item: item[0] is not None):
        pair = isinstance(span, Sequence) and len(span) == 2 and all(isinstance(end, Real) for end in span)
        if not (pair and -np.inf < span[0] <= span[1] < np.inf):
            raise InputError(f"A window is its earliest and its latest time, such as (5, 9); got {span}.")
        chosen = np.ones(low.shape, bool) if time is None else np.abs(first.times - time) <= slack
        if not chosen.any():
            raise InputError(f"--window names a visit at {time}, and the table has none then. Use one of its times.")
        low[chosen], high[chosen] = span
    if (high < origin).any():
        raise InputError(f"A window ends before the model starts, at {origin.max():g}. Move it.")
    # A window that ends at a dose has room for the table's sample right after that dose.
    high = np.where((high < first.times) & (first.times <= high + slack), first.times, high)
    return np.maximum(low, origin), high
