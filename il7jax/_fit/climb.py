"""A climb to the nearest maximum, at one resolution: the host's loop around the optimiser's step.

With compiled nodes, each step evaluates the likelihood. With kept nodes, the optimiser climbs their local model as far
as that can be trusted, and only then are the equations solved again.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax._fit.objective import Objective, point_of
from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import COMPILED, Evaluation, Resolution, Start, evaluate
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import cohort_size
from il7jax._optimize import bounds
from il7jax._optimize.box import absolute
from il7jax._optimize.search import step
from il7jax._optimize.state import Curvature, Goal, Method, Point, Purpose, SearchState, Status, init, no_curvature
from il7jax._runtime.activity import doing
from il7jax._runtime.devices import host
from il7jax._runtime.kernels import plain_kernel


class Iteration(NamedTuple):
    iteration: int
    penalized_loglik: float
    rdm: float
    method: str


class Report(Iteration):
    """An iteration as a fit reports it, with the natural values of the free parameters as its attribute `estimates`."""

    estimates: dict[str, float]


Progress = Callable[[Report], None]


def in_words(estimates: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in estimates.items())


class Trust(NamedTuple):
    """The most that a round moves any parameter, in `Task.sizes`, and how much it is held back from 0 to 1."""

    radius: float = 1.0
    damping: float = 0.0


class Place(NamedTuple):
    """Where a climb has got to.

    Attributes:
        evaluation, point: the patients' likelihoods there, and the optimiser's objective.
        curvature: the best estimate of minus the Hessian.
        remaining: the step that would end at the maximum, by that curvature.
        reason: why the climb stopped, as in `Solution.stop_reason`.
        hessians: each patient's latest exact Hessian, if any were taken.
        trust: how far a round with kept nodes may go.
    """

    evaluation: Evaluation
    point: Point
    curvature: Curvature
    remaining: Float[np.ndarray, " active"]
    rdm: float = np.inf
    reason: str = "running"
    hessians: Any = None
    trust: Trust = Trust()

    @property
    def x(self) -> Vector:
        return self.evaluation.x


@dataclass(eq=False)
class Log:
    """The steps so far, and the place that the last one led to. An interrupted fit ends there."""

    progress: Progress | None = None
    path: list[Iteration] = field(default_factory=list)
    latest: Place | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """What is maximised.

    Attributes:
        most_steps: the limit on the length of the log's path.
        hessians_at: a coarser resolution whose scores have passed the self-check. A Hessian costs as much as ten to
            twenty scores, so it is taken there.
    """

    problem: Problem
    objective: Objective
    log: Log
    most_steps: int
    hessians_at: Resolution | None = None

    @property
    def active(self) -> list[int]:
        """The indices of the parameters in which derivatives are taken. Some of them may be fixed."""
        return list(self.problem.density.active)

    @property
    def size(self) -> float:
        return cohort_size(float(self.objective.weights.sum()))

    @property
    def has_steps_left(self) -> bool:
        return len(self.log.path) < self.most_steps

    def record(self, place: Place, method: str) -> None:
        """Log a step that led to `place`, and report it."""
        log, step = self.log, Iteration(len(self.log.path) + 1, float(place.point.value), place.rdm, method)
        log.latest = place
        log.path.append(step)
        if log.progress:
            report = Report(*step)
            report.estimates = self._estimates(place)
            log.progress(report)

    def doing(self, what: str) -> AbstractContextManager:
        """Mark a phase of the fit. Whoever watches it is also told of the best place so far."""

        def standing() -> str:
            if (place := self.log.latest) is None:
                return ""
            loglik = self.objective.weights @ place.evaluation.logliks
            return f"  So far L is {loglik:.2f}, at {in_words(self._estimates(place))}"

        return doing(what, standing)

    def _estimates(self, place: Place) -> dict[str, float]:
        values = self.problem.system.natural(place.x)
        return {name: values[name] for name in self.problem.free}

    def limited(self, steps: int) -> "Task":
        """The same task, with at most so many more steps."""
        return replace(self, most_steps=min(len(self.log.path) + steps, self.most_steps))

    def evaluate(
        self, x: Vector, resolution: Resolution, start: Start, order: int = 1, hold: bool = False
    ) -> Evaluation:
        """The likelihood, with the modes found only as well as a step needs them."""
        if resolution.way != COMPILED and not hold:
            self.problem.packed.hand_over_if_stiff(x)
        modes = resolution.estimator.rough_modes
        return evaluate(self.problem.packed, x, resolution, order, start, hold=hold, mode_tolerance=modes)

    def point(self, evaluation: Evaluation) -> Point:
        penalty = self.problem.penalty_terms(evaluation.x)
        with np.errstate(all="ignore"):
            return point_of(self.objective, evaluation.x, self.problem.density.active, evaluation.patients, penalty)

    def place(self, evaluation: Evaluation, guide: Any = None) -> Place:
        """A place to start from. `guide` is an estimate of minus the Hessian, if one is known."""
        curvature = no_curvature(len(self.active))
        if guide is not None:
            curvature = curvature._replace(matrix=np.asarray(guide), known=np.True_)
        return Place(evaluation, self.point(evaluation), curvature, np.zeros(len(self.active)))

    def moved(self, place: Place, x: Vector, resolution: Resolution, start: Start) -> Place:
        """Go on from a point that was not reached by a step, or with other nodes."""
        found = self.place(
            self.evaluate(x, resolution, start), place.curvature.matrix if place.curvature.known else None
        )
        return found._replace(hessians=place.hessians, trust=place.trust)

    def with_active(self, x: Vector, values: Any) -> Vector:
        moved = x.copy()
        moved[self.active] = values
        return moved

    def moving(self, place: Place) -> bounds.Mask:
        """The active parameters that are being estimated."""
        return bounds.moving(self.objective.space, place.x[self.active], place.point.flat)

    def sizes(self, place: Place) -> bounds.Vector:
        """A notable change in each parameter, whatever the units.

        One with no natural unit counts by its value, or by what the data can detect if that is more. A covariate's
        coefficient counts by the change that it makes in its parameter.
        """
        system, space, own = self.problem.system, self.objective.space, np.abs(np.diag(place.point.hessian))
        detectable = np.where(own > 1e-200, own, np.inf) ** -0.5 * (
            np.array(system.scale_names)[self.active] == "plain"
        )
        sizes = np.ones(len(place.x))
        sizes[self.active] = np.maximum.reduce([space.typical, np.abs(place.x[self.active]) * space.grows, detectable])
        for term, rows in zip(system.terms, self.problem.design.terms, strict=True):
            if term.parameter and (largest := np.nanmax(np.abs(rows["value"]), initial=0.0)):
                sizes[system.index[term.name]] = sizes[system.index[term.parameter]] / largest
        return sizes[self.active]

    def covariance(self, place: Place) -> Float[np.ndarray, "active active"]:
        """The inverse of the curvature, with negative eigenvalues made positive. Parameters not `moving` have 0."""
        both = np.ix_(self.moving(place), self.moving(place))
        matrix = np.nan_to_num((place.curvature.matrix if place.curvature.known else place.point.scoring)[both])
        if place.evaluation.local:
            # Along a flat ridge the curvature is mostly noise, so no parameter counts as vaguer than two typical sizes.
            matrix = absolute(matrix, self.sizes(place)[both[1][0]], 0.25)
        sizes = np.abs(np.diag(matrix))
        scale = np.where(sizes > 1e-200, sizes, np.inf) ** -0.5  # a parameter with no curvature yet gets zeros
        values, axes = np.linalg.eigh(matrix * scale * scale[:, None])
        covariance = np.zeros((len(self.active),) * 2)
        covariance[both] = (axes / np.maximum(np.abs(values), 1e-12)) @ axes.T * scale * scale[:, None]
        return covariance


def optimiser_step(_: None, *arguments: Any) -> tuple[SearchState, Any]:
    """The optimiser's step, for compiling. Its flags come back in one array, since each array costs a transfer."""
    state, info = step(*arguments)
    return state, jnp.array([state.status, state.request.purpose, state.request.hold, *info])


