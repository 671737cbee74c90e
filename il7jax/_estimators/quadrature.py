"""Adaptive Gauss-Hermite quadrature, with enough nodes for them to be held."""

from dataclasses import dataclass

from il7jax._density.joint import JointDensity
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import HELD, to_moments
from il7jax._estimators.modes import to_modes
from il7jax._estimators.records import Rule
from il7jax._estimators.rules import gauss_hermite
from il7jax._estimators.sampling import independent_samples

_USUAL_NODES = {1: 15, 2: 8, 3: 7, 4: 5}
_MOST_NODES_EACH, _MOST_NODES_IN_ALL = 45, 3000
_ROUGH_NODES = 4
_WORTH_A_ROUGH_START = 40  # solves for each patient


def usual_nodes(effects: int) -> int | None:
    """None where a product rule would cost too much."""
    return _USUAL_NODES.get(effects)


def denser_checks(nodes: int, density: JointDensity) -> tuple[Estimator, ...]:
    """A product rule with more nodes than this, or else samples."""
    effects = len(density.system.random_effects)
    if (usual := usual_nodes(effects)) is None:
        return independent_samples(density)
    more = 2 if effects > 2 else 4 + 2 * (nodes // 12)
    return (Quadrature(max(nodes + more, usual)),)


def affordable(checks: tuple[Estimator, ...], density: JointDensity) -> Estimator | None:
    """The rule of a check, if a fit can go on with it."""
    nodes, effects = checks[0].nodes, len(density.system.random_effects)
    return (
        checks[0] if len(checks) == 1 and nodes <= _MOST_NODES_EACH and nodes**effects <= _MOST_NODES_IN_ALL else None
    )


@dataclass(frozen=True)
class Quadrature(Estimator):
    nodes: int

    @property
    def method(self) -> str:
        return "adaptive Gauss-Hermite"

    def rule(self, density: JointDensity) -> Rule:
        return gauss_hermite(len(density.system.random_effects), self.nodes, density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return to_moments if density.kinked else to_modes

    def integrator(self, order: int) -> Integrate:
        return HELD[order]

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return denser_checks(self.nodes, density)

    def finer(self, density: JointDensity) -> Estimator | None:
        return affordable(self.checks(density), density)

    def rougher(self, density: JointDensity) -> Estimator | None:
        solves = self.nodes ** (len(density.system.random_effects) - density.shares_solves)
        return Quadrature(_ROUGH_NODES) if solves > _WORTH_A_ROUGH_START and self.nodes > _ROUGH_NODES else None
