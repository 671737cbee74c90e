"""The search for a better schedule, which alternates gradient steps with trials of discrete changes.

Gradient steps move the visits' times and the arms' sizes. A trial moves one visit far, which lets it pass a dose or
another visit, or it adds, drops or moves one assay. If times must be multiples of a step, they are rounded at the end,
and further trials move each visit by a few steps.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import LinearConstraint, minimize

from il7jax._design.criterion import Criterion, arm_information, loss_of
from il7jax._design.limits import Limits, Schedule
from il7jax._errors import InputError

_FAR_TRIALS, _NEAR_STEPS, _MOST_ROUNDS, _MOST_ITERATIONS = 24, 7, 6, 100
_GAIN = 1e-7
_SLIP = -np.log(0.99)  # the loss of 1% of the efficiency


def optimise(criterion: Criterion, limits: Limits, first: Schedule, starts: int, seed: int) -> Schedule:
    """The best schedule found from several starts. The first start is `first`, and the others have random times."""
    search, ends = _Search(criterion, limits, np.random.default_rng(seed)), []
    for number in range(starts):
        times = first.times if number == 0 else search.rng.uniform(limits.low, limits.high)
        start = search.legal(search.paid_for(first._replace(times=times)))
        if start is not None and (end := search.improved(start)) is not None:
            ends.append(end)
    if not ends:
        raise InputError("No schedule was found that has room for every visit. Widen the windows, or shorten the gap.")
    return min(ends, key=criterion.solved_at(list(np.hstack([end.times for end in ends]))))


def within_limits(criterion: Criterion, limits: Limits, first: Schedule) -> Schedule | None:
    """The schedule `first`, changed only as far as the limits and whole patients require. None if it has no room."""
    search = _Search(criterion, limits, np.random.default_rng(0))
    legal = search.legal(search.paid_for(first))
    return None if legal is None else search.whole_patients(legal)


def slips(criterion: Criterion, schedule: Schedule) -> Float[np.ndarray, "arms visits 2"]:
    """How early and how late each visit may be, with the others in place, before 1% of the efficiency is lost."""
    found, base = np.repeat(schedule.times[..., None], 2, -1), criterion(schedule)
    for arm, visit in np.argwhere(schedule.held):
        knots, now = criterion.splines[arm].starts[1:], schedule.times[arm, visit]
        for side, end in enumerate((knots[0], max(knots[-1], now))):
            times = now + (end - now) * np.linspace(0, 1, _FAR_TRIALS + 1) ** 3
            for _ in range(2):
                beyond = losses_of(criterion, schedule, arm, moved(schedule, arm, visit, times)) > base + _SLIP
                last = max(int(beyond.argmax()) - 1, 0) if beyond.any() else len(times) - 1
                found[arm, visit, side] = times[last]
                times = np.linspace(times[last], times[min(last + 1, len(times) - 1)], 12)
    return found


def moved(schedule: Schedule, arm: int, visit: int, times: np.ndarray) -> list[Schedule]:
    """The schedules in which this visit is at each of these times."""
    chosen = np.zeros(schedule.times.shape, bool)
    chosen[arm, visit] = True
    return [schedule._replace(times=np.where(chosen, time, schedule.times)) for time in times]


def losses_of(
    criterion: Criterion, schedule: Schedule, arm: int, trials: list[Schedule]
) -> Float[np.ndarray, " trials"]:
    """The loss of each trial. Trials may differ from `schedule` only in this arm's visits and in the arms' sizes."""
    times, assays, sizes = (np.array(field) for field in zip(*trials, strict=True))
    own = arm_information(criterion.splines[arm], times[:, arm], assays[:, arm]) * sizes[:, arm, None, None]
    others = np.einsum("ta,adij->dtij", np.delete(sizes, arm, 1), np.delete(criterion.by_arm(schedule), arm, 0))
    return np.nan_to_num(loss_of(criterion.goal, own + others), nan=np.inf)


class _Search:
    def __init__(self, criterion: Criterion, limits: Limits, rng: np.random.Generator) -> None:
        self.criterion, self.limits, self.rng = criterion, limits, rng

    def paid_for(self, schedule: Schedule) -> Schedule:
        """The schedule with as many patients as the budget pays for, and its arms in the same proportions."""
        cost = schedule.sizes @ self.limits.costs(schedule.assays)
        return schedule._replace(sizes=schedule.sizes * self.limits.budget / cost)

    def legal(self, schedule: Schedule) -> Schedule | None:
        """The schedule with each visit moved to the nearest allowed time, or None if some visit has no such time.

        A visit passes as few switches as it can, so that rounding does not put a sample before the dose that it
        follows. The visits with the narrowest windows are placed first.
        """
        limits, placed = self.limits, schedule._replace(times=schedule.times.copy(), assays=schedule.assays & False)
        for arm, visit in sorted(np.argwhere(schedule.held).tolist(), key=lambda at: (limits.high - limits.low)[*at]):
            now, low, high = schedule.times[arm, visit], limits.low[arm, visit], limits.high[arm, visit]
            beside = np.add.outer(placed.times[arm], [-limits.gap, limits.gap]).ravel()
            nearby = [now, now - limits.step, now + limits.step]
            times = np.concatenate([nearby, beside, limits.after_doses[arm], np.linspace(low, high, 2000)])
            times = limits.on_steps(arm, times)
            if not len(times := times[limits.allows(placed, arm, visit, times)]):
                return None
            passed = np.searchsorted(limits.switches[arm], times) - np.searchsorted(limits.switches[arm], now)
            placed.times[arm, visit] = times[np.lexsort((np.abs(times - now), np.abs(passed)))[0]]
            placed.assays[arm, visit] = schedule.assays[arm, visit]
        return placed

    def improved(self, schedule: Schedule) -> Schedule | None:
        for _ in range(_MOST_ROUNDS):
            before = self.criterion(schedule)
            schedule = self._by_gradient(self._by_trials(schedule, near=False))
            if self.criterion(schedule) > before - 1e3 * _GAIN:
                break
        if (found := self.legal(schedule)) is None:
            return None
        for _ in range(_MOST_ROUNDS if self.limits.step else 0):
            last, found = found, self._by_trials(found, near=True)
            if found is last:
                break
        return self.whole_patients(found)

    def _by_trials(self, schedule: Schedule, near: bool) -> Schedule:
        limits = self.limits
        for arm, visit in np.argwhere(schedule.held & (schedule.sizes > 0)[:, None]):
            times = self.rng.uniform(limits.low[arm, visit], limits.high[arm, visit], _FAR_TRIALS)
            if near:
                times = schedule.times[arm, visit] + limits.step * np.arange(-_NEAR_STEPS, _NEAR_STEPS + 1)
            times = np.unique(limits.on_steps(arm, times))
            trials = moved(schedule, arm, visit, times[limits.allows(schedule, arm, visit, times)])
            schedule = self._best(schedule, arm, [*trials, *self._other_assays(schedule, arm, visit)])
        return schedule

    def _other_assays(self, schedule: Schedule, arm: int, visit: int) -> Iterator[Schedule]:
        """The schedules in which one of this visit's assays has moved to another visit.

        If visits or assays have prices, there are also schedules that add or drop one assay, or drop the whole visit.
        """
        own, held = schedule.assays[arm], schedule.held[arm]
        changes: list[list[Any]] = [
            [(visit, output), (other, output)]
            for other, output in product(np.flatnonzero(held), np.flatnonzero(own[visit]))
            if own[visit].sum() > 1 and not own[other, output]
        ]
        if self.limits.has_prices and held[visit]:
            offered = schedule.assays.any((0, 1)) | (self.limits.prices[2:] > 0)
            changes += [[(visit, output)] for output in np.flatnonzero(offered)]
            changes.append([(visit, output) for output in np.flatnonzero(own[visit])])
        for change in changes:
            assays = schedule.assays.copy()
            assays[arm][tuple(np.transpose(change))] ^= True
            if assays[arm].any():
                yield self.paid_for(schedule._replace(assays=assays))

    def _best(self, schedule: Schedule, arm: int, trials: list[Schedule]) -> Schedule:
        losses = losses_of(self.criterion, schedule, arm, [schedule, *trials])
        return trials[losses.argmin() - 1] if losses.min() < losses[0] - _GAIN else schedule

    def _by_gradient(self, schedule: Schedule) -> Schedule:
        """Sequential quadratic programming, over the visits' moves and each arm's share of the budget."""
        limits, held, costs = self.limits, schedule.held, self.limits.costs(schedule.assays)
        count, unit = held.sum(), (limits.high - limits.low).max() / 10 or 1.0
        shares = schedule.sizes * costs / limits.budget

        def schedule_at(point: np.ndarray) -> Schedule:
            times = schedule.times.copy()
            # Adding the move leaves a visit that stays exactly where it was, and so on its side of a dose.
            times[held] = np.clip(times[held] + unit * point[:count], limits.low[held], limits.high[held])
            return self.paid_for(Schedule(times, schedule.assays, np.maximum(point[count:], 0.0) / costs))

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, by_time, by_size = self.criterion.with_slopes(schedule_at(point))
            by_share = by_size * limits.budget / costs
            return value, np.concatenate([unit * by_time[held], by_share - by_share @ point[count:]])

        eye, places = np.eye(count + len(shares)), np.cumsum(held).reshape(held.shape) - 1
        constraints = [LinearConstraint(eye[count:].sum(0), 1, 1)]
        in_order = (
            own[kept][np.argsort(times[kept])] for own, times, kept in zip(places, schedule.times, held, strict=True)
        )
        if limits.gap and (gaps := [eye[b] - eye[a] for own in in_order for a, b in pairwise(own)]):
            spacing = np.array(gaps)[:, :count] @ schedule.times[held]
            constraints.append(LinearConstraint(np.array(gaps), (limits.gap - spacing) / unit))
        ranges = [(share, share) if limits.keep_sizes else (0.0, 1.0) for share in shares]
        earliest, latest = ((end - schedule.times)[held] / unit for end in (limits.low, limits.high))
        bounds = [*zip(earliest, latest, strict=True), *ranges]
        start = np.concatenate([np.zeros(count), shares])
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-11}
        end = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=options)
        found = schedule_at(end.x)
        return min(schedule, found, key=self.criterion)

    def whole_patients(self, schedule: Schedule) -> Schedule:
        """Round the arms' sizes down. Then round up one at a time, where that helps most and the budget allows."""
        costs, sizes = self.limits.costs(schedule.assays), np.floor(schedule.sizes + 1e-6)
        while True:
            room = (sizes < schedule.sizes) & (sizes @ costs + costs <= self.limits.budget + 1e-6)
            if not room.any():
                return schedule._replace(sizes=sizes)
            trials = sizes + np.eye(len(sizes))[room]
            sizes = min(trials, key=lambda own: self.criterion(schedule._replace(sizes=own)))
