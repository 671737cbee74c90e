"""Importance sampling at scrambled Sobol points, for posteriors that are kinked, flat or have several modes."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import ToMoments, held_integrator
from il7jax._estimators.importance import Proposal, normalised
from il7jax._estimators.records import Rule
from il7jax._estimators.reweighing import can_reweigh
from il7jax._estimators.rotations import at_random
from il7jax._estimators.rules import packed

_CHECKS, _CHECK_POINTS = 2, 2048
_FIT_SEED = 2017
_ROUGH_POINTS, _FEWEST_TO_ADAPT, _MOST_POINTS = 32, 256, 8192
_FREEDOM = 6  # of the proposal's Student's t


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
        return _sobol_rule(self.points, self.seed, len(density.system.random_effects), density.shares_solves)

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
        return replace(self, points=max(self.points // 4, min(self.points, _FEWEST_TO_ADAPT)), seed=self.seed + 1)

    def quicker(self, density: JointDensity, weak: int | None) -> Estimator:
        return self.reweighing(density, weak)

    def reweighing(self, density: JointDensity, weak: int | None) -> Estimator:
        return replace(self, weak=weak if can_reweigh(density, weak) else None)


@lru_cache(maxsize=64)
def _sobol_rule(count: int, seed: int, effects: int, shares_solves: bool) -> Rule:
    """A rule of `count` scrambled Sobol points, drawn from Student's t and weighted for the standard normal.

    Each point comes with its opposite, and the points are rescaled so that the first two moments are exact.
    """
    from scipy.stats import qmc  # slow to import, and seldom needed

    proposal = Proposal(np.zeros((1, 1, effects)), np.eye(effects)[None, None], _FREEDOM)
    (half,), (log_ratios,) = proposal.draw(qmc.Sobol(effects, seed=seed).random(count // 2)[None, None])
    points, log_ratios = np.concatenate([half, -half]), np.tile(log_ratios, 2)
    mass, log_total = normalised(log_ratios)
    points = points @ np.linalg.inv(np.linalg.cholesky((points.T * mass) @ points)).T
    # A block takes as many solver steps as its hardest point, so the far points go together.
    order = np.argsort((points**2).sum(1), kind="stable")
    return packed(points[order], (log_ratios - log_total - log_standard_normal(points.T))[order], shares_solves)
