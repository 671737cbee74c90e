"""What one maximisation found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._fit.climb import Iteration
from il7jax._fit.flat import Flatness
from il7jax._fit.nap import Nap
from il7jax._marginal.accuracy import Accuracy, Errors
from il7jax._marginal.evaluate import Evaluation, Resolution, Start


class WarmStart(NamedTuple):
    """What a maximisation takes over from a related one.

    Attributes:
        values: every parameter, on the natural scale.
        nodes: an evaluation at those values, or the patients' posteriors alone.
        curvature: an estimate of minus the Hessian to guide the first steps, if one is known.
    """

    values: dict[str, float]
    resolution: Resolution
    nodes: Start
    curvature: Any


@dataclass(frozen=True, eq=False)
class Remarks:
    """What a fit's warnings are made from.

    Attributes:
        explored: whether the other places where a maximum is likely have been tried.
        moved_start: the starts that were moved to give the equations an equilibrium, with their old and new values.
        flatness: for each parameter without a slope, how flat the likelihood is in it.
        confounded: parameters that the data cannot tell apart.
        coinciding: parameters that do the same job at the maximum, and only there.
        shift: how far the self-check's finer settings would move the estimates, in sds.
        missed_shift: how far the estimates would move, in sds, by the slopes that the scores miss at the model's jumps.
        sd_error: the relative error of the sds, as the self-check found it.
    """

    moved_start: dict[str, tuple[float, float]] = field(default_factory=dict)
    explored: bool = False
    flatness: dict[str, Flatness] = field(default_factory=dict)
    confounded: list[str] = field(default_factory=list)
    coinciding: list[str] = field(default_factory=list)
    shift: Errors | None = None
    missed_shift: float = 0.0
    sd_error: float = 0.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of one maximisation.

    Attributes:
        values: every parameter, on the natural scale.
        status: for each, "estimated", "fixed", "on bound" or "not estimated".
        stop_reason: "converged", "iteration_limit", "stalled", "not_a_maximum", "not_identifiable" or "interrupted".
        logliks: each patient's log-likelihood, with the self-check's correction. `loglik` is their weighted sum.
        patients: the sum of the patients' weights.
        nap: None unless the maximum was confirmed by the exact Hessian.
        partial_nap: if the maximum is a ridge, the NAP of the parameters that are the same all along it.
        accuracy: the self-check, if it ran.
        evaluation, curvature, hessians: the last evaluation, the estimate of minus the Hessian there, and each
            patient's own Hessian. A related maximisation starts from these.
        remaining: the step in the active parameters that would end at the maximum, by that curvature.
    """

    values: dict[str, float]
    status: dict[str, str]
    stop_reason: str
    rdm: float
    path: list[Iteration]
    logliks: Float[np.ndarray, " patients"]
    loglik: float
    penalized_loglik: float
    patients: float
    nap: Nap | None
    partial_nap: Nap | None
    accuracy: Accuracy | None
    remarks: Remarks
    evaluation: Evaluation
    curvature: Any
    hessians: Float[np.ndarray, "patients active active"] | None
    remaining: Float[np.ndarray, " active"]

    @property
    def converged(self) -> bool:
        return self.stop_reason == "converged"

    @property
    def lcva(self) -> float | None:
        return None if self.nap is None else -(self.loglik - self.nap.effective_parameters) / self.patients


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a fit. `fit`, once `il7jax.fit` has set it, holds the last iterate."""

    fit: object = None

    def __init__(self, solution: Solution) -> None:
        super().__init__("The fit was interrupted.")
        self.solution = solution
