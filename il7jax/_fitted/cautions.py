"""Warnings about a fit that may well have converged, and still misleads. None of them solves the model."""

import numpy as np

from il7jax._data.findings import counted, quoted, some
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._fitted.typos import tenfold_suspects
from il7jax._model.observations.location_scale import LocationScale
from il7jax._model.priors import normal_priors
from il7jax._results.sharing import vetted

_FAR = 3.0  # prior sds
_FLAT = 0.25


def cautions(problem: Problem, solution: Solution) -> list[str]:
    return [
        *map(vetted, _far_from_priors(problem, solution)),
        *map(vetted, _runaways(problem, solution)),
        *map(vetted, _never_moving(problem)),
        *_typing_errors(problem),
        *_short_follow_up(problem),
    ]


def _far_from_priors(problem: Problem, solution: Solution) -> list[str]:
    if solution.nap is None:
        return []
    found, priors = [], normal_priors(problem.priors)
    for name, estimate in zip(solution.nap.names, solution.nap.mean, strict=True):
        if name not in priors:
            continue
        mean, sd = priors[name]
        distance = (estimate - mean) / sd
        if abs(distance) > _FAR:
            centre = problem.system.scales[problem.system.index[name]].from_normal(mean)
            found.append(
                f"{name} = {solution.values[name]:.3g} is {abs(distance):.1f} prior sds "
                f"{'above' if distance > 0 else 'below'} its prior's centre, {centre:.3g}. The data and the prior "
                f"disagree, and the prior pulls the estimates. Compare a fit with --prior {name}=none."
            )
    return found


def _runaways(problem: Problem, solution: Solution) -> list[str]:
    """Warn of parameters that stopped on a plateau of the likelihood, and not at a peak.

    At a peak the patients' scores cancel, but their squares add up to about 1 / variance or more. On a plateau each
    score vanishes. So the test holds in any unit, which the size of the estimate or its sd alone would not.
    """
    nap = solution.nap
    if nap is None:
        return []
    found = []
    for place, name in enumerate(nap.names):
        scale = problem.system.parameters[problem.system.index[name]].scale
        if scale not in ("plain", "nonnegative") or name in problem.priors:
            continue
        value = solution.values[name]
        sd = np.sqrt(nap.covariance[place, place])
        flat = np.sum((nap.scores[:, place] * sd) ** 2) < _FLAT
        if flat and sd > max(abs(value), 1.0):
            found.append(
                f"{name} has run away, to {value:.3g} with an sd of {sd:.3g}. The likelihood is flat out there, so "
                "neither number means anything. Fix it, give it a prior, or profile it for a one-sided limit."
            )
    return found


def _never_moving(problem: Problem) -> list[str]:
    """Warn of states that start at an equilibrium which nothing disturbs, as when the therapy is a constant column."""
    system, structure, design = problem.system, problem.spec.structure, problem.design
    disturbed = len(design.doses["time"]) or any(design.changing()) or structure.breaks or not structure.autonomous
    if not system.at_rest or system.before_origin or disturbed:
        return []
    return [
        "No state ever moves: each patient starts at an equilibrium, and no dose or change of a column follows. If a "
        'column holds a therapy that starts at the origin, give its earlier value: Equilibrium(before={"COLUMN": 0}).'
    ]


def _typing_errors(problem: Problem) -> list[str]:
    places = tenfold_suspects(problem.cohort, problem.design, bool(problem.system.doses))
    measured = np.array([isinstance(observation, LocationScale) for observation in problem.system.observations])
    places = places[measured[problem.design.samples["output"][places]]]
    if not len(places):
        return []

    def describe(place: int) -> str:
        row = problem.cohort.observations.iloc[place]
        return f"{row['output']} = {row['value']:g} in patient {quoted(row['id'])} at time {row['time']:g}"

    finding = (
        f"The data may hold typing errors. In {counted(len(places), 'row')} the value is about ten times, or a tenth "
        "of, the patient's neighbouring values, or further off"
    )
    return [vetted(f"{finding}: {some(places, describe)}. Check against the source.", shared=f"{finding}.")]


def _short_follow_up(problem: Problem) -> list[str]:
    """Warn of patients without an event whose rows of that event stop before their last visit.

    Time at risk ends at an event output's last row, so leaving out the rows of 0 makes the hazard far too high.
    """
    design = problem.design
    found: list[str] = []
    for output in problem.system.events:
        rows, name = design.samples["output"] == output, problem.system.outputs[output].name
        last, had = np.full(len(design.ids), -np.inf), np.zeros(len(design.ids), bool)
        np.maximum.at(last, design.samples["patient"][rows], design.samples["time"][rows])
        had[design.samples["patient"][rows & (design.samples["value"] == 1)]] = True
        if (short := ~had & (last < design.last)).any():
            finding = (
                f"{counted(int(short.sum()), 'patient')} without the event '{name}' had no row of it at their last "
                "visit, so some of their time does not count as at risk"
            )
            cure = f"Give {name} = 0 at the end of each one's follow-up."
            found.append(vetted(f"{finding}: {some(np.array(design.ids)[short])}. {cure}", shared=f"{finding}. {cure}"))
    return found
