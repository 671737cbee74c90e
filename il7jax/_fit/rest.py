"""Whether a model can start at given values, and the nearest values at which it has an untreated equilibrium.

An *origin* is a patient's starting time together with their covariate terms at that time.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from il7jax._density.predictions import Start, start_of
from il7jax._errors import InputError
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve.spec import SolveSpec

_AT_ONCE = 64
_DISTANCES = np.geomspace(0.02, 20, 64)  # in typical sizes
_MARGIN = 0.2  # how far to go into the region that has an equilibrium, since at its edge the equilibrium is infinite
_MIXED_WAYS = 64


def typical_starts(spec: SolveSpec, xs: Any, origins: Any) -> Start:
    """The starting states of patients without random effects. A row of `origins` is a time and then the terms."""
    return jax.vmap(lambda x, origin: start_of(spec, tuple(x), origin[0], tuple(origin[1:])))(xs, origins)


def _origins(packed: PackedCohort) -> Float[np.ndarray, "kinds fields"]:
    """The cohort's distinct origins, thinned evenly if there are many. The patients' order plays no part."""
    design = packed.design
    distinct = np.unique(np.column_stack([design.origin, design.baseline()]), axis=0)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, _AT_ONCE).round().astype(int))]


def _starts(packed: PackedCohort, xs: Float[np.ndarray, "points parameters"]) -> Any:
    """The typical patient's `Start` at each point and origin, as NumPy arrays of [points, origins, states]."""
    origins, compiled = _origins(packed), plain_kernel(typical_starts, packed.spec)
    count, parts = len(xs) * len(origins), []
    for first in range(0, count, _AT_ONCE):
        point, origin = np.divmod(np.minimum(np.arange(first, first + _AT_ONCE), count - 1), len(origins))
        parts.append(compiled(xs[point], origins[origin]))
    return Start(
        *(np.concatenate(field)[:count].reshape(len(xs), len(origins), -1) for field in zip(*parts, strict=True))
    )


def refuse_nan_start(packed: PackedCohort, values: Mapping[str, float]) -> None:
    """Refuse a model in which no patient can start. If only some cannot, a later check names them."""
    system = packed.system
    if not system.states:
        return
    found = _starts(packed, system.working(values)[None])
    for numbers, what in ((found.declared, "initial value"), (found.slopes, "derivative")):
        # The hazards come last. One of them may be infinite at the start.
        if (broken := ~np.isfinite(numbers[0]).any(0)[: len(system.model.states)]).any():
            raise InputError(
                f"Model '{system.model.name}': the {what} of '{system.states[broken.argmax()]}' is NaN or infinite at "
                "the start. Look for a division by zero, or the log or root of a value that is not positive, or change "
                "the start."
            )


def at_rest(packed: PackedCohort, xs: Float[np.ndarray, "points parameters"]) -> Bool[np.ndarray, "points origins"]:
    """Whether each kind of typical patient has an initial state, at each point."""
    return np.isfinite(_starts(packed, xs).y).all(-1)


def nearest_rest(packed: PackedCohort, x: Vector, sizes: Vector, low: Vector, high: Vector) -> Vector | None:
    """The nearest point at which every typical patient has an equilibrium, or None if the search finds none.

    A parameter moves in steps of its entry in `sizes`, which is 0 if it is fixed. A change in one parameter is tried
    first, since it is the easiest to report, and then changes in several.
    """
    axes = np.eye(len(x))[sizes > 0]
    if not len(axes):
        return None
    mixed = np.random.default_rng(0).normal(size=(_MIXED_WAYS, len(axes))) @ axes
    for ways in (np.vstack([axes, -axes]), mixed):
        ways = sizes * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        for distance in _DISTANCES:
            trials = np.clip(x + np.vstack([distance * ways, (distance + _MARGIN) * ways]), low, high)
            edge, inside = np.split(at_rest(packed, trials).all(1), 2)
            if edge.any():
                way = np.argmax(edge & inside) if (edge & inside).any() else np.argmax(edge)
                return trials[way + len(ways) * inside[way]]
    return None
