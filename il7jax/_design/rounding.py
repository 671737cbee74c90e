"""Times that can be written down: as few digits as cost next to nothing.

The best time is often the moment after a dose. Plain rounding would put it onto the dose, and so before it. Each
rounding is therefore judged by a solve at the rounded time, which sees any jump, whatever its cause.
"""

import numpy as np
from jaxtyping import Float

from il7jax._design.criterion import Criterion
from il7jax._design.limits import Limits, Schedule
from il7jax._design.optimise import losses_of, moved

_DIGITS = range(4, 10)  # the significant digits that are tried
_SMALL_TIME = 0.01  # a time under this share of the schedule's latest gets no more decimals than that share does
_NEGLIGIBLE = 1e-4  # the share of the efficiency that the rounding of one visit may cost


def rounded(criterion: Criterion, limits: Limits, schedule: Schedule) -> Schedule:
    """The schedule with short times within its limits. A visit that has no such time stays as it is."""
    if limits.step:
        return schedule
    options = np.stack([_neighbours(schedule, schedule.times, digits) for digits in _DIGITS], 2)
    solved = criterion.solved_at([np.append(*arm) for arm in zip(options, schedule.times, strict=True)])
    for arm, visit in sorted(np.argwhere(schedule.held).tolist(), key=lambda at: schedule.times[*at]):
        acceptable = solved(schedule) + _NEGLIGIBLE
        for pair in options[arm, visit]:
            inside = (limits.low[arm, visit] <= pair) & (pair <= limits.high[arm, visit])
            trials = moved(schedule, arm, visit, pair[inside & limits.allows(schedule, arm, visit, pair)])
            if trials and (losses := losses_of(solved, schedule, arm, trials)).min() <= acceptable:
                schedule = trials[losses.argmin()]
                break
    return schedule


def rounded_inwards(
    schedule: Schedule, spans: Float[np.ndarray, "arms visits 2"]
) -> Float[np.ndarray, "arms visits 2"]:
    """Each visit's earliest and latest time, rounded towards the visit so that neither passes a jump."""
    earliest = _neighbours(schedule, spans[..., 0], _DIGITS[0])[..., 1]
    latest = _neighbours(schedule, spans[..., 1], _DIGITS[0])[..., 0]
    return np.stack([np.minimum(earliest, schedule.times), np.maximum(latest, schedule.times)], -1)


def _neighbours(
    schedule: Schedule, times: Float[np.ndarray, "arms visits"], digits: int
) -> Float[np.ndarray, "arms visits 2"]:
    """Each time rounded down and up, to so many significant digits."""
    smallest = _SMALL_TIME * np.abs(schedule.times).max() or 1.0

    def down_and_up(time: float) -> tuple[float, float]:
        decimals = digits - 1 - int(np.floor(np.log10(max(abs(time), smallest))))
        nearest = round(time, decimals) + 0.0
        other = round(nearest + float(np.sign(time - nearest)) * 10.0**-decimals, decimals) + 0.0
        return min(nearest, other), max(nearest, other)

    return np.array([[down_and_up(time) for time in own] for own in times.tolist()])
