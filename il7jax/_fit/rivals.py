"""Other places at which the likelihood is likely to have a maximum. Each needs a sign in the model or in the data."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from il7jax._fit.climb import Place, Task
from il7jax._fit.problem import Problem
from il7jax._marginal.packed import Vector
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve.design import latest
from il7jax._solve.matrices import jacobian
from il7jax._solve.spec import SolveSpec

_WIDER = 3.0
_OTHER_GAP = 1.1  # the least ratio of a timing's rival to its value
_NEARLY_NONE = 0.02
_FAR, _MOST_VAGUE = 2.0, 2
_LEVEL, _MOST_LEAPS = 0.05, 5  # a curvature, in `Task.sizes`
_LARGE_CLASS = 0.85
_TOLD_APART = 0.5  # the share of the variance in class membership that the patients' data explain


def rival_starts(task: Task, first: Place, place: Place) -> list[Vector]:
    """Starts that may lead to a higher maximum than the one at `place`, which a climb from `first` has reached."""
    problem, objective, x, chances = task.problem, task.objective, place.x, place.evaluation.patients.chances
    active, space = list(problem.density.active), objective.space
    free = np.zeros(len(x), bool)
    free[active] = space.free
    typical = np.ones(len(x))
    typical[active] = space.typical
    proposed = chain(
        _rates_exchanged(problem, x, free),
        _timings_past_a_sample(problem, x),
        _timings_spread_widely(problem, first.x, x),
        _variance_moved_to_effects(problem, x, typical),
        _classes_split_afresh(problem, x, typical, chances),
        _error_without_its_additive_part(problem, x),
        _vague_rates_moved(task, place),
        _unseen_sds_widened(task, place),
        _off_plateaus(task, first),
    )
    starts = []
    for start in proposed:
        start = np.where(free, start, x)
        is_inside = (space.low <= start[active]) & (start[active] <= space.high)
        if is_inside.all() and not np.array_equal(start, x):
            starts.append(start)
    return starts


def _rates_exchanged(problem: Problem, x: Vector, free: np.ndarray) -> Iterator[Vector]:
    """A depot and the state that it feeds give the same curve if their rates change places.

    The least change in `x` that exchanges the two log rates r is J⁺ Δr, for their Jacobian J.
    """
    system, structure = problem.system, problem.spec.structure
    depots = {system.states.index(dose.state) for dose in system.doses}
    pairs = [
        [depot, state]
        for state, reads in enumerate(structure.pattern)
        for depot in depots.intersection(reads)
        if state != depot and structure.pattern[depot] == (depot,)
    ]
    if not (pairs and structure.linear):
        return
    covariates = np.median(problem.design.baseline(), 0)
    slopes, rates = map(np.asarray, plain_kernel(log_exit_rates, problem.spec)(x, covariates))
    for pair in pairs:
        own = slopes[pair] * free
        if np.isfinite([*rates[pair], *own.ravel()]).all() and np.linalg.matrix_rank(own) == 2:
            yield x + np.linalg.pinv(own) @ (rates[pair[::-1]] - rates[pair])


def log_exit_rates(
    spec: SolveSpec, x: Any, covariates: Any
) -> tuple[Float[Array, "states parameters"], Float[Array, " states"]]:
    """The Jacobian and the value of log(-Aᵢᵢ), for the typical patient's linear equations y′ = A y + b."""
    system, terms = spec.system, tuple(covariates)

    def of(x: Any) -> tuple[Any, Any]:
        p, empty = system.values_of(tuple(x))(terms), (jnp.zeros(()),) * len(system.states)
        matrix = jacobian(lambda y: system.rhs(0.0, y, p, terms, system.untreated()), empty)
        rates = jnp.log(jnp.stack([-row[state] for state, row in enumerate(matrix)]))
        return rates, rates

    return jax.jacfwd(of, has_aux=True)(x)


def _timings_past_a_sample(problem: Problem, x: Vector) -> Iterator[Vector]:
    """The likelihood of a lag has a hump between each two times of sampling. These are the humps on either side."""
    system, design = problem.system, problem.design
    timings = {term for timing in problem.spec.moving for term in timing} | problem.spec.structure.thresholds
    names = [name for name in problem.free if name in timings and name not in system.random_effects]
    if not names:
        return
    patient, time = design.samples["patient"], design.samples["time"]
    since = np.unique(np.append(time - np.nan_to_num(latest(design.doses, "time", patient, time)), 0.0))
    middles = (since[1:] + since[:-1]) / 2
    for name in names:
        values = system.natural(x)
        own_gap = np.searchsorted(since, values[name]) - 1
        others = middles[np.arange(len(middles)) != own_gap]
        earlier, later = others[others * _OTHER_GAP < values[name]], others[others > _OTHER_GAP * values[name]]
        for other in (*earlier[-1:], *later[:1]):
            yield system.working(values | {name: other})


