"""When to doubt that a search from z = 0 found each patient's highest mode, and what to do about it."""

from typing import Any

import numpy as np

from il7jax._estimators.held import SETTLED
from il7jax._estimators.records import GaussianApproximation
from il7jax._fit.first_point import has_costly_integrals
from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate, starts_at_peaks
from il7jax._marginal.packed import Vector
from il7jax._marginal.peaks import find_peaks

_FALSE_ALARMS = 0.01  # the most that the chance of a needless search may be, for a cohort that follows its model


def evaluate_afresh(problem: Problem, x: Vector, resolution: Resolution, order: int = 0) -> Evaluation:
    """The likelihood at `x`, with no earlier evaluation to take the modes from.

    It tries several starts where a fit does, so that a fit's estimates give back its likelihood.
    """
    found = evaluate(problem.packed, x, resolution, order)
    if starts_at_peaks(problem.packed, resolution.estimator):
        return found
    in_doubt = has_costly_integrals(problem) or fits_someone_poorly(problem, found)
    if in_doubt and (higher := higher_modes(problem, found)):
        return evaluate(problem.packed, x, resolution, order, higher)
    return found


def higher_modes(problem: Problem, found: Evaluation, in_doubt: Any = True) -> GaussianApproximation | None:
    """The posteriors of `found`, each replaced by any likelier one that several starts lead to. None if none is.

    `in_doubt` is a mask of the patients whose posteriors may be replaced.
    """
    nodes = find_peaks(problem.packed, found.x).start_for(found.resolution.estimator)
    other = evaluate(problem.packed, found.x, found.resolution, 0, nodes)
    higher = in_doubt & (other.logliks > found.logliks + SETTLED)
    if not higher.any():
        return None
    best = GaussianApproximation(*(part.copy() for part in found.posterior))
    for part, better in zip(best, other.posterior, strict=True):
        part[higher] = better[higher]
    return best


def fits_someone_poorly(problem: Problem, found: Evaluation) -> bool:
    """Whether some patient lies too far from the model for chance, which is the mark of a lesser mode.

    It needs no solve. By Laplace's approximation, a patient's squared residuals r and effects z at the mode add up to
    D = Σ r² + |z|² = 2 (S - L + log det root), for the log-density S of values that are predicted exactly. D is about
    χ² on the patient's n values, and so exceeds n + 2 √(n t) + 2 t with a chance under exp(-t) (Laurent and Massart,
    2000). Only a model with normal errors is judged, since no other can be searched from several starts.
    """
    if not problem.system.can_linearise_effects:
        return False
    patient = problem.design.samples["patient"]
    patients = len(found.logliks)
    counts = np.bincount(patient, minlength=patients)
    with np.errstate(all="ignore"):
        saturated = np.bincount(patient, _log_density_without_error(problem, found.x), patients)
        log_det_root = np.linalg.slogdet(found.posterior.root)[1]
        deviance = 2 * (saturated - found.logliks + log_det_root)
    t = np.log(patients / _FALSE_ALARMS)
    return bool((np.isfinite(deviance) & (deviance > counts + 2 * np.sqrt(counts * t) + 2 * t)).any())


def _log_density_without_error(problem: Problem, x: Vector) -> Any:
    """Each value's log-density if it were its own prediction. That of a censored value is 0."""
    system, samples = problem.system, problem.design.samples
    natural = list(system.natural(x).values())
    measured = problem.cohort.observations["value"].to_numpy()
    logs = np.zeros(len(measured))
    for number, (observation, errors) in enumerate(zip(system.observations, system.errors, strict=True)):
        rows = (samples["output"] == number) & (samples["low"] == samples["high"])
        details = observation.details(measured[rows], [natural[index] for index in errors], ())
        logs[rows] = observation.log_prob(samples["value"][rows], measured[rows], details, np)
    return logs
