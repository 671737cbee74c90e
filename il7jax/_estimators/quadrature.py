"""Adaptive Gauss-Hermite quadrature, with enough nodes that they can be held as the parameters move (see `held`)."""

from dataclasses import dataclass, replace
from functools import lru_cache

from il7jax._density.joint import JointDensity
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import Held, ToMoments
from il7jax._estimators.interpolation import interpolated
from il7jax._estimators.modes import to_modes
from il7jax._estimators.records import Rule
from il7jax._estimators.rotations import to_principal_axes
from il7jax._estimators.rules import gauss_hermite
from il7jax._estimators.sampling import independent_samples

_USUAL_NODES = {1: 15, 2: 8, 3: 7, 4: 5}
MOST_NODES_EACH, MOST_NODES_IN_ALL = 45, 3000
_ROUGH_NODES = 4
_GRID_SOLVES, _FINE_GRID_SOLVES = 4, 5
_MANY_DIRECTIONS = 5  # from this many derivatives on, even a solve without substeps is costly
_NEAR_MODES = 3e-3
_CHECK_STRETCH = 1.15  # a check solves at other points, so that it does not repeat the fit's interpolation error


def usual_nodes(effects: int) -> int | None:
    """The default number of nodes for each effect, or None if a product rule would cost too much."""
    return _USUAL_NODES.get(effects)


def denser_checks(nodes: int, density: JointDensity) -> tuple[Estimator, ...]:
    """The self-check for a rule with this many `nodes`: a denser rule, or samples if there are too many effects."""
    denser = _denser(nodes, density)
    return independent_samples() if denser is None else (Quadrature(denser),)


def _denser(nodes: int, density: JointDensity) -> int | None:
    effects = len(density.system.random_effects)
    usual = usual_nodes(effects)
    return usual and max(nodes + (2 if effects > 2 else 4 + 2 * (nodes // 12)), usual)


def affordable(checks: tuple[Estimator, ...], density: JointDensity) -> Estimator | None:
    """The check's own estimator, if it is a single rule that is small enough to fit with, and otherwise None."""
    nodes, effects = checks[0].nodes, len(density.system.random_effects)
    return checks[0] if len(checks) == 1 and nodes <= MOST_NODES_EACH and nodes**effects <= MOST_NODES_IN_ALL else None


@dataclass(frozen=True)
class Quadrature(Estimator):
    """A Gauss-Hermite product rule with `nodes` points for each random effect.

    Attributes:
        solves: the number of solves on the first axis of the interpolation grid (see `interpolation`), or 0 if every
            node is solved. The other axes have four.
        stretch: the factor by which that grid is widened.
        aligned: whether the rule's axes lie along each posterior's own. Nodes that share solves cannot be turned.
    """

    nodes: int
    solves: int = 0
    stretch: float = 1.0
    aligned: bool = False

    @property
    def method(self) -> str:
        return "adaptive Gauss-Hermite"

    @property
    def rough_modes(self) -> float:
        """A curved posterior has other axes away from its mode, so an aligned rule has to find the mode well."""
        return _NEAR_MODES if self.aligned else super().rough_modes

    def rule(self, density: JointDensity) -> Rule:
        return _rule(self, len(density.system.random_effects), density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return ToMoments() if density.kinked else to_modes

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return Held(order, to_principal_axes if self.aligned else None)

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        denser = _denser(self.nodes, density)
        if denser is None:
            return independent_samples()
        return (replace(self, nodes=denser, stretch=_CHECK_STRETCH if self.solves else 1.0),)

    def finer(self, density: JointDensity) -> Estimator | None:
        denser = affordable(self.checks(density), density)
        return denser and replace(self, nodes=denser.nodes)

    def rougher(self) -> Estimator:
        return self if self.solves else replace(self, nodes=min(self.nodes, _ROUGH_NODES))

    def quicker(self, density: JointDensity) -> Estimator:
        effects, spec, directions = len(density.system.random_effects), density.spec, len(density.solved)
        # A solve with few derivatives costs too little to be worth saving.
        many_steps = spec.stepper.is_adaptive or spec.needs_substeps
        costly = directions >= (1 if many_steps else _MANY_DIRECTIONS) and effects - density.shares_solves in (2, 3)
        kinks = spec.structure.jumps or spec.structure.thresholds.intersection(density.system.random_effects)
        interpolates = costly and density.sums_squares and not kinks
        return replace(self, solves=_GRID_SOLVES, aligned=not density.shares_solves) if interpolates else self

    def without_interpolation(self) -> Estimator:
        return replace(self, solves=0, stretch=1.0)

    def with_finer_grid(self, density: JointDensity) -> Estimator:
        """More nodes cost no more solves, so a finer grid comes with those too."""
        if self.solves >= _FINE_GRID_SOLVES or not self.aligned:
            return self.without_interpolation()
        return replace(self, nodes=(self.finer(density) or self).nodes, solves=_FINE_GRID_SOLVES)


@lru_cache(maxsize=32)
def _rule(quadrature: Quadrature, effects: int, shares_solves: bool) -> Rule:
    rule = gauss_hermite(effects, quadrature.nodes, shares_solves)
    if not quadrature.solves:
        return rule
    return interpolated(rule, [quadrature.solves] + [_GRID_SOLVES] * (effects - shares_solves - 1), quadrature.stretch)
