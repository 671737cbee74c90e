"""A whole iteration of a fit as one pure function, to be run under `jit` and mapped over refits with `vmap`.

It is made of the same pieces as the loop in `ascent.py`, which a single fit runs on the host instead, for the sake of
progress, Ctrl-C and one thread for each batch of patients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from il7jax._density.joint import JointDensity
from il7jax._density.priors import Priors, penalty_terms
from il7jax._estimators.contract import Estimator
from il7jax._estimators.records import Nodes
from il7jax._fit.objective import Objective, point_of
from il7jax._optimize.search import step
from il7jax._optimize.state import Goal, Point, Purpose, SearchState
from il7jax._solve.walk import Patient

ROUGH_MODES = 2.0
"""A search for a mode that gets this close ends with one more Newton step, which the nodes can do with."""


class Refit(NamedTuple):
    """All that may differ between two fits of one model. `x` gives the parameters that are not active."""

    x: Float[Array, " parameters"]
    objective: Objective
    priors: Priors
    goal: Goal
    patients: Patient


class Iterate(NamedTuple):
    """The optimiser's state, and the nodes at its current point."""

    search: SearchState
    nodes: Nodes


def iterate(density: JointDensity, estimator: Estimator, refit: Refit, state: Iterate) -> Iterate:
    """Adapt the nodes unless they are held, take the derivatives that the optimiser asked for, and let it step."""
    request, nodes = state.search.request, jax.tree.map(jnp.asarray, state.nodes)
    x = jnp.asarray(refit.x).at[np.array(density.active)].set(request.x)
    hold = request.hold & estimator.holds_nodes
    adapted = lax.cond(hold, lambda: nodes, lambda: estimator.adapt(density, x, nodes, refit.patients, ROUGH_MODES))
    penalty = penalty_terms(density.system.scale_names, refit.priors, x)

    def evaluated(order: int) -> tuple[Point, Any]:
        found = estimator.derivatives(density, x, adapted, refit.patients, order)
        drift = adapted.drift if found.drift is None else jnp.where(hold, adapted.drift, found.drift)
        return point_of(refit.objective, x, density.active, found, penalty, jnp), drift

    trial, drift = lax.cond(request.purpose == Purpose.HESSIAN, lambda: evaluated(2), lambda: evaluated(1))
    search, info = step(refit.objective.space, refit.goal, state.search, trial)
    kept = jax.tree.map(lambda new, old: jnp.where(info.adopted, new, old), adapted._replace(drift=drift), nodes)
    return Iterate(search, kept)
