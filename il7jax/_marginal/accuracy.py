"""The self-check: how far a likelihood is from the exact integral, found by evaluating it again more finely."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate, recentre
from il7jax._marginal.packed import PackedCohort, finer_level

PerPatient = Float[np.ndarray, " patients"]
_MOST_LEVEL = 4


def cohort_size(patients: float) -> float:
    """In the units that tolerances are set for: 128 patients, and never less than one."""
    return max(patients / 128, 1.0)


def allowed_error(patients: float) -> float:
    return 0.01 * cohort_size(patients)


def allowed_shift(patients: float) -> float:
    """In sds. These shrink as a cohort grows, while a rule's bias does not."""
    return min(0.02 * cohort_size(patients) ** 0.5, 0.1)


class Errors(NamedTuple):
    """A size of error, for each of its two sources."""

    quadrature: float
    solver: float

    @property
    def total(self) -> float:
        return self.quadrature + self.solver


class Change(NamedTuple):
    """How each patient's log-likelihood moves with finer settings, and their scores if those were compared."""

    logliks: PerPatient
    scores: Float[np.ndarray, "patients active"] | None


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The result of the self-check.

    Attributes:
        centred: the likelihood at the resolution that was checked, with every mode found afresh.
        quadrature: the change with more nodes, or with importance sampling.
        solver: the change with finer steps.
        more_nodes: those of the check, or None for importance sampling.
        sampling_error: the Monte Carlo standard error of the latter's total.
    """

    centred: Evaluation
    quadrature: Change
    solver: Change
    more_nodes: int | None
    sampling_error: float | None

    def in_total(self, weights: PerPatient) -> Errors:
        """The errors of the weighted total: |Σ eᵢ|, or √(Σ eᵢ²) if the patients' errors eᵢ happen to cancel."""

        def size(errors: PerPatient) -> float:
            return float(np.maximum(abs(weights @ errors), np.sqrt(weights @ errors**2)))

        return Errors(size(self.quadrature.logliks), size(self.solver.logliks))

    def in_worst_patient(self) -> Errors:
        return Errors(*(float(np.abs(change.logliks).max()) for change in (self.quadrature, self.solver)))

    def in_estimates(self, weights: PerPatient, covariance: Float[np.ndarray, "active active"]) -> Errors:
        """How far the finer settings would move any one estimate, in its sds. Nothing can cancel in this.

        A change ΔU in the score moves the maximum by C ΔU, for the estimates' covariance C.
        """
        changes = (self.quadrature.scores, self.solver.scores)
        return Errors(*(0.0 if scores is None else shift_in_sds(weights @ scores, covariance) for scores in changes))

    def best(self, keep_nodes: bool) -> PerPatient:
        """Each patient's value with the corrections applied. With `keep_nodes` it stays that of the rule asked for."""
        return self.centred.logliks + self.solver.logliks + (0.0 if keep_nodes else self.quadrature.logliks)


def shift_in_sds(score: Float[np.ndarray, " active"], covariance: Float[np.ndarray, "active active"]) -> float:
    """The largest move C U that this score calls for. A parameter with no variance does not move."""
    sds = np.sqrt(np.diag(covariance))
    moves = covariance @ np.where(sds > 0, score, 0.0)
    return float(np.abs(moves[sds > 0] / sds[sds > 0]).max(initial=0.0))


def refined(packed: PackedCohort, now: Resolution, shares: list[Errors], keep_nodes: bool) -> Resolution | None:
    """The next resolution, if errors that are given as shares of their limits call for one and it can be afforded."""
    too_large = [errors for errors in shares if not errors.total <= 1]
    estimator, level = now
    if any(errors.quadrature > 0.5 for errors in too_large) and not keep_nodes:
        estimator = estimator.finer(packed.density) or estimator
    if any(errors.solver > 0.5 for errors in too_large) and level < _MOST_LEVEL:
        level += 1
    return None if (estimator, level) == now else Resolution(estimator, level)


def as_shares(errors: Errors, limit: float) -> Errors:
    return Errors(errors.quadrature / limit, errors.solver / limit)


def assess(packed: PackedCohort, evaluation: Evaluation, weights: PerPatient) -> Accuracy:
    """Scores are compared too, if the evaluation has them."""
    x, (estimator, level) = evaluation.x, evaluation.resolution
    centred, counted = recentre(packed, evaluation), weights > 0
    with_scores = evaluation.patients.scores is not None

    def change(resolution: Resolution, base: Evaluation, scores: bool) -> Change:
        finer = evaluate(packed, x, resolution, int(scores), base, hold=True)
        with np.errstate(invalid="ignore"):
            moved = np.where(counted[:, None], finer.scores - evaluation.scores, 0.0) if scores else None
            return Change(np.where(counted, finer.logliks - base.logliks, 0.0), moved)

    solver = Change(np.zeros(len(weights)), None)
    if not packed.exact_in_time(x, level):
        solver = change(Resolution(estimator, finer_level(level)), evaluation, with_scores)
    checks = estimator.checks(packed.density)
    # Of several samples, one is enough for the scores.
    runs = [change(Resolution(check, level), centred, with_scores and check == checks[0]) for check in checks]
    if len(runs) == 1:
        return Accuracy(centred, runs[0], solver, checks[0].nodes, None)
    logliks = np.array([run.logliks for run in runs])
    noise = float(np.std(logliks @ weights, ddof=1) / np.sqrt(len(runs)))
    pooled = Change(np.logaddexp.reduce(logliks) - np.log(len(runs)), runs[0].scores)
    return Accuracy(centred, pooled, solver, None, noise)
