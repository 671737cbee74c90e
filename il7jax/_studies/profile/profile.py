"""`profile`: the penalized likelihood along one parameter or two, with all the others estimated again."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.store import PathLike
from il7jax._errors import InputError
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fit.starts import checked_values
from il7jax._fitted.data import Data
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit
from il7jax._fitted.tables import parameter_table
from il7jax._marginal.tolerances import allowed_error
from il7jax._model.model import Model
from il7jax._results.sharing import prefixed, vetted
from il7jax._studies.baseline import Posed, fit_baseline
from il7jax._studies.profile.axis import Axis, axis_of
from il7jax._studies.profile.line import DROP, Line
from il7jax._studies.profile.point import Held, ProfilePoint
from il7jax._studies.profile.region import JOINT_DROP, region_of
from il7jax._studies.profile.result import Profile
from il7jax._studies.profile.sweep import NOISE, Sweep
from il7jax._studies.running.runner import Running
from il7jax._studies.study import failures

Over = str | Sequence[str] | Mapping[str, Iterable[float] | None]
_MOST_POINTS = 10_000
_ALL_CONFIRMED = 9  # points in the largest grid that is confirmed throughout
_MOST_STRIDES, _MOST_ROUNDS = 7, 4


def profile(
    data: Data | Fit,
    model: str | Model | None = None,
    *,
    over: Over,
    confirm_all: bool = False,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Profile:
    """Profile the penalized likelihood over one parameter, or over a grid of two.

    At each point the chosen parameters are held fixed, and all the others are estimated again.

    Args:
        data: a cohort, a DataFrame or a file; or a fit, which brings its data, model and options.
        model: the model, as for `fit`. The default is the fit's, or "cycle".
        over: the parameters to profile, as a dict from each name to its values on the natural scale. For a bare name,
            or None in place of the values, a range is chosen.
        confirm_all: whether to compute the exact Hessian and the self-check at every point. By default their results
            are interpolated between points at which they agree.
        workers: the number of local processes in which to run the refits.
        client: a Dask cluster on which to run the refits: a `distributed.Client`, or its scheduler's address.
        checkpoint: a folder that keeps each finished refit. The same call with the same folder carries on from there.
        progress: whether to show a bar on a terminal, or a line now and then in a log.
        options: the options of `fit`. `default_priors=False` profiles the likelihood without the model's priors.
    """
    running, asked = Running(workers, client, checkpoint, progress), _asked(over)
    posed = _freed(*build_problem(data, model, **options), list(asked))
    given = {name: _checked(posed.problem, name, values) for name, values in asked.items()}
    if np.prod([len(values) for values in given.values() if values]) > _MOST_POINTS:
        raise InputError(f"The grid has over {_MOST_POINTS} points. Give --over fewer values.")
    with running.start("profile", posed.identity() | {"swept parameters": list(asked)}) as runner:
        base = fit_baseline(posed, must_converge=False)
        sweep = Sweep(base, [axis_of(base, name) for name in asked], runner, confirm_all)
        grid = {axis.name: given[axis.name] or _own_range(sweep, axis) for axis in sweep.axes}
        places = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        _fill(sweep, grid, places)
        return _summary(sweep, grid, places, _maximum(sweep, grid))


def _asked(over: Over) -> dict[str, Any]:
    asked = dict(over) if isinstance(over, Mapping) else dict.fromkeys([over] if isinstance(over, str) else over)
    if not 1 <= len(asked) <= 2:
        raise InputError(f"--over takes one parameter, or two for a grid; got {len(asked)}.")
    return asked


def _freed(problem: Problem, start: dict[str, float], names: list[str]) -> Posed:
    """Free any smooth swept parameter that is fixed, so that the base fit is the maximum and has its interval."""
    system = problem.system
    checked_values(system, {name: problem.values.get(name, np.nan) for name in names})
    fixed = [name for name in names if name not in problem.free and system.parameters[system.index[name]].smooth]
    return Posed(problem.changed(free=fixed) if fixed else problem, start)


def _checked(problem: Problem, name: str, values: Any) -> list[float] | None:
    if values is None:
        return None
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"--over has no values for '{name}'. Give some, or the name alone to have them chosen.")
    return sorted({checked_values(problem.system, {name: value})[name] for value in listed})


def _line_through(sweep: Sweep, axis: Axis, point: ProfilePoint) -> Line:
    """Return the line along `axis`. A second swept parameter is estimated if smooth, and else held as at `point`."""
    others = [other.name for other in sweep.axes if other is not axis and not other.smooth]
    return Line(sweep, axis, {name: point.at(name) for name in others})


def _own_range(sweep: Sweep, axis: Axis) -> list[float]:
    """Choose grid values that reach well past the 95% interval.

    A timing, in which the likelihood has kinks, is first scanned from half to twice its value.
    """
    line, alone = _line_through(sweep, axis, sweep.origin), len(sweep.axes) == 1
    if not axis.smooth:
        value = sweep.origin.at(axis.name) or 0.5
        halved_and_doubled = value / 2, min(2 * value, axis.value(axis.limits[1]))
        scan = axis.ticks(axis.position(min(halved_and_doubled)), axis.position(max(halved_and_doubled)), 12)
        if alone:
            return scan
        line.visit(scan)
    line.search()
    pieces = line.pieces(max(line.points, key=lambda point: point.penalized_loglik)) if line.points else []
    ends = (pieces[0].lower, pieces[-1].upper) if pieces else (sweep.origin.at(axis.name),) * 2
    low, high = map(axis.position, ends)
    margin = 0.3 * (high - low) or axis.step
    return axis.ticks(low - margin, high + margin, 16 if alone else 9)


def _fill(sweep: Sweep, grid: dict[str, list[float]], places: list[Held]) -> None:
    """Refit every point of the grid.

    A few strides lead from the base fit out to the grid's corners. The other refits can then start from points on all
    sides of them.
    """
    sweep.runner.expect(len(places) + _MOST_STRIDES * 2)
    small, frames = len(places) <= _ALL_CONFIRMED, []
    for name, values in grid.items():
        count = len(values) if small else _MOST_STRIDES if len(grid) == 1 else 3
        kept = sorted({values[k] for k in np.linspace(0, len(values) - 1, count).round().astype(int)})
        centre = np.searchsorted(kept, sweep.origin.at(name)) - 0.5
        frames.append({value: abs(k - centre) for k, value in enumerate(kept)})
    rings: dict[float, list[Held]] = {}
    for place in product(*frames):
        distance = max(frame[value] for frame, value in zip(frames, place, strict=True))
        rings.setdefault(distance, []).append(dict(zip(grid, place, strict=True)))
    for _, ring in sorted(rings.items()):
        corners = [held for held in ring if small or all(held[n] in (grid[n][0], grid[n][-1]) for n in grid)]
        sweep.scout([held for held in ring if held not in corners])
        sweep.visit(corners, confirm=True)
    for stride in (4, 2, 1):
        coarse = {name: set(values[::stride]) for name, values in grid.items()}
        sweep.visit([held for held in places if all(held[name] in coarse[name] for name in grid)])


def _maximum(sweep: Sweep, grid: dict[str, list[float]]) -> ProfilePoint:
    """Find the profile's maximum, on or off the grid. Two timings are searched in turn until neither gains."""
    if len(grid) == 1:
        Line(sweep, sweep.axes[0], {}).search()
    timings = [axis for axis in sweep.axes if not axis.smooth] if len(grid) == 2 else []
    for _ in range(_MOST_ROUNDS):
        before = sweep.climb(sweep.highest())
        for axis in timings:
            line = _line_through(sweep, axis, sweep.highest())
            line.visit(grid[axis.name])
            line.search()
        if sweep.highest().penalized_loglik < before.penalized_loglik + NOISE:
            break
    top = sweep.highest()
    return top if top.confirmed else sweep.visit([top.held], confirm=True)[0]


