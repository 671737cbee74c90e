"""How good a schedule is, as a smooth function of its times.

What a sample adds to the information depends on its `Slopes` (see `linear.py`), and they depend on its own time alone.
So the model is solved once, at many times, and cubic splines through the slopes give the criterion and its gradient for
any schedule. A new spline starts wherever a dose acts or a covariate changes. The splines only guide the search.
What it finds is judged by solves at the schedule's own times.
"""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from il7jax._design.limits import Limits, Schedule
from il7jax._design.linear import information_of, slopes_at
from il7jax._design.plan import Plan
from il7jax._design.switches import time_scale
from il7jax._runtime.devices import host
from il7jax._runtime.kernels import plain_kernel

_KNOTS, _FEWEST_IN_A_PIECE = 240, 7
_MARGIN = 1e-8  # the share of `time_scale` by which knots keep off a switch; a solve takes much nearer times as equal
_RIDGE = 1e-10  # so that a schedule which leaves a parameter undetermined is merely very bad

SolvedSlopes = Float[np.ndarray, "draws times outputs 1+free 2+effects"]


class Splines(NamedTuple):
    """Cubic splines of one arm's `Slopes` against time.

    Each interval includes its end and not its start.
    """

    starts: Float[Any, " intervals"]
    coefficients: Float[Any, "draws intervals 4 outputs 1+free 2+effects"]


class Goal(NamedTuple):
    """What the search minimises: the variances of the chosen parameters, or the D-criterion if none is chosen.

    Attributes:
        known: the information that priors and an earlier fit add.
        scale: the unit in which each parameter is measured, which keeps the information well conditioned.
        chosen: 1 for each parameter that the user targets, and 0 for the rest.
    """

    known: Float[Any, "free free"]
    scale: Float[Any, " free"]
    chosen: Float[Any, " free"]


def arm_information(splines: Splines, times: Any, assays: Any, xp: Any = np) -> Float[Any, "draws ... free free"]:
    """The information of one patient with these visits. Leading axes of `times` and `assays` hold alternatives."""
    interval = xp.maximum(xp.searchsorted(splines.starts, times, side="left") - 1, 0)
    since, own = (times - splines.starts[interval])[..., None, None, None], splines.coefficients[:, interval]
    slopes = ((own[..., 0, :, :, :] * since + own[..., 1, :, :, :]) * since + own[..., 2, :, :, :]) * since
    slopes = (slopes + own[..., 3, :, :, :]) * assays[..., None, None]
    return information_of(slopes.reshape(*slopes.shape[:-4], -1, *slopes.shape[-2:]), xp)


def loss_of(goal: Goal, information: Float[Any, "draws ... free free"], xp: Any = np) -> Any:
    """The loss to minimise, averaged over the draws. Doubling the information lowers it by log 2.

    It is the mean log variance of the chosen parameters. If none is chosen, it is the D-criterion: -log det of the
    information, divided by the number of parameters.
    """
    total = (information + goal.known) * goal.scale * goal.scale[:, None] + _RIDGE * xp.eye(len(goal.scale))
    variances = xp.abs(xp.diagonal(xp.linalg.inv(total), 0, -2, -1))
    of_chosen = xp.log(variances) @ goal.chosen / xp.maximum(goal.chosen.sum(), 1)
    return xp.where(goal.chosen.any(), of_chosen, -xp.linalg.slogdet(total)[1] / len(goal.scale)).mean(0)


def loss_and_slopes(_: None, goal: Goal, splines: list[Splines], schedule: Schedule) -> tuple:
    def loss(times: Any, sizes: Any) -> Any:
        each = [arm_information(*arm, xp=jnp) for arm in zip(splines, times, schedule.assays, strict=True)]
        return loss_of(goal, jnp.tensordot(sizes, jnp.stack(each), 1), jnp)

    return jax.value_and_grad(loss, (0, 1))(schedule.times, schedule.sizes)


