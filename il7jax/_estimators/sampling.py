"""Importance sampling at scrambled Sobol points, for posteriors that are kinked, flat or have several modes."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from il7jax._density.joint import JointDensity, log_standard_normal
from il7jax._estimators.contract import Adapt, Estimator, Integrate
from il7jax._estimators.held import HELD, to_moments
from il7jax._estimators.importance import Proposal, normalised
from il7jax._estimators.records import Rule
from il7jax._estimators.rules import packed

_CHECKS, _CHECK_POINTS = 4, 1024
_FIT_SEED = 2017


def usual_points(adaptive_solver: bool) -> int:
    """An adaptive solver pays for each point with many steps, so it gets fewer."""
    return 256 if adaptive_solver else 1024


def independent_samples(density: JointDensity) -> tuple[Estimator, ...]:
    return tuple(ImportanceSampling(_CHECK_POINTS, seed) for seed in range(_CHECKS))


@dataclass(frozen=True)
class ImportanceSampling(Estimator):
    points: int
    seed: int
    nodes = 0

    @staticmethod
    def for_fits(density: JointDensity) -> "ImportanceSampling":
        return ImportanceSampling(usual_points(density.spec.stepper.is_adaptive), _FIT_SEED)

    @property
    def method(self) -> str:
        return "importance sampling"

    def rule(self, density: JointDensity) -> Rule:
        effects, adaptive = len(density.system.random_effects), density.spec.stepper.is_adaptive
        return _sobol_rule(self, effects, adaptive, density.shares_solves)

    def adapter(self, density: JointDensity) -> Adapt:
        return to_moments

    def integrator(self, order: int) -> Integrate:
        return HELD[order]

    def checks(self, density: JointDensity) -> tuple[Estimator, ...]:
        return independent_samples(density)


@lru_cache(maxsize=32)
def _sobol_rule(sampling: ImportanceSampling, effects: int, adaptive_solver: bool, shares_solves: bool) -> Rule:
    from scipy.stats import qmc  # slow to import, and seldom needed

    # An adaptive solver takes many steps at far points, so it gets lighter tails.
    freedom, scale = (30, 1.1) if adaptive_solver else (3, 0.9)
    proposal = Proposal(np.zeros((1, 1, effects)), scale * np.eye(effects)[None, None], freedom)
    uniforms = qmc.Sobol(effects, seed=sampling.seed).random(sampling.points)
    # A block takes as many solver steps as its hardest point, so like points go together, as in a product rule.
    (points,), (log_ratios,) = proposal.draw(uniforms[np.argsort(uniforms[:, 0])][None, None])
    # All patients share the points, so an error that they make on the normal itself would add up over the cohort.
    log_weights = log_ratios - normalised(log_ratios)[1] - log_standard_normal(points.T)
    return packed(points, log_weights, shares_solves)
