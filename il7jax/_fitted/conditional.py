"""What NONMEM's users compare: its objective function value, and conditional weighted residuals."""

import numpy as np
from jaxtyping import Bool, Float

from il7jax._fit.problem import Problem
from il7jax._marginal.draws import per_sample, predict
from il7jax._marginal.evaluate import Evaluation
from il7jax._marginal.posteriors import in_class, likeliest
from il7jax._model.observations import Gaussian
from il7jax._solve.design import starts_of

_STEP = 1e-3  # the step of a central difference, in sds of the random effects
_MOST_ROWS = 2000  # a patient with more rows gets no CWRES, since the cost grows with the cube of their number


def objective_value(problem: Problem, loglik: float) -> float:
    """-2 L - N log 2π, for the N values that have a normal error and are not censored."""
    return float(-2 * loglik - _is_normal(problem).sum() * np.log(2 * np.pi))


def has_normal_errors(problem: Problem) -> bool:
    """Whether every output is normal. Otherwise programs differ in the constant that `objective_value` leaves out."""
    return all(isinstance(observation, Gaussian) for observation in problem.system.observations)


def _is_normal(problem: Problem) -> Bool[np.ndarray, " samples"]:
    samples = problem.design.samples
    normal = np.array([isinstance(observation, Gaussian) for observation in problem.system.observations])
    return normal[samples["output"]] & (samples["low"] == samples["high"])


def conditional_residuals(problem: Problem, centred: Evaluation) -> Float[np.ndarray, " samples"]:
    """CWRES (Hooker, Staatz and Karlsson, 2007), NONMEM's CWRESI. Only an uncensored row with a normal error has one.

    With the predictions f and their Jacobian J in z, at a patient's mode ẑ, and the errors' sds s there:

        CWRES = (J Jᵀ + diag(s²))^(-1/2) (y - f + J ẑ)
    """
    samples, (classes, modes, _) = problem.design.samples, likeliest(centred)
    effects = modes.shape[1]
    moves = _STEP * np.vstack([np.zeros(effects), np.eye(effects), -np.eye(effects)])
    z = in_class(problem.system, centred.x, modes[:, None] + moves, classes[:, None])
    true, details = predict(problem.packed, centred.x, z, centred.resolution.level)
    sds = details[:, 0, 0]
    mean = per_sample(problem.packed, lambda family, values: family.transform(values), true)
    with np.errstate(invalid="ignore"):  # a censored row's prediction may have no logarithm
        jacobian = (mean[:, 1 : 1 + effects] - mean[:, 1 + effects :]) / (2 * _STEP)
    residuals = samples["value"] - mean[:, 0] + (jacobian * modes[samples["patient"]]).sum(1)
    usable = np.flatnonzero(_is_normal(problem) & np.isfinite(residuals) & (sds > 0))
    found = np.full(len(residuals), np.nan)
    for rows in np.split(usable, np.flatnonzero(starts_of(samples["patient"][usable]))[1:]):
        if 0 < len(rows) <= _MOST_ROWS:
            # The singular values of (J, diag s) keep their digits where the sds span many powers of ten.
            axes, sizes, _ = np.linalg.svd(np.hstack([jacobian[rows], np.diag(sds[rows])]), full_matrices=False)
            found[rows] = axes @ (axes.T @ residuals[rows] / sizes)
    return found
