"""The time to an event. A row holds 1 if the event happens at its time, and 0 if it has not happened by then."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from il7jax._model.observations.contract import Details, Observation, Tails, special
from il7jax._model.observations.counts import times_log


@dataclass(frozen=True)
class Event(Observation):
    """A time to an event. The prediction H is the hazard's integral since the output's previous row.

    The only detail is the hazard h at the row's own time, and log p = value × log h - H.
    """

    def impossible(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return ~np.isin(values, (0, 1)), "1 for the event, or 0 if it has not happened by then"

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        found = times_log(value, details[0], xp) - prediction
        return xp.where((value != 0) & (details[0] == 0), -np.inf, found)

    def powers(self, details: int) -> tuple[float, ...]:
        return (0.0,) * (1 + details)

    def tails(self, value: Any, prediction: Any, details: Details) -> Tails:
        """The tails of the event's time. A row without the event is censored, and so stands for all later times."""
        survival = np.exp(-prediction)
        return Tails(-np.expm1(-prediction), survival * (1 - value), survival * value)

    def sample(self, noise: Any, prediction: Any, details: Details) -> Any:
        """Whether the event happens by the row's time."""
        return (special(np).ndtr(noise) < -np.expm1(-prediction)) + 0 * prediction
