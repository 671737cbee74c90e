"""The records that estimators take and return, and the words and symbols that they share.

Patients are computed in batches, and a *lane* is one patient's place in a batch. Each per-patient array here has
the lanes on its first axis. A *kernel* is a compiled function of one batch.

x is the vector of all the population's parameters, on their working scales (see `_model.scales`). The *active*
parameters are those in which derivatives are taken. z holds a patient's random effects, standardised so that their
prior is standard normal.

A *rule* is a fixed set of points t with weights. To *adapt* it is to shift and scale its points onto a patient's
posterior, which gives that patient's *nodes* z. A *solve* is one solution of a patient's ODE, at one node. Its
*statistics* are the few sums over the patient's data, such as sums of squares, that the likelihood needs from it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from il7jax._model.system import System

TIGHT = 1e-12
"""The squared Newton decrement at which a mode is as good as exact."""
CLOSE_MODES = 1e-6
"""A looser tolerance that suffices for a rule with many nodes, since the search ends with one more Newton step."""
GOOD_MODES = 0.03
"""A tolerance for a start that may already be the maximum, so that no later step improves its modes."""
ROUGH_MODES = 2.0
"""A tolerance that suffices for a rule with many nodes while the optimiser is still far from the maximum."""


class Interpolation(NamedTuple):
    """The few points t at which the equations are solved, and each one's weight in the prediction for a rule's row."""

    points: Float[Any, "solves effects"]
    weights: Float[Any, "rows solves"]


class Rule(NamedTuple):
    """Points t and weights w for ∫ g(t) dt ≈ Σ w g(t), where g is close to a standard normal density.

    The nodes of one row differ in their last coordinate alone. The arrays are padded to a fixed length, so that one
    compiled kernel serves any number of nodes, and `rows` says how many are in use.
    """

    points: Float[Any, "rows width effects"]
    log_weights: Float[Any, "rows width"]
    rows: Int[Any, ""]
    interpolation: Interpolation | None = None


class GaussianApproximation(NamedTuple):
    """A normal approximation of each patient's posterior of z. The nodes are z = mode + root t, for the points t.

    Attributes:
        root: the Cholesky factor of the covariance. It is lower triangular, so only the last effect depends on the last
            coordinate of t.
        peak: roughly the log joint density at the mode, or -inf if no point with a positive density is known yet.
    """

    mode: Float[Any, "lanes effects"]
    root: Float[Any, "lanes effects effects"]
    peak: Float[Any, " lanes"]


class Nodes(NamedTuple):
    """Where a batch's nodes lie. In a mixture, an axis over the classes follows that over the lanes.

    Attributes:
        adapted_at: the parameters that `posterior` was found at.
        drift: d E[z] / dx, which moves the nodes with the parameters from there.
    """

    posterior: GaussianApproximation
    adapted_at: Float[Any, " parameters"]
    drift: Float[Any, "lanes effects parameters"]


def no_nodes(lanes: int, system: System) -> Nodes:
    """Nodes that have not been adapted yet. They lie on the prior, where a search for the modes starts."""
    effects, parameters = len(system.random_effects), len(system.names)
    each = (lanes,) if system.classes is None else (lanes, len(system.classes.names))
    prior = np.zeros((*each, effects)), np.tile(np.eye(effects), (*each, 1, 1)), np.full(each, -np.inf)
    return Nodes(GaussianApproximation(*prior), np.zeros(parameters), np.zeros((*each, effects, parameters)))


class Query(NamedTuple):
    """What is the same for every patient: the working values, the rule and how exactly to find a mode."""

    x: Float[Any, " parameters"]
    rule: Rule
    mode_tolerance: Float[Any, ""]


class Derivatives(NamedTuple):
    """Each patient's marginal log-likelihood, and its derivatives in the active parameters up to the order asked.

    Attributes:
        lost: the share of the rule's weight on nodes that have no solution.
        chances: in a mixture, each patient's posterior chance of each class.
        drift: an updated estimate of `Nodes.drift`, if the computation gave one.
    """

    loglik: Float[Any, " lanes"]
    lost: Float[Any, " lanes"]
    scores: Float[Any, "lanes active"] | None = None
    hessians: Float[Any, "lanes active active"] | None = None
    chances: Float[Any, "lanes classes"] | None = None
    drift: Float[Any, "lanes effects parameters"] | None = None
