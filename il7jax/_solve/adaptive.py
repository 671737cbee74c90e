"""Stock diffrax solvers with step control, one segment at a time."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars
from il7jax._solve.exponential import jacobian

_MOST_STEPS = 20_000
_STABLE = 3.0  # Tsit5 is stable for h |eigenvalue| up to about 3.5


def solve_segment(
    field: Callable[[Any, Scalars], Scalars], t0: Any, t1: Any, y0: Scalars, stiff: bool, tolerance: Any
) -> Scalars:
    """The state at `t1`, or NaN if the solver gives up.

    Time is rescaled to [0, 1], so that the segment's ends are plain inputs with the right derivatives, even when
    they coincide.
    """
    length = t1 - t0

    def rescaled(s: Any, y: Any, _: None) -> Any:
        return length * jnp.stack(field(t0 + s * length, tuple(y)))

    start = jnp.stack(y0)
    speed = jnp.abs(jnp.array(jacobian(lambda y: field(t0, y), y0))).sum(1).max() * length
    # Step control sees the states alone. At rest they allow any step, while their derivatives would blow up.
    longest = lax.stop_gradient(jnp.minimum(1.0, _STABLE / speed))
    broken = ~jnp.isfinite(lax.stop_gradient(start.sum() + speed))
    if not stiff:
        broken |= longest < 1 / _MOST_STEPS
    longest = jnp.where(broken, 1.0, longest)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rescaled),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        0.0,
        # A lane that is already lost must not keep the whole batch stepping.
        jnp.where(broken, 0.0, 1.0),
        longest,
        start,
        stepsize_controller=diffrax.PIDController(tolerance, tolerance * 1e-2, dtmax=None if stiff else longest),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST_STEPS,
        throw=False,
    )
    solved = (solution.result == diffrax.RESULTS.successful) & ~broken
    return tuple(jnp.where(solved, solution.ys[0], jnp.nan))
