"""The host's loop around the optimiser's step: it evaluates what the optimiser asks for, and reports progress.

Three short cuts save solves of the equations, and the loop watches over each:

- Far from the maximum, the likelihood is computed at a *rough* resolution, with fewer nodes and longer solver steps.
- *Reweighed* nodes keep their solves as the parameters move, and change only their weights (see
  `_estimators/reweighing.py`). They go *stale* when the parameters have moved too far, and are then adapted again.
- An *extrapolated* evaluation uses Taylor polynomials of earlier solves in place of new ones. It is trusted only within
  a distance of those solves, the *reach*.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax._estimators.contract import Estimator
from il7jax._estimators.records import GaussianApproximation
from il7jax._estimators.reweighing import needs_no_new_solves, strong_directions, weak_directions
from il7jax._fit.objective import Objective, point_of
from il7jax._fit.problem import Problem
from il7jax._marginal.accuracy import cohort_size
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate
from il7jax._marginal.packed import Vector
from il7jax._optimize import bounds
from il7jax._optimize.search import NEAR, step
from il7jax._optimize.state import Curvature, Goal, Method, Point, Purpose, SearchState, Status, init, no_curvature
from il7jax._runtime.devices import host
from il7jax._runtime.kernels import plain_kernel

_STALE, _EXTRAPOLATED = "stale", "extrapolated"
_MOST_EXTRAPOLATED = 3e-4  # how far from its solves a fit may end, as a squared distance in sds for each parameter
_FIRST_REACH, _LONGEST_REACH = 0.2, 0.5  # how far an extrapolation may go, in typical sizes
_ADAPTING_NOISE = 0.05  # how much L may change merely because the nodes are adapted again
_MOST_STRETCH = 0.3  # the relative change in the effects' spread at which reweighed nodes are adapted again
_MOST_TILT, _MOST_SWING = 0.15, 0.02
_MOST_RESTARTS, _MOST_SETBACKS = 30, 4
TOO_NOISY = "too_noisy"
"""The stop reason of an ascent whose extrapolated gains were repeatedly not confirmed by new solves."""
LEAVE_ROUGH = 0.3
"""The RDM under which an ascent changes from the rough resolution to the final one."""


class Iteration(NamedTuple):
    iteration: int
    penalized_loglik: float
    rdm: float
    method: str


Progress = Callable[[Iteration], None]


def optimiser_step(_: None, *arguments: Any) -> tuple[SearchState, Any]:
    """The optimiser's step, for compiling. Its flags come back in one array, since each array costs a transfer."""
    state, info = step(*arguments)
    return state, jnp.array([state.status, state.request.purpose, state.request.hold, *info])


def order_for_steps(problem: Problem, estimator: Estimator) -> int:
    """The order of the derivatives to take at each step: 2 where Hessians are cheap enough, and otherwise 1."""
    return 2 if problem.settings.optimizer == "auto" and estimator.has_cheap_hessians(problem.density) else 1


def evaluate_roughly(
    problem: Problem,
    x: Vector,
    resolution: Resolution,
    order: int,
    warm_start: Any = None,
    hold: bool = False,
    modes: float = np.inf,
) -> Evaluation:
    """`evaluate`, with the modes found only as well as an optimiser's step needs them, or to the tolerance `modes`."""
    tolerance = min(resolution.estimator.rough_modes, modes)
    return evaluate(problem.packed, x, resolution, order, warm_start, hold=hold, mode_tolerance=tolerance)


def point_at(problem: Problem, objective: Objective, evaluation: Evaluation) -> Point:
    """An evaluation of the patients' likelihoods, as the optimiser sees it."""
    penalty = problem.penalty_terms(evaluation.x)
    with np.errstate(all="ignore"):
        return point_of(objective, evaluation.x, problem.density.active, evaluation.patients, penalty)


