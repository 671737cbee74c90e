"""What a point of a profile can borrow from the confirmed points around it, so that it need not be confirmed itself."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._studies.profile.fineness import Fineness, finest
from il7jax._studies.profile.point import ProfilePoint

# The most by which confirmed neighbours may differ, in the correction and in the effective parameters.
_AGREEMENT = (0.005, 0.25)


class Loan(NamedTuple):
    """What a place can borrow.

    `terms` holds the correction and the effective number of parameters, or is None if there is no loan. The loan is
    `disputed` if confirmed points surround the place, but disagree.
    """

    fineness: Fineness | None = None
    terms: tuple[float, float] | None = None
    disputed: bool = False


def lend(points: Sequence[ProfilePoint], offsets: Float[np.ndarray, "points axes"], on_the_grid: bool) -> Loan:
    """Interpolate from the nearest confirmed point on each side of a place, given the points' `offsets` from it.

    Only a place `on_the_grid`, which holds every swept parameter, borrows the effective number of parameters.
    """
    distances, around = np.linalg.norm(offsets, axis=1), set()
    for signs in product((-1, 1), repeat=offsets.shape[1]):
        beyond = np.flatnonzero((offsets * signs >= 0).all(1))
        if not len(beyond):
            return Loan()
        around.add(int(beyond[np.argmin(distances[beyond])]))
    chosen = sorted(around)
    lent = np.array([[points[k].correction, points[k].effective_parameters] for k in chosen])
    own = [None if (fields := points[k].fineness) is None else Fineness(*fields) for k in chosen]
    fineness = finest(own)
    # A point that passed its self-check with rougher settings needs next to no correction with these.
    lent[:, 0] *= [other == fineness for other in own]
    if not (np.ptp(lent, axis=0) <= _AGREEMENT)[: 1 + on_the_grid].all():
        return Loan(fineness, disputed=bool(np.isfinite(lent[:, 0]).all()))
    correction, effective = np.average(lent, axis=0, weights=1 / (distances[chosen] + 1e-12)).tolist()
    return Loan(fineness, (correction, effective if on_the_grid else np.nan))
