"""The exponential solver for linear equations whose matrix is proved to stay the same throughout a patient's time."""

from dataclasses import dataclass
from typing import Any

from il7jax._model.system import Scalars
from il7jax._solve.matrices import Function
from il7jax._solve.propagator import Algebra, Sparse, Stacked, Table, propagate, tabulate
from il7jax._solve.steppers.contract import Segment, Stepper
from il7jax._solve.structure import Structure

_MOST_SPARSE_STATES = 5


@dataclass(frozen=True)
class Tabulated(Stepper):
    """Solves linear equations exactly, from a table of matrix exponentials that is formed once for each patient.

    Its memory is that `propagator.Table`, which no step changes. Only a segment's length and inflows are read.
    """

    algebra: Algebra

    @staticmethod
    def of(structure: Structure) -> "Tabulated":
        size = len(structure.pattern)
        if size <= _MOST_SPARSE_STATES:
            return Tabulated(Sparse(structure.pattern, structure.forced))
        return Tabulated(Stacked(size, structure.forced))

    @property
    def name(self) -> str:
        return "exponential"

    @property
    def is_adaptive(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        """Whether the matrices are whole arrays, and not a number for each entry that may not be zero."""
        return isinstance(self.algebra, Stacked)

    def init(self, y: Scalars, field: Function) -> Table:
        return tabulate(self.algebra, field, y)

    def step(self, segment: Segment, y: Scalars, memory: Any) -> tuple[Scalars, Any]:
        when_empty = segment.field((segment.start + segment.end) / 2, (0.0,) * len(y))
        inflows = tuple(when_empty[state] for state in self.algebra.forced)
        return propagate(self.algebra, memory, y, inflows, segment.end - segment.start), memory
