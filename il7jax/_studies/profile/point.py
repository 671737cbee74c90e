"""One point of a profile: a refit with some parameters held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from il7jax._errors import InputError
from il7jax._fit.estimates import last_step, natural_values
from il7jax._fit.maximize import maximize
from il7jax._fit.solution import Solution
from il7jax._studies.baseline import Baseline, failure
from il7jax._studies.profile.fineness import Fineness, fineness_of
from il7jax._studies.profile.region import JOINT_DROP
from il7jax._studies.refits import Variation, outcome, refit_together
from il7jax._studies.running.journal import Record

Held = dict[str, float]
_AT_A_MAXIMUM = ("converged", "not_identifiable", "not_a_maximum")


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """One refit of a profile.

    Attributes:
        held: the values of the swept parameters that were held. The other parameters were estimated.
        confirmed: whether the refit had its own exact Hessian and self-check.
        correction: what the self-check adds to the log-likelihood, or NaN if it called for settings that other points
            cannot borrow.
        numerical_error: the error in the log-likelihood that the self-check found, if there was one.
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
    numerical_error: float = 0.0
    curvature: list[list[float]] | None = None
    error: str = ""
    fineness: Sequence[int] | None = None

    @property
    def usable(self) -> bool:
        """Whether the refit gives the profile's height. On a ridge it does, although the estimates are arbitrary."""
        return self.stop_reason in _AT_A_MAXIMUM

    def at(self, name: str) -> float:
        return self.held[name] if name in self.held else self.values[name]


class Job(NamedTuple):
    """The refit that gives a point.

    Attributes:
        starts: the starts to try, in turn.
        curvature: an estimate of minus the Hessian, to guide the first steps.
        confirmed: whether to take the exact Hessian and run the self-check.
        tolerance: the RDM at which a refit that is not confirmed stops.
    """

    held: Held
    starts: list[Held]
    curvature: list | None
    confirmed: bool
    tolerance: float | None
    fineness: Fineness | None = None

    @property
    def filed(self) -> tuple:
        """The fields as a checkpoint's key has them, which is without a `fineness` of None."""
        return self[:-1] if self.fineness is None else tuple(self)


def refit_point(base: Baseline, *fields: Any) -> Record:
    """Do the `Job` with these fields. An sd of 0 is often a lesser maximum, so such an sd is tried wide too."""
    job = Job(*fields)
    record = _refit(base, job)
    if wide := _sds_lost(base, record["status"]):
        other = _refit(base, job._replace(starts=[{**base.solution.values, **wide}], curvature=None))
        if other["stop_reason"] in _AT_A_MAXIMUM and other["penalized_loglik"] > record["penalized_loglik"]:
            return other
    return record


def _sds_lost(base: Baseline, status: Mapping[str, str]) -> Held:
    """The sds that are on their bound in a refit and not in the base fit, each at twice its estimate."""
    system, before = base.problem.system, base.solution
    lost = (name for name in status if status[name] == "on bound" != before.status[name])
    return {name: 2 * before.values[name] for name in lost if system.scale_names[system.index[name]] == "sd"}


def _refit(base: Baseline, job: Job) -> Record:
    """Try each start, and then the defaults, until a refit reaches a maximum.

    A point's Hessian gives no sds, so it is taken with the base fit's settings, however fine the point's own are.
    """
    held, starts, curvature, confirmed, tolerance, fineness = job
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
                matters_above=base.solution.penalized_loglik - JOINT_DROP,
            )
        except InputError as error:
            record = failure(error) | {"confirmed": True}
            continue
        own = fineness_of(found.evaluation.resolution, base.resolution)
        can_lend = own is not None or found.evaluation.resolution == base.resolution
        correction = found.loglik - float(found.evaluation.logliks.sum()) if can_lend else np.nan
        record = record_of(found, correction) | {"confirmed": full, "fineness": own}
        record |= {} if full else _last_step(base, found)
        if found.stop_reason in _AT_A_MAXIMUM:
            break
    return record


def refit_points(base: Baseline, filed: Sequence[Sequence]) -> list[Record]:
    """Do the work of `refit_point` in one batch, for unconfirmed points that have the same fineness."""
    jobs = [Job(*fields) for fields in filed]
    variations = [
        Variation(base.problem, starts[0], held, None, None if curvature is None else np.array(curvature), tolerance)
        for held, starts, curvature, _, tolerance, _ in jobs
    ]
    records = []
    for job, found in zip(jobs, refit_together(_as_fine_as(base, jobs[0].fineness), variations), strict=True):
        if found is None or _sds_lost(base, found.status):
            records.append(refit_point(base, *job))
            continue
        heights = {"loglik": found.loglik, "penalized_loglik": found.penalized_loglik, "correction": 0.0}
        curvature = found.summit.search.curvature.matrix.tolist()
        records.append(outcome(found) | heights | {"curvature": curvature, "confirmed": False})
    return records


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


def record_of(solution: Solution, correction: float) -> Record:
    return outcome(solution) | {
        "loglik": solution.loglik,
        "penalized_loglik": solution.penalized_loglik,
        "effective_parameters": solution.nap.effective_parameters if solution.nap else np.nan,
        "correction": correction,
        "numerical_error": solution.accuracy.in_total(np.ones(len(solution.logliks))).total
        if solution.accuracy
        else 0.0,
        "curvature": None if solution.curvature is None else np.asarray(solution.curvature).tolist(),
    }
