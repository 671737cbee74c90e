"""How each patient's posterior moves with the parameters, by the linearised model. Reweighed nodes slide that way.

With the information A about a patient's own parameters, its rows Aᵤ for the random effects, and its block Aᵤᵤ:

    d E[z] / dx = -(I + Lᵀ Aᵤᵤ L)⁻¹ Lᵀ Aᵤ

A posterior may be curved, so A is the mean over the points that lie one sd from its centre, along each axis.
"""

import numpy as np

from il7jax._estimators.records import Nodes
from il7jax._marginal.linearised import Linearisation, sizes_of
from il7jax._marginal.packed import PackedCohort, Vector


@np.errstate(all="ignore")
def with_linear_drift(packed: PackedCohort, x: Vector, batches: list[Nodes]) -> list[Nodes]:
    """These nodes, which are adapted at `x`, with their drift. It is zero for a patient who has no solution."""
    density, layout, factor = packed.density, packed.layout, packed.system.factor(x, np)
    others, effects = density.solved(random_effects_move=False), len(factor)
    centres, roots, _ = map(layout.join, zip(*(nodes.posterior for nodes in batches), strict=True))
    z = centres[:, None] + np.concatenate([roots, -roots], 2).swapaxes(1, 2)
    linear = Linearisation(packed, x, z @ factor.T, sizes_of(packed, x), tuple(others))
    information = linear.robust(x).information.sum(1).mean(1)
    information[~np.isfinite(information).all((1, 2))] = 0.0
    pull = factor.T @ information[:, :effects]
    drift = np.zeros((len(centres), effects, len(x)))
    drift[..., [*density.random, *others]] = -np.linalg.pinv(np.eye(effects) + pull[..., :effects] @ factor) @ pull
    return [nodes._replace(drift=own) for nodes, own in zip(batches, layout.split(drift), strict=True)]
