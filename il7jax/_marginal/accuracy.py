"""The self-check: how far a likelihood is from the exact integral, found by evaluating it again more finely."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._marginal.evaluate import ROUGH, Evaluation, Resolution, evaluate, of_local, recentre
from il7jax._marginal.kept import placing
from il7jax._marginal.kept.checking import Values, refined_values, with_more_nodes
from il7jax._marginal.kept.local import solve
from il7jax._marginal.packed import PackedCohort
from il7jax._marginal.tolerances import PerPatient, allowed_error, total_error

_MOST_LEVEL = 4
_GRID_SHARE = 0.4
_OTHER_SEED = 9
_STANDARD_ERRORS = 1.5  # in a stated error; uneven weights make a standard error look too small


class Errors(NamedTuple):
    """A size of error, for each of its two sources."""

    quadrature: float
    solver: float

    @property
    def total(self) -> float:
        return self.quadrature + self.solver


class Change(NamedTuple):
    """How each patient's log-likelihood moves with finer settings, and their derivatives if those were compared."""

    logliks: PerPatient
    scores: Float[np.ndarray, "patients active"] | None
    hessians: Float[np.ndarray, "patients active active"] | None = None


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
        values: for kept nodes, the refined likelihoods that `quadrature` leads to. `left` is their own error.
    """

    centred: Evaluation
    quadrature: Change
    solver: Change
    more_nodes: int | None
    sampling_error: float | None
    coarse_grid: bool = False
    missed: PerPatient | float = 0.0
    values: Values | None = None
    left: float = 0.0

    @property
    def sampled(self) -> bool:
        return self.centred.resolution.estimator.nodes == 0 or bool(self.sampling_error and self.values)

    def in_total(self, weights: PerPatient) -> Errors:
        of_nodes = self.left if self.values else total_error(self.quadrature.logliks, weights)
        return Errors(of_nodes, total_error(self.solver.logliks, weights))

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

    def in_sds(
        self, weights: PerPatient, covariance: Float[np.ndarray, "active active"], among: np.ndarray
    ) -> Float[np.ndarray, "patients among"]:
        """The relative error that each patient gives some sds. A change ΔH in the Hessian adds C ΔH C to C."""
        if self.quadrature.hessians is None:
            return np.zeros((len(weights), 0))
        changes = ((covariance[among] @ self.quadrature.hessians) * covariance[among]).sum(-1)
        return weights[:, None] * changes / np.diag(covariance)[among] / 2 / np.sqrt(1 + self.sampled)

    def best(self, fixed_rule: bool) -> PerPatient:
        """Each patient's log-likelihood, corrected by the changes that the check found.

        With `fixed_rule` only the solver's error is corrected, so the value remains that of the rule that was asked
        for.
        """
        return self.centred.logliks + self.solver.logliks + (0.0 if fixed_rule else self.quadrature.logliks)


def shift_in_sds(score: Float[np.ndarray, " active"], covariance: Float[np.ndarray, "active active"]) -> float:
    """The largest entry of the move C U for the score U, in sds. A parameter with no variance does not move."""
    sds = np.sqrt(np.diag(covariance))
    moves = covariance @ np.where(sds > 0, score, 0.0)
    return float(np.abs(moves[sds > 0] / sds[sds > 0]).max(initial=0.0))


def _sampling_shift(changes: Float[np.ndarray, "patients active"], weights: PerPatient, covariance: Any) -> float:
    """The largest shift of an estimate that is due to sampling, in its sds.

    It is the Monte Carlo standard error, or the part of the observed move that is beyond chance if that is larger. The
    patients' errors are independent. Each change holds the errors of two samples, so its variance is twice the fit's.
    """
    moves = patients_shifts(changes, weights, covariance)
    chance = np.linalg.norm(moves, axis=0)
    return float(np.maximum(chance / np.sqrt(2), np.abs(moves.sum(0)) - 3 * chance).max(initial=0.0))


def patients_shifts(changes: Float[np.ndarray, "patients active"], weights: PerPatient, covariance: Any) -> np.ndarray:
    """How far the change in each patient's score moves each estimate, in its sds."""
    sds = np.sqrt(np.diag(covariance))
    return weights[:, None] * (np.where(sds > 0, changes, 0.0) @ covariance)[:, sds > 0] / sds[sds > 0]


