"""Rules of points and weights, packed into arrays of fixed shape for the compiled code.

Nodes *share a solve* if they differ only in the random effect of a scaling parameter, to which all predictions are
proportional. See `JointDensity.shares_solves`.
"""

import itertools
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.records import Rule

BLOCK = 8
"""How many of a patient's solves run together. It is also the most nodes that can share one solve."""
WIDE_BLOCK = 32
"""How many of a patient's solves run together if the batch has very few patients."""
_FEWEST_ROWS = 4096

Points = Float[np.ndarray, "nodes effects"]
Weights = Float[np.ndarray, " nodes"]


def block_for(lanes: int) -> int:
    return WIDE_BLOCK if lanes * BLOCK < WIDE_BLOCK else BLOCK


@lru_cache(maxsize=64)
def gauss_hermite(effects: int, nodes: int, shares_solves: bool) -> Rule:
    points, mass = product_rule(effects, nodes)
    return packed(points, np.log(mass) - log_standard_normal(points.T), shares_solves)


def product_rule(effects: int, nodes: int) -> tuple[Points, Weights]:
    """The points of a Gauss-Hermite rule for the standard normal, and their masses, which sum to 1."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(itertools.product(range(nodes), repeat=effects)))
    return axis[picks], (weights / weights.sum())[picks].prod(1)


def packed(points: Points, log_weights: Weights, shares_solves: bool) -> Rule:
    """Pack points into a `Rule`. With shared solves, a row holds points that differ only in their last coordinate."""
    width, rows = BLOCK if shares_solves else 1, []
    for _, run in itertools.groupby(range(len(points)), lambda node: points[node, :-1].tobytes()):
        nodes = list(run)
        rows += [nodes[start : start + width] for start in range(0, len(nodes), width)]
    capacity = _FEWEST_ROWS
    while capacity < len(rows):
        capacity *= 4
    rule = Rule(np.zeros((capacity, width, points.shape[1])), np.full((capacity, width), -np.inf), np.array(len(rows)))
    for row, nodes in enumerate(rows):
        rule.points[row, : len(nodes)] = points[nodes]
        rule.log_weights[row, : len(nodes)] = log_weights[nodes]
    return rule
