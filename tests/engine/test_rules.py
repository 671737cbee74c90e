"""Product rules, against an integral that is known."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t, norm

from il7jax._estimators.held import _has_settled
from il7jax._estimators.interpolation import interpolated
from il7jax._estimators.records import GaussianApproximation, Nodes
from il7jax._estimators.rotations import to_principal_axes
from il7jax._estimators.rules import gauss_hermite
from il7jax._estimators.sampling import ImportanceSampling


def mass_of_a_wider_normal(effects, nodes):
    points, log_weights, *_ = gauss_hermite(effects, nodes, False)
    return np.exp(log_weights + norm.logpdf(points, scale=1.3).sum(-1)).sum()


@pytest.mark.parametrize("effects", [3, 4])
def test_more_nodes_reach_the_corners_and_so_show_the_error_of_fewer(effects):
    usual, check, dense = (mass_of_a_wider_normal(effects, nodes) for nodes in (7, 9, 15))
    assert dense == pytest.approx(1.0, abs=1e-6)
    assert check - usual == pytest.approx(1.0 - usual, rel=0.2)


@pytest.mark.parametrize(
    ("shift", "stretch", "rise", "settled"),
    [(0.2, 1.05, 1.0, True), (0.5, 1.0, 1.0, False), (0.0, 0.7, 1.0, False), (0.0, 1.4, 1.0, False), (2, 2, 0.0, True)],
)
def test_nodes_have_settled_if_they_or_the_likelihood_hardly_change(shift, stretch, rise, settled):
    root = np.array([[0.01, 0.0], [3.0, 2.0]])
    old = GaussianApproximation(np.ones(2), root, -5.0)
    new = GaussianApproximation(old.mode + shift * root[:, 0], stretch * root, old.peak + rise)
    assert bool(_has_settled(old, new)) == settled


@pytest.mark.parametrize(("points", "effects"), [(32, 8), (64, 3), (32, 12), (32, 20)])
def test_a_small_sample_integrates_a_heavy_tailed_posterior_whatever_its_seed(points, effects):
    density = SimpleNamespace(system=SimpleNamespace(random_effects=range(effects)), shares_solves=False)
    posterior = multivariate_t(np.zeros(effects), 0.9 * np.eye(effects), df=20)
    for seed in range(20):
        rule = ImportanceSampling(points, seed).rule(density)
        t, log_weights = rule.points[: rule.rows, 0], rule.log_weights[: rule.rows, 0]
        assert logsumexp(log_weights + posterior.logpdf(t)) == pytest.approx(0.0, abs=0.1)
        mass = np.exp(log_weights + multivariate_normal.logpdf(t, np.zeros(effects)))
        np.testing.assert_allclose(t.T * mass @ t, np.eye(effects), atol=1e-9)


def test_a_grid_with_more_points_on_one_axis_interpolates_its_polynomials_exactly():
    rule = interpolated(gauss_hermite(2, 9, False), [5, 4], 1.15)

    def polynomial(t):
        return (1 + t[:, 0] ** 4 - 2 * t[:, 0]) * (t[:, 1] ** 3 + 0.5)

    found = rule.interpolation.weights @ polynomial(rule.interpolation.points)
    np.testing.assert_allclose(found, polynomial(rule.points[:, 0]), atol=1e-8)


def test_an_aligned_rule_has_its_first_axis_along_the_posteriors_widest():
    root = np.linalg.cholesky([[[1.0, -0.45], [-0.45, 0.25]], [[0.01, 0.0], [0.0, 1.0]]])
    with jax.enable_x64(True):
        axes = root @ np.asarray(to_principal_axes(None, Nodes(GaussianApproximation(None, root, None), 0, 0), None))
    covariance = root @ root.swapaxes(1, 2)
    np.testing.assert_allclose(axes @ axes.swapaxes(1, 2), covariance, atol=1e-12)
    np.testing.assert_allclose((axes**2).sum(1), np.linalg.eigvalsh(covariance)[:, ::-1])