class Ascent:
    """The state of one maximisation. It survives a change of resolution and an interruption.

    Attributes:
        active: the indices of the parameters in which derivatives are taken. Some of them may be fixed.
        evaluation, point: the best place so far, as the patients' likelihoods and as the optimiser's objective.
        curvature: the best estimate of minus the Hessian there.
        remaining: the step that would end at the maximum, by that curvature.
        most_steps: the limit on the number of steps, over all runs.
        hessians: each patient's latest Hessian, if any were taken.
        enough_for_hessians: a coarser resolution than the evaluation's whose scores have passed the self-check, if
            there is one. A Hessian costs as much as ten to twenty scores, so it is taken there.

    Args:
        first: the evaluation to start from.
        hint: a curvature matrix to guide the first steps.
        final: the resolution to change to near the maximum, if that of `first` is rough.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        first: Evaluation,
        hint: Any = None,
        progress: Progress | None = None,
        final: Resolution | None = None,
    ) -> None:
        self.most_steps = problem.settings.max_iterations
        self._final = final
        self.problem = problem
        self.objective = objective
        self.active = list(problem.density.active)
        self.size = cohort_size(float(objective.weights.sum()))
        self.path: list[Iteration] = []
        self.rdm = np.inf
        self.remaining = np.zeros(len(self.active))
        self.curvature = no_curvature(len(self.active))
        if hint is not None:
            self.curvature = self.curvature._replace(matrix=np.asarray(hint), known=np.True_)
        self.hessians: Any = None
        self.enough_for_hessians: Resolution | None = None
        self._progress = progress
        self._reach, self._overshot, self._setbacks = _FIRST_REACH, False, 0
        self._damping = 0.0  # what the last search had reached, if it was cut short only to adapt or to solve again
        self.restart(first)

    def restart(self, evaluation: Evaluation) -> None:
        """Go on from a point that was not reached by a step, or is of another resolution."""
        self.evaluation, self.point = evaluation, self._point(evaluation)
        self._solved, self._overshot = self.evaluation, False
        self.curvature = self.curvature._replace(exact=np.False_)

    def fall_back(self) -> None:
        """Go back to the last point at which the equations were solved, if the best one is extrapolated far from it."""
        if self._is_far_from_its_solves():
            self.restart(self._solved)

    def move(self, x: Vector, resolution: Resolution, warm_start: Evaluation | GaussianApproximation) -> None:
        order = order_for_steps(self.problem, resolution.estimator)
        self.restart(evaluate_roughly(self.problem, x, resolution, order, warm_start))

    @property
    def moving(self) -> bounds.Mask:
        """The active parameters that are being estimated."""
        return bounds.moving(self.objective.space, self.evaluation.x[self.active], self.point.flat)

    def covariance(self) -> Float[np.ndarray, "active active"]:
        """The inverse of the curvature, with negative eigenvalues made positive. Parameters not `moving` have 0."""
        both = np.ix_(self.moving, self.moving)
        matrix = np.nan_to_num((self.curvature.matrix if self.curvature.known else self.point.scoring)[both])
        sizes = np.abs(np.diag(matrix))
        scale = np.where(sizes > 1e-200, sizes, np.inf) ** -0.5  # a parameter with no curvature yet gets zeros
        values, axes = np.linalg.eigh(matrix * scale * scale[:, None])
        covariance = np.zeros((len(self.active),) * 2)
        covariance[both] = (axes / np.maximum(np.abs(values), 1e-12)) @ axes.T * scale * scale[:, None]
        return covariance

    def run(self, tolerance: float, confirm: bool) -> str:
        """Step until the RDM is under `tolerance`, by the exact Hessian if `confirm`. Returns why it stopped."""
        if not self.active:
            self.rdm = 0.0
            if self._final:
                self.move(self.evaluation.x, self._final, self.evaluation)
            return "converged"
        for restarts in count():
            now, estimator = self.evaluation, self.evaluation.resolution.estimator
            fresher = (
                self._fresher(now) if restarts < _MOST_RESTARTS else estimator.reweighing(self.problem.density, None)
            )
            if fresher != estimator:
                self.move(now.x, now.resolution._replace(estimator=fresher), now)
            reason = self._search(tolerance, confirm)
            while reason == _EXTRAPOLATED:
                self._solve_again()
                reason = TOO_NOISY if self._setbacks >= _MOST_SETBACKS else self._search(tolerance, confirm)
            if reason != _STALE:
                break
            resolution, self._final = self._final or self.evaluation.resolution, None
            self.move(self.evaluation.x, resolution, self.evaluation)
        return reason

    def polish(self, tolerance: float) -> None:
        """Take the steps that need no new solves, if there are any. Nothing confirms the point that they lead to."""
        if self._extrapolates:
            self._search(tolerance, confirm=False)

    def _search(self, tolerance: float, confirm: bool) -> str:
        estimator = self.evaluation.resolution.estimator
        settings, compiled = self.problem.settings, plain_kernel(optimiser_step, None)
        order = order_for_steps(self.problem, estimator)
        method: int = Method.NEWTON if order == 2 else Method[settings.optimizer.upper()]
        goal = Goal(
            np.float64(tolerance),
            np.bool_(confirm),
            np.int64(method),
            np.int64(self.most_steps),
            np.float64(self.size),
            np.bool_(estimator.holds_nodes),
        )
        state = init(self.evaluation.x[self.active], goal, self.curvature, len(self.path))
        state, self._damping = state._replace(damping=np.maximum(state.damping, self._damping)), 0.0
        given = host().put((self.objective.space, goal), split=False)
        trial, point = self.evaluation, self.point
        while True:
            state, flags = compiled(*given, state, point)
            status, purpose, hold, adopted, stepped, refused, method = np.asarray(flags).tolist()
            if adopted:
                self.evaluation, self.point = trial, point
                self._solved = trial if trial.solved_at is None else self._solved
                self.hessians = self.hessians if trial.patients.hessians is None else trial.patients.hessians
                self._final = None if trial.resolution == self._final else self._final
            if stepped:
                self._report(Iteration(len(self.path) + 1, float(point.value), self.rdm, Method(method).name.lower()))
            self.rdm = float(np.asarray(state.rdm))
            # A rough resolution serves only for plain steps, and one of those normally makes the change to the final
            # resolution. If that step was refused, or the optimiser wants anything else, `run` makes the change.
            plain_step = status == Status.RUNNING and purpose == Purpose.STEP and not hold
            if self._final and (not plain_step or (refused and trial.resolution == self._final)):
                return _STALE
            if status != Status.RUNNING:
                self.curvature = Curvature(*(np.asarray(part) for part in state.curvature))
                self.remaining = np.asarray(state.remaining)
                if self.evaluation.solved_at is not None:
                    # The polynomials lack third derivatives, so their Hessian changes far faster than the true one.
                    exact = self._nearest_exact()
                    self.curvature = self.curvature._replace(matrix=self._point(exact).hessian)
                    self.hessians = exact.patients.hessians
                return _EXTRAPOLATED if self._is_far_from_its_solves() else Status(status).name.lower()
            if adopted and (self._has_gone_stale() or self._overshot or self._extrapolation(trial.x) > self._reach / 2):
                self.curvature = Curvature(*(np.asarray(part) for part in state.curvature))
                self._damping = float(np.asarray(state.damping))
                return _STALE if trial.solved_at is None else _EXTRAPOLATED
            # Hold reweighed nodes sooner than others: adapting is their main cost, and they stay accurate for longer.
            if not hold and estimator.weak is not None and self.rdm < NEAR * self.size:
                hold, state = True, state._replace(request=state.request._replace(hold=np.True_))
            if self._extrapolates and purpose != Purpose.HESSIAN:
                trial, point = self._extrapolated(np.asarray(state.request.x))
                continue
            if purpose != Purpose.HESSIAN:
                trial = self._evaluate(np.asarray(state.request.x), order, bool(hold))
            elif (trial := self.evaluation).patients.hessians is None:
                trial = self._with_hessians(trial)
            point = self._point(trial)

    @property
    def _extrapolates(self) -> bool:
        """Whether steps are taken on the Taylor polynomials of kept solves, within a trust region."""
        estimator = self.evaluation.resolution.estimator
        return self.evaluation.solves is not None and not needs_no_new_solves(self.problem.density, estimator.weak)

    def _inexact_move(self, x: Vector) -> Vector:
        """The move to `x` from the last point at which the equations were solved, less the part that needs no solve.

        With no weak direction, reweighing is exact in the random effects' means and spreads.
        """
        now, system = self.evaluation, self.problem.system
        move = x - (now.x if now.solved_at is None else now.solved_at)
        if now.resolution.estimator.weak == 0:
            move[[system.index[name] for name in (*system.random_effects, *system.population.spreads)]] = 0.0
        return move

    def _extrapolation(self, x: Vector) -> float:
        """The length of the `_inexact_move` to `x`, in typical sizes."""
        return float(np.abs(self._inexact_move(x)[self.active] / self.objective.space.typical).max())

    def _nearest_exact(self) -> Evaluation:
        """The evaluation that is nearest to the best one, among those for which the kept solves are exact."""
        now = self.evaluation
        if now.resolution.estimator.weak != 0:
            return self._solved
        x = now.x - self._inexact_move(now.x)
        return evaluate(self.problem.packed, x, now.resolution, 2, now, hold=True, extrapolate=True)

    def _extrapolated(self, wanted: np.ndarray) -> tuple[Evaluation, Point]:
        now, x = self.evaluation, self.evaluation.x.copy()
        x[self.active] = wanted
        if self._extrapolation(x) <= self._reach:
            trial = evaluate(self.problem.packed, x, now.resolution, 2, now, hold=True, extrapolate=True)
            point, solved = self._point(trial), self._point(self._solved)
            # A rise of over twice what the gradient predicts means that the polynomials no longer match the solves.
            if point.value - solved.value <= 2 * solved.gradient @ (x - self._solved.x)[self.active] + _ADAPTING_NOISE:
                return trial, point
            self._overshot = True
        return now, self.point._replace(value=np.float64(-np.inf))

    def _solve_again(self) -> None:
        """Solve the equations at the extrapolated point, and adjust the reach by how much of the gain was real.

        If the point is no higher after all, go back to the last one that was solved.
        """
        now, before, hoped, stale = self.evaluation, self._solved, self.point.value, self._has_gone_stale()
        reached, height = self._extrapolation(now.x), self._point(before).value
        if stale:
            self.move(now.x, now.resolution._replace(estimator=self._fresher(now)), now)
        else:
            self.restart(evaluate(self.problem.packed, now.x, now.resolution, 2, now, hold=True))
        gain = self.point.value - height + stale * _ADAPTING_NOISE
        if not gain > 0:
            self.restart(before)
        if not gain > (hoped - height) / 4:
            self._reach, self._setbacks = max(reached, self._reach / 4) / 2, self._setbacks + 1
        elif gain > (hoped - height) * 3 / 4:
            self._reach = min(max(self._reach, 3 * reached), _LONGEST_REACH)

    def _fresher(self, now: Evaluation) -> Estimator:
        """The estimator, with its count of weak directions raised if the posteriors now show more."""
        estimator = now.resolution.estimator
        if estimator.weak is None:
            return estimator
        found = weak_directions(self.problem.system.population, now.posterior.root)
        return estimator.reweighing(self.problem.density, max(found, estimator.weak))

    def _is_far_from_its_solves(self) -> bool:
        now = self.evaluation
        if now.solved_at is None:
            return False
        step = self._inexact_move(now.x)[self.active]
        return not abs(step @ self.point.hessian @ step) <= _MOST_EXTRAPOLATED * len(step)

    def _has_gone_stale(self) -> bool:
        """Whether reweighed nodes must be adapted again: the population has moved far, or has more weak directions."""
        now, system, weak = self.evaluation, self.problem.system, self.evaluation.resolution.estimator.weak
        if weak is None:
            return False
        roots = now.posterior.root
        strong = strong_directions(system.population, roots, weak, np)
        to_z = np.linalg.pinv(system.factor(now.adapted_at, np) @ strong)
        stretch = to_z @ system.factor(now.x, np) @ strong - np.eye(len(to_z))
        # A move of the means tilts the nodes' log-weights, which then vary with this sd.
        tilt = np.linalg.norm(strong @ to_z @ (now.x - now.adapted_at)[self.problem.density.random] @ roots, axis=1)
        # Along a weak direction the nodes move with the population, and so off a posterior that is narrow there.
        loose = np.linalg.svd(to_z)[2][len(to_z) :]
        swing = loose @ (system.factor(now.x, np) - system.factor(now.adapted_at, np))
        moved = np.linalg.norm(stretch, 2) > _MOST_STRETCH or np.median(tilt) > _MOST_TILT
        moved |= np.linalg.norm(swing @ strong) > _MOST_SWING * np.linalg.norm(system.factor(now.x, np), 2)
        return bool(moved or weak_directions(system.population, roots) > weak)

    def _report(self, iteration: Iteration) -> None:
        self.path.append(iteration)
        if self._progress:
            self._progress(iteration)

    def _evaluate(self, wanted: np.ndarray, order: int, hold: bool) -> Evaluation:
        now, x = self.evaluation, self.evaluation.x.copy()
        x[self.active] = wanted
        resolution = self._final if self._final and self.rdm < LEAVE_ROUGH * self.size else now.resolution
        return evaluate_roughly(self.problem, x, resolution, order, now, hold)

    def _with_hessians(self, now: Evaluation) -> Evaluation:
        """Add the Hessians, and keep the values and the scores.

        The Hessians' kernel may give values that differ within the solver's error. Small steps, which are evaluated by
        the scores' kernel, could then all seem to lose height.
        """
        coarse = self.enough_for_hessians
        resolution = coarse if coarse and coarse.estimator.weak == now.resolution.estimator.weak else now.resolution
        hessians = evaluate_roughly(self.problem, now.x, resolution, 2, now, hold=True).patients.hessians
        return replace(now, patients=now.patients._replace(hessians=hessians))

    def _point(self, evaluation: Evaluation) -> Point:
        return point_at(self.problem, self.objective, evaluation)
