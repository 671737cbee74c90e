"""First-order conditional estimation with interaction (FOCEi), as NONMEM has it.

It is the Laplace approximation with the expected information in place of the observed one:

    C = I + Lᵀ A L,    A = Σ ∇f ∇fᵀ / s² + 2 ∇s ∇sᵀ / s²

for each value's prediction f and error sd s, whose gradients are in the random effects (Wang, 2007). A censored value
adds its observed information, since it has no residual.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from il7jax import _linalg as linalg
from il7jax._density.joint import JointDensity, log_prob_of_sample
from il7jax._density.predictions import predict_rows
from il7jax._estimators import taylor
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.laplace import Laplace, following_modes
from il7jax._estimators.modes import to_exact_modes
from il7jax._estimators.records import TIGHT, Nodes, Query
from il7jax._model.observations import Gaussian
from il7jax._model.system import Scalars
from il7jax._solve.walk import LANES, Patient


@dataclass(frozen=True)
class Focei(Laplace):
    @property
    def method(self) -> str:
        return "FOCEi"

    def adapter(self, density: JointDensity) -> Adapt:
        return to_expected_curvature

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return _INTEGRATORS[order] if order else super().integrator(density, 0)

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        """There are none. A user who asks for FOCEi wants that approximation, so only the solver is checked."""
        return ()

    def finer(self, density: JointDensity) -> Estimator | None:
        return None


def to_expected_curvature(density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Nodes:
    """Adapt to the exact mode, and to the expected curvature there.

    A mode cannot be more exact than an adaptive solver's solution, so the search follows that solver's tolerance. It
    ends with a Newton step that squares what is left, and the curvature is taken after that step.
    """
    tolerance = jnp.maximum(patients.tolerance, TIGHT) if density.spec.stepper.is_adaptive else TIGHT
    found, system = to_exact_modes(density, query, nodes, patients, tolerance), density.system
    individuals = jax.vmap(lambda mode: system.individual(query.x, mode))(found.posterior.mode)
    information = -jnp.moveaxis(_with_expected_hessian(density, individuals, patients)[2], -1, 0)
    factor = system.factor(query.x)
    root = linalg.cholesky(linalg.inverse(jnp.eye(len(factor)) + factor.T @ information @ factor))
    return found._replace(posterior=found.posterior._replace(root=root))


def _with_expected_hessian(density: JointDensity, individuals: Scalars, patients: Patient) -> list:
    """log p(y | u), its gradient, and -A. The lanes are the last axis."""
    system, random = density.system, density.random

    def tables(u: Any) -> Float[Array, "rows 2 outputs lanes"]:
        def one(individual: Scalars, patient: Patient) -> Any:
            return predict_rows(density.spec, taylor.shifted(individual, random, u), patient)

        return jax.vmap(one, (0, LANES), -1)(individuals, patients)

    values, gradients = taylor.expand(tables, len(random), 1)
    samples = density.spec.unpack(jnp.moveaxis(patients.rows[0], 1, 0)).samples

    def add_row(row: Any, sums: list) -> list:
        total, slope, hessian = sums
        for output, (observation, column) in enumerate(zip(system.observations, samples, strict=True)):
            sample = jax.tree.map(lambda field: field[row], column)
            seen = sample.seen > 0
            f, s = jnp.where(seen, values[row, :, output], 1.0)
            df, ds = jnp.moveaxis(jnp.where(seen, gradients[:, row, :, output], 0.0), 1, 0)

            def log_prob(f: Any, s: Any, observation: Any = observation, sample: Any = sample) -> Any:
                return log_prob_of_sample(observation, sample, f, [s]).sum()

            by_f, by_s = jax.grad(log_prob, (0, 1))(f, s)
            assert isinstance(observation, Gaussian)
            about_f, about_s = observation.information(f, s, jnp)
            if sample.high is not None:
                exact = sample.low == sample.high
                observed = -jax.jvp(jax.grad(log_prob), (f, s), (jnp.ones_like(f), 0 * s))[1]
                about_f, about_s = jnp.where(exact, about_f, jnp.maximum(observed, 0.0)), exact * about_s
            total = total + log_prob_of_sample(observation, sample, f, [s])
            slope = slope + by_f * df + by_s * ds
            hessian = hessian - about_f * df * df[:, None] - about_s * ds * ds[:, None]
        return [total, slope, hessian]

    # The sums depend on the parameters from the start, or JAX traces the loop again for each derivative.
    zero = jnp.zeros((len(random), 1)) * sum(individuals)
    return jax.lax.fori_loop(0, patients.length, add_row, [zero[0], zero, zero * zero[:, None]])


_INTEGRATORS = {order: partial(following_modes, _with_expected_hessian, order, True) for order in (1, 2)}
