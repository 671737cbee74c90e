"""The modes of each patient's posterior, as a mixture of normal distributions, and which of them some nodes reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._estimators.importance import normalised
from il7jax._estimators.records import GaussianApproximation

_APART = 4.0  # in posterior sds; two modes that are closer count as one
_HIGHER = 3.0  # in the log density; a peak that is so much higher is another mode, however near it lies


class Modes(NamedTuple):
    """The end of each search, its share of the posterior, and roughly the log joint density there.

    The share is 0 if an earlier search found the same mode.
    """

    centres: Float[np.ndarray, "patients starts effects"]
    roots: Float[np.ndarray, "patients starts effects effects"]
    shares: Float[np.ndarray, "patients starts"]
    log_peaks: Float[np.ndarray, "patients starts"]

    def share_beyond(
        self,
        centres: Float[np.ndarray, "patients bells effects"],
        roots: Float[np.ndarray, "patients bells effects effects"],
    ) -> Float[np.ndarray, " patients"]:
        """The share of each posterior that lies at modes which none of these bells reaches.

        The first mode counts as reached, since its search starts from the bells.
        """
        away = (self.centres[:, None] - centres[:, :, None]) @ np.linalg.pinv(np.nan_to_num(roots)).mT
        reached = (np.linalg.norm(away, axis=-1).min(1) < _APART) & (self.log_peaks < self.log_peaks[:, :1] + _HIGHER)
        return np.minimum((self.shares * ~reached)[:, 1:].sum(1), 1 - 1e-16)

    def highest(self) -> GaussianApproximation:
        """The normal approximation at the mode that has the largest share."""
        best = np.arange(len(self.shares)), self.shares.argmax(1)
        return GaussianApproximation(self.centres[best], self.roots[best], self.log_peaks[best])


def distinct_modes(
    centres: Float[np.ndarray, "patients starts effects"],
    precisions: Float[np.ndarray, "patients starts effects effects"],
    log_peaks: Float[np.ndarray, "patients starts"],
    arrived: Bool[np.ndarray, "patients starts"],
) -> Modes:
    """The `Modes` of some searches. The first search always counts, and a later one if it `arrived` somewhere new."""
    counts = arrived.copy()
    counts[:, 0] = True
    for start in range(1, counts.shape[1]):
        away = centres[:, :start] - centres[:, start, None]
        near = np.einsum("psi,psij,psj->ps", away, precisions[:, :start], away) < _APART**2
        near &= log_peaks[:, start, None] < log_peaks[:, :start] + _HIGHER
        counts[:, start] &= ~(near & counts[:, :start]).any(1)
    log_masses = log_peaks - np.linalg.slogdet(precisions)[1] / 2  # Laplace's approximation
    shares, _ = normalised(np.where(counts, np.maximum(log_masses, -1e299), -np.inf))
    return Modes(centres, root_of_inverse(precisions), shares, log_peaks)


def root_of_inverse(precision: Float[np.ndarray, "... effects effects"]) -> Float[np.ndarray, "... effects effects"]:
    """The covariance's Cholesky factor. Forming the covariance first would lose its narrowest direction to rounding."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(precision[..., ::-1, ::-1])).mT[..., ::-1, ::-1])
