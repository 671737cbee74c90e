"""The marginal likelihood of a cohort: the host's side, which sends chunks through the kernels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._likelihood import rules
from il7jax._likelihood.chunks import Chunk, Seating
from il7jax._likelihood.joint import Plan
from il7jax._likelihood.modes import Frame, find_modes
from il7jax._likelihood.predictions import initial_outputs, trajectories
from il7jax._likelihood.quadrature import Integrals, integrate
from il7jax._model.dosing import Timing
from il7jax._model.outputs import transform
from il7jax._model.system import System
from il7jax._runtime.devices import Placement
from il7jax._runtime.kernels import kernel
from il7jax._solve.design import Design
from il7jax._solve.grid import build_grid
from il7jax._solve.rows import Scheme
from il7jax._solve.structure import analyse

MOST_EXACT_NODES = 3
TIGHT = 1e-12
"""The squared Newton decrement at which a mode is as good as exact."""
_DRAWS = 8

Vector = Float[np.ndarray, " parameters"]


class Fidelity(NamedTuple):
    """Nodes for each random effect, and how many times the solver's steps are halved or its tolerance cut tenfold."""

    nodes: int
    level: int = 0

    @property
    def tolerance(self) -> np.float64:
        return np.float64(1e-7 * 0.1**self.level)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at `x`. Derivatives are in the active parameters, on the working scale.

    `frames` were found at `anchor`. With `parts`, they hold each chunk's arrays, which stay on the device.
    """

    x: Vector
    anchor: Vector
    fidelity: Fidelity
    seating: Seating
    frames: list[Frame]
    parts: list[Integrals]
    loglik: float
    score: Float[np.ndarray, " active"] | None = None
    outer: Float[np.ndarray, "active active"] | None = None
    hessian: Float[np.ndarray, "active active"] | None = None

    def each(self, field: str) -> np.ndarray:
        """A field of `Integrals` or `Frame`, by patient."""
        return self.seating.join([getattr(a, field) for a in (self.frames if field in Frame._fields else self.parts)])


def scheme_for(system: System, design: Design, values: Mapping[str, float], solver: str, varied: Collection) -> Scheme:
    """How to solve this model on this design, if the parameters named in `varied` change without a new grid."""
    structure = analyse(system, values, design.baseline()[0])
    if solver == "auto":
        exact = structure.linear and structure.autonomous
        solver = "exponential" if exact or system.model.step is not None else "adaptive"
    timings: list[Timing] = list(dict.fromkeys(chain(*(dose.timings for dose in system.model.doses))))
    for term, changes in zip(system.terms, design.changing(), strict=True):
        if changes and term.parameter in chain(*timings):
            raise InputError(f"'{term.parameter}' times a dose, so its covariate '{term.column}' must not change.")
    varied = {*varied, *system.effects, *(term.parameter for term in system.terms)}
    # Starts go before ends, which settles the order of two that coincide.
    moving = tuple(sorted((timing for timing in timings if varied & set(timing)), key=len))
    return Scheme(system, structure, solver, moving, bool(design.samples["censor"].any()))


class Likelihood:
    """One model on one cohort, differentiable in the parameters named in `active`."""

    def __init__(
        self,
        system: System,
        design: Design,
        values: Mapping[str, float],
        active: Collection[str],
        solver: str,
        placement: Placement,
    ) -> None:
        self.system, self.placement, self.design = system, placement, design
        self.scheme = scheme_for(system, self.design, values, solver, active)
        self.plan = Plan(self.scheme, tuple(place for place, name in enumerate(system.names) if name in active))
        fixed = [t for dose in system.model.doses for t in dose.timings if t not in self.scheme.moving]
        self._timed = sorted({system.index[term] for term in chain(*fixed) if isinstance(term, str)})
        self._start = system.working(values)
        self._grids: dict[tuple, tuple[list[Chunk], np.ndarray]] = {}

    @cached_property
    def seating(self) -> Seating:
        grid = build_grid(self.scheme, self.design, list(self.system.natural(self._start).values()), 0)
        lengths, directions = np.bincount(grid.patient), len(self.plan.active) + 1
        # A Hessian keeps some tens of arrays alive for each state.
        working = 50 * len(self.system.model.states) * directions**2 * rules.BLOCK
        lanes = self.placement.lanes(len(lengths), 8 * (working + 512 * grid.fields.shape[1]))
        seating = Seating(lengths, lanes, len(self.placement.devices))
        self._grids[self._key(self._start, 0)] = seating.pack(self.scheme, grid, self.placement), grid.sample_place
        return seating

    def evaluate(
        self,
        x: Vector,
        order: int,
        fidelity: Fidelity,
        near: Evaluation | None = None,
        goal: float | None = TIGHT,
        weights: Float[np.ndarray, " patients"] | None = None,
        sample: int | None = None,
    ) -> Evaluation:
        """The likelihood and its derivatives up to `order`.

        Modes are searched from those of `near`, down to the squared Newton decrement `goal`. With no `goal` its
        nodes are held, which makes the likelihood a smooth function with exactly these derivatives. `sample` is a
        seed that replaces quadrature by importance sampling.
        """
        seating, effects, active = self.seating, len(self.system.effects), list(self.plan.active)
        exact = fidelity.nodes <= MOST_EXACT_NODES and sample is None
        goal = TIGHT if exact or (near is None and goal is None) else goal
        chunks = self._chunks(x, fidelity.level)[0]
        if sample is None:
            rule = rules.gauss_hermite(effects, fidelity.nodes, self.plan.scaled, self.placement)
        else:
            rule = rules.sampling(effects, sample, self.plan.scaled, self.placement)
        block = 1 if fidelity.nodes == 1 and order else rules.BLOCK
        search = kernel(find_modes, Plan(self.scheme, exact=exact), self.placement)
        plan = replace(self.plan, exact=exact) if order else Plan(self.scheme)
        integrals = kernel(integrate, (plan, order, block), self.placement)
        since = (x - near.anchor)[active] if near else np.zeros(len(active))
        shares = seating.real * (1.0 if weights is None else seating.split(np.asarray(weights, float)))

        def run(number: int) -> tuple[Frame, Integrals, list[np.ndarray]]:
            shape = (*seating.patients.shape[1:], effects)
            drift: Any = near.parts[number].drift if near else np.zeros((*shape, len(active)))
            if near is not None and goal is None:
                frame, moved = near.frames[number], since
            else:
                start = _predicted(near.frames[number], drift, since) if near else np.zeros(shape)
                frame = search((x, np.float64(goal), fidelity.tolerance), (*chunks[number], start))
                moved = 0 * since
            if order:
                part = integrals((x, moved, rule, fidelity.tolerance), (*chunks[number], shares[number], frame, drift))
            else:
                # The value's kernel knows no active parameters, so every fit of a model shares it.
                held = frame._replace(mode=np.asarray(frame.mode) + np.asarray(drift) @ moved)
                own = (*chunks[number], shares[number], held, np.zeros((*shape, 0)))
                part = integrals((x, moved[:0], rule, fidelity.tolerance), own)
            if goal is None or not order:
                part = part._replace(drift=drift)
            return frame, part, [np.asarray(total).sum(0) for total in part.totals]

        frames, parts, totals = zip(*self.placement.map(run, range(len(seating))), strict=True)
        loglik, *derivatives = (sum(column) for column in zip(*totals, strict=True))
        anchor = near.anchor if near is not None and goal is None else x
        return Evaluation(x, anchor, fidelity, seating, list(frames), list(parts), float(loglik), *derivatives)

    def predict(
        self, x: Float[np.ndarray, "*draws parameters"], z: Float[np.ndarray, "patients draws effects"], level: int = 0
    ) -> tuple[Float[np.ndarray, "samples draws"], Float[np.ndarray, "samples draws"]]:
        """The true value of each observation, and the sd of its error on the transformed scale.

        `x` is one vector, or one for each draw; these may differ in the active parameters only. A draw with no
        solution gives NaN.
        """
        seating, samples, draws = self.seating, self.design.samples, z.shape[1]
        xs = np.broadcast_to(x, (draws, len(self.system.names)))
        chunks, places = self._chunks(xs[0], level)
        solve = kernel(trajectories, self.scheme, self.placement)
        chunk, device, lane = np.unravel_index(seating.seat[samples["patient"]], seating.patients.shape)
        members = np.split(np.argsort(chunk, kind="stable"), np.cumsum(np.bincount(chunk))[:-1])
        result = np.empty((len(places), draws, 2))

        def run(number: int) -> None:
            rows = members[number]
            for first in range(0, draws, _DRAWS):
                picks = np.minimum(np.arange(first, first + _DRAWS), draws - 1)
                own = (*chunks[number], z[:, picks][seating.patients[number]])
                table = np.asarray(solve((xs[picks], Fidelity(1, level).tolerance), own))
                found = table[device[rows], :, lane[rows], places[rows], :, samples["output"][rows]]
                result[rows, first : first + _DRAWS] = found[:, : draws - first]

        self.placement.map(run, range(len(seating)))
        return result[..., 0], result[..., 1]

    def transformed(self, true: Float[np.ndarray, "samples draws"]) -> Float[np.ndarray, "samples draws"]:
        """Predictions on the scale of the design's values, where the errors are normal."""
        means = np.empty_like(true)
        with np.errstate(all="ignore"):
            for place, output in enumerate(self.system.outputs):
                rows = self.design.samples["output"] == place
                means[rows] = transform(output, true[rows])
        return means

    def has_start(self, values: Mapping[str, float]) -> bool:
        """Whether the typical patient, with the first patient's covariates, has an initial state."""
        at = self.system.working(values), self.design.origin[0], self.design.baseline()[0]
        return bool(np.isfinite(kernel(initial_outputs, self.scheme)(*at)).all())

    def exact_in_time(self, x: Vector) -> bool:
        """Whether the solver makes no error at all: finer steps would be the same steps."""
        if self.scheme.solver != "exponential":
            return False
        return np.array_equal(*(self._chunks(x, level)[1] for level in (0, 1)))

    def _key(self, x: Vector, level: int) -> tuple:
        return (level if self.scheme.solver == "exponential" else 0, *x[self._timed])

    def _chunks(self, x: Vector, level: int) -> tuple[list[Chunk], np.ndarray]:
        key = self._key(x, level)
        if key not in self._grids:
            self._grids = {other: grid for other, grid in self._grids.items() if other[1:] == key[1:]}
            grid = build_grid(self.scheme, self.design, list(self.system.natural(x).values()), level)
            self._grids[key] = self.seating.pack(self.scheme, grid, self.placement), grid.sample_place
        return self._grids[key]


def _predicted(frame: Frame, drift: Any, since: np.ndarray) -> np.ndarray:
    """The modes after a step in the parameters, trusting the linear forecast for two prior sds at most."""
    move = np.asarray(drift) @ since
    return np.asarray(frame.mode) + move / np.maximum(1.0, np.abs(move).max(-1, keepdims=True) / 2)
