"""The ways to step through one segment of time. A new one is a file here, and an entry in `_BY_NAME`."""

from collections.abc import Callable

from il7jax._model.solvers import Solver, stock_solver
from il7jax._solve.steppers.contract import Stepper
from il7jax._solve.steppers.exponential import ExponentialStepper
from il7jax._solve.steppers.kvaerno5 import Kvaerno5
from il7jax._solve.steppers.stock import Stock
from il7jax._solve.steppers.tsit5 import Tsit5
from il7jax._solve.structure import Structure

_BY_NAME: dict[str, Callable[[Structure], Stepper]] = {
    "exponential": lambda structure: ExponentialStepper(structure.linear, structure.form),
    "adaptive": lambda _: Tsit5(),
    "stiff": lambda _: Kvaerno5(),
}


def choose_stepper(solver: Solver, structure: Structure, has_step: bool) -> Stepper:
    """For "auto": the exponential one where it is exact, or where the model gives it a step and has no jumps."""
    if isinstance(solver, str) and solver == "auto":
        exact = structure.linear and structure.autonomous
        smooth = structure.linear or not structure.jumps
        solver = "exponential" if exact or (has_step and smooth) else "adaptive"
    if isinstance(solver, str) and solver in _BY_NAME:
        return _BY_NAME[solver](structure)
    return Stock.of(stock_solver(solver))
