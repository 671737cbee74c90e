"""Going on from an earlier fit of the same problem, at the resolution that it had reached."""

from collections.abc import Mapping

import numpy as np

from il7jax._fit.plan import plan_for
from il7jax._fit.problem import Problem, Reached
from il7jax._fit.solution import WarmStart
from il7jax._marginal.evaluate import KEPT, Evaluation, Resolution
from il7jax._marginal.kept import placing
from il7jax._marginal.kept.members import members_of


def reached_by(problem: Problem, found: Evaluation) -> Reached:
    """The resolution of a fit's last evaluation. Kept nodes differ between patients, and the median counts."""
    estimator, level, way = found.resolution
    nodes, points = estimator.nodes, 0
    if found.local:
        proposal = found.local.placement.proposal
        nodes, points = (int(np.quantile(sizes, 0.5, method="lower")) for sizes in (proposal.nodes, proposal.points))
    interpolates = estimator != estimator.without_interpolation()
    return Reached(way, nodes, points, interpolates, level, problem.packed.has_handed_over)


def resumed(problem: Problem, values: Mapping[str, float], reached: Reached) -> WarmStart:
    if reached.stiff:
        problem.packed.hand_over()
    estimator = plan_for(problem).final.estimator
    if not reached.interpolates:
        estimator = estimator.without_interpolation()
    if reached.way != KEPT:
        while estimator.nodes < reached.nodes and (finer := estimator.finer(problem.density)):
            estimator = finer
        return WarmStart(dict(values), Resolution(estimator, reached.level), None, None)
    with np.errstate(all="ignore"):
        members, x = members_of(problem.packed), problem.system.working(values)
        first = placing.first_proposal(members, x, reached.level, None, reached.nodes)
    proposal = first._replace(nodes=reached.nodes * ~first.mixed, points=np.maximum(first.points, reached.points))
    return WarmStart(dict(values), Resolution(estimator, reached.level, KEPT), proposal, None)
