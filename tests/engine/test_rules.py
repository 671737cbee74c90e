"""Product rules, against an integral that is known."""

import numpy as np
import pytest
from scipy.stats import norm

from il7jax._estimators.rules import gauss_hermite


def mass_of_a_wider_normal(effects, nodes):
    points, log_weights, *_ = gauss_hermite(effects, nodes, False)
    return np.exp(log_weights + norm.logpdf(points, scale=1.3).sum(-1)).sum()


@pytest.mark.parametrize("effects", [3, 4])
def test_more_nodes_reach_the_corners_and_so_show_the_error_of_fewer(effects):
    usual, check, dense = (mass_of_a_wider_normal(effects, nodes) for nodes in (7, 9, 15))
    assert dense == pytest.approx(1.0, abs=1e-6)
    assert check - usual == pytest.approx(1.0 - usual, rel=0.2)
