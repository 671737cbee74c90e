"""What the engine asks of the distribution of a measured value."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Details = Sequence[Any]
"""All that a distribution needs besides the prediction, such as an sd or a number of trials."""
_TINY = 1e-300


class Tails(NamedTuple):
    """The chances that a value falls below a given one, on it, and above it."""

    below: Any
    at: Any
    above: Any


@dataclass(frozen=True)
class Observation(ABC):
    """The distribution of a measured value, given the model's `prediction` and some `Details`.

    Values are on the scale that `transform` gives. The methods work elementwise. Those that take an array namespace
    `xp` get `jax.numpy` inside the engine, and the others are for NumPy alone.

    Attributes:
        error, power: as in `Output`.
    """

    error: str
    power: float = 1.0

    def parameters(self) -> dict[str, str]:
        """The scale of each of its own parameters, by the prefix of that parameter's name."""
        return {}

    def starts(self, values: np.ndarray, scatter: float) -> list[float]:
        """Starting values of the `parameters`, given the data. A patient's successive values differ by `scatter`."""
        return []

    def details(self, prediction: Any, parameters: Sequence[Any], inputs: Sequence[Any]) -> tuple:
        """Build the `Details` from the natural values of the `parameters`, and the other `inputs` that it reads."""
        return (*parameters, *inputs)

    def transform(self, measured: Any, xp: Any = np) -> Any:
        """Convert values from the scale of the data to the scale that the density is on."""
        return measured

    def untransform(self, value: Any, xp: Any = np) -> Any:
        return value

    def centre(self, prediction: Any, details: Details) -> Any:
        """What to show as the prediction beside a measured value, on the scale of the data."""
        return prediction

    def impossible(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        """A mask of the values that this distribution can never give, and words for the values that it can."""
        return np.zeros(len(values), bool), ""

    @abstractmethod
    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any: ...

    @abstractmethod
    def tails(self, value: Any, prediction: Any, details: Details) -> Tails: ...

    @abstractmethod
    def sample(self, noise: Any, prediction: Any, details: Details) -> Any:
        """The quantile at Φ(noise). Standard normal noise gives a draw."""

    def residual(self, value: Any, prediction: Any, details: Details) -> Any:
        """The quantile residual Φ⁻¹(F(value)). For a discrete value, F is taken at the middle of its step."""
        return normal_score(self.tails(value, prediction, details), 0.5)

    def powers(self, details: int) -> tuple[float, ...]:
        """For the prediction and each detail, the power of it in which the log-density is nearest to a parabola.

        0 stands for the logarithm. The powers guide searches, and change no result.
        """
        return (1.0,) * (1 + details)

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def is_additive(self) -> bool:
        """Whether it is normal, with the same sd at every prediction."""
        return False

    @property
    def has_sum_of_squares(self) -> bool:
        """Whether the likelihood needs only Σ r² and Σ log s, for the sd σ s and r = (value - mean) / s."""
        return False


def normal_score(tails: Tails, place: Any) -> Any:
    """Φ⁻¹(below + place × at), which keeps its digits in both tails."""
    lower, upper = tails.below + place * tails.at, tails.above + (1 - place) * tails.at
    return np.sign(upper - lower) * special(np).ndtri(np.clip(np.minimum(lower, upper), _TINY, 0.5))


def special(xp: Any) -> Any:
    """The special functions of an array namespace. Both modules are slow to import, and a plain fit needs neither."""
    if xp is np:
        from scipy import special
    else:
        from jax.scipy import special  # type: ignore[no-redef]
    return special
