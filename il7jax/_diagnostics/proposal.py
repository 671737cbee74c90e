"""Draws of each patient's effects that serve all of their posteriors, from the prior to the one given every row.

They come from a mixture of normals. Some parts narrow evenly from the prior to the last posterior. The others follow
the thin ridges that the first few rows leave, which those would miss if the errors are small.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from il7jax._diagnostics.case import Case
from il7jax._estimators.importance import Proposal
from il7jax._solve.design import place_in_run, starts_of

_POWERS = np.array([0, 1 / 3, 2 / 3, 1])
_FIRST_ROWS = (1, 2, 4, 8)
_WIDENING, _STEP = 1.2, 1e-3
_EACH = 16

Parts = tuple[Float[np.ndarray, "patients parts effects"], Float[np.ndarray, "patients parts effects effects"]]
"""The centres, and square roots of the covariances."""


def blocks(
    case: Case, rng: np.random.Generator
) -> Iterator[tuple[Float[np.ndarray, "patients draws effects"], Float[np.ndarray, "patients draws"]]]:
    """Endless blocks of Sobol draws z of the mixture, each with log(prior / mixture)."""
    from scipy.stats import qmc  # slow to import

    centres, roots = (np.concatenate(pair, 1) for pair in zip(_narrowing(case), _ridges(case), strict=True))
    roots[:, 1:] *= _WIDENING
    proposal = Proposal(centres, roots, freedom=np.inf)
    # A shift of their own makes the patients' errors independent, so that these average out.
    sobol, shifts = qmc.Sobol(centres.shape[2], seed=rng), rng.random(centres.shape)
    while True:
        yield proposal.draw((sobol.random(_EACH) + shifts[:, :, None]) % 1)


def _narrowing(case: Case) -> Parts:
    """Powers of the last posterior's covariance, at its mode. The first is the prior, which bounds every weight."""
    axes, spread, _ = np.linalg.svd(case.evaluation.posterior.root)
    centres = case.evaluation.posterior.mode[:, None] * (_POWERS > 0)[:, None]
    return centres, axes[:, None] * (spread[:, None] ** _POWERS[:, None])[:, :, None]


def _ridges(case: Case) -> Parts:
    """The posteriors given the first few uncensored rows, if the model were linear in the effects about the mode."""
    samples, mode = case.problem.design.samples, case.evaluation.posterior.mode
    effects, firsts = mode.shape[1], starts_of(samples["patient"])
    true, dispersion = case.predict(mode[:, None] + _STEP * np.eye(effects + 1, effects, -1))
    residuals = case.per_sample("residual", samples["value"][:, None], true, dispersion[:, :1])
    with np.errstate(all="ignore"):
        slopes = (residuals[:, :1] - residuals[:, 1:]) / _STEP
        targets = residuals[:, 0] + (slopes * mode[samples["patient"]]).sum(1)
    usable = np.isfinite(targets) & (samples["low"] == samples["high"])
    taken = usable[:, None] & (place_in_run(firsts)[:, None] < _FIRST_ROWS)
    slopes, targets = np.where(taken[..., None], slopes[:, None], 0.0), np.where(usable, targets, 0.0)
    precisions = np.eye(effects) + np.add.reduceat(slopes[..., None] * slopes[:, :, None], np.flatnonzero(firsts))
    pulls = np.add.reduceat(slopes * targets[:, None, None], np.flatnonzero(firsts))
    curvatures, axes = np.linalg.eigh(precisions)
    roots = axes / np.sqrt(np.maximum(curvatures, 1.0))[:, :, None]
    return (roots @ roots.swapaxes(2, 3) @ pulls[..., None])[..., 0], roots