def refined(packed: PackedCohort, accuracy: Accuracy, shares: list[Errors], fixed_rule: bool) -> Resolution | None:
    """The finer resolution to go on with, or None if none is needed or none can be afforded.

    `shares` holds the errors, each divided by its limit.
    """
    too_large = [errors for errors in shares if not errors.total <= 1]
    estimator, level, way = now = accuracy.centred.resolution
    if any(errors.quadrature > 0.5 for errors in too_large) and not (fixed_rule or accuracy.values):
        finer = estimator.with_finer_grid(packed.density) if accuracy.coarse_grid else estimator.finer(packed.density)
        estimator = finer or estimator
    if any(errors.solver > 0.5 for errors in too_large) and level < _MOST_LEVEL:
        level += 1
    return None if (estimator, level, way) == now else Resolution(estimator, level, way)


def as_shares(errors: Errors, limit: float) -> Errors:
    return Errors(errors.quadrature / limit, errors.solver / limit)


def assess(
    packed: PackedCohort, evaluation: Evaluation, weights: PerPatient, afresh: bool = True, goal: float | None = None
) -> Accuracy:
    """Run the self-check on an evaluation. Scores are compared too, if the evaluation has them.

    Compiled nodes search for their modes `afresh`, unless the caller knows that the evaluation's are the highest. Kept
    nodes are refined, for the value alone, until the error of quadrature is under the `goal`.
    """
    x, (estimator, level, _), counted = evaluation.x, evaluation.resolution, weights > 0
    local = evaluation.local
    centred = evaluation if local else recentre(packed, evaluation, afresh)
    order = int(local.placement.moves if local else evaluation.patients.scores is not None)

    def change(finer: Evaluation, base: Evaluation) -> Change:
        scored = evaluation if base is centred else base
        with np.errstate(invalid="ignore"):
            moved = np.where(counted[:, None], finer.scores - scored.scores, 0.0) if order else None
            return Change(np.where(counted, finer.logliks - base.logliks, 0.0), moved)

    solver = Change(np.zeros(len(weights)), None)
    if not packed.exact_in_time(x, level):
        rough = Resolution(estimator, level, ROUGH) if local else Resolution(estimator.rougher(), level)
        is_own = rough == evaluation.resolution
        base = evaluation if is_own else evaluate(packed, x, rough, order, evaluation, hold=not local)
        finer = rough._replace(level=packed.finer_level(level))
        solver = change(evaluate(packed, x, finer, order, base if local else evaluation, hold=True), base)
    if local:
        with np.errstate(all="ignore"):
            return _of_kept_nodes(evaluation, weights, solver, goal or allowed_error(weights.sum()))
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


def _of_kept_nodes(evaluation: Evaluation, weights: PerPatient, solver: Change, goal: float) -> Accuracy:
    """Compare with the next rule, or with another sample. Then refine the value, which needs no derivatives."""
    x, first = evaluation.x, evaluation.local
    assert first is not None and evaluation.weighed is not None
    members, level, own = first.members, first.level, evaluation.weighed.members
    proposal = with_more_nodes(first.proposal_at(x), np.ones(len(members), bool))
    weak = first.placement.weak_count if first.placement.moves else None
    second = solve(members, placing.as_proposed(members, x, level, proposal, weak, _OTHER_SEED, False), x, level)
    samples, shares, nothing = placing.samples_of(second), evaluation.of_members(weights), np.zeros(len(members))
    values = Values(proposal, own.loglik, nothing, nothing).updated(proposal, samples)
    values = refined_values(members, x, level, values, samples, shares, goal)

    def change(new: Any, old: Any) -> Any:
        return np.where(weights > 0, (new - old).T, 0.0).T

    now, other = evaluation.without_a_solve(x).patients, of_local(second, evaluation.resolution, x).patients
    found = Change(change(members.of_patients(x, own._replace(loglik=values.logliks)).loglik, now.loglik), None)
    if first.placement.moves:
        found = found._replace(scores=change(other.scores, now.scores), hessians=change(other.hessians, now.hessians))
    standard_error = float(np.sqrt(shares**2 @ values.variances))
    left = total_error(values.changes, shares) + _STANDARD_ERRORS * standard_error
    return Accuracy(evaluation, found, solver, None, standard_error or None, values=values, left=left)


def _pooled(samples: list[Change]) -> Change:
    logliks = np.logaddexp.reduce([sample.logliks for sample in samples]) - np.log(len(samples))
    scores = [sample.scores for sample in samples if sample.scores is not None]
    return Change(logliks, np.mean(scores, 0) if scores else None)


def _sampling_error(samples: list[Change], weights: PerPatient) -> float:
    """The standard error of the pooled samples' total. The patients' errors are independent, so variances add."""
    variances = np.var([sample.logliks for sample in samples], 0, ddof=1)
    return float(np.sqrt(weights**2 @ variances / len(samples)))
