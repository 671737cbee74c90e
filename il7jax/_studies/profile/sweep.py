"""The points of a profile: refits with some parameters held, each started from the points around it.

The exact Hessian and the self-check cost four times as much as the rest of a warm refit. A point that has had both is
*confirmed*. A point that lies between confirmed points that agree skips both, and interpolates its effective number of
parameters and its numerical correction from them. If their self-checks called for finer settings than the base fit's,
it uses those too.

A *place* is a set of values at which to hold the swept parameters. A point's *height* is its penalized L.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._fit.batch.running import group_sizes
from il7jax._studies.baseline import Baseline
from il7jax._studies.profile.axis import Axis
from il7jax._studies.profile.fineness import Fineness
from il7jax._studies.profile.lending import Loan, lend
from il7jax._studies.profile.point import Held, Job, ProfilePoint, record_of, refit_point, refit_points
from il7jax._studies.profile.starts import along_the_ridge, starts_among
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Runner

# The RDMs at which an unconfirmed refit stops, and takes a last step without evaluating it. The second is looser,
# because the estimates from `Sweep.scout` serve only as starts.
_ROUGH_TOLERANCE, _SCOUTING_TOLERANCE = 2e-4, 3e-3
NOISE = 2e-3
"""Two heights that differ by less may do so through the tolerance and the numerical error alone."""
_BESIDE = 0.05  # in units of `Axis.step`
_FEWEST_TOGETHER = 4


class Sweep:
    """The points of a profile so far, and the means to add more. `origin` is the point of the base fit."""

    def __init__(self, base: Baseline, axes: Sequence[Axis], runner: Runner, confirm_all: bool) -> None:
        self.base, self.axes, self.runner, self._confirm_all = base, axes, runner, confirm_all
        held = {axis.name: base.solution.values[axis.name] for axis in axes if not axis.smooth}
        self.origin = ProfilePoint(held, True, **record_of(base.solution, float(base.correction.sum())))
        self._points = {_key(held): self.origin}
        self._scouts: dict[tuple, ProfilePoint] = {}
        self._tangents = [point for axis in axes if (point := along_the_ridge(base, self.origin, axis.name))]
        self._group_sizes = group_sizes(base.problem)

    @property
    def points(self) -> list[ProfilePoint]:
        return [point for point in self._points.values() if point.usable]

    def highest(self) -> ProfilePoint:
        return max(self.points or [self.origin], key=lambda point: point.penalized_loglik)

    def visit(self, places: Sequence[Held], confirm: bool = False) -> list[ProfilePoint]:
        """Return the points at these places. New ones are refitted side by side, from the points known before."""
        new = [held for held in places if _key(held) not in self._points or confirm > self[held].confirmed]
        loans = [self._lend(held) for held in new]
        if confirm or self._confirm_all:
            loans = [loan._replace(terms=None) for loan in loans]
        elif len(doubtful := [held for held, loan in zip(new, loans, strict=True) if loan.disputed]) > 1:
            # Once the middle one is confirmed, the others may be able to borrow from it.
            self.visit([doubtful[len(doubtful) // 2]])
            return self.visit(places)
        jobs = [
            Job(held, *self._starts(held), True, None, self._nearest_fineness(held))
            if lent is None
            else Job(held, *self._starts(held), False, _ROUGH_TOLERANCE, fineness)
            for held, (fineness, lent, _) in zip(new, loans, strict=True)
        ]
        for held, (_, lent, _), record in zip(new, loans, self._refit(jobs), strict=True):
            point = ProfilePoint(held, **record)
            if lent is not None and not point.confirmed:
                sums = {name: getattr(point, name) + lent[0] for name in ("loglik", "penalized_loglik")}
                point = replace(point, correction=lent[0], effective_parameters=lent[1], **sums)
            self._points[_key(held)] = point
        return [self[held] for held in places]

    def scout(self, places: Sequence[Held]) -> None:
        """Make rough refits on the way to a distant point, which is costly to reach in one leap. They give starts."""
        new = [held for held in places if _key(held) not in self._points]
        jobs = [Job(held, *self._starts(held), False, _SCOUTING_TOLERANCE) for held in new]
        for held, record in zip(new, self._refit(jobs), strict=True):
            self._scouts[_key(held)] = ProfilePoint(held, **record)

    def __getitem__(self, held: Held) -> ProfilePoint:
        return self._points[_key(held)]

    def climb(self, point: ProfilePoint) -> ProfilePoint:
        """Refit from a point with the smooth swept parameters free. Returns the higher of the two."""
        held = {axis.name: point.at(axis.name) for axis in self.axes if not axis.smooth}
        if held == point.held or self._is_at_a_peak(point, held):
            return point
        (record,) = self._refit([Job(held, [self._free(point.values)], point.curvature, True, None)])
        peak = ProfilePoint(held, **record)
        if not (peak.usable and peak.penalized_loglik > point.penalized_loglik):
            return point
        # Several peaks may hold the same parameters, so each is filed under where it ended.
        self._points["peak", *(peak.at(axis.name) for axis in self.axes)] = peak
        return peak

    def _is_at_a_peak(self, point: ProfilePoint, held: Held) -> bool:
        """Whether a refit that holds only `held` has already ended right beside this point, and as high."""
        peaks = [other for other in self.points if other.held == held and other.stop_reason == "converged"]
        level = [other for other in peaks if abs(other.penalized_loglik - point.penalized_loglik) < NOISE]
        return bool((np.abs(self.offsets(level, point.held)).max(1, initial=0.0) < _BESIDE).any())

    def offsets(self, points: Sequence[ProfilePoint], held: Mapping[str, float]) -> Float[np.ndarray, "points axes"]:
        """Return each point's offset from the place `held`, in units of `Axis.step`, along the axes that it holds."""
        axes = [axis for axis in self.axes if axis.name in held]
        rows = [[(a.position(point.at(a.name)) - a.position(held[a.name])) / a.step for a in axes] for point in points]
        return np.array(rows).reshape(len(points), len(axes))

    def _refit(self, jobs: list[Job]) -> list[Record]:
        """Run the refits, in batches where that pays.

        A point that is to be confirmed is refitted alone. So are the others if they are very few, since each can then
        use all the cores.
        """
        alike = defaultdict(list)
        for number, job in enumerate(jobs):
            if not job.confirmed:
                alike[job.fineness].append(number)
        groups = [numbers for numbers in alike.values() if len(numbers) >= _FEWEST_TOGETHER]
        together = list(chain(*groups))
        alone = sorted(set(range(len(jobs))).difference(together))
        records = self.runner.map(refit_point, self.base, [jobs[number].filed for number in alone])
        for numbers in groups:
            group = [jobs[number].filed for number in numbers]
            records += self.runner.map_groups(refit_point.__name__, refit_points, self.base, group, self._group_sizes)
        return [records[place] for place in np.argsort(alone + together)]

    def _free(self, values: Mapping[str, float]) -> Held:
        return {name: values[name] for name in self.base.problem.free}

    def _starts(self, held: Held) -> tuple[list[Held], Any]:
        """Return the starts to try at a place, and the curvature of the nearest point."""
        known = [*self._tangents, *(self._scouts | self._points).values()]
        points = [point for point in known if point.usable] or [self.origin]
        kinked = [not axis.smooth for axis in self.axes if axis.name in held]
        starts, curvature = starts_among(self.base.problem, points, self.offsets(points, held), kinked)
        return [self._free(values) for values in starts], curvature

    def _nearest_fineness(self, held: Held) -> Fineness | None:
        """The settings that a point to be confirmed begins with. Its self-check will refine them if it must."""
        points = [point for point in self.points if point.confirmed] or [self.origin]
        fields = points[np.linalg.norm(self.offsets(points, held), axis=1).argmin()].fineness
        return None if fields is None else Fineness(*fields)

    def _lend(self, held: Held) -> Loan:
        """What a place can borrow, which is nothing unless confirmed points surround it."""
        # A point that estimates a swept parameter has one more effective parameter than a point of the grid. So that
        # number is interpolated neither from such a point nor to it.
        on_the_grid = len(held) == len(self.axes)
        points = [p for p in self._points.values() if p.confirmed and (len(p.held) == len(held) or not on_the_grid)]
        return lend(points, self.offsets(points, held), on_the_grid)


def _key(held: Held) -> tuple:
    return tuple(sorted(held.items()))
