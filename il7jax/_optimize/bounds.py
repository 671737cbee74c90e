"""Which parameters move, and what happens where a variance, `nu` or a correlation meets its bound.

A step goes nine tenths of the way to a bound at most. A parameter that gets close and still heads there is pinned
to it. Before the optimiser stops, it looks just inside each pinned bound, and lets go if the likelihood rises.
"""

import numpy as np
from jaxtyping import Bool

from il7jax._likelihood.likelihood import Vector
from il7jax._optimize.objective import Active, Objective, Point
from il7jax._optimize.steps import Room

Mask = Bool[np.ndarray, " active"]
_CLOSE, _INSIDE, _RELEASED = 0.01, 0.02, 0.2  # as shares of the parameter's typical size


class Bounds:
    def __init__(self, objective: Objective, free: Mask) -> None:
        self._objective, self._free, self._active = objective, free, objective.active
        system = objective.likelihood.system
        self._low, self._high = np.array([system.scales[place].bounds for place in self._active]).reshape(-1, 2).T
        parameters = [system.parameters[place] for place in self._active]
        self._has_prior = np.array([parameter.name in objective.priors for parameter in parameters], bool)
        scales = np.array([parameter.scale for parameter in parameters])
        # A prior on a log sd or on Fisher's z is zero at the bound.
        self._may_pin = free & ~(self._has_prior & (scales != "nonnegative"))
        self._plain = scales == "plain"

    def pinned(self, x: Vector) -> Mask:
        return self._free & (self._distance(x) == 0)

    def uninformed(self, point: Point) -> Mask:
        """Free parameters in which no patient's likelihood has any slope, and that no prior holds."""
        assert point.evaluation.outer is not None
        silent = np.diag(point.evaluation.outer) * self._objective.typical**2 < 1e-20
        moot = np.isin(self._active, self._objective.likelihood.system.moot(point.x))
        return self._free & ~self.pinned(point.x) & (silent | moot) & ~self._has_prior

    def room(self, point: Point) -> Room:
        x = point.x[self._active]
        # A plain parameter has no natural unit, so its steps may grow with its size.
        longest = np.maximum(self._objective.typical, np.abs(x) * self._plain)
        moving = self._free & ~self.pinned(point.x) & ~self.uninformed(point)
        return Room(moving, np.maximum(-longest, 0.9 * (self._low - x)), np.minimum(longest, 0.9 * (self._high - x)))

    def pin(self, x: Vector, step: Active) -> Vector | None:
        """`x` with the parameters pinned that `step` would take towards a close bound, or None if there are none."""
        distance, inward = self._distance(x), self._inward(x)
        close = self._may_pin & (distance > 0) & (distance < _CLOSE * self._objective.typical)
        closing = close & (step * inward < -0.1 * distance)
        if not closing.any():
            return None
        pinned = self._placed(x, closing, 0.0)
        pinned[self._objective.likelihood.system.moot(pinned)] = 0.0
        return pinned

    def release(self, point: Point) -> Vector | None:
        """`x` with the pinned parameters moved inside that do better there, or None if there are none."""
        pinned = self.pinned(point.x)
        if not pinned.any():
            return None
        inside = self._objective.at(self._placed(point.x, pinned, _INSIDE), 1, point.evaluation)
        rising = pinned & (inside.gradient * self._inward(point.x) * _INSIDE * self._objective.typical > 1e-6)
        return self._placed(point.x, rising, _RELEASED) if rising.any() else None

    def _distance(self, x: Vector) -> Active:
        return np.minimum(x[self._active] - self._low, self._high - x[self._active])

    def _inward(self, x: Vector) -> Active:
        return np.where(x[self._active] - self._low <= self._high - x[self._active], 1.0, -1.0)

    def _placed(self, x: Vector, which: Mask, share: float) -> Vector:
        inward, placed = self._inward(x), x.copy()
        inside = np.where(inward > 0, self._low, self._high) + inward * share * self._objective.typical
        placed[self._active] = np.where(which, inside, x[self._active])
        return placed
