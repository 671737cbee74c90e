"""Normal errors: g(measured) = g(f) + sd ε, for the prediction f, a power or logarithm g, and a standard normal ε."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from il7jax._model.observations.contract import Details, special
from il7jax._model.observations.location_scale import LocationScale

_HALF_LOG_2PI = 0.5 * float(np.log(2 * np.pi))
_TWO_PARTS = {"sigma": "sd", "prop": "sd"}  # either may vanish
_PARAMETERS = {
    "additive": {"sigma": "log"},
    "lognormal": {"sigma": "log"},
    "proportional": {"prop": "log"},
    "combined": _TWO_PARTS,
    "combined2": _TWO_PARTS,
}


def log_normal(squares: Any, count: Any = 1, log_sd: Any = 0.0) -> Any:
    """The log-density of `count` normal values whose standardised residuals have this sum of squares."""
    return -0.5 * squares - count * (log_sd + _HALF_LOG_2PI)


@dataclass(frozen=True)
class Gaussian(LocationScale):
    """A normal error, whose sd may depend on the prediction f.

    With a = `sigma` and b = `prop`, the sd is a (additive and lognormal), b |f| (proportional), a + b |f| (combined) or
    √(a² + b² f²) (combined2).
    """

    def parameters(self) -> dict[str, str]:
        return _PARAMETERS[self.error]

    def starts(self, values: np.ndarray, scatter: float) -> list[float]:
        return [scatter] if self.is_additive else [0.2] if self.has_sum_of_squares else [scatter / 2, 0.2]

    def details(self, prediction: Any, parameters: Sequence[Any], inputs: Sequence[Any] = ()) -> tuple:
        if self.is_additive:
            return (parameters[0],)
        proportional = parameters[-1] * abs(prediction)
        if self.error == "combined2":
            variance = parameters[0] ** 2 + proportional**2
            none = (variance == 0) * 1.0  # the square root's derivative is infinite at 0
            return ((variance + none) ** 0.5 - none,)
        return (parameters[0] + proportional if self.error == "combined" else proportional,)

    def log_density(self, error: Any, shape: Details, xp: Any) -> Any:
        return log_normal(error**2)

    def log_cdf(self, error: Any, shape: Details, xp: Any) -> Any:
        return special(xp).log_ndtr(error)

    def standard_error(self, noise: Any, shape: Details) -> Any:
        return noise

    def residual(self, value: Any, prediction: Any, details: Details) -> Any:
        return self.error_of(value, prediction, details)

    def information(self, prediction: Any, sd: Any, xp: Any = np) -> tuple[Any, Any]:
        """The Fisher information of one value about the prediction and about the sd: g′(f)² / sd², and 2 / sd²."""
        slope = 1.0
        if self.power != 1:
            slope = (self.power or 1.0) * xp.where(prediction == 0, 1.0, prediction) ** (self.power - 1)
        return (slope / sd) ** 2, 2 / sd**2

    @property
    def is_additive(self) -> bool:
        return "prop" not in self.parameters()

    @property
    def has_sum_of_squares(self) -> bool:
        return len(self.parameters()) == 1

    def log_prob_of_squares(self, squares: Any, count: Any, log_sd: Any, xp: Any = np) -> Any:
        """The sum of `log_prob` over `count` values, from Σ r² and log σ, less Σ log s."""
        return log_normal(squares * xp.exp(-2 * log_sd), count, log_sd)
