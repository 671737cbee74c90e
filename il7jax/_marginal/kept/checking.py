"""Each member's likelihood, made as accurate as is asked by refining only the members that need it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._estimators.quadrature import MOST_NODES_EACH, MOST_NODES_IN_ALL
from il7jax._marginal.kept.adapting import FEWEST_MIXED, Sample, improved, sampled, with_more_points
from il7jax._marginal.kept.members import Members
from il7jax._marginal.kept.proposals import Proposal
from il7jax._marginal.packed import Vector
from il7jax._marginal.tolerances import MOST_REFINEMENTS, total_error

PerMember = Float[np.ndarray, " members"]
_SAMPLING_GOAL = 0.009  # the root mean square of the sampled members' standard errors


class Values(NamedTuple):
    """Each member's log-likelihood by the `proposal`.

    Attributes:
        changes: for quadrature, the change from the rule before.
        variances: for a sample, the Monte Carlo variance.
    """

    proposal: Proposal
    logliks: PerMember
    changes: PerMember
    variances: PerMember

    def updated(self, proposal: Proposal, samples: list[Sample]) -> "Values":
        found = Values(proposal, *(part.copy() for part in self[1:]))
        for sample in samples:
            own, has_value = sample.group.members, sample.logliks > -1e299
            is_rule = proposal.nodes[own[0]] > 0
            found.changes[own] = np.where(has_value, sample.logliks - self.logliks[own], 0.0) if is_rule else 0.0
            found.variances[own] = 0.0 if is_rule else sample.variances
            found.logliks[own] = np.where(has_value, sample.logliks, -np.inf)
        return found


def refined_values(
    members: Members, x: Vector, level: int, values: Values, samples: list[Sample], weights: PerMember, goal: float
) -> Values:
    """Go on from the `samples` that gave these `values`, until quadrature's total error is under `goal`."""
    for number in range(MOST_REFINEMENTS):
        proposal, is_sampled = values.proposal, values.proposal.nodes == 0
        errors = weights * np.abs(values.changes)
        rough_rules = (errors > errors.mean() / 2) & (total_error(values.changes, weights) > goal)
        variance = _SAMPLING_GOAL**2 * weights[is_sampled].sum()
        finer = with_more_points(with_more_nodes(proposal, rough_rules), weights**2 * values.variances, variance)
        going = (finer.nodes != proposal.nodes) | (finer.points != proposal.points)
        if not going.any():
            break
        lessons = [sample.of_some(going[sample.group.members] & is_sampled[sample.group.members]) for sample in samples]
        finer, _ = improved(members, x, level, finer, lessons)
        samples = sampled(members, x, level, finer, MOST_REFINEMENTS + number, going)
        values = values.updated(finer, samples)
    return values


def with_more_nodes(proposal: Proposal, which: np.ndarray) -> Proposal:
    """The next rule for these members, if they have one. Where that would be too large, a sample takes over."""
    more = proposal.nodes + 2 * np.maximum(proposal.nodes // 5, 1) * (which & (proposal.nodes > 0))
    too_many = (more > MOST_NODES_EACH) | (more ** proposal.centres.shape[-1] > MOST_NODES_IN_ALL)
    return proposal._replace(nodes=more * ~too_many, points=np.where(too_many, 4 * FEWEST_MIXED, proposal.points))
