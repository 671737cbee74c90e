"""The self-check: how far a likelihood is from the exact integral, found by evaluating it again more finely."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate, recentre
from il7jax._marginal.packed import PackedCohort

PerPatient = Float[np.ndarray, " patients"]
_MOST_LEVEL = 4
_GRID_SHARE = 0.4


def cohort_size(patients: float) -> float:
    """The cohort's size in units of 128 patients, for which the tolerances are set. It is never less than 1."""
    return max(patients / 128, 1.0)


def allowed_error(patients: float, sampled: bool = False) -> float:
    """The numerical error that is tolerated in a cohort's log-likelihood.

    A rule's errors add up over the patients. Sampling errors are independent, so their total grows as a square root.
    They also fall far more slowly with more points, and so get a wider limit.
    """
    return 0.2 * cohort_size(patients) ** 0.5 if sampled else 0.01 * cohort_size(patients)


def allowed_shift(patients: float, sampled: bool = False) -> float:
    """How far numerical error may move an estimate, in units of its sd.

    The limit grows with the cohort, because the sds shrink while a rule's bias does not.
    """
    return 0.1 if sampled else min(0.02 * cohort_size(patients) ** 0.5, 0.1)


def total_error(errors: PerPatient, weights: PerPatient) -> float:
    """The error of the weighted total: |Σ eᵢ|, or √(Σ eᵢ²) if the patients' errors eᵢ happen to cancel."""
    return float(np.maximum(abs(weights @ errors), np.sqrt(weights @ errors**2)))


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
        centred: the likelihood at the resolution that was checked, with every mode found closely.
        quadrature: the change with more nodes, or with importance sampling.
        solver: the change with finer steps.
        more_nodes: the check's number of nodes for each effect, or None if it did not use quadrature.
        sampling_error: the Monte Carlo standard error of the check's total, if it used importance sampling.
        coarse_grid: whether much of the `quadrature` change comes from interpolating between solves.
        missed: roughly what modes beyond the nodes' reach would add to each patient's log-likelihood.
    """

    centred: Evaluation
    quadrature: Change
    solver: Change
    more_nodes: int | None
    sampling_error: float | None
    coarse_grid: bool = False
    missed: PerPatient | float = 0.0

    @property
    def sampled(self) -> bool:
        return self.centred.resolution.estimator.nodes == 0

    def in_total(self, weights: PerPatient) -> Errors:
        return Errors(total_error(self.quadrature.logliks, weights), total_error(self.solver.logliks, weights))

    def in_worst_patient(self) -> Errors:
        return Errors(*(float(np.abs(change.logliks).max()) for change in (self.quadrature, self.solver)))

    def in_estimates(self, weights: PerPatient, covariance: Float[np.ndarray, "active active"]) -> Errors:
        """The largest move that finer settings would cause in an estimate, in its sds. The two sources cannot cancel.

        A change ΔU in the score moves the maximum by C ΔU, for the estimates' covariance C.
        """
        quadrature, solver = (
            0.0 if scores is None else shift_in_sds(weights @ scores, covariance)
            for scores in (self.quadrature.scores, self.solver.scores)
        )
        if self.sampled and self.quadrature.scores is not None:
            quadrature = _sampling_shift(self.quadrature.scores, weights, covariance)
        return Errors(quadrature, solver)

    def best(self, keep_nodes: bool) -> PerPatient:
        """Each patient's log-likelihood, corrected by the changes that the check found.

        With `keep_nodes` only the solver's error is corrected, so the value remains that of the rule that was asked
        for.
        """
        return self.centred.logliks + self.solver.logliks + (0.0 if keep_nodes else self.quadrature.logliks)


def shift_in_sds(score: Float[np.ndarray, " active"], covariance: Float[np.ndarray, "active active"]) -> float:
    """The largest entry of the move C U for the score U, in sds. A parameter with no variance does not move."""
    sds = np.sqrt(np.diag(covariance))
    moves = covariance @ np.where(sds > 0, score, 0.0)
    return float(np.abs(moves[sds > 0] / sds[sds > 0]).max(initial=0.0))


def _sampling_shift(changes: Float[np.ndarray, "patients active"], weights: PerPatient, covariance: Any) -> float:
    """The largest shift of an estimate that is due to sampling, in its sds.

    It is the Monte Carlo standard error, or the part of the observed move that is beyond chance if that is larger. The
    patients' errors are independent. Each change holds the fit's own error and that of a sample twice as large, so its
    variance is 1.5 times the fit's.
    """
    sds = np.sqrt(np.diag(covariance))
    moves = weights[:, None] * (np.where(sds > 0, changes, 0.0) @ covariance)[:, sds > 0] / sds[sds > 0]
    chance = np.linalg.norm(moves, axis=0)
    return float(np.maximum(chance / np.sqrt(1.5), np.abs(moves.sum(0)) - 2 * chance).max(initial=0.0))


def refined(packed: PackedCohort, accuracy: Accuracy, shares: list[Errors], keep_nodes: bool) -> Resolution | None:
    """The finer resolution to go on with, or None if none is needed or none can be afforded.

    `shares` holds the errors, each divided by its limit.
    """
    too_large = [errors for errors in shares if not errors.total <= 1]
    estimator, level = now = accuracy.centred.resolution
    if any(errors.quadrature > 0.5 for errors in too_large) and not keep_nodes:
        finer = estimator.with_finer_grid(packed.density) if accuracy.coarse_grid else estimator.finer(packed.density)
        estimator = finer or estimator
    if any(errors.solver > 0.5 for errors in too_large) and level < _MOST_LEVEL:
        level += 1
    return None if (estimator, level) == now else Resolution(estimator, level)


def as_shares(errors: Errors, limit: float) -> Errors:
    return Errors(errors.quadrature / limit, errors.solver / limit)


def assess(packed: PackedCohort, evaluation: Evaluation, weights: PerPatient, afresh: bool = True) -> Accuracy:
    """Run the self-check on an evaluation. Scores are compared too, if the evaluation has them.

    The modes are searched for `afresh`, unless the caller knows that the evaluation's are the highest.
    """
    x, (estimator, level) = evaluation.x, evaluation.resolution
    centred, counted = recentre(packed, evaluation, afresh), weights > 0
    order = int(evaluation.patients.scores is not None)

    def change(finer: Evaluation, base: Evaluation) -> Change:
        scored = evaluation if base is centred else base
        with np.errstate(invalid="ignore"):
            moved = np.where(counted[:, None], finer.scores - scored.scores, 0.0) if order else None
            return Change(np.where(counted, finer.logliks - base.logliks, 0.0), moved)

    solver = Change(np.zeros(len(weights)), None)
    if not packed.exact_in_time(x, level):
        rough = estimator.rougher()
        at = [Resolution(rough, level), Resolution(rough, packed.finer_level(level))]
        base = evaluation if rough == estimator else evaluate(packed, x, at[0], order, evaluation, hold=True)
        solver = change(evaluate(packed, x, at[1], order, evaluation, hold=True), base)
    checks = estimator.checks(packed.density)
    if not checks:
        return Accuracy(centred, Change(np.zeros(len(weights)), None), solver, None, None)
    runs = [
        change(evaluate(packed, x, Resolution(check, level), order, centred, hold=True), centred) for check in checks
    ]
    if len(runs) > 1:
        return Accuracy(centred, _pooled(runs), solver, None, _sampling_error(runs, weights))
    if checks[0] == checks[0].without_interpolation() or not order:
        return Accuracy(centred, runs[0], solver, checks[0].nodes, None)
    plain = evaluate(packed, x, Resolution(checks[0], level), 0, centred, hold=True)
    found = runs[0]._replace(logliks=np.where(counted, plain.logliks - centred.logliks, 0.0))
    by_grid, in_all = np.linalg.norm(found.logliks - runs[0].logliks), np.linalg.norm(found.logliks)
    return Accuracy(centred, found, solver, checks[0].nodes, None, not by_grid <= _GRID_SHARE * in_all)


def _pooled(samples: list[Change]) -> Change:
    logliks = np.logaddexp.reduce([sample.logliks for sample in samples]) - np.log(len(samples))
    scores = [sample.scores for sample in samples if sample.scores is not None]
    return Change(logliks, np.mean(scores, 0) if scores else None)


def _sampling_error(samples: list[Change], weights: PerPatient) -> float:
    """The standard error of the pooled samples' total. The patients' errors are independent, so variances add."""
    variances = np.var([sample.logliks for sample in samples], 0, ddof=1)
    return float(np.sqrt(weights**2 @ variances / len(samples)))
