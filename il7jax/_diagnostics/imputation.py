"""Censored values, drawn so that a patient's rows together have the distribution that the model gives them.

NPDE decorrelate a patient's rows, so each censored value must agree with all the others, the later ones included:

    p(censored values | data) = ∫ Πⱼ p(yⱼ | z, lowⱼ < yⱼ < highⱼ) p(z | data) dz

So each patient gets one draw z of their random effects from their posterior, by sampling importance resampling. Given
z, their censored values are independent. Values that were drawn row by row would each have a z of their own, and the
decorrelation would magnify the differences.
"""

from itertools import islice

import numpy as np
from jaxtyping import Float

from il7jax._diagnostics.case import Case
from il7jax._diagnostics.proposal import blocks
from il7jax._diagnostics.sequential import probabilities
from il7jax._estimators.importance import normalised
from il7jax._model.observations.contract import Tails, normal_score
from il7jax._solve.design import starts_of

_MOST_BLOCKS = 32
_ENOUGH = 100
"""The effective sample size that 99 patients in 100 must have. The bias of resampling is about its inverse."""


def impute(case: Case, rng: np.random.Generator) -> Float[np.ndarray, " samples"]:
    """The measured values on the scale where the errors are normal, with each censored one drawn in its interval."""
    samples = case.problem.design.samples
    ends = np.array([samples["low"], samples["high"]])
    values = samples["low"].copy()
    censored = np.flatnonzero(samples["low"] < samples["high"])
    if not len(censored):
        return values
    owner = samples["patient"][censored]
    first_rows = np.flatnonzero(starts_of(samples["patient"]))
    log_total, log_squares = np.full((2, len(first_rows)), -np.inf)
    for z, log_ratio in islice(blocks(case, rng), _MOST_BLOCKS):
        predictions = case.predict(z)
        *chances, log_density = probabilities(case, ends, predictions)
        solved = np.isfinite(sum(chances)) & (log_density < np.inf)
        weights, log_block = normalised(log_ratio + np.add.reduceat(np.where(solved, log_density, -np.inf), first_rows))
        log_total = np.logaddexp(log_total, log_block)
        log_squares = np.logaddexp(log_squares, 2 * log_block + np.log((weights**2).sum(1)))

        # A patient takes a draw from this block with the block's share of all their weight so far.
        takes_block = rng.random(len(weights)) < np.exp(log_block - log_total)
        draw = (weights.cumsum(1) > rng.random((len(weights), 1))).argmax(1)[owner]
        noise = normal_score(Tails(*(chance[censored, draw] for chance in chances)), rng.random(len(censored)))
        drawn = case.per_sample("sample", noise, predictions.at(censored, draw), samples=censored)
        values[censored] = np.where(takes_block[owner], drawn.clip(*ends[:, censored]), values[censored])

        effective = np.exp(2 * log_total - log_squares)
        if np.quantile(effective[np.unique(owner)], 0.01) >= _ENOUGH:
            break
    return values
