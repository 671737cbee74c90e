"""The points of a profile: refits with some parameters held, each started from the points around it.

The exact Hessian and the self-check cost four times as much as the rest of a warm refit. A point that has had both is
*confirmed*. A point that lies between confirmed points that agree skips both, and interpolates its effective number of
parameters and its numerical correction from them. If their self-checks called for finer settings than the base fit's,
it uses those too.

A *place* is a set of values at which to hold the swept parameters. A point's *height* is its penalized L.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RBFInterpolator

from il7jax._errors import InputError
from il7jax._fit.batch.running import group_sizes
from il7jax._fit.estimates import last_step, natural_values
from il7jax._fit.maximize import maximize
from il7jax._fit.objective import working_bounds
from il7jax._fit.solution import Solution
from il7jax._studies.baseline import Baseline, failure
from il7jax._studies.profile.axis import Axis
from il7jax._studies.profile.fineness import Fineness, fineness_of, finest
from il7jax._studies.refits import Variation, outcome, refit_together
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Runner

Held = dict[str, float]
# The most by which confirmed neighbours may differ, in the correction and in the effective parameters.
_AGREEMENT = (0.005, 0.25)
# The RDMs at which an unconfirmed refit stops, and takes a last step without evaluating it. The second is looser,
# because the estimates from `Sweep.scout` serve only as starts.
_ROUGH_TOLERANCE, _SCOUTING_TOLERANCE = 2e-4, 3e-3
NOISE = 2e-3
"""Two heights that differ by less may do so through the tolerance and the numerical error alone."""
_BESIDE = 0.05  # in units of `Axis.step`
_FEWEST_TOGETHER = 4
_AT_A_MAXIMUM = ("converged", "not_identifiable", "not_a_maximum")


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """One refit of a profile.

    Attributes:
        held: the values of the swept parameters that were held. The other parameters were estimated.
        confirmed: whether the refit had its own exact Hessian and self-check.
        correction: what the self-check adds to the log-likelihood, or NaN if it called for settings that other points
            cannot borrow.
        fineness: the fields of its `Fineness`, if it has finer settings than the base fit.
    """

    held: Held
    confirmed: bool
    stop_reason: str
    values: dict[str, float]
    status: dict[str, str]
    loglik: float = np.nan
    penalized_loglik: float = np.nan
    effective_parameters: float = np.nan
    correction: float = np.nan
    curvature: list[list[float]] | None = None
    error: str = ""
    fineness: Sequence[int] | None = None

    @property
    def usable(self) -> bool:
        """Whether the refit gives the profile's height. On a ridge it does, although the estimates are arbitrary."""
        return self.stop_reason in _AT_A_MAXIMUM

    def at(self, name: str) -> float:
        return self.held[name] if name in self.held else self.values[name]


class _Loan(NamedTuple):
    """What a place can borrow from the confirmed points around it.

    `terms` holds the correction and the effective number of parameters, or is None if there is no loan. The loan is
    `disputed` if such points surround the place, but disagree.
    """

    fineness: Fineness | None = None
    terms: tuple[float, float] | None = None
    disputed: bool = False


def refit_point(
    base: Baseline,
    held: Held,
    starts: list[Held],
    curvature: list | None,
    confirmed: bool,
    tolerance: float | None,
    fineness: Fineness | None = None,
) -> Record:
    """Try each start, and then the defaults, until a refit reaches a maximum.

    A point's Hessian gives no sds, so it is taken with the base fit's settings, however fine the point's own are.
    """
    warm = _as_fine_as(base, fineness).warm_start._replace(curvature=None if curvature is None else np.array(curvature))
    for start in [*starts, None]:
        full, warm_start = (True, None) if start is None else (confirmed, warm)
        rdm = None if full else tolerance
        try:
            found = maximize(
                base.problem,
                start=start,
                fix=held,
                warm_start=warm_start,
                confirm=full,
                check=full,
                tolerance=rdm,
                hessians_at=warm_start and base.resolution,
            )
        except InputError as error:
            record = failure(error) | {"confirmed": True}
            continue
        own = fineness_of(found.evaluation.resolution, base.resolution)
        can_lend = own is not None or found.evaluation.resolution == base.resolution
        correction = found.loglik - float(found.evaluation.logliks.sum()) if can_lend else np.nan
        record = _record(found, correction) | {"confirmed": full, "fineness": own}
        record |= {} if full else _last_step(base, found)
        if found.stop_reason in _AT_A_MAXIMUM:
            break
    return record


