"""The best of several starts, and the maxima that they lead to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fit.batch.from_afar import Near, get_near
from il7jax._fit.climb import Progress
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Interrupted, Solution
from il7jax._marginal.tolerances import allowed_error

MOST_STARTS = 10_000
_SD_SPREAD = 0.7  # the most that a start moves a log sd; other parameters move by up to their typical size
_SAME_PLACE = 0.5  # in sds


@dataclass
class _Optimum:
    values: dict[str, float]
    height: float
    curvature: Any
    starts: int = 1


def best_of_starts(
    problem: Problem, start: Mapping[str, float], count: int, seed: int, progress: Progress | None
) -> tuple[Solution, pd.DataFrame]:
    """The best solution from `count` starts, and a table of the maxima that they led to.

    The first start is the usual one, so the result is never worse than a plain fit's.
    """
    best = maximize(problem, start=start, progress=progress)
    try:
        starts = [scattered(problem, {**problem.values, **start}, seed, number) for number in range(1, count)]
        nears = get_near([(problem, values) for values in starts])
        ends = [_end(problem, values, near) for values, near in zip(starts, nears, strict=True)]
        first = _optimum(best)
        optima = _distinct(problem, best, [first, *ends])
        if optima and optima[0] is not first:
            other = maximize(problem, start=_free(problem, optima[0].values), progress=progress)
            best = max(best, other, key=lambda solution: (solution.converged, solution.penalized_loglik))
    except KeyboardInterrupt:
        raise Interrupted(best) from None
    return best, _table(problem, best, optima, count)


def scattered(problem: Problem, values: Mapping[str, float], seed: int, number: int) -> dict[str, float]:
    """A start around these values. A rate changes by a factor of e at most, and nothing goes near a bound."""
    system, space, active = problem.system, problem.objective(problem.free).space, list(problem.density.active)
    x, shares = system.working(values), np.random.default_rng([seed, number]).uniform(-1, 1, len(active))
    own, is_sd = x[active], np.array([system.scales[index].name == "sd" for index in active], bool)
    moved = np.where(is_sd & (own > 0), own * np.exp(_SD_SPREAD * shares), own + space.typical * shares)
    x[active] = np.clip(moved, (space.low + own) / 2, (space.high + own) / 2)
    return _free(problem, system.natural(x))


def _free(problem: Problem, values: Mapping[str, float]) -> dict[str, float]:
    return {name: values[name] for name in problem.free}


def _end(problem: Problem, start: Mapping[str, float], near: Near | None) -> _Optimum | None:
    if near:
        return _Optimum(near.warm_start.values, near.height, near.warm_start.curvature)
    try:
        return _optimum(maximize(problem, start=start, confirm=False, check=False))
    except InputError:
        return None


def _optimum(solution: Solution) -> _Optimum | None:
    """The solution's maximum, if it converged. The height omits the self-check's correction, as other starts do."""
    height = solution.penalized_loglik - solution.loglik + float(solution.evaluation.logliks.sum())
    return _Optimum(solution.values, height, solution.curvature) if solution.converged else None


def _distinct(problem: Problem, best: Solution, ends: list[_Optimum | None]) -> list[_Optimum]:
    """The distinct maxima among `ends`, the highest first.

    Two ends are one maximum if they are within half an sd, or as close as sampling allows. Of maxima that are as high
    as each other, such as two that swap the roles of two rates, the earlier comes first.
    """
    system, active = problem.system, list(problem.density.active)
    sampled = best.evaluation.resolution.estimator.nodes == 0
    noise, optima = 5 * allowed_error(best.patients, sampled), list[_Optimum]()
    for end in filter(None, ends):
        for optimum in optima:
            apart = (system.working(end.values) - system.working(optimum.values))[active]
            squared = abs(apart @ optimum.curvature @ apart) if len(active) else 0.0
            if squared < _SAME_PLACE**2 + 2 * noise * sampled and abs(end.height - optimum.height) < noise + squared:
                optimum.starts += 1
                break
        else:
            optima.append(end)
    return sorted(optima, key=lambda optimum: -optimum.height - noise * (optimum is optima[0]))


def _table(problem: Problem, best: Solution, optima: list[_Optimum], count: int) -> pd.DataFrame:
    """The table `Fit.optima`. A last row without values counts any starts that led to no maximum."""
    correction = best.loglik - float(best.evaluation.logliks.sum())
    rows = [{"starts": o.starts, "penalized_loglik": o.height + correction} | _free(problem, o.values) for o in optima]
    if failed := count - sum(optimum.starts for optimum in optima):
        rows.append({"starts": failed})
    columns = ["starts", "penalized_loglik", *problem.free]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="optimum"), columns)