class Criterion:
    """The loss of a schedule (see `loss_of`), averaged over the parameter vectors `xs`, on the working scale."""

    def __init__(
        self, plan: Plan, first: Schedule, limits: Limits, xs: np.ndarray, chosen: Sequence[str], full: bool
    ) -> None:
        self._plan = plan
        self._xs = xs
        self._full = full
        ends = np.maximum(limits.high.max(1), first.times.max(1))
        pieces = [_pieces(plan, arm, limits.switches[arm], end) for arm, end in enumerate(ends)]
        slopes = self._solve([np.concatenate(own) for own in pieces])
        self.splines = [_through(*arm, _MARGIN * time_scale(plan)) for arm in zip(pieces, slopes, strict=True)]
        own = np.diagonal(self.information(first)[0] + plan.known)
        scale = np.where(own > 1e-12 * own.max(), own, np.inf) ** -0.5
        self.goal = Goal(plan.known, np.where(scale > 0, scale, 1.0), 1.0 * np.isin(plan.problem.free, chosen))
        self._placed = host().put((self.goal, self.splines), split=False)

    def solved_at(self, times: Sequence[np.ndarray]) -> "Criterion":
        """The criterion without the splines' error, for schedules in which each arm keeps to its `times`.

        It has no gradient.
        """
        knots = [np.unique(own) for own in times]
        solved = copy(self)
        solved.splines = [
            Splines(np.append(own[0], own[:-1]), _constant(slopes))
            for own, slopes in zip(knots, self._solve(knots), strict=True)
        ]
        return solved

    def _solve(self, times: Sequence[np.ndarray]) -> list[SolvedSlopes]:
        """The slopes of every output, at each arm's sorted `times`."""
        outputs = len(self._plan.problem.system.outputs)
        counts = [len(own) for own in times]
        arm = np.repeat(np.arange(len(times)), counts).repeat(outputs)
        output = np.arange(len(arm)) % outputs
        dense = self._plan.problem.design.sampled_at(arm, np.concatenate(times).repeat(outputs), output)
        slopes = np.array([slopes_at(self._plan, dense, x, self._full) for x in self._xs])
        return np.split(slopes.reshape(len(self._xs), -1, outputs, *slopes.shape[2:]), np.cumsum(counts)[:-1], 1)

    def by_arm(self, schedule: Schedule) -> Float[np.ndarray, "arms draws free free"]:
        """The information of one patient in each arm."""
        return np.array(
            [arm_information(*arm) for arm in zip(self.splines, schedule.times, schedule.assays, strict=True)]
        )

    def information(self, schedule: Schedule) -> Float[np.ndarray, "draws free free"]:
        return np.tensordot(schedule.sizes, self.by_arm(schedule), 1)

    def __call__(self, schedule: Schedule) -> float:
        return float(loss_of(self.goal, self.information(schedule)))

    def with_slopes(self, schedule: Schedule) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and its gradients in the visits' times and in the arms' sizes."""
        loss, (by_time, by_size) = jax.device_get(plain_kernel(loss_and_slopes, None)(*self._placed, schedule))
        return float(loss), by_time, by_size


def _constant(slopes: SolvedSlopes) -> Float[np.ndarray, "draws times 4 outputs 1+free 2+effects"]:
    """The coefficients of cubics that are constant at these values."""
    return np.stack([0 * slopes] * 3 + [slopes], 2)


def _through(pieces: list[np.ndarray], slopes: SolvedSlopes, margin: float) -> Splines:
    """The splines through the `slopes` at the knots that `_pieces` gives.

    A switch has an interval of its own, since a sample at its time comes before a dose that is given then, but after
    one that arrives then.
    """
    values = np.split(slopes, np.cumsum([len(knots) for knots in pieces])[:-1], 1)
    starts = [pieces[0] - margin]
    coefficients = [_constant(values[0])]
    for place in range(1, len(pieces), 2):
        knots = pieces[place]
        spline = CubicSpline(knots, values[place], axis=1)
        at_switch = _constant(values[place + 1])
        at_switch[:, :, 2] = spline(knots[-1:], 1)  # so that the gradient can draw a visit back from the switch
        starts.append(np.append(pieces[place - 1], knots[1:]))
        coefficients += [np.moveaxis(spline.c, (0, 1), (2, 1)), at_switch]
    return Splines(np.concatenate(starts), np.concatenate(coefficients, 1))


def _pieces(plan: Plan, arm: int, switches: Float[np.ndarray, " switches"], end: float) -> list[np.ndarray]:
    """The knots of one arm's splines: in turn the time of a switch alone, and those of the smooth stretch after it.

    The model's start and the `end` count as switches. A stretch's knots crowd towards its start, where the curves bend
    most.
    """
    origin = plan.problem.design.origin[arm]
    margin = _MARGIN * time_scale(plan)
    breaks = np.array([origin, *switches[(origin < switches) & (switches < end)], max(end, origin + 100 * margin)])
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > 10 * margin]
    weights = np.sqrt(np.diff(breaks))
    counts = np.maximum(_KNOTS * weights / weights.sum(), _FEWEST_IN_A_PIECE).astype(int)
    pieces = [breaks[:1]]
    for (start, stop), count in zip(pairwise(breaks), counts, strict=True):
        pieces.append(start + margin + (stop - start - 2 * margin) * np.linspace(0, 1, count) ** 2.5)
        pieces.append(np.array([stop]))
    return pieces
