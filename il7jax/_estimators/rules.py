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
_DROPPED_MASS = 1e-6
_LIGHT_ROWS = 0.1  # of the mass

Points = Float[np.ndarray, "nodes effects"]
Weights = Float[np.ndarray, " nodes"]


def block_for(lanes: int) -> int:
    return WIDE_BLOCK if lanes * BLOCK < WIDE_BLOCK else BLOCK


@lru_cache(maxsize=64)
def gauss_hermite(effects: int, nodes: int, shares_solves: bool) -> Rule:
    """The product rule. With three effects or more, the corners that hold at most a millionth of the mass are left out.

    A curved posterior has far more mass in the corners than a normal one. So each node beyond seven leaves out ten
    times less, which lets the self-check see that loss, and lets the rule tend to the integral.
    """
    points, mass = product_rule(effects, nodes)
    if shares_solves and nodes > BLOCK and effects > 1:
        points, mass = _fewer_in_light_rows(effects, nodes)
    if effects > 2:
        keep = mass >= _least_kept(mass, min(_DROPPED_MASS, 0.1 ** (nodes - 1)))
        points, mass = points[keep], mass[keep] / mass[keep].sum()
    return packed(points, np.log(mass) - log_standard_normal(points.T), shares_solves)


def product_rule(effects: int, nodes: int) -> tuple[Points, Weights]:
    """The points of a Gauss-Hermite rule for the standard normal, and their masses, which sum to 1."""
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.array(list(itertools.product(range(nodes), repeat=effects)))
    return axis[picks], (weights / weights.sum())[picks].prod(1)


def _least_kept(mass: Weights, dropped: float) -> float:
    """The smallest mass that is kept when the lightest nodes are dropped, up to a total mass of `dropped`."""
    rising = np.sort(mass)
    return rising[np.searchsorted(np.cumsum(rising), dropped)] * (1 - 1e-9)


def _fewer_in_light_rows(effects: int, nodes: int) -> tuple[Points, Weights]:
    """A product rule with only `BLOCK` nodes on the last axis wherever the other axes carry little mass.

    The last axis is the scaling effect, along which a posterior is nearly normal. So one shared solve suffices there.
    """
    rows, row_mass = product_rule(effects - 1, nodes)
    heavy, points, mass = _least_kept(row_mass, _LIGHT_ROWS), [], []
    for row, weight in zip(rows, row_mass, strict=True):
        last, last_mass = product_rule(1, nodes if weight >= heavy else BLOCK)
        points.append(np.column_stack([np.tile(row, (len(last), 1)), last]))
        mass.append(weight * last_mass)
    return np.concatenate(points), np.concatenate(mass)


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
