"""Refits that differ a little from a base fit. They run in batches, and one that meets trouble is refitted alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._fit.batch.packing import Job
from il7jax._fit.batch.running import Climb, Summit, climb_together, evaluate_together
from il7jax._fit.estimates import last_step, natural_values, statuses
from il7jax._fit.maximize import maximize
from il7jax._fit.nap import confounding
from il7jax._fit.objective import weighted
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._marginal.evaluate import COMPILED, Resolution
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import allowed_error, total_error
from il7jax._optimize import bounds
from il7jax._studies.baseline import Baseline, failure
from il7jax._studies.running.journal import Record

# A refit takes its last step without evaluating the likelihood there. That step divides the RDM by `_LAST_STEP` or
# more, so the refit can stop at a tolerance that is so many times looser, up to `_ROUGHEST_TOLERANCE`.
_LAST_STEP, _ROUGHEST_TOLERANCE = 10, 1e-5
_LONGEST_LAST_STEP = 0.1  # in typical sizes; a refit that needs a longer one is not known to be at its maximum


@dataclass(frozen=True, eq=False)
class Variation:
    """How a refit differs from the base fit. `problem`, `start`, `fix` and `weights` are as in `maximize`.

    Attributes:
        curvature: a matrix to guide the refit's first steps, in place of one made from the base fit's Hessians.
        tolerance: the RDM at which the refit stops and takes one last unevaluated step, in place of the usual RDM.
    """

    problem: Problem
    start: Mapping[str, float] = field(default_factory=dict)
    fix: Mapping[str, float] = field(default_factory=dict)
    weights: Float[np.ndarray, " patients"] | None = None
    curvature: Any = None
    tolerance: float | None = None


@dataclass(frozen=True, eq=False)
class Refitted:
    """A refit that converged in its batch. Its log-likelihoods include the last step's gain, but no self-check."""

    values: dict[str, float]
    status: dict[str, str]
    loglik: float
    penalized_loglik: float
    job: Job
    summit: Summit
    stop_reason = "converged"


def outcome(found: Solution | Refitted) -> Record:
    """Return the fields that every record of a refit has."""
    return {"stop_reason": found.stop_reason, "values": found.values, "status": found.status}


def refit_together(base: Baseline, variations: Sequence[Variation]) -> list[Refitted | None]:
    """Refit the variations in batches. The result is None for each that has to be refitted alone."""
    climbs = {number: _climb(base, own) for number, own in enumerate(variations) if _fits_in_a_batch(base, own)}
    summits = _summits(base, climbs)
    folded = [number for number, summit in summits.items() if climbs[number].job.bend.folds_near(summit.search.x)]
    straight = {number: _straight_on(climbs[number], summits[number]) for number in folded}
    climbs, summits = climbs | straight, summits | _summits(base, straight)
    return [
        _refitted(base, own, climbs[number].job, summits[number]) if number in climbs else None
        for number, own in enumerate(variations)
    ]


def _summits(base: Baseline, climbs: Mapping[int, Climb]) -> dict[int, Summit]:
    return dict(zip(climbs, climb_together(list(climbs.values()), base.resolution), strict=True))


def _straight_on(climb: Climb, summit: Summit) -> Climb:
    """Go on with straight steps from where bent coordinates fold, since that place need not be a maximum."""
    known = summit.patients._replace(hessians=None)
    return Climb(climb.job._replace(x=summit.x, nodes=summit.nodes, known=known, gamma=None), climb.tolerance)


def refit_weighted(base: Baseline, weights: Sequence[Float[np.ndarray, " patients"]]) -> list[Record]:
    """Refit once for each vector of weights, which says how many times each patient counts."""

    def alone(weights: np.ndarray) -> Record:
        try:
            quick = maximize(base.problem, weights=weights, warm_start=base.warm_start, confirm=False, check=False)
            return outcome(quick if quick.converged else maximize(base.problem, weights=weights, check=False))
        except InputError as error:
            return failure(error)

    together = refit_together(base, [Variation(base.problem, weights=own) for own in weights])
    return [outcome(found) if found else alone(own) for found, own in zip(together, weights, strict=True)]


def checked(base: Baseline, refits: Sequence[Refitted | None]) -> list[Refitted | None]:
    """Correct the refits' log-likelihoods with finer quadrature, finer solver steps and modes that are found afresh.

    A refit becomes None if the correction is too large, or if its data do not determine every parameter. The caller
    then fits it alone, since a whole fit can look into such trouble.
    """
    problem, (estimator, level, _) = base.problem, base.resolution
    checks = () if problem.has_fixed_rule else estimator.checks(problem.density)
    finer = Resolution(checks[0] if checks else estimator, problem.packed.finer_level(level))
    # Nodes that follow the posterior's moments, and not its mode, cannot start afresh.
    afresh = finer.estimator.nodes > 0 and not problem.density.kinked
    plain = {number: own for number, own in enumerate(refits) if own and _places_every_parameter(base, own)}
    jobs = [own.job._replace(x=own.summit.x, nodes=None if afresh else own.summit.nodes) for own in plain.values()]
    found = {}
    for (number, own), value in zip(plain.items(), evaluate_together(jobs, finer), strict=True):
        weights, errors = own.job.objective.weights, value.logliks - own.summit.patients.loglik
        if total_error(errors, weights) <= 2 * max(allowed_error(weights.sum(), not estimator.nodes), base.error):
            more = float(weights @ errors)
            found[number] = replace(own, loglik=own.loglik + more, penalized_loglik=own.penalized_loglik + more)
    return [found.get(number) for number in range(len(refits))]


