"""Rules of points and weights, packed for the kernels."""

import itertools
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.records import Rule

BLOCK = 8
"""The solves of one patient that go through together, and the nodes that may share one solve."""
_FEWEST_ROWS = 4096
_DROPPED_MASS = 1e-6


@lru_cache(maxsize=64)
def gauss_hermite(effects: int, nodes: int, shares_solves: bool) -> Rule:
    """The product rule. With three effects or more, the corners that hold a millionth of the mass are left out."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(itertools.product(range(nodes), repeat=effects)))
    points = axis[picks]
    mass = (weights / weights.sum())[picks].prod(1)
    if effects > 2:
        rising = np.sort(mass)
        keep = mass >= rising[np.searchsorted(np.cumsum(rising), _DROPPED_MASS)] * (1 - 1e-9)
        points, mass = points[keep], mass[keep] / mass[keep].sum()
    return packed(points, np.log(mass) - log_standard_normal(points.T), shares_solves)


def packed(
    points: Float[np.ndarray, "nodes effects"], log_weights: Float[np.ndarray, " nodes"], shares_solves: bool
) -> Rule:
    """If solves are shared, successive points that differ in their last coordinate alone go in one row."""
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
