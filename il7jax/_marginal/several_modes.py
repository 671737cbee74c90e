"""The modes of each patient's posterior, as a mixture of normal distributions, and which of them some nodes reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._estimators.importance import normalised
from il7jax._estimators.records import GaussianApproximation

_APART = 4.0  # in posterior sds; two modes that are closer count as one
_HIGHER = 3.0  # in the log density; a peak that is so much higher is another mode, however near it lies
_LEAST_SHARE = 0.01  # of the posterior, for which a sample is widened
# In volume. A sample that is wider still leaves too few of its points on the highest mode. Along one axis the points
# are evenly spaced, and so far fewer will do.
_MOST_WIDENING, _MOST_ALONG_ONE_AXIS = 10.0, 100.0


class Modes(NamedTuple):
    """The end of each search, its share of the posterior, and roughly the log joint density there.

    The share is 0 if an earlier search found the same mode.
    """

    centres: Float[np.ndarray, "patients starts effects"]
    covariances: Float[np.ndarray, "patients starts effects effects"]
    shares: Float[np.ndarray, "patients starts"]
    log_peaks: Float[np.ndarray, "patients starts"]

    @staticmethod
    def only(nodes: GaussianApproximation) -> "Modes":
        """Posteriors that have no mode but the one that these nodes are on."""
        covariances = nodes.root @ nodes.root.swapaxes(1, 2)
        return Modes(nodes.mode[:, None], covariances[:, None], np.ones((len(nodes.mode), 1)), nodes.peak[:, None])

    def where(self, patients: Bool[np.ndarray, " patients"], alone: "Modes") -> "Modes":
        """These modes for some patients, and for the others the single one of `alone`."""
        chosen = Modes(*(part.copy() for part in self))
        for part, single in zip(chosen, alone, strict=True):
            part[~patients] = single[~patients]
        chosen.shares[~patients, 1:] = 0.0
        return chosen

    def share_reached_by(
        self, nodes: GaussianApproximation, spans: bool, first_is_reached: bool = False
    ) -> Float[np.ndarray, " patients"]:
        """The share of each posterior that lies at modes which these nodes reach.

        A sample `spans` all that lies near its centre. A rule sits on one mode, and misses a higher peak beside it. The
        first mode counts as reached if its search started from the nodes' centre.
        """
        away = np.linalg.pinv(nodes.root)[:, None] @ (self.centres - nodes.mode[:, None])[..., None]
        distance = np.linalg.norm(away[..., 0], axis=-1)
        own = np.arange(len(distance)), np.where(self.shares > 0, distance, np.inf).argmin(1)
        reached = (distance < _APART) & (spans | (self.log_peaks < self.log_peaks[own][:, None] + _HIGHER))
        reached[:, 0] |= first_is_reached
        return np.clip(1 - (self.shares * ~reached).sum(1), 1e-16, 1.0)

    def highest(self) -> GaussianApproximation:
        """The normal approximation at the mode that has the largest share."""
        best = np.arange(len(self.shares)), self.shares.argmax(1)
        return GaussianApproximation(
            self.centres[best], np.linalg.cholesky(self.covariances[best]), self.log_peaks[best]
        )

    def spanned(self, highest: GaussianApproximation) -> GaussianApproximation:
        """The mean and covariance of the whole mixture, for each patient whose modes one sample can span.

        The other patients keep the approximation at their `highest` mode.
        """
        shares = np.where(self.shares > _LEAST_SHARE, self.shares, 0.0)
        shares /= shares.sum(1, keepdims=True)
        mean = np.einsum("ps,psi->pi", shares, self.centres)
        away = self.centres - mean[:, None]
        covariance = np.einsum("ps,psij->pij", shares, self.covariances + away[..., None] * away[..., None, :])
        widening = np.linalg.slogdet(covariance)[1] / 2 - np.linalg.slogdet(highest.root)[1]
        spans = ((shares > 0).sum(1) > 1) & (
            widening < np.log(_MOST_WIDENING if mean.shape[1] > 1 else _MOST_ALONG_ONE_AXIS)
        )
        mode, root = highest.mode.copy(), highest.root.copy()
        mode[spans], root[spans] = mean[spans], np.linalg.cholesky(covariance[spans])
        return highest._replace(mode=mode, root=root)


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
    shares, _ = normalised(np.where(counts, log_masses, -np.inf))
    return Modes(centres, np.linalg.inv(precisions), shares, log_peaks)
