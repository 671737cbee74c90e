"""Each measurement's predictive distribution, given the same patient's earlier rows.

    F_j(y) = ∫ P(Y_j ≤ y | z, doses) p(z | y_1, ..., y_j-1, doses) dz

Here z is the patient's random effects. The posterior of z is the same when the earlier measurements also decided the
doses. So under the true model the F_j(y_j) are independent and uniform, whatever the dosing rule (Rosenblatt 1952;
Dawid 1984). The quantile residual is Φ⁻¹(F_j(y_j)). For a censored or a discrete value, F_j is drawn uniformly from
the range that it covers over the censored interval, or in its step at that value (Dunn and Smyth 1996).

The integral is computed by importance sampling. The same draws of z, and so the same ODE solves, serve all of a
patient's rows: each row multiplies the weights of the later rows by its own likelihood.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from il7jax._diagnostics.case import Case
from il7jax._diagnostics.proposal import blocks
from il7jax._estimators.importance import normalised
from il7jax._marginal.draws import Predictions
from il7jax._model.observations.contract import Tails, normal_score
from il7jax._solve.design import Columns, place_in_run, starts_of

REPLICATES = 400
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 32
_ENOUGH = 200
"""The effective sample size that 99 rows in 100 must have."""
_TINY = 1e-300

Draws = Float[np.ndarray, "samples draws"]


class Forecasts(NamedTuple):
    """Each row's forecast from the patient's earlier rows. Values are on the scale where the errors are normal.

    Attributes:
        residuals: the quantile residuals.
        mean: the mean of each row's predictive distribution.
        replicates: independent draws from each row's predictive distribution.
        completed: the measured values, with a censored one drawn from the part of its forecast within its interval.
            Each suits its own forecast alone. For values that suit each other too, see `imputation.py`.
        effective: the effective sample size of each row's importance weights.
        chances: the probabilities of falling below, within and above each row's value or censored interval.
    """

    residuals: Float[np.ndarray, " samples"]
    mean: Float[np.ndarray, " samples"]
    replicates: Float[np.ndarray, "samples replicates"]
    completed: Float[np.ndarray, " samples"]
    effective: Float[np.ndarray, " samples"]
    chances: Float[np.ndarray, "3 samples"]


def forecast(case: Case, rng: np.random.Generator) -> Forecasts:
    """Forecast every row. Draws are added in blocks, to bound the memory, until nearly every row has enough."""
    samples = case.problem.design.samples
    ends, rows = np.array([samples["low"], samples["high"]]), len(samples["time"])
    log_total, log_squares = np.full((2, rows), -np.inf)
    averages, replicates = np.zeros((4, rows)), np.zeros((rows, REPLICATES))
    for number, (z, log_ratio) in enumerate(islice(blocks(case, rng), _MOST_BLOCKS), 1):
        predictions = case.predict(z)
        mean = case.per_sample("transform", case.per_sample("centre", predictions))
        *chances, log_density = probabilities(case, ends, predictions)
        solved = np.isfinite(mean + sum(chances)) & (log_density < np.inf)
        below, within, above, mean, log_density = np.where(solved, [*chances, mean, log_density], 0.0)
        weights, log_block = normalised(_log_weights(samples, log_ratio, log_density, solved))
        log_total = np.logaddexp(log_total, log_block)
        log_squares = np.logaddexp(log_squares, 2 * log_block + np.log((weights**2).sum(1)))
        share = np.exp(log_block - log_total)
        averages += share * (np.array([(weights * x).sum(1) for x in (below, within, above, mean)]) - averages)
        _resample(case, replicates, share, weights, predictions, rng)
        effective = np.exp(2 * log_total - log_squares)
        if number >= _FEWEST_BLOCKS and np.quantile(effective, 0.01) >= _ENOUGH:
            break
    residuals = normal_score(Tails(*averages[:3]), rng.random(rows))
    return Forecasts(
        residuals, averages[3], replicates, _completed(ends, replicates, residuals), effective, averages[:3]
    )


def probabilities(case: Case, ends: Float[np.ndarray, "2 samples"], predictions: Predictions) -> tuple[Draws, ...]:
    """The chances of falling below, within and above each row's interval, and the row's log-likelihood."""
    low, high = ends[:, :, None]
    below, within, above = case.per_sample("tails", low, predictions)
    log_density = case.per_sample("log_prob", low, predictions)
    if not len(rows := np.flatnonzero(ends[0] < ends[1])):
        return below, within, above, log_density

    def chance(start: np.ndarray, end: np.ndarray) -> Draws:
        found = case.per_sample("log_prob_between", start, end, predictions.at(rows), samples=rows)
        return np.where(start < end, np.exp(found), 0.0)

    far = np.full((len(rows), 1), np.inf)
    below[rows], within[rows], above[rows] = (
        chance(-far, low[rows]),
        chance(low[rows], high[rows]),
        chance(high[rows], far),
    )
    log_density[rows] = np.log(np.maximum(within[rows], _TINY))
    return below, within, above, log_density


def _log_weights(samples: Columns, log_ratio: np.ndarray, log_density: Draws, solved: np.ndarray) -> Draws:
    """Each draw's log importance weight at each row: `log_ratio` plus the log-likelihood of the earlier rows.

    A draw whose equations could not be solved at a row has zero weight from that row on.
    """
    places = place_in_run(starts_of(samples["patient"]))
    log_weights = np.where(solved, 0.0, -np.inf)
    log_weights[places == 0] += log_ratio
    for place in range(1, places.max() + 1):
        rows = np.flatnonzero(places == place)
        log_weights[rows] += log_weights[rows - 1] + log_density[rows - 1]
    return log_weights


def _resample(
    case: Case,
    replicates: np.ndarray,
    share: np.ndarray,
    weights: Draws,
    predictions: Predictions,
    rng: np.random.Generator,
) -> None:
    """Replace each replicate, in place, by a draw from the newest block with probability `share`.

    `share` is the block's part of all the weight so far, so the replicates remain a sample from all the blocks.
    """
    row, column = np.nonzero(rng.random(replicates.shape) < share[:, None])
    pick = np.searchsorted(weights.ravel().cumsum(), row + rng.random(len(row))) - row * weights.shape[1]
    pick = pick.clip(0, weights.shape[1] - 1)
    if len(row):
        noise = rng.normal(size=len(row))
        replicates[row, column] = case.per_sample("sample", noise, predictions.at(row, pick), samples=row)


def _completed(ends: np.ndarray, replicates: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    values, rows = ends[0].copy(), np.flatnonzero(ends[0] < ends[1])
    rank = np.minimum(ndtr(residuals[rows]) * REPLICATES, REPLICATES - 1).astype(int)
    values[rows] = np.sort(replicates[rows])[np.arange(len(rows)), rank].clip(*ends[:, rows])
    return values
