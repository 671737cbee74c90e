"""From weighted draws to equally weighted ones."""

import numpy as np
from jaxtyping import Float, Int


def resampled(weights: Float[np.ndarray, " draws"], count: int, rng: np.random.Generator) -> Int[np.ndarray, " count"]:
    """The indices of `count` draws, in random order. Systematic resampling adds less noise than independent picks."""
    ladder = np.cumsum(weights)
    return rng.permutation(np.searchsorted(ladder / ladder[-1], (np.arange(count) + rng.random()) / count))