def refit_points(base: Baseline, jobs: Sequence[Sequence]) -> list[Record]:
    """Do the work of `refit_point` in one batch, for unconfirmed points that have the same fineness."""
    variations = [
        Variation(base.problem, starts[0], held, None, None if curvature is None else np.array(curvature), tolerance)
        for held, starts, curvature, _, tolerance, *_ in jobs
    ]
    records = []
    for job, found in zip(jobs, refit_together(_as_fine_as(base, _fineness_in(jobs[0])), variations), strict=True):
        if found is None:
            records.append(refit_point(base, *job))
            continue
        heights = {"loglik": found.loglik, "penalized_loglik": found.penalized_loglik, "correction": 0.0}
        curvature = found.summit.search.curvature.matrix.tolist()
        records.append(outcome(found) | heights | {"curvature": curvature, "confirmed": False})
    return records


def _fineness_in(job: Sequence) -> Fineness | None:
    return job[-1] if isinstance(job[-1], Fineness) else None


def _as_fine_as(base: Baseline, fineness: Fineness | None) -> Baseline:
    return base if fineness is None else base.at(fineness.applied_to(base.resolution))


def _last_step(base: Baseline, found: Solution) -> Record:
    if not found.converged:
        return {}
    problem, x, active = base.problem, found.evaluation.x.copy(), list(base.problem.density.active)
    step, gain = last_step(problem.objective(problem.free).space, x[active], found.remaining, found.curvature)
    x[active] += step
    values, height = natural_values(problem, x, found.status, found.values), found.penalized_loglik + gain
    return {"values": values, "penalized_loglik": height, "loglik": height + problem.penalty(x)}


def _record(solution: Solution, correction: float) -> Record:
    return outcome(solution) | {
        "loglik": solution.loglik,
        "penalized_loglik": solution.penalized_loglik,
        "effective_parameters": solution.nap.effective_parameters if solution.nap else np.nan,
        "correction": correction,
        "curvature": None if solution.curvature is None else np.asarray(solution.curvature).tolist(),
    }


