"""Each patient's posterior mode of the standardised random effects z, and the curvature there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from il7jax import _linalg as linalg
from il7jax import _trees as trees
from il7jax._density.joint import JointDensity
from il7jax._estimators.records import TIGHT, GaussianApproximation, Nodes, Query
from il7jax._estimators.taylor import expand
from il7jax._solve.walk import LANES, Patient

_MOST_STEPS = 80
_LONGEST_STEP = 2.0  # in prior sds
_NOISE = 1e-3  # the most that a log density may jump where an adaptive solver changes its steps
_LAST_STEP = 1e-3  # a squared Newton decrement under which a step's gain can be lost in that noise


class _Search(NamedTuple):
    z: Float[Array, " effects"]
    value: Float[Array, ""]
    step: Float[Array, " effects"]
    covariance: Float[Array, "effects effects"]
    decrement: Float[Array, ""]
    converged: Bool[Array, ""]
    stuck: Bool[Array, ""]


def to_modes(density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Nodes:
    """Adapt a rule with many nodes. The nodes' sd is capped at two prior sds, however flat the posterior is."""
    found = _find_modes(density, query.x, _forecast(nodes, query.x), patients, query.mode_tolerance, 0.25)
    return Nodes(found, query.x, nodes.drift)


def to_exact_modes(
    density: JointDensity, query: Query, nodes: Nodes, patients: Patient, tolerance: Any = TIGHT
) -> Nodes:
    """Adapt to the exact mode and curvature, for a method such as Laplace's whose value depends on them."""
    found = _find_modes(density, query.x, _forecast(nodes, query.x), patients, tolerance, 1e-6)
    return Nodes(found, query.x, nodes.drift)


def shortened(step: Float[Any, "*points effects"], xp: Any = jnp) -> Float[Any, "*points effects"]:
    """The step towards a mode, scaled down if it would move any effect by more than two prior sds."""
    return step / xp.maximum(1.0, xp.abs(step).max(-1, keepdims=True) / _LONGEST_STEP)


def _forecast(nodes: Nodes, x: Any) -> Float[Array, "lanes effects"]:
    """Predict the modes at `x` from their drift."""
    move = (nodes.drift * (x - nodes.adapted_at)).sum(-1)
    return nodes.posterior.mode + shortened(move)


def _find_modes(
    density: JointDensity, x: Any, start: Any, patients: Patient, tolerance: Any, least_curvature: float
) -> GaussianApproximation:
    """Newton's method, until the squared Newton decrement gᵀ H⁻¹ g is under `tolerance` in every lane.

    It cannot wander off: a step is at most two prior sds long, is taken uphill even where the density is not
    concave, and is kept only if the density rises. The exception is a last step whose gain is lost in the solver's
    noise. That one is kept if it cuts the decrement fourfold.
    """
    lanes, effects = start.shape
    ways = np.concatenate([np.eye(effects), -np.eye(effects)])
    # A lane with no finite density yet tries these points in turn, as when the typical patient has no equilibrium.
    restarts = jnp.asarray(np.concatenate([np.zeros((1, effects)), *(far * ways for far in (1, 2, 4))]))

    def iterate(loop: tuple[Any, _Search]) -> tuple[Any, _Search]:
        number, search = loop
        trial = search.z + search.step

        def over_lanes(d: Any) -> Any:
            return jax.vmap(lambda z, patient: density.log_joint(x, z + d, patient), (0, LANES))(trial, patients)

        restart = restarts[jnp.minimum(number, len(restarts) - 1)]
        update = jax.vmap(_update, (0, -1, None, None, None, None))
        terms = expand(over_lanes, effects, 2)
        return number + 1, update(search, terms, restart, number >= len(restarts), tolerance, least_curvature)

    def unfinished(loop: tuple[Any, _Search]) -> Any:
        number, search = loop
        return (number < _MOST_STEPS) & ~(search.converged | search.stuck).all()

    no, far = jnp.zeros(lanes, bool), jnp.full(lanes, jnp.inf)
    first = _Search(0 * start, -far, start, jnp.tile(jnp.eye(effects), (lanes, 1, 1)), far, no, no)
    _, found = lax.while_loop(unfinished, iterate, (0, first))
    mode = found.z + jnp.where(found.converged[:, None], found.step, 0.0)
    return GaussianApproximation(mode, linalg.cholesky(found.covariance), found.value)


def _update(search: _Search, terms: list, restart: Any, exhausted: Any, tolerance: Any, least: float) -> _Search:
    """Advance one lane's search, given the log density and its first two derivatives at the trial point."""
    value, slope, hessian = terms
    finite = jnp.isfinite(value + slope.sum() + hessian.sum())
    curvatures, axes = linalg.eigh(jnp.where(finite, -hessian, jnp.eye(len(slope))))
    covariance = (axes / jnp.maximum(jnp.abs(curvatures), least)) @ axes.T
    newton = covariance @ slope
    step, decrement = shortened(newton), slope @ newton
    closes_in = (search.decrement < _LAST_STEP) & (decrement < search.decrement / 4)
    better = finite & (value >= search.value - jnp.where(closes_in, _NOISE, 1e-11 * jnp.abs(value)))
    kept = _Search(
        search.z + search.step, value, step, covariance, decrement, decrement < tolerance, jnp.asarray(False)
    )
    lost = ~jnp.isfinite(search.value)
    # A mode on a kink has no zero slope, and ends the search by its ever shorter steps.
    stuck = jnp.where(lost, exhausted, jnp.abs(search.step).max() < 1e-3 * jnp.sqrt(tolerance))
    refused = search._replace(step=jnp.where(lost, restart, search.step / 4), stuck=stuck)
    done = search.converged | search.stuck
    return trees.where(done, search, trees.where(better, kept, refused))
