"""The host's loop around the optimiser's step: it evaluates what the optimiser asks for, and reports progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax._fit.iteration import ROUGH_MODES
from il7jax._fit.objective import Objective, point_of
from il7jax._fit.problem import Problem
from il7jax._marginal.accuracy import cohort_size
from il7jax._marginal.evaluate import Evaluation, Resolution, evaluate, has_one_peak
from il7jax._marginal.packed import Vector
from il7jax._optimize import bounds
from il7jax._optimize.search import NEAR, step
from il7jax._optimize.state import Curvature, Goal, Method, Point, Purpose, SearchState, Status, init, no_curvature
from il7jax._runtime.kernels import kernel

SEVERAL_PEAKS = "several_peaks"
"""Where two of a patient's modes merge, Laplace's value grows without bound, and steps are drawn there."""


class Iteration(NamedTuple):
    iteration: int
    penalized_loglik: float
    rdm: float
    method: str


Progress = Callable[[Iteration], None]


def optimiser_step(_: None, *arguments: Any) -> tuple[SearchState, Any]:
    """The step as a kernel. The host's few flags come as one array, since each array costs it a transfer."""
    state, info = step(*arguments)
    return state, jnp.array([state.status, state.request.purpose, state.request.hold, *info])


class Ascent:
    """One maximisation, which outlasts a change of resolution and an interruption.

    Attributes:
        evaluation, point: the best place so far.
        curvature: the best guide known there.
        remaining: the step that would end at the maximum, by that curvature.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        first: Evaluation,
        hint: Any = None,
        progress: Progress | None = None,
    ) -> None:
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
        self._progress = progress
        self.restart(first)

    def restart(self, evaluation: Evaluation) -> None:
        """Go on from a point that was not reached by a step, or is of another resolution."""
        self.evaluation, self.point = evaluation, self._point(evaluation)
        self.curvature = self.curvature._replace(exact=np.False_)

    def move(self, x: Vector, resolution: Resolution, warm_start: Evaluation) -> None:
        self.restart(evaluate(self.problem.packed, x, resolution, 1, warm_start, mode_tolerance=ROUGH_MODES))

    @property
    def moving(self) -> bounds.Mask:
        """The active parameters that are being estimated."""
        return bounds.moving(self.objective.space, self.evaluation.x[self.active], self.point.flat)

    def covariance(self) -> Float[np.ndarray, "active active"]:
        """The inverse of the curvature, with any negative eigenvalue turned. It is zero for what does not move."""
        both = np.ix_(self.moving, self.moving)
        matrix = np.nan_to_num((self.curvature.matrix if self.curvature.known else self.point.scoring)[both])
        sizes = np.abs(np.diag(matrix))
        scale = np.where(sizes > 1e-200, sizes, np.inf) ** -0.5  # nothing is known yet of one with no curvature
        values, axes = np.linalg.eigh(matrix * scale * scale[:, None])
        covariance = np.zeros((len(self.active),) * 2)
        covariance[both] = (axes / np.maximum(np.abs(values), 1e-12)) @ axes.T * scale * scale[:, None]
        return covariance

    def run(self, tolerance: float, confirm: bool, watch_peaks: bool = False) -> str:
        """Step until the RDM is under `tolerance`, by the exact Hessian if `confirm`. Returns why it stopped.

        With `watch_peaks`, a step that is refused near the maximum prompts a look for a second mode.
        """
        if not self.active:
            self.rdm = 0.0
            return "converged"
        settings, compiled = self.problem.settings, kernel(optimiser_step, None, tuned=False)
        goal = Goal(
            np.float64(tolerance),
            np.bool_(confirm),
            np.int64(Method[settings.optimizer.upper()]),
            np.int64(settings.max_iterations),
            np.float64(self.size),
            np.bool_(self.evaluation.resolution.estimator.holds_nodes),
        )
        state = init(self.evaluation.x[self.active], goal, self.curvature, len(self.path))
        with jax.enable_x64(True):
            given = jax.device_put((self.objective.space, goal))
        trial, point = self.evaluation, self.point
        while True:
            state, flags = compiled(*given, state, point)
            status, purpose, hold, adopted, stepped, refused, method = np.asarray(flags).tolist()
            if adopted:
                self.evaluation, self.point = trial, point
            if stepped:
                self._report(Iteration(len(self.path) + 1, float(point.value), self.rdm, Method(method).name.lower()))
            self.rdm = float(np.asarray(state.rdm))
            if status != Status.RUNNING:
                self.curvature = Curvature(*(np.asarray(part) for part in state.curvature))
                self.remaining = np.asarray(state.remaining)
                return Status(status).name.lower()
            suspect = watch_peaks and refused and self.rdm < NEAR * self.size and np.isfinite(point.value)
            if suspect and not has_one_peak(self.problem.packed, self.evaluation, trial):
                return SEVERAL_PEAKS
            trial = self._evaluate(np.asarray(state.request.x), 2 if purpose == Purpose.HESSIAN else 1, bool(hold))
            point = self._point(trial)

    def _report(self, iteration: Iteration) -> None:
        self.path.append(iteration)
        if self._progress:
            self._progress(iteration)

    def _evaluate(self, wanted: np.ndarray, order: int, hold: bool) -> Evaluation:
        now, x = self.evaluation, self.evaluation.x.copy()
        x[self.active] = wanted
        return evaluate(self.problem.packed, x, now.resolution, order, now, hold=hold, mode_tolerance=ROUGH_MODES)

    def _point(self, evaluation: Evaluation) -> Point:
        penalty = self.problem.penalty_terms(evaluation.x)
        with np.errstate(all="ignore"):
            return point_of(self.objective, evaluation.x, self.problem.density.active, evaluation.patients, penalty)
