"""The resolutions that a fit of a given model begins with. `estimator_for` and `way_for` choose their kind."""

from typing import NamedTuple

from il7jax._fit.problem import Problem
from il7jax._marginal.evaluate import COMPILED, ROUGH, Resolution

LEAVE_FIRST = 0.3
"""The RDM at which a fit leaves a first resolution of compiled nodes, for each 128 patients."""
_LOOSE, _LOOSEST = -2, -3  # solver levels; the second serves where the nodes' own error is far larger than the solver's


class Plan(NamedTuple):
    """The resolutions that a fit from afar goes through.

    Attributes:
        first: a cheap one, at which the fit comes near a maximum and tries the other places where one is likely.
        final: the one that it goes on with, until the self-check asks for a finer one.
    """

    first: Resolution
    final: Resolution


def plan_for(problem: Problem) -> Plan:
    """Kept nodes begin with two on each axis, and so do compiled ones if they are many or the error has two parts.

    Other compiled nodes begin with fewer of their own. An optimiser that the user chose takes every step itself.
    """
    system, spec, final = problem.system, problem.spec, _final(problem)
    effects = len(system.random_effects)
    if problem.settings.optimizer != "auto" or not problem.settings.max_iterations or not effects:
        return Plan(final, final)
    # Where an output jumps with an effect, no slope shows where that effect's posterior lies.
    if spec.structure.onsets.intersection(system.random_effects):
        return Plan(final, final)
    two_parts = any(len(errors) == 2 and system.scale_names[errors[0]] == "sd" for errors in system.errors)
    if final.way != COMPILED or effects - problem.density.shares_solves > 2 or two_parts:
        return Plan(final._replace(way=ROUGH, level=_LOOSEST if spec.stepper.is_adaptive else final.level), final)
    return Plan(
        Resolution(final.estimator.rougher(), final.level - spec.needs_substeps) if effects > 1 else final, final
    )


def _final(problem: Problem) -> Resolution:
    """The problem's resolution, with interpolation and longer solver steps where those nearly always pass the check."""
    spec, (estimator, _, way) = problem.spec, problem.resolution
    several_effects = len(problem.system.random_effects) > 1
    if way == COMPILED and not problem.has_fixed_rule:
        estimator = estimator.quicker(problem.density)
    if not spec.stepper.is_adaptive:
        only_fades = not spec.needs_substeps and any(effect.fade for effect in problem.system.dose_effects)
        return Resolution(estimator, -1 if only_fades else 0, way)
    is_rough = estimator.points or (several_effects and estimator.nodes == 1)
    return Resolution(estimator, _LOOSEST if is_rough else _LOOSE if several_effects else 0, way)
