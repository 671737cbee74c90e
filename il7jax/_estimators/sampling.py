"""Importance sampling at scrambled Sobol points, inside compiled code. A fit samples with kept nodes instead."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import Held, ToMoments
from il7jax._estimators.importance import normalised
from il7jax._estimators.records import Rule
from il7jax._estimators.rotations import at_random
from il7jax._estimators.rules import Points, Weights, packed

_CHECKS, _CHECK_POINTS = 2, 2048
_FIT_SEED = 2017
_FEWEST_TO_ADAPT = 256
_FREEDOM, _VARIANCE = 6, 1.5  # of the proposal, for one effect; each further effect adds a degree of freedom
_BALANCINGS = 10  # turns of restoring the radii and then the covariance, each of which disturbs the other a little


def independent_samples() -> tuple[Estimator, ...]:
    return tuple(ImportanceSampling(_CHECK_POINTS, seed) for seed in range(_CHECKS))


@dataclass(frozen=True)
class ImportanceSampling(Estimator):
    points: int = 1024
    seed: int = _FIT_SEED
    nodes = 0

    @property
    def method(self) -> str:
        return "importance sampling"

    def rule(self, density: JointDensity) -> Rule:
        return _sobol_rule(self.points, self.seed, len(density.system.random_effects), density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return ToMoments(at_random)

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return Held(order, at_random)

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return independent_samples()

    def finer(self, density: JointDensity) -> Estimator:
        return replace(self, points=2 * self.points)

    def for_adapting(self) -> Estimator:
        return replace(self, points=max(self.points // 4, _FEWEST_TO_ADAPT), seed=self.seed + 1)


def log_proposal(squared_radii: Any, effects: int) -> Any:
    """The log-density of the Student's t that `sobol_points` come from, up to a constant."""
    freedom = _FREEDOM + effects - 1
    return -(freedom + effects) / 2 * np.log1p(squared_radii / (_VARIANCE * (freedom - 2)))


@lru_cache(maxsize=64)
def _sobol_rule(count: int, seed: int, effects: int, shares_solves: bool) -> Rule:
    points, masses = sobol_points(count, seed, effects)
    return packed(points, np.log(masses) - log_standard_normal(points.T), shares_solves)


def sobol_points(count: int, seed: int, effects: int) -> tuple[Points, Weights]:
    """`count` points or more from a spherical Student's t, and their masses for the standard normal.

    Each point comes with its opposite, and the first two moments are exact. The directions are those of scrambled Sobol
    points. Every patient gets the rule with another rotation, but with the same radii, so an error in those would add
    up over the cohort. The radii are therefore stratified: the k-th smallest of n lies in the k-th n-tile.
    """
    from scipy import special, stats  # slow to import, and seldom needed

    enough = 2 ** (effects**2 // 2 - 1).bit_length()  # for both the radii and the covariance to be right
    pairs, freedom = max(count, enough) // 2, _FREEDOM + effects - 1
    half = special.ndtri(np.clip(stats.qmc.Sobol(effects, seed=seed).random(pairs), 1e-16, 1 - 1e-16))
    # A block takes as many solver steps as its hardest point, so the far points go together.
    half = half[np.argsort(np.linalg.norm(half, axis=1), kind="stable")]
    squares = stats.f(effects, freedom, scale=effects * _VARIANCE * (freedom - 2) / freedom)
    squared_radii = squares.ppf((np.arange(pairs) + np.random.default_rng(seed).random(pairs)) / pairs)
    mass, _ = normalised(stats.chi2.logpdf(squared_radii, effects) - squares.logpdf(squared_radii))
    for _ in range(_BALANCINGS):
        half *= np.sqrt(squared_radii / (half**2).sum(1))[:, None]
        half = half @ np.linalg.inv(np.linalg.cholesky((half.T * mass) @ half)).T
    return np.stack([half, -half], 1).reshape(-1, effects), np.repeat(mass / 2, 2)
