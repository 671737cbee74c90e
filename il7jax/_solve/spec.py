"""The static description of how a model is solved on a design."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax

from il7jax._model.dosing import Effect, Timing
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._solve.design import Design
from il7jax._solve.features import Features, features_of, moving_timings
from il7jax._solve.rows import Inflow, Queue, Reset, Row, Sample, Series, Trigger
from il7jax._solve.steppers import Stepper, choose_stepper
from il7jax._solve.steppers.control import Controlled
from il7jax._solve.structure import Structure, analyse

_MOST_CHEAP_STATES = 5


@dataclass(frozen=True)
class SolveSpec:
    """All that the compiled code of a solve depends on. Values, times and counts are passed as arrays instead.

    Attributes:
        system: the model, without the parts that compiled code must not read. See `System.for_kernels`.
        moving: the timings, such as a dose's lag, that depend on an estimated or individual parameter or on a column.
            Each has its own stream of rows, which is merged with the fixed stream while solving.
        censored: whether any sample is censored.
        features: the kinds of dosing that the design uses.
    """

    system: System
    structure: Structure
    stepper: Stepper
    moving: tuple[Timing, ...] = ()
    censored: bool = False
    features: Features = Features()

    @cached_property
    def blank(self) -> Row:
        """A row at which nothing happens. Its leaves, in order, are the fields of a packed row."""
        system, features = self.system, self.features
        sample = Sample(0.0, 0.0, 0.0) if self.censored else Sample(0.0, 0.0, None)
        inflows = tuple(
            Inflow(
                bolus=0.0,
                rate=0.0,
                spread=None if dose.duration is None else 0.0,
                kept=0.0 if features.kept else None,
                switch=None if dose.rate is None else 0.0,
            )
            for dose in system.doses
        )
        return Row(
            float("inf"),
            (float("nan"),) * len(system.covariates),
            (sample,) * len(system.observations),
            inflows,
            tuple(Trigger(0.0, 0.0, 0.0, 0.0, self._blank_ends(effect)) for effect in system.dose_effects),
            own=(0.0,) * len(system.covariates) if features.own else None,
            queue=Queue(turn=0.0, until=float("inf"), length=0.0) if features.queued else None,
            series=Series(kind=0.0, interval=1.0, amount=0.0, slot=0.0, inflows=inflows) if features.steady else None,
            reset=Reset(due=0.0, shift=0.0) if features.resets else None,
        )

    def _blank_ends(self, effect: Effect) -> tuple[float, ...] | None:
        return (0.0,) * len(effect.timings[1:]) if effect.name in self.features.own_effects else None

    @property
    def needs_substeps(self) -> bool:
        """Whether the grid must cut every segment, and not only those in which an effect fades."""
        return not self.stepper.is_adaptive and not (self.structure.linear and self.structure.autonomous)

    @property
    def is_large(self) -> bool:
        """Whether the model has so many states that each solve is costly."""
        return len(self.system.states) > _MOST_CHEAP_STATES

    def dropping_stragglers(self, drops: bool) -> "SolveSpec":
        """The same solve, with or without giving up on a node that needs far more steps than its patient's others."""
        if not isinstance(self.stepper, Controlled):
            return self
        return replace(self, stepper=replace(self.stepper, drops_stragglers=drops))

    def unpack(self, fields: Any) -> Row:
        return jax.tree.unflatten(jax.tree.structure(self.blank), list(fields))


def solve_spec(system: System, solver: Solver, design: Design | None = None, varied: Collection[str] = ()) -> SolveSpec:
    """Choose how to solve this model on this design.

    `varied` names the parameters whose values may change later, without the grid being built again.
    """
    structure = analyse(system.for_kernels)
    moving = moving_timings(system, design, varied)
    features = Features() if design is None else features_of(system, design, moving)
    terms = [number for number in range(len(system.terms)) if design is None or design.changing()[number]]
    stepper = choose_stepper(solver, structure, system.step is not None, terms)
    return SolveSpec(system.for_kernels, structure, stepper, moving, design is not None and design.censored, features)
