"""The layout of a patient's time line: what the host writes and the kernels read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax

from il7jax._model.dosing import Timing
from il7jax._model.system import Scalars, System
from il7jax._solve.structure import Structure


class Sample(NamedTuple):
    """One output at one row, transformed. `censor` and `limit` are None if nothing in the cohort is censored."""

    seen: Any
    value: Any
    censor: Any
    limit: Any


class Inflow(NamedTuple):
    """What a `Dose` adds to its state at once, and to the rate at which it flows in."""

    bolus: Any
    rate: Any


class Trigger(NamedTuple):
    """The dose that sets off an `Effect`. An `amount` of 0 is none."""

    amount: Any
    rank: Any
    cycle: Any
    time: Any


class Row(NamedTuple):
    """The end of a step. There the covariates change (NaN: they do not), samples are taken, and then doses act."""

    time: Any
    covariates: Scalars
    samples: tuple[Sample, ...]
    inflows: tuple[Inflow, ...]
    triggers: tuple[Trigger, ...]


@dataclass(frozen=True)
class Scheme:
    """All that the code of a solve depends on. Values, times and counts are arrays, and are not part of it.

    Attributes:
        solver: "exponential", "adaptive" or "stiff".
        moving: the timings that depend on an estimated or individual parameter. Each has its own stream of rows,
            merged with the fixed stream while solving.
        censored: whether rows carry censoring.
    """

    system: System
    structure: Structure
    solver: str
    moving: tuple[Timing, ...] = ()
    censored: bool = False

    @cached_property
    def blank(self) -> Row:
        """A row at which nothing happens. Its leaves, in order, are the fields of a packed row."""
        system, nan = self.system, float("nan")
        sample = Sample(0.0, 0.0, 0.0, nan) if self.censored else Sample(0.0, 0.0, None, None)
        return Row(
            float("inf"),
            (nan,) * len(system.terms),
            (sample,) * len(system.outputs),
            (Inflow(0.0, 0.0),) * len(system.inputs),
            (Trigger(0.0, 0.0, 0.0, 0.0),) * len(system.switches),
        )

    @property
    def stepwise(self) -> bool:
        """Whether the exponential solver is inexact on every segment, and not only where an effect fades."""
        return self.solver == "exponential" and not (self.structure.linear and self.structure.autonomous)

    def unpack(self, fields: Any) -> Row:
        return jax.tree.unflatten(jax.tree.structure(self.blank), list(fields))
