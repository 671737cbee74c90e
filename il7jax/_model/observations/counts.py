"""Whole numbers: Poisson and negative binomial counts, and successes in one trial or several."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from il7jax._model.observations.contract import Details, Observation, Tails, special

_NEARLY_POISSON = 0.05
_TINY = 1e-300


@dataclass(frozen=True)
class WholeNumber(Observation):
    """The base of the distributions of whole numbers, whose tails and quantiles come from SciPy."""

    @abstractmethod
    def _in_scipy(self, stats: Any, prediction: Any, details: Details) -> Any: ...

    def _frozen(self, prediction: Any, details: Details) -> Any:
        from scipy import stats  # slow to import

        return self._in_scipy(stats, prediction, details)

    def powers(self, details: int) -> tuple[float, ...]:
        return (0.0,) * (1 + details)

    def impossible(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return (values < 0) | (values % 1 != 0), "a whole number from 0 on"

    def tails(self, value: Any, prediction: Any, details: Details) -> Tails:
        frozen = self._frozen(prediction, details)
        return Tails(frozen.cdf(value - 1), np.exp(self.log_prob(value, prediction, details)), frozen.sf(value))

    def sample(self, noise: Any, prediction: Any, details: Details) -> Any:
        return self._frozen(prediction, details).ppf(np.clip(special(np).ndtr(noise), 1e-15, 1 - 1e-15))

    @property
    def is_discrete(self) -> bool:
        return True


@dataclass(frozen=True)
class Poisson(WholeNumber):
    """A Poisson count, whose mean is the prediction."""

    def _in_scipy(self, stats: Any, prediction: Any, details: Details) -> Any:
        return stats.poisson(prediction)

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        return times_log(value, prediction, xp) - prediction - special(xp).gammaln(value + 1)


@dataclass(frozen=True)
class NegativeBinomial(WholeNumber):
    """A count with the prediction μ as its mean and the variance μ + α μ², for α = `dispersion`. α = 0 is Poisson."""

    def parameters(self) -> dict[str, str]:
        return {"dispersion": "nonnegative"}

    def starts(self, values: np.ndarray, scatter: float) -> list[float]:
        return [0.3]

    def _in_scipy(self, stats: Any, prediction: Any, details: Details) -> Any:
        alpha = np.maximum(details[0], 1e-9)
        return stats.nbinom(1 / alpha, 1 / (1 + alpha * prediction))

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        """Σⱼ log(1 + j α) + y log μ - (y + 1/α) log(1 + α μ) - log y!, with j from 0 to y - 1."""
        excess = details[0] * prediction
        counted = _log_rising(value, details[0], xp) + times_log(value, prediction, xp) - special(xp).gammaln(value + 1)
        return counted - value * xp.log1p(excess) - prediction * _log1p_over(excess, xp)


@dataclass(frozen=True)
class Binomial(WholeNumber):
    """A count of successes. The prediction is the chance of a success in each trial.

    The only detail is the number of trials, which is 1 for a Bernoulli output.
    """

    def details(self, prediction: Any, parameters: Sequence[Any], inputs: Sequence[Any]) -> tuple:
        return tuple(inputs) or (1.0,)

    def _in_scipy(self, stats: Any, prediction: Any, details: Details) -> Any:
        return stats.binom(details[0], prediction)

    def centre(self, prediction: Any, details: Details) -> Any:
        return details[0] * prediction

    def powers(self, details: int) -> tuple[float, ...]:
        return (0.0,) * (1 + details)

    def impossible(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return (~np.isin(values, (0, 1)), "0 or 1") if self.error == "bernoulli" else super().impossible(values)

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        failures, log_gamma = details[0] - value, special(xp).gammaln
        found = times_log(value, prediction, xp) + times_log(failures, 1 - prediction, xp)
        if self.error == "bernoulli":
            return found
        return found + log_gamma(details[0] + 1) - log_gamma(value + 1) - log_gamma(failures + 1)


def times_log(count: Any, rate: Any, xp: Any) -> Any:
    """count × log(rate), which is 0 for a count of 0, and NaN for a negative rate.

    A chance that has been rounded to 0 counts as merely tiny, so that a node far in the tails is not lost.
    """
    usable = (count != 0) & (rate > _TINY)
    found = count * xp.where(usable, xp.log(xp.where(usable, rate, 1.0)), np.log(_TINY))
    return xp.where(rate >= 0, found, np.nan)


def _log1p_over(u: Any, xp: Any) -> Any:
    """log(1 + u) / u."""
    small = u < 1e-3
    safe = xp.where(small, 1.0, u)
    return xp.where(small, 1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u * (1 / 5 - u / 6)))), xp.log1p(safe) / safe)


def _log_rising(y: Any, alpha: Any, xp: Any) -> Any:
    """log Γ(y + 1/α) - log Γ(1/α) + y log α. Near α = 0 that would cancel, so Stirling's series takes over."""

    def correction(inverse: Any) -> Any:
        return inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))

    near, excess, log_gamma = alpha < _NEARLY_POISSON, alpha * y, special(xp).gammaln
    series = (y - 0.5) * xp.log1p(excess) + y * (_log1p_over(excess, xp) - 1)
    series += correction(alpha / (1 + excess)) - correction(alpha)
    size = 1 / xp.where(near, 1.0, alpha)
    return xp.where(near, series, log_gamma(y + size) - log_gamma(size) - y * xp.log(size))
