"""Importance sampling at scrambled Sobol points, for posteriors that are kinked, flat or have several modes."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import ToMoments, held_integrator
from il7jax._estimators.importance import normalised
from il7jax._estimators.records import Rule
from il7jax._estimators.reweighing import can_reweigh, needs_no_new_solves
from il7jax._estimators.rotations import at_random
from il7jax._estimators.rules import packed

_CHECKS, _CHECK_POINTS = 2, 2048
_FIT_SEED = 2017
_ROUGH_POINTS, _FEWEST_TO_ADAPT, _MOST_POINTS = 32, 256, 8192
_SMALLER = 8
_FREEDOM, _VARIANCE = 6, 1.5  # of the proposal, for one effect; each further effect adds a degree of freedom
_BALANCINGS = 10  # turns of restoring the radii and then the covariance, each of which disturbs the other a little


def independent_samples() -> tuple[Estimator, ...]:
    return tuple(ImportanceSampling(_CHECK_POINTS, seed) for seed in range(_CHECKS))


@dataclass(frozen=True)
class ImportanceSampling(Estimator):
    points: int = 1024
    seed: int = _FIT_SEED
    weak: int | None = None
    nodes = 0

    @property
    def method(self) -> str:
        return "importance sampling"

    def rule(self, density: JointDensity) -> Rule:
        effects = len(density.system.random_effects)
        enough = 2 ** (effects**2 // 2 - 1).bit_length()  # for both the radii and the covariance to be right
        return _sobol_rule(max(self.points, enough), self.seed, effects, density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return ToMoments(self.weak, at_random)

    def integrator(self, density: JointDensity, order: int) -> Integrate:
        return held_integrator(density, order, self.weak, at_random)

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return tuple(replace(self, seed=seed) for seed in range(_CHECKS))

    def finer(self, density: JointDensity) -> Estimator | None:
        return replace(self, points=2 * self.points) if self.points < _MOST_POINTS else None

    def rougher(self) -> Estimator:
        return replace(self, points=_ROUGH_POINTS)

    def for_adapting(self) -> Estimator:
        return replace(self, points=max(self.points // 4, _FEWEST_TO_ADAPT), seed=self.seed + 1)

    def for_first_steps(self, density: JointDensity) -> Estimator:
        """A smaller sample, if Newton's steps will have to solve the equations again as they go."""
        solves_again = self.has_cheap_hessians(density) and not needs_no_new_solves(density, self.weak)
        return replace(self, points=self.points // _SMALLER) if solves_again else self

    def quicker(self, density: JointDensity, weak: int | None) -> Estimator:
        return self.reweighing(density, weak)

    def reweighing(self, density: JointDensity, weak: int | None) -> Estimator:
        return replace(self, weak=weak if can_reweigh(density, weak) else None)


@lru_cache(maxsize=64)
def _sobol_rule(count: int, seed: int, effects: int, shares_solves: bool) -> Rule:
    """A rule of `count` points from a spherical Student's t, weighted for the standard normal.

    Each point comes with its opposite, and the first two moments are exact. The directions are those of scrambled Sobol
    points. Every patient gets the rule with another rotation, but with the same radii, so an error in those would add
    up over the cohort. The radii are therefore stratified: the k-th smallest of n lies in the k-th n-tile.
    """
    from scipy import special, stats  # slow to import, and seldom needed

    pairs, freedom = count // 2, _FREEDOM + effects - 1
    half = special.ndtri(np.clip(stats.qmc.Sobol(effects, seed=seed).random(pairs), 1e-16, 1 - 1e-16))
    # A block takes as many solver steps as its hardest point, so the far points go together.
    half = half[np.argsort(np.linalg.norm(half, axis=1), kind="stable")]
    squares = stats.f(effects, freedom, scale=effects * _VARIANCE * (freedom - 2) / freedom)
    squared_radii = squares.ppf((np.arange(pairs) + np.random.default_rng(seed).random(pairs)) / pairs)
    mass, _ = normalised(stats.chi2.logpdf(squared_radii, effects) - squares.logpdf(squared_radii))
    for _ in range(_BALANCINGS):
        half *= np.sqrt(squared_radii / (half**2).sum(1))[:, None]
        half = half @ np.linalg.inv(np.linalg.cholesky((half.T * mass) @ half)).T
    points = np.stack([half, -half], 1).reshape(-1, effects)
    return packed(points, np.repeat(np.log(mass / 2), 2) - log_standard_normal(points.T), shares_solves)
