"""The default ODE solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from il7jax._model.system import Scalars
from il7jax._solve.phi import FORMS, Matrix


def jacobian(function: Callable[[Scalars], Scalars], y: Scalars) -> Matrix:
    """By one state at a time, so that the others' tangents are symbolic zeros and cost nothing."""
    columns = [
        jax.jvp(lambda value, j=j: function((*y[:j], value, *y[j + 1 :])), (y[j],), (jnp.ones_like(y[j]),))[1]
        for j in range(len(y))
    ]
    return tuple(zip(*columns, strict=True))


class Exponential(diffrax.AbstractSolver):
    """An exponential Rosenbrock method, with the vector field f and its Jacobian J taken at the step's middle time.

        u  = y₀ + h φ₁(hJ) f(y₀)
        y₁ = u + 2h φ₃(hJ) (f(u) - f(y₀) - J (u - y₀))

    It is exact for linear equations with constant rates, however long and stiff the step. Otherwise it is of third
    order in the states (exprb32 of Hochbruck, Ostermann and Schweitzer, 2009) and of second order in time. It has no
    error estimate: use it with `diffrax.StepTo` or a constant step, and put every switch on a step's end.

    Attributes:
        linear: promises that f is linear in y, which makes the second line zero.
        form: how φₖ is computed: "general", or a closed form for at most two states, "exchange" or "triangular".
    """

    linear: bool = False
    form: str = "general"

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any) -> tuple:
        leaves, structure = jax.tree.flatten(y0)

        def to_scalars(tree: Any) -> Scalars:
            return tuple(x for leaf in jax.tree.leaves(tree) for x in (leaf.ravel() if jnp.ndim(leaf) else [leaf]))

        def to_tree(scalars: Scalars) -> Any:
            rest = iter(scalars)
            parts = [[next(rest) for _ in range(jnp.size(leaf))] for leaf in leaves]
            return jax.tree.unflatten(
                structure,
                [jnp.stack(p).reshape(a.shape) if jnp.ndim(a) else p[0] for p, a in zip(parts, leaves, strict=True)],
            )

        def field(y: Scalars) -> Scalars:
            return to_scalars(terms.vf((t0 + t1) / 2, to_tree(y), args))

        start = to_scalars(y0)
        slope, matrix = field(start), jacobian(field, start)
        action = FORMS[self.form](matrix, terms.contr(t0, t1), 1 if self.linear else 3)
        move = action(1, slope)
        end = tuple(y + d for y, d in zip(start, move, strict=True))
        if not self.linear:
            defect = tuple(
                after - before - sum(entry * d for entry, d in zip(row, move, strict=True))
                for after, before, row in zip(field(end), slope, matrix, strict=True)
            )
            end = tuple(y + 2 * d for y, d in zip(end, action(3, defect), strict=True))
        y1 = to_tree(end)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
