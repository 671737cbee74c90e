"""One exponential Rosenbrock step for each segment. `il7jax.Exponential` gives the formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from il7jax._model.system import Scalars
from il7jax._solve.fusion import stored
from il7jax._solve.matrices import Function, Matrix, jacobian
from il7jax._solve.phi import FORMS, Form
from il7jax._solve.steppers.contract import Segment, Stepper

_GAUSS_POINTS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


class RosenbrockStep(NamedTuple):
    """The states at a step's `end`, with the step's f(y₀), J and defect D = f(u) - f(y₀) - J (u - y₀)."""

    end: Scalars
    slope: Scalars
    jacobian: Matrix
    defect: Scalars


def rosenbrock_step(
    field: Function, y: Scalars, h: Any, form: Form, linear: bool, keep: Callable[[Any], Any] = lambda part: part
) -> RosenbrockStep:
    """u = y₀ + h φ₁(hJ) f(y₀), and then y₁ = u + 2h φ₃(hJ) D.

    The parts that every state reads pass through `keep`. With `stored` there, they are computed only once.
    """
    slope, matrix = field(y), keep(jacobian(field, y))
    action = form(matrix, h, 1 if linear else 3)
    move = action(1, slope) if linear else keep(action(1, slope))
    end = tuple(value + change for value, change in zip(y, move, strict=True))
    if linear:
        return RosenbrockStep(end, slope, matrix, (0.0,) * len(y))
    defect = tuple(
        after - before - sum(entry * change for entry, change in zip(row, move, strict=True))
        for after, before, row in zip(field(end), slope, matrix, strict=True)
    )
    end = tuple(value + 2 * change for value, change in zip(end, action(3, keep(defect)), strict=True))
    return RosenbrockStep(end, slope, matrix, defect)


@dataclass(frozen=True)
class ExponentialStepper(Stepper):
    """Takes one step for each segment, which is exact for `linear` equations with constant rates.

    `form` is a key of `phi.FORMS`. The last states, `integrals` in number, are integrals of hazards, which no equation
    reads. They are left out of the step, so that `linear` and `form` describe the other states alone. Each grows by
    Gauss's two-point rule, h (g(θ₁h) + g(θ₂h)) / 2, where g is its hazard along the step.
    """

    linear: bool
    form: str
    integrals: int = 0

    @property
    def name(self) -> str:
        return "exponential"

    @property
    def is_adaptive(self) -> bool:
        return False

    def init(self, y: Scalars, field: Function) -> tuple:
        return ()

    def step(self, segment: Segment, y: Scalars, memory: Any) -> tuple[Scalars, Any]:
        middle, length = (segment.start + segment.end) / 2, segment.end - segment.start
        own = len(y) - self.integrals

        def field(states: Scalars) -> Scalars:
            return segment.field(middle, states + y[own:])[:own]

        def states_after(h: Any) -> Scalars:
            return rosenbrock_step(field, y[:own], h, FORMS[self.form], self.linear, stored).end if own else ()

        def hazards_after(h: Any) -> Scalars:
            return segment.field(segment.start + h, states_after(h) + y[own:])[own:]

        if not self.integrals:
            return states_after(length), memory
        early, late = (hazards_after(point * length) for point in _GAUSS_POINTS)
        totals = tuple(total + length * (a + b) / 2 for total, a, b in zip(y[own:], early, late, strict=True))
        return states_after(length) + totals, memory