def _summary(sweep: Sweep, grid: dict[str, list[float]], places: list[Held], top: ProfilePoint) -> Profile:
    problem, names, alone = sweep.base.problem, list(grid), len(grid) == 1
    line = Line(sweep, sweep.axes[0], {})
    pieces = line.pieces(top) if alone else []

    def rows(points: Sequence[ProfilePoint]) -> pd.DataFrame:
        table = pd.DataFrame([_row(point, names, len(problem.cohort.patients)) for point in points])
        drop = (top.penalized_loglik - table["penalized_loglik"]).clip(lower=0).where([p.usable for p in points])
        return table.assign(drop=drop, inside=drop <= (DROP if alone else JOINT_DROP))

    points = [sweep[held] for held in places]
    table, beaten = rows(points), top.penalized_loglik - sweep.origin.penalized_loglik
    refitted = beaten > 5 * NOISE
    held = {axis.name: top.at(axis.name) for axis in sweep.axes if not axis.smooth}
    moved = refitted and len(held) < len(names)
    nap = parameter_table(problem, maximize(problem, start=top.values, fix=held) if moved else sweep.base.solution)
    region = None if alone else region_of(table, grid)
    warnings = failures((point.stop_reason for point in points), "points", "The table marks them.")
    warnings += list(dict.fromkeys(point.error for point in points if point.error))[:1]
    warnings += map(vetted, _roughness(sweep, points, names))
    if refitted:
        where = ", ".join(f"{name} = {top.at(name):.4g}" for name in names)
        warnings.append(
            vetted(
                f"The sweep beat the base fit by {beaten:.2f}, so it was refitted from there, and ended at "
                f"{where}. The maximum and the interval are those of the refit."
            )
        )
    warnings += map(vetted, region.warnings() if region else [])
    warnings += (prefixed("Base fit: ", text) for text in sweep.base.warnings)
    return Profile(
        sweep.base.about(),
        table,
        top.stop_reason == "converged" and bool(table["converged"].all()),
        warnings,
        axes=sweep.axes,
        top=rows([top]),
        pieces=pieces,
        region=region,
        nap=nap.loc[names, ["sd", "lower", "upper"]],
        estimates={name: value for name, value in top.values.items() if top.status[name] != "not estimated"},
        refitted=refitted,
        priors=bool(problem.priors),
        searched=rows(line.points) if alone and line.points else table,
    )


def _roughness(sweep: Sweep, points: Sequence[ProfilePoint], names: list[str]) -> list[str]:
    """Warn of the point whose self-check found the largest error, if that is notably over the goal."""
    worst, base = max(points, key=lambda point: point.numerical_error), sweep.base
    goal = allowed_error(base.solution.patients, sampled=not base.resolution.estimator.nodes)
    if not worst.numerical_error > 2 * max(goal, base.error):
        return []
    where = ", ".join(f"{name} = {worst.at(name):.4g}" for name in names)
    return [
        f"The numerical error in L is about {worst.numerical_error:.2g} at {where}, and may be as large at the points "
        "near it. For a closer value, fit with that value fixed."
    ]


def _row(point: ProfilePoint, names: list[str], patients: int) -> dict[str, Any]:
    return {name: point.at(name) for name in names} | {
        "loglik": point.loglik,
        "penalized_loglik": point.penalized_loglik,
        "lcva": -(point.loglik - point.effective_parameters) / patients if point.stop_reason == "converged" else np.nan,
        "converged": point.stop_reason == "converged",
        "stop_reason": point.stop_reason,
        "confirmed": point.confirmed,
    }
