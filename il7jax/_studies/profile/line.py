"""Searching a profile along one parameter: for its maximum, and for the ends of its interval.

The *height* of a point is its penalized L, and its *drop* is how far that lies under the maximum. The 95% interval
holds the values whose drop is at most χ²₁(0.95) / 2 = 1.92. That level is called the *cut*.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from il7jax._fitted.derived import Z95
from il7jax._studies.profile.axis import Axis, kinks
from il7jax._studies.profile.point import Held, ProfilePoint
from il7jax._studies.profile.sweep import NOISE, Sweep

DROP = Z95**2 / 2
_MOST_STEPS_OUT = 10
_WORTH_A_CLIMB = 5 * DROP
_PROBE = 0.01  # as a share of the gap between two points


class Interval(NamedTuple):
    """One connected piece of a profile's 95% interval.

    An end is open if the search stopped there with the profile still above the cut: at a bound, on a plateau, or
    because a refit failed.
    """

    lower: float
    upper: float
    open_below: bool
    open_above: bool


class _Lost(Exception):
    """A refit failed in the middle of a search."""


class Line:
    """A profile along one axis. It has the points of a sweep that hold `others`, and at most this axis besides."""

    def __init__(self, sweep: Sweep, axis: Axis, others: Held) -> None:
        self._sweep, self._axis, self._others = sweep, axis, others

    @property
    def points(self) -> list[ProfilePoint]:
        name = self._axis.name
        own = [p for p in self._sweep.points if {k: v for k, v in p.held.items() if k != name} == self._others]
        return sorted(own, key=self._position)

    def visit(self, values: list[float]) -> list[ProfilePoint]:
        return self._sweep.visit([{**self._others, self._axis.name: value} for value in values])

    def search(self) -> None:
        """Add points until the highest is the maximum, and the outermost are under the cut if they can be."""
        if not self.points:
            return
        for side in (-1, 1):
            self._step_out(side)
        name, corners = self._axis.name, []
        if not self._axis.smooth:
            ends = (self.points[end].at(name) for end in (0, -1))
            corners = self.visit(kinks(self._sweep.base.problem, name, self._others, *ends))
        points = self.points
        for left, middle, right in zip([points[0], *points], points, [*points[1:], points[-1]], strict=False):
            lower = [other for other in (left, right) if other.penalized_loglik <= middle.penalized_loglik]
            stands_out = any(middle.penalized_loglik - other.penalized_loglik > NOISE for other in lower)
            # A kink may be the foot of a hump that no point shows.
            if stands_out and (len(lower) == 2 or middle in corners) and self._drop(middle) < _WORTH_A_CLIMB:
                if self._axis.smooth:
                    self._sweep.climb(middle)
                else:
                    for other in lower:
                        self._maximise_between(middle, other)

    def pieces(self, top: ProfilePoint) -> list[Interval]:
        """Find the connected pieces of the 95% interval, with drops measured from `top`."""
        points = self.points
        inside = [top.penalized_loglik - point.penalized_loglik <= DROP for point in points]
        ends = [(points[0].at(self._axis.name), True)] if points and inside[0] else []
        for (a, a_inside), (b, b_inside) in pairwise(zip(points, inside, strict=True)):
            if a_inside != b_inside:
                ends.append(self._crossing(*((a, b) if a_inside else (b, a)), top))
        if points and inside[-1]:
            ends.append((points[-1].at(self._axis.name), True))
        return [Interval(low[0], high[0], low[1], high[1]) for low, high in zip(ends[::2], ends[1::2], strict=True)]

    def _position(self, point: ProfilePoint) -> float:
        return self._axis.position(point.at(self._axis.name))

    def _drop(self, point: ProfilePoint) -> float:
        return max(other.penalized_loglik for other in self.points) - point.penalized_loglik

    def _height(self, position: float) -> float:
        for point in self.points:
            if self._position(point) == position:
                return point.penalized_loglik
        [point] = self.visit([self._axis.value(position)])
        if not point.usable:
            raise _Lost
        return point.penalized_loglik

    def _step_out(self, side: int) -> None:
        """Go past the outermost point while it is above the cut, in steps that double, or shrink after a failure."""
        step = 1.1 * self._axis.step
        for _ in range(_MOST_STEPS_OUT):
            last = self.points[0 if side < 0 else -1]
            position = float(np.clip(self._position(last) + side * step, *self._axis.limits))
            if self._drop(last) > DROP or side * (position - self._position(last)) < 1e-9 * step:
                return
            step *= 2 if self.visit([self._axis.value(position)])[0].usable else 0.3

    def _maximise_between(self, high: ProfilePoint, low: ProfilePoint) -> None:
        """Look for a peak between two neighbouring points.

        The profile is smooth between two kinks, so unless it rises on leaving `high`, it has no peak there.
        """
        start, gap = self._position(high), self._position(low) - self._position(high)
        try:
            if gap and self._height(start + _PROBE * gap) > high.penalized_loglik:
                bounds, options = sorted((start, start + gap)), {"xatol": 2 * _PROBE * abs(gap)}
                minimize_scalar(lambda x: -self._height(x), bounds=bounds, method="bounded", options=options)
        except _Lost:
            return

    def _crossing(self, inside: ProfilePoint, outside: ProfilePoint, top: ProfilePoint) -> tuple[float, bool]:
        """Find where the profile crosses the cut between two points, and whether a failed refit left that end open."""

        def excess(position: float) -> float:
            # The square root of the drop is nearly linear in the parameter, so two or three refits are enough.
            beyond = np.sqrt(2 * max(top.penalized_loglik - self._height(position), 0.0)) - Z95
            return 0.0 if abs(beyond) < 2e-4 else beyond

        a, b = self._position(inside), self._position(outside)
        try:
            return self._axis.value(brentq(excess, a, b, xtol=1e-4 * abs(b - a))), False
        except _Lost:
            return inside.at(self._axis.name), True