def _timings_spread_widely(problem: Problem, first: Vector, x: Vector) -> Iterator[Vector]:
    """A patient's own lag may lie in a far gap between samples. It gets there by a wide sd, and the `first` errors."""
    system, start = problem.system, x.copy()
    sds = [system.index[system.population.sd_of(system.random_effects[effect])] for effect in problem.density.kinked]
    errors = list(chain(*system.errors))
    start[sds], start[errors] = _WIDER * np.maximum(x, first)[sds], first[errors]
    if sds:
        yield start


def _variance_moved_to_effects(problem: Problem, x: Vector, typical: Vector) -> Iterator[Vector]:
    """With few values from each patient, a large error can stand in for the differences between patients."""
    system = problem.system
    effects = len(system.random_effects)
    if not effects or len(problem.design.samples["time"]) > 2 * effects * len(problem.design.ids):
        return
    values, sizes = system.natural(x), dict(zip(system.names, typical, strict=True))
    sds = {
        name: _WIDER * max(values[name], sizes[name]) for name in map(system.population.sd_of, system.random_effects)
    }
    spreads = (index for index in chain(*system.errors) if system.scale_names[index] in ("log", "sd"))
    errors = {system.names[index]: values[system.names[index]] / _WIDER for index in spreads}
    yield system.working(values | sds | errors)


def _classes_split_afresh(
    problem: Problem, x: Vector, typical: Vector, chances: Float[np.ndarray, "patients classes"] | None
) -> Iterator[Vector]:
    """If the data hardly tell a class from the others, a small class may lie on either side of the largest."""
    classes = problem.system.classes
    if classes is None or chances is None:
        return
    shares = chances.mean(0)
    explained = chances.var(0) / np.maximum(shares * (1 - shares), 1e-300)
    largest = int(shares.argmax())
    vaguest = min(set(range(len(shares))) - {largest}, key=explained.__getitem__)
    if explained[vaguest] > _TOLD_APART:
        return
    own, beside = np.array(classes.indices[vaguest]), np.array(classes.indices[largest])
    own, beside = own[own != beside], beside[own != beside]
    shares = np.where(np.arange(len(shares)) == largest, _LARGE_CLASS, (1 - _LARGE_CLASS) / (len(shares) - 1))
    partial = (shares / np.cumsum(shares[::-1])[::-1])[:-1]
    for sign in (1, -1):
        start = x.copy()
        start[own] = x[beside] + sign * typical[beside] / 2
        start[list(classes.shares)] = np.log(partial / (1 - partial))
        yield start


def _error_without_its_additive_part(problem: Problem, x: Vector) -> Iterator[Vector]:
    """The two parts of a combined error can stand in for each other, which gives the likelihood a maximum for each."""
    system = problem.system
    firsts = [errors[0] for errors in system.errors if len(errors) == 2 and system.scale_names[errors[0]] == "sd"]
    yield np.where(np.isin(range(len(x)), firsts), _NEARLY_NONE * x, x)


def _vague_rates_moved(task: Task, place: Place) -> Iterator[Vector]:
    """A rate that matters and yet is hardly determined often marks a maximum at which two parts do the same job."""
    if place.evaluation.local is None:
        return
    is_rate = np.array(task.problem.system.scale_names)[task.active] == "log"
    variances = np.diag(task.covariance(place)) * is_rate * (np.diag(place.curvature.matrix) > 1)
    for number in np.argsort(-variances)[:_MOST_VAGUE]:
        if variances[number] > 1:
            yield from place.x + _FAR * np.outer([1, -1], np.eye(len(place.x))[task.active[number]])


def _unseen_sds_widened(task: Task, place: Place) -> Iterator[Vector]:
    """An sd that the data cannot see at its usual size may matter at nine times that, for a few patients far out."""
    if place.evaluation.local is None:
        return
    system, x, typical = task.problem.system, place.x[task.active], task.objective.space.typical
    is_sd = np.isin(task.active, [system.index[system.population.sd_of(name)] for name in system.random_effects])
    is_unseen = is_sd & (x < 2 * typical) & (np.abs(np.diag(place.point.hessian)) * typical**2 < _WIDER)
    yield task.with_active(place.x, np.where(is_unseen, _WIDER**2 * typical, x))


def _off_plateaus(task: Task, place: Place) -> Iterator[Vector]:
    """No slope leads off a plateau. So each parameter that hardly matters here leaps on, and the best leap is taken."""
    now, space, sizes = place.evaluation, task.objective.space, task.sizes(place)
    if now.local is None:
        return
    is_level = np.abs(np.diag(place.point.hessian)) * sizes**2 < _LEVEL
    best, height = None, place.point.value + 1
    for number in np.flatnonzero(is_level & task.moving(place) & np.isinf(space.low) & np.isinf(space.high)):
        for leap in _FAR * sizes[number] * np.outer([1, -1], np.eye(len(place.x))[task.active[number]]):
            for x in place.x + np.outer(np.arange(1, 1 + _MOST_LEAPS), leap):
                value = task.point(task.evaluate(x, now.resolution, now)).value
                best, height = (x, value) if value > height else (best, height)
                if not value > place.point.value - _MOST_LEAPS * max(1.0, np.abs(place.point.gradient * sizes).max()):
                    break
    if best is not None:
        yield best
