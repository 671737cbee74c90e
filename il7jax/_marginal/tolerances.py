"""How much numerical error is tolerated, and how far a likelihood may be refined to get under it."""

import numpy as np
from jaxtyping import Float

PerPatient = Float[np.ndarray, " patients"]
MOST_REFINEMENTS = 4
MOST_POINTS = 8192
ALLOWED_SD_ERROR = 0.1
"""As a share of the sd."""


def cohort_size(patients: float) -> float:
    """The cohort's size in units of 128 patients, for which the tolerances are set. It is never less than 1."""
    return max(patients / 128, 1.0)


def allowed_error(patients: float, sampled: bool = False) -> float:
    """The numerical error that is tolerated in a cohort's log-likelihood.

    A rule's errors add up over the patients. Sampling errors are independent, so their total grows as a square root.
    They also fall far more slowly with more points, and so get a wider limit.
    """
    return 0.2 * cohort_size(patients) ** 0.5 if sampled else 0.01 * cohort_size(patients)


def allowed_shift(patients: float, sampled: bool = False) -> float:
    """How far numerical error may move an estimate, in units of its sd.

    The limit grows with the cohort, because the sds shrink while a rule's bias does not.
    """
    return 0.1 if sampled else min(0.02 * cohort_size(patients) ** 0.5, 0.1)


def total_error(errors: PerPatient, weights: PerPatient) -> float:
    """The error of the weighted total: |Σ eᵢ|, or √(Σ eᵢ²) if the patients' errors eᵢ happen to cancel."""
    return float(np.maximum(abs(weights @ errors), np.sqrt(weights @ errors**2)))
