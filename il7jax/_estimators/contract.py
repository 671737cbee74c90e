"""What the engine asks of an estimator of the marginal likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from il7jax._density.joint import JointDensity
from il7jax._estimators.records import ROUGH_MODES, TIGHT, Derivatives, Nodes, Query, Rule, no_nodes
from il7jax._estimators.rules import WIDE_BLOCK
from il7jax._solve.walk import Patient

Adapt = Callable[[JointDensity, Query, Nodes, Patient], Nodes]
Integrate = Callable[[JointDensity, Query, Nodes, Patient], Derivatives]


class Estimator(ABC):
    """A way to compute each patient's marginal likelihood and its derivatives. Subclasses are frozen dataclasses.

    An estimator's code comes as plain functions of a `Query`, and its numbers as a `Rule`. So two estimators that
    differ in their numbers alone share their compiled code.
    """

    nodes: int
    """The number of nodes for each random effect, as results report it. Importance sampling reports 0."""
    points: int | None = None
    """The number of points sampled for each patient, or None if the estimator does not sample."""

    @property
    @abstractmethod
    def method(self) -> str:
        """The estimator's name, as results show it."""

    @property
    def holds_nodes(self) -> bool:
        """Whether the nodes can serve at new parameters without being adapted again, and keep exact derivatives."""
        return True

    @property
    def rough_modes(self) -> float:
        """How nearly to find the modes at each of an optimiser's steps, as a squared Newton decrement."""
        return ROUGH_MODES

    @abstractmethod
    def rule(self, density: JointDensity) -> Rule: ...

    @abstractmethod
    def adapter(self, density: JointDensity) -> Adapt: ...

    @abstractmethod
    def integrator(self, density: JointDensity, order: int) -> Integrate:
        """The function that sums over the nodes, with derivatives up to `order`, which is 0, 1 or 2."""

    @abstractmethod
    def checks(self, density: JointDensity) -> tuple["Estimator", ...]:
        """The estimators that the self-check compares this one with: one denser rule, or independent samples."""

    def finer(self, density: JointDensity) -> "Estimator | None":
        """The estimator to switch to if this one's error is too large, or None if no finer one is affordable."""
        return None

    def rougher(self) -> "Estimator":
        """A much cheaper estimator with the same compiled code, which suffices to measure the solver's error."""
        return self

    def for_adapting(self) -> "Estimator":
        """The estimator whose rule is used while the nodes are adapted."""
        return self.without_interpolation()

    def quicker(self, density: JointDensity) -> "Estimator":
        """This estimator with interpolation, if that suits the model. Use it only where a self-check follows."""
        return self

    def without_interpolation(self) -> "Estimator":
        return self

    def with_finer_grid(self, density: JointDensity) -> "Estimator":
        """The estimator to switch to if the error of interpolation is too large."""
        return self.without_interpolation()

    def init(self, density: JointDensity, patients: Patient) -> Nodes:
        return no_nodes(patients.rows.shape[-1], density.system)

    def adapt(self, density: JointDensity, x: Any, nodes: Nodes, patients: Patient, tolerance: Any = TIGHT) -> Nodes:
        """Move the nodes to where the posteriors are at `x`. To hold them, do not call this."""
        return self.adapter(density)(density, self.for_adapting()._query(density, x, tolerance), nodes, patients)

    def derivatives(self, density: JointDensity, x: Any, nodes: Nodes, patients: Patient, order: int) -> Derivatives:
        return self.integrator(density, order)(density, self._query(density, x, TIGHT), nodes, patients)

    def _query(self, density: JointDensity, x: Any, tolerance: Any) -> Query:
        """Build the `Query`. The rule becomes a constant of the caller's compiled code, so its padding is cut off."""
        points, log_weights, rows, interpolation = self.rule(density)
        used = -(-int(rows) // WIDE_BLOCK) * WIDE_BLOCK
        interpolation = interpolation and interpolation._replace(weights=interpolation.weights[:used])
        return Query(x, Rule(points[:used], log_weights[:used], rows, interpolation), tolerance)
