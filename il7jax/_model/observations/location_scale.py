"""Errors that add to a transformed prediction: g(measured) = g(f) + scale × e, for a symmetric, standardised e."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from il7jax._model.observations.contract import Details, Observation, Tails

_NO_SPREAD = 1e-30  # a scale this small beside a limit counts as none


@dataclass(frozen=True)
class LocationScale(Observation):
    """The base of such errors. g is a power or the logarithm. The first detail is the scale, and any others shape e."""

    @abstractmethod
    def log_density(self, error: Any, shape: Details, xp: Any) -> Any:
        """The log-density of the standardised error e."""

    @abstractmethod
    def log_cdf(self, error: Any, shape: Details, xp: Any) -> Any: ...

    @abstractmethod
    def standard_error(self, noise: Any, shape: Details) -> Any:
        """The e that is as likely to be exceeded as this standard normal noise."""

    def transform(self, measured: Any, xp: Any = np) -> Any:
        if self.power == 1:
            return measured
        if self.power == 0:
            return xp.log(measured)
        # A root's slope is infinite at 0, which would turn the zero derivative of an empty compartment into NaN.
        empty = (measured == 0) * 1.0
        if self.power == 0.25:
            return xp.sqrt(xp.sqrt(measured + empty)) - empty
        return (measured + empty) ** self.power - empty

    def untransform(self, value: Any, xp: Any = np) -> Any:
        """Invert `transform`. A value that noise has taken below zero on the scale of a root becomes zero."""
        if self.power == 1:
            return value
        return xp.exp(value) if self.power == 0 else xp.maximum(value, 0.0) ** (1 / self.power)

    def powers(self, details: int) -> tuple[float, ...]:
        return (self.power, 0.0, *(1.0,) * (details - 1))

    def error_of(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        return (value - self.transform(prediction, xp)) / details[0]

    def with_error(self, error: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        return self.transform(prediction, xp) + details[0] * error

    def sample(self, noise: Any, prediction: Any, details: Details) -> Any:
        return self.with_error(self.standard_error(noise, details[1:]), prediction, details)

    def log_prob(self, value: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        return self.log_density(self.error_of(value, prediction, details, xp), details[1:], xp) - xp.log(details[0])

    def tails(self, value: Any, prediction: Any, details: Details) -> Tails:
        error = self.error_of(value, prediction, details)
        smaller = np.exp(self.log_cdf(-np.abs(error), details[1:], np))
        return Tails(np.where(error < 0, smaller, 1 - smaller), 0 * smaller, np.where(error < 0, 1 - smaller, smaller))

    def log_prob_between(self, low: Any, high: Any, prediction: Any, details: Details, xp: Any = np) -> Any:
        """log(F(b) - F(a)), for the errors a and b of a censored value's two ends. Either may be infinite.

        A prediction of 0 leaves a log-normal or a proportional error no spread. The measured value is then 0 for
        certain, and the probability is 1 or 0.
        """
        if self.power == 0:
            certain, inside = prediction <= 0, low == -np.inf
        else:
            nearest = xp.where(xp.isfinite(high), high, low)
            certain, inside = details[0] <= _NO_SPREAD * xp.abs(nearest), (low <= prediction) & (prediction <= high)
        # Inputs are replaced, and not results, so that no derivative meets a NaN.
        prediction, scale = xp.where(certain, 1.0, prediction), xp.where(certain, 1.0, details[0])
        one_sided = xp.isinf(low) | xp.isinf(high)
        a = self.error_of(xp.where(xp.isinf(low), high - 1, low), prediction, [scale], xp)
        b = self.error_of(xp.where(xp.isinf(high), low + 1, high), prediction, [scale], xp)
        # The interval is mirrored into the lower tail, where the difference of two probabilities keeps its digits.
        mirror = xp.where(one_sided, xp.isinf(high), a + b > 0)
        upper, lower = self.log_cdf(xp.stack([xp.where(mirror, -a, b), xp.where(mirror, -b, a)]), details[1:], xp)
        beyond = xp.log(-xp.expm1(xp.where(one_sided, -1e3, lower - upper)))
        return xp.where(certain, xp.where(inside, 0.0, -np.inf), upper + beyond)
