"""A cohort's rows, laid out in batches for the compiled code and kept on the devices.

A row is one time in a patient's *grid*, which lists the times that the solver stops at. A *timing* is a time after a
dose, such as its lag. The fixed timings are built into the grid, so the rows are made again if one changes. The
solver's *level* says how finely it works: see `solver_tolerance`.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from il7jax._density.joint import JointDensity
from il7jax._estimators.rules import BLOCK
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._runtime.batches import BatchLayout
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve import stiffness
from il7jax._solve.design import Design
from il7jax._solve.grid import Grid, build_grid
from il7jax._solve.spec import solve_spec
from il7jax._solve.steppers.tabulated import Tabulated
from il7jax._solve.steppers.tsit5 import Tsit5

Vector = Float[np.ndarray, " parameters"]
_TRIAL_PATIENTS = 4
_MOST_ADAPTIVE_LANES = 16  # on a CPU; each lane waits for the one that takes the most steps
_MATRIX_LANES = 4  # a large matrix fills them by itself
_SUBSTEP_LANES = 16  # with more, a nonlinear model's Hessian outgrows the processor's cache


def solver_tolerance(level: int) -> np.float64:
    """An adaptive solver's tolerance, which each level cuts tenfold. For other solvers a level halves the steps."""
    return np.float64(1e-7 * 0.1**level)


class Batch(NamedTuple):
    """The rows of patients who are solved together. Padding costs only memory, since a kernel stops at `length`."""

    rows: Float[Any, "devices streams rows fields lanes"]
    length: Int[Any, " devices"]


class Rows(NamedTuple):
    """Some patients' rows, and how many of them each one uses."""

    rows: Float[Any, "patients streams rows fields"]
    lengths: Int[Any, " patients"]


class Packing(NamedTuple):
    """A cohort's batches. `sample_rows` gives the index of each of the design's samples among its patient's rows."""

    batches: list[Batch]
    sample_rows: Int[np.ndarray, " samples"]