class Sweep:
    """The points of a profile so far, and the means to add more. `origin` is the point of the base fit."""

    def __init__(self, base: Baseline, axes: Sequence[Axis], runner: Runner, confirm_all: bool) -> None:
        self.base, self.axes, self.runner, self._confirm_all = base, axes, runner, confirm_all
        held = {axis.name: base.solution.values[axis.name] for axis in axes if not axis.smooth}
        self.origin = ProfilePoint(held, True, **_record(base.solution, float(base.correction.sum())))
        self._points = {_key(held): self.origin}
        self._scouts: dict[tuple, ProfilePoint] = {}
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
        jobs = []
        for held, (fineness, lent, _) in zip(new, loans, strict=True):
            job = held, *self._starts(held), lent is None, None if lent is None else _ROUGH_TOLERANCE
            jobs.append(job if fineness is None else (*job, fineness))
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
        jobs = [(held, *self._starts(held), False, _SCOUTING_TOLERANCE) for held in new]
        for held, record in zip(new, self._refit(jobs), strict=True):
            self._scouts[_key(held)] = ProfilePoint(held, **record)

    def __getitem__(self, held: Held) -> ProfilePoint:
        return self._points[_key(held)]

    def climb(self, point: ProfilePoint) -> ProfilePoint:
        """Refit from a point with the smooth swept parameters free. Returns the higher of the two."""
        held = {axis.name: point.at(axis.name) for axis in self.axes if not axis.smooth}
        if held == point.held or self._is_at_a_peak(point, held):
            return point
        job = held, [self._free(point.values)], point.curvature, True, None
        peak = ProfilePoint(held, **self.runner.map(refit_point, self.base, [job])[0])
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

    def _refit(self, jobs: list[tuple]) -> list[Record]:
        """Run the refits, in batches where that pays.

        A point that is to be confirmed is refitted alone. So are the others if they are very few, since each can then
        use all the cores.
        """
        alike = defaultdict(list)
        for number, job in enumerate(jobs):
            if not job[3]:
                alike[_fineness_in(job)].append(number)
        groups = [numbers for numbers in alike.values() if len(numbers) >= _FEWEST_TOGETHER]
        together = list(chain(*groups))
        alone = sorted(set(range(len(jobs))).difference(together))
        records = self.runner.map(refit_point, self.base, [jobs[number] for number in alone])
        for numbers in groups:
            records += self.runner.map_groups(
                refit_point.__name__, refit_points, self.base, [jobs[number] for number in numbers], self._group_sizes
            )
        return [records[place] for place in np.argsort(alone + together)]

    def _free(self, values: Mapping[str, float]) -> Held:
        return {name: values[name] for name in self.base.problem.free}

    def _starts(self, held: Held) -> tuple[list[Held], Any]:
        """Return the starts to try at a place, and the curvature of the nearest point.

        The first start comes from a spline through the estimates around the place, where a spline can be trusted. The
        last is the nearest point's estimates.
        """
        system = self.base.problem.system
        points = [point for point in (self._scouts | self._points).values() if point.usable] or [self.origin]
        offsets = self.offsets(points, held)
        order = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[: 4 ** len(held)]
        nearest, known = points[order[0]], np.array([system.working(points[k].values) for k in order])
        kinked = [not axis.smooth for axis in self.axes if axis.name in held]
        if ((offsets.min(0) * offsets.max(0) > 0) & kinked).any():  # a trend does not carry on past a kink
            return [self._free(nearest.values)], nearest.curvature
        try:
            x = RBFInterpolator(offsets[order], known, kernel="cubic", smoothing=1e-7)(0 * offsets[:1])[0]
        except (ValueError, np.linalg.LinAlgError):  # too few points, or all in a line
            return [self._free(nearest.values)], nearest.curvature
        low, high = np.array(
            [working_bounds(system, name, self.base.problem.priors.get(name)) for name in system.names]
        ).T
        moves = np.array([nearest.status[name] != "not estimated" for name in system.names]) & (low < x) & (x < high)
        moves &= (low < known[0]) & (known[0] < high)
        guess = system.natural(np.where(moves, x, known[0]))
        return [self._free(guess), self._free(nearest.values)], nearest.curvature

    def _lend(self, held: Held) -> _Loan:
        """What a place can borrow, which is nothing unless confirmed points surround it."""
        # A point that estimates a swept parameter has one more effective parameter than a point of the grid. So that
        # number is interpolated neither from such a point nor to it.
        on_the_grid = len(held) == len(self.axes)
        points = [p for p in self._points.values() if p.confirmed and (len(p.held) == len(held) or not on_the_grid)]
        offsets = self.offsets(points, held)
        distances, around = np.linalg.norm(offsets, axis=1), set()
        for signs in product((-1, 1), repeat=len(held)):
            beyond = np.flatnonzero((offsets * signs >= 0).all(1))
            if not len(beyond):
                return _Loan()
            around.add(int(beyond[np.argmin(distances[beyond])]))
        chosen = sorted(around)
        lent = np.array([[points[k].correction, points[k].effective_parameters] for k in chosen])
        own = [None if (fields := points[k].fineness) is None else Fineness(*fields) for k in chosen]
        fineness = finest(own)
        # A point that passed its self-check with rougher settings needs next to no correction with these.
        lent[:, 0] *= [other == fineness for other in own]
        if not (np.ptp(lent, axis=0) <= _AGREEMENT)[: 1 + on_the_grid].all():
            return _Loan(fineness, disputed=bool(np.isfinite(lent[:, 0]).all()))
        correction, effective = np.average(lent, axis=0, weights=1 / (distances[chosen] + 1e-12)).tolist()
        return _Loan(fineness, (correction, effective if on_the_grid else np.nan))


def _key(held: Held) -> tuple:
    return tuple(sorted(held.items()))
