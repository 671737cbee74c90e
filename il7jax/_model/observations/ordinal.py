"""Ordered categories, with proportional odds: logit P(Y ≤ level j) = cⱼ - f, for the prediction f and the cuts c."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from il7jax._model.observations.contract import Details, Observation, Tails, special


@dataclass(frozen=True)
class Ordinal(Observation):
    """An ordinal output. `levels` lists its values from the lowest, and the details are the cuts between them."""

    levels: tuple[float, ...] = ()

    def parameters(self) -> dict[str, str]:
        return {f"cut{number}": "plain" for number in range(1, len(self.levels))}

    def starts(self, values: np.ndarray, scatter: float) -> list[float]:
        shares = np.cumsum([np.count_nonzero(values == level) + 0.5 for level in self.levels])
        return special(np).logit(shares[:-1] / shares[-1]).tolist()

    def impossible(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return ~np.isin(values, self.levels), f"one of {', '.join(f'{level:g}' for level in self.levels)}"

    def centre(self, prediction: Any, details: Details) -> Any:
        """The mean."""
        beyond = (special(np).expit(prediction - cut) for cut in details)
        return self.levels[0] + sum(gap * chance for gap, chance in zip(np.diff(self.levels), beyond, strict=False))

    def _cuts_around(self, value: Any, details: Details, xp: Any) -> tuple[Any, Any]:
        """The cuts below and above the value's level. The lowest and highest levels get their one cut twice."""
        lower = upper = details[0]
        for number in range(1, len(self.levels)):
            reached = value >= self.levels[number]
            lower = xp.where(reached, details[number - 1], lower)
            upper = xp.where(reached, details[min(number, len(self.levels) - 2)], upper)
        return lower, upper

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        """σ(b) - σ(a) = σ(b) σ(-a) (1 - exp(a - b)), which is NaN if any cuts are out of order.

        Cuts that cross around a level which nobody has would give the other levels chances that add up to over 1.
        """
        lower, upper = self._cuts_around(value, details, xp)
        first, last = value <= self.levels[0], value >= self.levels[-1]
        below_upper = xp.where(last, 0.0, -xp.logaddexp(0.0, prediction - upper))
        above_lower = xp.where(first, 0.0, -xp.logaddexp(0.0, lower - prediction))
        found = below_upper + above_lower + xp.log(-xp.expm1(xp.where(first | last, -1e3, lower - upper)))
        for cut, following in pairwise(details[: len(self.levels) - 1]):
            found = xp.where(cut > following, np.nan, found)
        return found

    def tails(self, value: Any, prediction: Any, details: Details) -> Tails:
        (lower, upper), expit = self._cuts_around(value, details, np), special(np).expit
        below = expit(lower - prediction) * (value > self.levels[0])
        above = expit(prediction - upper) * (value < self.levels[-1])
        return Tails(below, np.exp(self.log_prob(value, prediction, details)), above)

    def sample(self, noise: Any, prediction: Any, details: Details) -> Any:
        log_ndtr = special(np).log_ndtr
        latent = prediction + log_ndtr(noise) - log_ndtr(-noise)
        passed = sum(latent > cut for cut in details[: len(self.levels) - 1])
        return np.where(np.isnan(latent), np.nan, np.array(self.levels)[passed])

    @property
    def is_discrete(self) -> bool:
        return True
