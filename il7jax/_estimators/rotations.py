"""Ways to turn a rule's points before they are placed on a patient's posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from il7jax import _linalg as linalg
from il7jax._density.joint import JointDensity
from il7jax._estimators.records import Nodes
from il7jax._solve.walk import Patient

Rotations = Float[Array, "lanes effects effects"]
Turn = Callable[[JointDensity, Nodes, Patient], Rotations]
"""A function that gives an orthogonal matrix Q for each lane. The nodes are then z = centre + R Q t."""
_PRIME = 1_000_003


def to_principal_axes(density: JointDensity, nodes: Nodes, patients: Patient) -> Rotations:
    """Lay the rule's axes along the posterior's own, the widest first. Q holds the eigenvectors of RᵀR.

    Predictions bend most along the widest axis. A grid that runs along it interpolates them several times as well.
    """
    return jax.vmap(lambda root: linalg.eigh(root.T @ root)[1][:, ::-1])(nodes.posterior.root)


def at_random(density: JointDensity, nodes: Nodes, patients: Patient) -> Rotations:
    """A product of reflections in pseudo-random directions, so that patients who share a rule err independently.

    The directions follow from a patient's own measured values, so the order of the patients changes nothing.
    """
    effects = len(density.system.random_effects)
    samples = density.spec.unpack(jnp.moveaxis(patients.rows[0], 1, 0)).samples
    values: Any = sum(jnp.where(jnp.isfinite(sample.low), sample.low, 0.0) for sample in samples)
    seeds = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32).sum(0, dtype=jnp.uint32) % _PRIME

    def reflected(matrix: Any, numbers: Any) -> tuple[Any, None]:
        normal = jnp.sin((seeds[:, None] + 1.0) * jnp.sqrt(numbers))
        along = (matrix * normal[:, None]).sum(-1) / (normal**2).sum(-1, keepdims=True)
        return matrix - 2 * along[..., None] * normal[:, None], None

    numbers = jnp.arange(effects**2).reshape(effects, effects) + jnp.pi
    return lax.scan(reflected, jnp.tile(jnp.eye(effects), (len(seeds), 1, 1)), numbers)[0]
