"""How far a point of a profile had to refine the base fit's quadrature, in a form that a checkpoint can hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from il7jax._estimators.quadrature import Quadrature
from il7jax._marginal.evaluate import Resolution


class Fineness(NamedTuple):
    """The `nodes` and `solves` of a `Quadrature`, and the solver's `level`."""

    nodes: int
    solves: int
    level: int

    def applied_to(self, base: Resolution) -> Resolution:
        assert isinstance(base.estimator, Quadrature)
        return Resolution(replace(base.estimator, nodes=self.nodes, solves=self.solves), self.level, base.way)


def fineness_of(resolution: Resolution, base: Resolution) -> Fineness | None:
    """What turns `base` into `resolution`, or None if they are the same or differ in some other way."""
    estimator = resolution.estimator
    if resolution == base or not (isinstance(estimator, Quadrature) and isinstance(base.estimator, Quadrature)):
        return None
    found = Fineness(estimator.nodes, estimator.solves, resolution.level)
    return found if found.applied_to(base) == resolution else None


def finest(several: Sequence[Fineness | None]) -> Fineness | None:
    """The least fineness that is as fine as each of these. None stands for the base fit's, which is the roughest."""
    if not any(several):
        return None
    nodes, solves, levels = zip(*filter(None, several), strict=True)
    # With 0 solves nothing is interpolated, which is finer than any grid.
    return Fineness(max(nodes), min(solves) and max(solves), max(levels))
