"""The classic checks, which replay each patient's doses on new patients. They hold only if dosing was fixed.

NPDE are those of Brendel, Comets, Laffont, Laveille and Mentré (2006).
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from il7jax._diagnostics.case import Case
from il7jax._solve.design import starts_of

_REPLICATES = 1000
MOST_ROWS = _REPLICATES // 5
"""A patient with more rows than this gets no NPDE: the replicates are too few to estimate the rows' covariance."""


def replay(
    case: Case, values: Float[np.ndarray, " samples"], rng: np.random.Generator
) -> tuple[Float[np.ndarray, "samples replicates"], Float[np.ndarray, " samples"]]:
    """Simulated values at every row, and the NPDE of `values`, both on the scale where the errors are normal.

    Only continuous values have NPDE. Censored ones must have been drawn jointly, by `imputation.impute`.
    """
    patient = case.problem.design.samples["patient"]
    shape = (len(case.problem.cohort.patients), _REPLICATES, case.problem.system.dimensions)
    predictions = case.predict(rng.normal(size=shape))
    true, discrete = predictions.true, np.array([one.is_discrete for one in case.problem.system.observations])
    outputs = case.problem.design.samples["output"]
    continuous = ~discrete[outputs] & ~np.isin(outputs, case.problem.system.events)
    replicates = np.empty_like(true)
    npde, bounds = np.full(len(values), np.nan), [*np.flatnonzero(starts_of(patient)), len(patient)]
    for rows in map(slice, bounds[:-1], bounds[1:]):
        # A new patient who has no solution is drawn again, as in `simulate`.
        solved, picks = (
            np.isfinite(case.per_sample("transform", true[rows], samples=rows)).all(0),
            np.arange(_REPLICATES),
        )
        picks[~solved] = rng.choice(picks[solved], (~solved).sum())
        noise = rng.normal(size=true[rows].shape)
        replicates[rows] = case.per_sample("sample", noise, predictions.at(rows, picks), samples=rows)
        if 0 < len(own := rows.start + np.flatnonzero(continuous[rows])) <= MOST_ROWS:
            npde[own] = _npde(values[own], replicates[own], rng)
    return replicates, npde


def _npde(values: np.ndarray, replicates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The NPDE of one patient's values.

    The values are whitened together with the replicates, which makes their rank among the replicates exactly uniform.
    A value that ties with replicates takes a random place among them.
    """
    together = np.column_stack([values, replicates])
    centred = together - together.mean(1, keepdims=True)
    # A row that cannot vary, such as a proportional error on an empty compartment, must not stop the others.
    centred[np.ptp(together, axis=1) == 0] = 0.0
    scatter = centred @ centred.T + 1e-300 * np.eye(len(values))
    white = solve_triangular(np.linalg.cholesky(scatter), centred, lower=True)
    below = (white < white[:, :1]).sum(1)
    tied = (white == white[:, :1]).sum(1)
    return ndtri((below + tied * rng.random(len(values))) / together.shape[1])
