"""Damped Newton searches for the patients' posterior modes, from several starts at once. They run on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from il7jax._marginal.draws import Needed
from il7jax._marginal.several_modes import Modes, distinct_modes

Effects = Float[np.ndarray, "patients starts effects"]
NEAR = 0.3
"""The squared Newton decrement at which a search is as good as at its mode."""
_MOST_STEPS = 15
_STEPS_FOR_ALL = 2  # after these, only the searches that are not yet near their mode go on


class Searches(NamedTuple):
    """The state of each search, for each patient and start.

    `height` is -2 log of the joint density, up to a constant. `decrement` is the fall in it that a full step promises.
    """

    z: Effects
    height: Float[np.ndarray, "patients starts"]
    precision: Float[np.ndarray, "patients starts effects effects"]
    step: Effects
    decrement: Float[np.ndarray, "patients starts"]

    @property
    def log_mass(self) -> Float[np.ndarray, "patients starts"]:
        """Laplace's approximation, up to a constant."""
        return -(self.height + np.linalg.slogdet(self.precision)[1]) / 2

    def modes(self) -> Modes:
        return distinct_modes(self.z, self.precision, -self.height / 2, self.decrement < NEAR)


def descend(
    at: Callable[[Effects, Needed], Searches],
    z: Effects,
    near: float = NEAR,
    unfinished: float = 0.0,
    wanted: Bool[np.ndarray, "patients starts"] | bool = True,
) -> Searches:
    """Run the `wanted` searches from z. Each keeps a step that lowers the height, or else tries a shorter one.

    `at` gives the Newton step at some points. The searches end at the decrement `near`. A share `unfinished` of them
    may be left short of that, though never one from a patient's first start.
    """
    wanted = np.broadcast_to(wanted, z.shape[:2])
    searches, share = at(z, wanted), np.ones(z.shape[:2])
    for number in range(_MOST_STEPS):
        searching = wanted & ((searches.decrement * share > near) | np.isinf(searches.height))
        if searching.mean() <= unfinished and not searching[:, 0].any():
            break
        going = wanted if number < _STEPS_FOR_ALL else searching
        trial = at(searches.z + share[..., None] * searches.step, going)
        better = going & ((trial.height < searches.height) | np.isinf(searches.height))
        searches = Searches(*(np.where(_like(better, new), new, old) for new, old in zip(trial, searches, strict=True)))
        share = np.where(better, np.minimum(2 * share, 1.0), share / 4)
    return searches


def _like(mask: np.ndarray, array: np.ndarray) -> np.ndarray:
    return mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim))
