"""Whether equations are stiff on a design, judged by the steps that the explicit solver needs for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from il7jax._solve.spec import SolveSpec
from il7jax._solve.walk import Patient, last_state

_LOOSE, _TIGHT = 1e-2, 1e-6
# With more explicit steps than this for each row, the stiff solver is faster, though each of its steps costs far more.
_STEPS_IN_A_ROW = 25.0
_SPREAD = 1.5  # how far from 0 the trial random effects lie, in sds


def trial_effects(effects: int) -> Float[np.ndarray, "4 effects"]:
    """Four sets of standardised random effects to try: two with equal signs, and two with alternating signs."""
    alike, alternating = np.ones(effects), (-1.0) ** np.arange(effects)
    return _SPREAD * np.array([alike, -alike, alternating, -alternating])


def count_steps(spec: SolveSpec, x: Any, trials: tuple, tolerance: Any) -> Float[Array, " trials"]:
    """Count the solver's steps in each trial, which consists of random effects, packed rows and their count.

    The trials run one at a time, which compiles fastest.
    """

    def of_one(trial: tuple) -> Any:
        z, rows, length = trial
        return last_state(spec, spec.system.individual(x, z), Patient(rows, length, tolerance)).memory.count

    return lax.map(of_one, trials)


def is_stiff(steps_at: Callable[[float], float], rows: float) -> bool:
    """Whether the equations are stiff. `steps_at(tolerance)` counts the explicit steps over this many `rows`.

    If accuracy limits the steps' length, a tolerance 10⁴ times as tight needs 10^(4/5) = 6 times as many steps. If
    stability limits it, as in stiff equations, the tighter tolerance needs hardly any more.
    """
    loose = steps_at(_LOOSE)
    return loose > _STEPS_IN_A_ROW * rows and steps_at(_TIGHT) < 2 * loose
