"""The modes of each patient's posterior, as a mixture of normal distributions, and which of them some nodes reach."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._estimators.importance import normalised
from il7jax._estimators.records import GaussianApproximation

_APART = 4.0  # in posterior sds; two modes that are closer count as one
_LEAST_SHARE = 0.01  # of the posterior, for which a sample is widened
_MOST_WIDENING = 10.0  # in volume; a sample that is wider still leaves too few of its points on the highest mode


class Modes(NamedTuple):
    """The end of each search, and its share of the posterior. That is 0 if an earlier search found the same mode."""

    centres: Float[np.ndarray, "patients starts effects"]
    covariances: Float[np.ndarray, "patients starts effects effects"]
    shares: Float[np.ndarray, "patients starts"]

    def missed_by(self, nodes: GaussianApproximation) -> Float[np.ndarray, " patients"]:
        """Roughly what the modes that lie beyond these nodes would add to each patient's log-likelihood.

        The first search must have started from the nodes' centre, so that its mode counts as reached.
        """
        away = np.linalg.pinv(nodes.root)[:, None] @ (self.centres - nodes.mode[:, None])[..., None]
        reached = np.linalg.norm(away[..., 0], axis=-1) < _APART
        reached[:, 0] = True
        return -np.log(np.clip((self.shares * reached).sum(1), 1e-300, 1.0))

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
        spans = ((shares > 0).sum(1) > 1) & (widening < np.log(_MOST_WIDENING))
        mode, root = highest.mode.copy(), highest.root.copy()
        mode[spans], root[spans] = mean[spans], np.linalg.cholesky(covariance[spans])
        return highest._replace(mode=mode, root=root)


def distinct_modes(
    centres: Float[np.ndarray, "patients starts effects"],
    precisions: Float[np.ndarray, "patients starts effects effects"],
    log_masses: Float[np.ndarray, "patients starts"],
    arrived: Bool[np.ndarray, "patients starts"],
) -> Modes:
    """The `Modes` of some searches. The first search always counts, and a later one if it `arrived` somewhere new."""
    counts = arrived.copy()
    counts[:, 0] = True
    for start in range(1, counts.shape[1]):
        away = centres[:, :start] - centres[:, start, None]
        near = np.einsum("psi,psij,psj->ps", away, precisions[:, :start], away) < _APART**2
        counts[:, start] &= ~(near & counts[:, :start]).any(1)
    shares, _ = normalised(np.where(counts, log_masses, -np.inf))
    return Modes(centres, np.linalg.inv(precisions), shares)