class PackedCohort:
    """A cohort's design, packed into batches for one model and placed on the devices.

    The parameters named in `active` may change without a new grid. `values` serve only to choose the solver and to
    decide which patients share a batch. `lanes` overrides the devices' own choice of the patients in a batch.
    """

    def __init__(
        self,
        system: System,
        design: Design,
        values: Mapping[str, float],
        active: Collection[str],
        solver: Solver,
        devices: Devices,
        lanes: int | None = None,
    ) -> None:
        self.system = system
        self.design = design
        self.devices = devices
        self._arguments = values, active
        self.has_handed_over = False
        self._use(solver)
        fixed = [timing for dose in system.model.doses for timing in dose.timings if timing not in self.spec.moving]
        self._timed = sorted({system.index[term] for term in chain(*fixed) if isinstance(term, str)})
        self._start = system.working(values)
        self._lanes = lanes
        self._layout: BatchLayout | None = None
        self._packings: dict[tuple, Packing] = {}
        self._latest_rows: tuple[tuple, Rows] | None = None
        self.hand_over_if_stiff(self._start)

    def hand_over_if_stiff(self, x: Vector) -> bool:
        """Change for good to the stiff solver, if the choice is ours and the equations are stiff at `x`."""
        may_change = isinstance(self._solver, str) and self._solver == "auto" and self.spec.stepper.is_adaptive
        if changes := may_change and self._is_stiff(x):
            self.hand_over()
        return changes

    def hand_over(self) -> None:
        self._use("stiff")
        self.has_handed_over = True

    def _use(self, solver: Solver) -> None:
        system, design, active = self.system, self.design, self._arguments[1]
        self._solver = solver
        # A likelihood reports the weight of the nodes that it loses. A simulation needs every patient.
        self.spec = solve_spec(system, solver, design, active).dropping_stragglers(design.measured)
        indices = tuple(index for name, index in system.index.items() if name in active)
        self.density = JointDensity(self.spec, indices, _constant_terms(system, design))

    def with_design(self, design: Design, lanes: int | None = None) -> "PackedCohort":
        """Pack another design with the same model and solver. If `lanes` is given, only the first device is used."""
        devices = self.devices if lanes is None else self.devices.first()
        return PackedCohort(self.system, design, *self._arguments, self._solver, devices, lanes)

    @property
    def layout(self) -> BatchLayout:
        """Which patient is in which lane of which batch. It is settled when the first grid is built."""
        if self._layout is None:
            self.at(self._start, 0)
        assert self._layout is not None
        return self._layout

    def at(self, x: Vector, level: int) -> Packing:
        """The batches for the fixed timings in `x`. Those for the latest timings are cached, at every level."""
        key = self.key(x, level)
        if key not in self._packings:
            grid = self._grid(x, level)
            self._layout = self._layout or self._lay_out(grid)
            self._packings = {other: kept for other, kept in self._packings.items() if other[1:] == key[1:]}
            self._packings[key] = self._pack(self._layout, grid)
        return self._packings[key]

    def by_patient(self, x: Vector, level: int) -> Rows:
        """The rows for the fixed timings in `x`, in the patients' own order and on the host. The latest are kept."""
        key, latest = self.key(x, level), self._latest_rows
        if latest is None or latest[0] != key:
            grid = self._grid(x, level)
            lengths, blank = np.bincount(grid.patient), jax.tree.leaves(self.spec.blank)
            rows = np.tile(blank, (len(lengths), 1 + len(self.spec.moving), self._size(lengths.max()), 1))
            rows[grid.patient, grid.stream, grid.place] = grid.fields
            self._latest_rows = latest = key, Rows(rows, lengths)
        return latest[1]

    def finer_level(self, level: int) -> int:
        """The next level at which every step is shorter.

        A level below 0 lengthens only a grid's long steps, so level 0 would leave the short ones as they are.
        """
        return (level if self.spec.stepper.is_adaptive else max(level, 0)) + 1

    def exact_in_time(self, x: Vector, level: int) -> bool:
        """Whether the solver is exact: the equations need no substeps, and a finer level would add no rows."""
        if self.spec.stepper.is_adaptive or self.spec.needs_substeps:
            return False
        return np.array_equal(self.at(x, level).sample_rows, self.at(x, self.finer_level(level)).sample_rows)

    def _is_stiff(self, x: Vector) -> bool:
        """Whether the stiff solver would be faster than the explicit one, for a few patients spread around `x`."""
        spec = replace(self.spec, stepper=Tsit5(self.spec.structure.pattern))
        grid = build_grid(spec, self.design, list(self.system.natural(x).values()), 0)
        effects = stiffness.trial_effects(len(self.system.random_effects))
        lengths = np.bincount(grid.patient)
        by_span = np.argsort(self.design.last - self.design.origin)
        patients = by_span[np.linspace(len(by_span) // 4, len(by_span) - 1, _TRIAL_PATIENTS).astype(int)]
        size = 128
        while size <= lengths[patients].max():
            size *= 4
        rows = np.tile(jax.tree.leaves(spec.blank), (len(patients), 1 + len(spec.moving), size, 1))
        for own, patient in zip(rows, patients, strict=True):
            taken = grid.patient == patient
            own[grid.stream[taken], grid.place[taken]] = grid.fields[taken]
        node, lane = np.indices((len(effects), len(patients))).reshape(2, -1)
        trials = effects[node], rows[lane], lengths[patients][lane]

        def steps_at(tolerance: float) -> float:
            """A patient's nodes are solved together, so the slowest one counts."""
            counts = plain_kernel(stiffness.count_steps, spec)(x, trials, np.float64(tolerance))
            return np.asarray(counts).reshape(len(effects), -1).max(0).sum()

        return stiffness.is_stiff(steps_at, lengths[patients].sum())

    def _lay_out(self, grid: Grid) -> BatchLayout:
        lengths = np.bincount(grid.patient)
        # A Hessian keeps some tens of arrays alive for each state.
        working = 50 * len(self.system.states) * (len(self.density.active) + 1) ** 2 * BLOCK
        lanes = self._lanes or self.devices.lanes(len(lengths), 8 * (working + 512 * grid.fields.shape[1]))
        if self.devices.on_cpu and self.spec.stepper.is_adaptive:
            lanes = min(lanes, _MOST_ADAPTIVE_LANES)
        elif self.devices.on_cpu and isinstance(self.spec.stepper, Tabulated) and self.spec.stepper.is_dense:
            lanes = min(lanes, _MATRIX_LANES)
        elif self.devices.on_cpu and self.spec.needs_substeps:
            lanes = min(lanes, _SUBSTEP_LANES)
        return BatchLayout(lengths, lanes, len(self.devices.members))

    def key(self, x: Vector, level: int) -> tuple:
        """The cache key of the rows, which holds the level and the values of the fixed timings."""
        return (0 if self.spec.stepper.is_adaptive else level, *x[self._timed])

    def _grid(self, x: Vector, level: int) -> Grid:
        return build_grid(self.spec, self.design, list(self.system.natural(x).values()), level)

    def _size(self, longest: int) -> int:
        """The padded number of rows, which always leaves one blank. Few distinct sizes mean few compilations."""
        size = 512 if self.spec.needs_substeps else 128
        while size <= longest:
            size *= 4
        return size

    def _pack(self, layout: BatchLayout, grid: Grid) -> Packing:
        lengths = np.bincount(grid.patient)
        first_rows = np.cumsum(lengths) - lengths
        blank = np.array(jax.tree.leaves(self.spec.blank))
        batches = []
        for patients in layout.patients:
            counts, ends, (devices, lanes) = lengths[patients], lengths[patients].max(1), patients.shape
            # One patient with a thousand visits lengthens their own batch alone.
            rows = np.empty((devices, 1 + len(self.spec.moving), self._size(ends.max()), len(blank), lanes))
            rows[...] = blank[:, None]
            lane = np.repeat(np.arange(patients.size), counts.ravel())
            taken = np.arange(len(lane)) + (first_rows[patients].ravel() - np.cumsum(counts) + counts.ravel())[lane]
            rows[lane // lanes, grid.stream[taken], grid.place[taken], :, lane % lanes] = grid.fields[taken]
            batches.append(Batch(rows, ends))
        return Packing(self.devices.put(batches), grid.sample_place)


def _constant_terms(system: System, design: Design) -> tuple[int, ...]:
    """The indices of the covariate terms that can be added to their parameter's working value once per patient.

    Terms that share a coefficient are either all included or all left out.
    """
    kept_apart = {
        term.name
        for term, changes in zip(system.terms, design.changing(), strict=True)
        if changes or term.occasion or not term.parameter or system.scale_names[system.index[term.parameter]] == "sd"
    }
    kept_apart |= {system.terms[number].name for number, _ in system.before_origin}
    return tuple(number for number, term in enumerate(system.terms) if term.name not in kept_apart)