def step_by_step(task: Task, place: Place, tolerance: float, confirm: bool) -> Place:
    """Climb until the RDM is under `tolerance`, by the exact Hessian if `confirm`. Each step solves the equations."""
    method, resolution = Method[task.problem.settings.optimizer.upper()], place.evaluation.resolution
    counts = np.int64(method), np.int64(task.most_steps)
    goal = Goal(
        np.float64(tolerance),
        np.bool_(confirm),
        *counts,
        np.float64(task.size),
        np.bool_(resolution.estimator.holds_nodes),
    )
    compiled, given = plain_kernel(optimiser_step, None), host().put((task.objective.space, goal), split=False)
    state = init(place.x[task.active], goal, place.curvature, len(task.log.path))
    trial, point = place.evaluation, place.point
    purpose = Purpose.START
    while True:
        (state, flags), purpose_was = compiled(*given, state, point), purpose
        status, purpose, hold, adopted, stepped, method = np.asarray(flags).tolist()
        if adopted:
            hessians = trial.patients.hessians if purpose_was == Purpose.HESSIAN else place.hessians
            place = place._replace(evaluation=trial, point=point, hessians=hessians)
        if stepped:
            task.record(place, Method(method).name.lower())
        place = place._replace(rdm=float(np.asarray(state.rdm)))
        if status != Status.RUNNING:
            curvature = Curvature(*(np.asarray(part) for part in state.curvature))
            return place._replace(
                curvature=curvature, remaining=np.asarray(state.remaining), reason=Status(status).name.lower()
            )
        if purpose != Purpose.HESSIAN:
            x = task.with_active(place.x, np.asarray(state.request.x))
            trial = task.evaluate(x, resolution, place.evaluation, hold=bool(hold))
        elif (trial := place.evaluation).local or trial.patients.hessians is None:
            trial = with_hessians(task, trial)
        point = task.point(trial)


def with_hessians(task: Task, now: Evaluation) -> Evaluation:
    """Add the exact Hessians, and keep the values and the scores.

    The Hessians' kernel may give values that differ within the solver's error. Small steps, which are evaluated by the
    scores' kernel, could then all seem to lose height.
    """
    resolution = now.resolution if now.local else task.hessians_at or now.resolution
    hessians = task.evaluate(now.x, resolution, now, 2, hold=True).patients.hessians
    return replace(now, patients=now.patients._replace(hessians=hessians))
