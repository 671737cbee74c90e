"""The likelihood of a mixture: another estimator's in each class, weighed by the classes' shares π.

With each class's aᶜ = log πᶜ + Lᶜ, and the patient's chances wᶜ = exp(aᶜ - L):

    L = log Σ exp(aᶜ)        U = Σ wᶜ ∇aᶜ        H = Σ wᶜ (∇²aᶜ + ∇aᶜ ∇aᶜᵀ) - U Uᵀ
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from il7jax._density.joint import JointDensity
from il7jax._estimators import taylor
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.records import Derivatives, Nodes, Query, Rule
from il7jax._model.mixture import Classes
from il7jax._solve.walk import Patient


@dataclass(frozen=True)
class Mixed(Estimator):
    """The estimator of a mixture, which applies the `inner` estimator in each class."""

    inner: Estimator

    @property
    def nodes(self) -> int:  # type: ignore[override]
        return self.inner.nodes

    @property
    def points(self) -> int | None:  # type: ignore[override]
        return self.inner.points

    @property
    def method(self) -> str:
        return self.inner.method

    @property
    def holds_nodes(self) -> bool:
        return self.inner.holds_nodes

    @property
    def rough_modes(self) -> float:
        return self.inner.rough_modes

    def rule(self, density: JointDensity) -> Rule:
        return self.inner.rule(density)

    def adapter(self, density: JointDensity) -> Adapt:
        return AdaptEach(self.inner.adapter(_of_one_class(density)))

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return SumOverClasses(self.inner.integrator(_of_one_class(density), order))

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return tuple(map(Mixed, self.inner.checks(density)))

    def finer(self, density: JointDensity) -> Estimator | None:
        finer = self.inner.finer(density)
        return finer and Mixed(finer)

    def rougher(self) -> Estimator:
        return Mixed(self.inner.rougher())

    def for_adapting(self) -> Estimator:
        return Mixed(self.inner.for_adapting())

    def quicker(self, density: JointDensity) -> Estimator:
        return Mixed(self.inner.quicker(_of_one_class(density)))

    def without_interpolation(self) -> Estimator:
        return Mixed(self.inner.without_interpolation())

    def with_finer_grid(self, density: JointDensity) -> Estimator:
        return Mixed(self.inner.with_finer_grid(density))


def _classes(density: JointDensity) -> Classes:
    assert density.system.classes is not None
    return density.system.classes


def _of_one_class(density: JointDensity) -> JointDensity:
    return replace(density, active=_classes(density).first_of(density.active))


def _in_each_class(function: Callable, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Any:
    """Call `function` with each class's parameters and nodes, and stack the results along a new first axis."""
    x, adapted_at = jnp.asarray(query.x), jnp.asarray(nodes.adapted_at)

    def in_one(given: tuple) -> Any:
        indices, (posterior, drift) = given
        own = Nodes(posterior, adapted_at[indices], drift)
        return function(_of_one_class(density), query._replace(x=x[indices]), own, patients)

    return lax.map(in_one, (np.array(_classes(density).indices), _swapped((nodes.posterior, nodes.drift))))


def _swapped(arrays: Any) -> Any:
    return jax.tree.map(lambda a: jnp.swapaxes(a, 0, 1), arrays)


@dataclass(frozen=True)
class AdaptEach:
    adapt: Adapt

    def __call__(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Nodes:
        found = _in_each_class(self.adapt, density, query, nodes, patients)
        return Nodes(_swapped(found.posterior), query.x, _swapped(found.drift))


@dataclass(frozen=True)
class SumOverClasses:
    integrate: Integrate

    def __call__(self, density: JointDensity, query: Query, nodes: Nodes, patients: Patient) -> Derivatives:
        classes, active = _classes(density), np.array(density.active, int)
        each: Any = _swapped(_in_each_class(self.integrate, density, query, nodes, patients))

        def log_shares(step: Any) -> Any:
            return jnp.stack(classes.log_shares(taylor.shifted(tuple(query.x), density.active, step), jnp))

        shares, share_slopes, share_curvatures = (term.T for term in taylor.expand(log_shares, len(active), 2))
        loglik = jax.nn.logsumexp(shares + each.loglik, 1)
        chances = jnp.exp(shares + each.loglik - loglik[:, None])
        found = Derivatives(loglik, each.lost @ jnp.exp(shares), chances=chances, drift=each.drift)
        if each.scores is None:
            return found
        # reads[c, i, j] is 1 if class c takes active parameter j for its own i-th one.
        reads = 1.0 * (np.array(classes.indices)[:, list(classes.first_of(density.active)), None] == active)
        possible = chances[..., None] > 0
        slopes = jnp.einsum("lci,cij->lcj", jnp.where(possible, each.scores, 0.0), reads) + share_slopes
        scores = (chances[..., None] * slopes).sum(1)
        if each.hessians is None:
            return found._replace(scores=scores)
        curvatures = jnp.einsum("cia,lcij,cjb->lcab", reads, jnp.where(possible[..., None], each.hessians, 0.0), reads)
        curvatures += share_curvatures + slopes[..., None] * slopes[:, :, None]
        hessians = (chances[..., None, None] * curvatures).sum(1) - scores[..., None] * scores[:, None]
        return found._replace(scores=scores, hessians=hessians)