def _places_every_parameter(base: Baseline, refit: Refitted) -> bool:
    job, summit = refit.job, refit.summit
    lost = [name for name, status in refit.status.items() if status == "not estimated" != base.solution.status[name]]
    moving = bounds.moving(job.objective.space, summit.search.x, summit.search.point.flat)
    return not lost and not confounding(job.problem, job.objective, moving, np.asarray(summit.patients.scores)).names


def _same_rows(base: Baseline, problem: Problem) -> bool:
    return problem.packed is base.problem.packed


def _fits_in_a_batch(base: Baseline, variation: Variation) -> bool:
    """Whether a variation can be refitted in a batch, which takes compiled nodes and the base fit's own density."""
    density = variation.problem.density
    return bool(density.active) and base.resolution.way == COMPILED and density == base.problem.density


def _climb(base: Baseline, variation: Variation) -> Climb:
    problem, at_base = variation.problem, base.evaluation
    objective = problem.objective([name for name in problem.free if name not in variation.fix], variation.weights)
    x, tolerance = problem.system.working(_first_values(base, variation)), problem.settings.tolerance
    job, space = Job(problem, x, objective), objective.space
    if _same_rows(base, problem):
        unbounded = space.free & np.isinf(space.low) & np.isinf(space.high)
        job = job._replace(nodes=at_base.all_nodes, gamma=base.gamma(tuple(unbounded.tolist())))
    curvature = _curvature(base, job) if variation.curvature is None else variation.curvature
    if _same_rows(base, problem) and np.array_equal(x, at_base.x):
        job = job._replace(known=at_base.patients._replace(hessians=None))
    elif _same_rows(base, problem) and not variation.start and curvature is not None:
        job = job._replace(x=_following(job, at_base.x, curvature))
    usual = min(_LAST_STEP * tolerance, max(tolerance, _ROUGHEST_TOLERANCE))
    return Climb(job, variation.tolerance or usual, curvature, may_end_at_once=variation.tolerance is not None)


def _first_values(base: Baseline, variation: Variation) -> dict[str, float]:
    inherited = {name: base.solution.values[name] for name in variation.problem.free}
    return {**variation.problem.values, **inherited, **variation.start, **variation.fix}


def _curvature(base: Baseline, job: Job) -> Any:
    """Adapt the base fit's curvature to this job's priors, weights and bent coordinates (see `_fit.batch.bending`).

    The patients' Hessians get only half of the change in their weights. The whole change would now and then leave a
    flat direction.
    """
    curvature, hessians, weights = base.solution.curvature, base.solution.hessians, job.objective.weights
    if curvature is None or not _same_rows(base, job.problem):
        return None if curvature is None else curvature * weights.sum() / base.solution.patients
    if job.problem.priors != base.problem.priors:
        change = job.problem.penalty_terms(job.x)[2] - base.problem.penalty_terms(base.evaluation.x)[2]
        curvature = curvature + np.diag(change[list(job.problem.density.active)])
    if hessians is None or not np.isfinite(hessians).all():
        return curvature
    added = (weights + weights.mean()) / 2 - 1
    slope = (added - added.mean()) @ base.evaluation.scores
    return curvature - np.tensordot(added, hessians, 1) + np.tensordot(slope, job.bend.gamma, 1)


def _following(job: Job, x_base: Vector, curvature: Any) -> Vector:
    """Move the free parameters' starts to follow a change in the fixed values.

    When fixed values move by Δ, the maximum in the others moves by about -H⁻¹ H_fixed Δ. A long move is not made.
    """
    active, space, x = list(job.problem.density.active), job.objective.space, job.x.copy()
    free = space.free & ~bounds.pinned(space, x[active])
    step = np.zeros(len(active))
    step[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], (curvature @ (x - x_base)[active])[free])[0]
    if (np.abs(step) > space.typical).any():
        return x
    x[active] += last_step(space, x[active], step, curvature)[0]
    x[active] = job.bend._replace(origin=x_base[active]).x_of(x[active])
    return x


def _refitted(base: Baseline, variation: Variation, job: Job, summit: Summit) -> Refitted | None:
    problem, objective, search = job.problem, job.objective, summit.search
    if not summit.converged or (np.abs(search.remaining) > _LONGEST_LAST_STEP * objective.space.typical).any():
        return None
    step, gain = last_step(objective.space, search.x, search.remaining, search.curvature.matrix)
    x = summit.x.copy()
    x[list(problem.density.active)] = job.bend.x_of(search.x + step)
    status = statuses(problem, objective.space, x, search.point.flat)
    # The priors' share of the last step's gain is their slope times the step.
    prior_slope = search.point.gradient - weighted(objective, summit.patients.scores) @ job.bend.jacobian(search.x)
    prior_gain = np.where(objective.space.free, prior_slope, 0.0) @ step
    loglik = float(weighted(objective, summit.patients.loglik) + gain - prior_gain)
    values = natural_values(problem, x, status, _first_values(base, variation))
    return Refitted(values, status, loglik, float(search.point.value) + gain, job, summit)
