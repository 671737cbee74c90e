"""The times at which a regimen's curves are shown."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_POINTS, _FEWEST_STEPS, _MOST_STEPS = 2000, 16, 200
_JUST_BEFORE = 1e-8  # a span ends early by this share of its end time; the solver's grid would merge closer times


class Mesh(NamedTuple):
    """Times in spans, within each of which the typical patient's curves are smooth.

    Attributes:
        opens: whether each time is the first of its span. Such a sample comes after any dose at that time.
    """

    time: Float[np.ndarray, " times"]
    opens: Bool[np.ndarray, " times"]


def mesh_between(knots: Float[np.ndarray, " knots"]) -> Mesh:
    """A span from a to b has the times a + (b - a) s² for even steps in s, which crowd where a curve bends most."""
    knots = np.unique([float(f"{knot:.12g}") for knot in knots])
    steps = int(np.clip(_POINTS / (len(knots) - 1), _FEWEST_STEPS, _MOST_STEPS))
    s = np.linspace(0, 1, steps + 1)
    start, length = knots[:-1, None], np.diff(knots)[:, None]
    time = np.maximum(np.minimum(start + length * s**2, knots[1:, None] * (1 - _JUST_BEFORE)), start)
    return Mesh(time.ravel(), np.tile(s == 0, len(start)))


def shown_times(times: np.ndarray) -> np.ndarray:
    """The times rounded for display, which hides that each span ends just before its knot."""
    return np.array([float(f"{time:.7g}") for time in times])
