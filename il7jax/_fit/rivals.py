"""Other places at which the likelihood is likely to have a maximum. Each needs a sign in the model or in the data."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from il7jax._fit.objective import Objective
from il7jax._fit.problem import Problem
from il7jax._marginal.packed import Vector
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve.design import latest
from il7jax._solve.matrices import jacobian
from il7jax._solve.spec import SolveSpec

_WIDER = 3.0
_OTHER_GAP = 1.1  # the least ratio of a timing's rival to its value
_LARGE_CLASS = 0.85
_TOLD_APART = 0.5  # the share of the variance in class membership that the patients' data explain


def rival_starts(
    problem: Problem, objective: Objective, x: Vector, chances: Float[np.ndarray, "patients classes"] | None = None
) -> list[Vector]:
    """Starts that may lead to a higher maximum than `x`. In a mixture, `chances` are those of the classes at `x`."""
    active, space = list(problem.density.active), objective.space
    free = np.zeros(len(x), bool)
    free[active] = space.free
    typical = np.ones(len(x))
    typical[active] = space.typical
    proposed = chain(
        _rates_exchanged(problem, x, free),
        _timings_past_a_sample(problem, x),
        _variance_moved_to_effects(problem, x, typical),
        _classes_split_afresh(problem, x, typical, chances),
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
