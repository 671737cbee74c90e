"""A fit's warnings, and the description of its numerical accuracy, in plain words."""

from typing import Any

import numpy as np

from il7jax._estimators.quadrature import Quadrature
from il7jax._estimators.sampling import ImportanceSampling
from il7jax._fit.flat import Flatness
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._marginal.accuracy import Accuracy, Errors
from il7jax._marginal.tolerances import ALLOWED_SD_ERROR, allowed_error
from il7jax._model.scales import FREEDOM
from il7jax._results.sharing import vetted

_STOPPED = {
    "iteration_limit": "it reached the limit on iterations. Go on with --from, or raise --max-iterations",
    "stalled": "no step raised the likelihood. Try other starts, more --nodes or --method sampling, "
    "or fix a weakly informed parameter",
    "not_a_maximum": "it stopped where the Hessian is not positive definite, on a ridge or a saddle. "
    "Try other starts, or fix a weakly informed parameter or give it a prior",
    "interrupted": "it was interrupted. Go on with --from",
}
_VAGUE = 2.0  # an sd on the log scale
_LOST = 0.01
_NOTABLE_SHIFT = 0.1  # in sds
_NOTABLE_MODES = 0.1  # in L


def numerics(problem: Problem, accuracy: Accuracy | None, shift: Errors | None = None) -> dict[str, Any]:
    """How the likelihood was computed, and how much it changed under the self-check's finer settings."""
    estimator, level, _ = accuracy.centred.resolution if accuracy else problem.resolution
    if accuracy and accuracy.values:
        nodes, points = accuracy.values.proposal.nodes, accuracy.values.proposal.points
        estimator = Quadrature(int(nodes.max())) if nodes.all() else ImportanceSampling(int(points[nodes == 0].max()))
    errors = accuracy.in_total(np.ones(len(problem.cohort.patients))) if accuracy else None
    if accuracy and errors:
        errors = errors._replace(quadrature=errors.quadrature + float(np.sum(accuracy.missed)))
    unsigned = np.abs(accuracy.quadrature.logliks) + np.abs(accuracy.solver.logliks) if accuracy else None
    return {
        "method": estimator.method,
        "nodes": estimator.nodes,
        "points": estimator.points,
        "solver": problem.spec.stepper.name,
        "solver_level": level,
        "device": repr(problem.packed.devices),
        "error": errors.total if errors else None,
        "quadrature_error": errors.quadrature if errors else None,
        "solver_error": errors.solver if errors else None,
        "absolute_error": None if unsigned is None else float(unsigned.sum()),
        "shift": shift.total if shift else None,
        "check_nodes": accuracy.more_nodes if accuracy else None,
        "sampling_error": accuracy.sampling_error if accuracy else None,
    }


def describe_ofv(ofv: float) -> str:
    return f"NONMEM's objective function value, which is -2 L without the constant N log 2π: {ofv:.3f}"


def describe_numerics(found: dict[str, Any]) -> str:
    """Put the record that `numerics` makes into words. The record may come from a saved fit."""
    points = f" at {found['points']} points" if found.get("points") else ""
    named = {
        "importance sampling": f"Importance sampling{points}",
        "Laplace": "Laplace approximation",
        "FOCEi": "FOCEi",
        "exact": "No random effects",
    }
    method = named.get(found["method"], f"{found['nodes']} nodes for each effect")
    line = f"{method}, {found['solver']} solver, on {found['device']}"
    if found["error"] is None:
        return f"{line}; no self-check."
    error = f"the numerical error in L at {found['error']:.2g}"
    if found["method"] == "FOCEi":
        return f"{line}. Finer steps put {error}. The approximation's own error is not measured."
    if found["method"] == "exact":
        return f"{line}. Finer steps put {error}." if found["error"] else f"{line}."
    sampled = {"importance sampling": "more points", "Laplace": "importance sampling"}.get(
        found["method"], "more nodes"
    )
    finer = f"{found['check_nodes']} nodes" if found["check_nodes"] else sampled
    noise = f" (Monte Carlo error {found['sampling_error']:.1g})" if found["sampling_error"] else ""
    shift = "" if found.get("shift") is None else f", and in the estimates at up to {found['shift']:.2g} sd"
    return f"{line}. The self-check, with {finer} and finer steps, puts {error}{noise}{shift}."


def name_of_objective(priors: bool) -> str:
    """What a fit maximises."""
    return "penalized L" if priors else "L"


def accuracy_warnings(problem: Problem, accuracy: Accuracy | None, shift: Errors | None = None) -> list[str]:
    if accuracy is None:
        return []
    patients, found = np.array(problem.cohort.patients), []
    errors, limit = accuracy.in_total(np.ones(len(patients))), allowed_error(len(patients), accuracy.sampled)
    if (missed := np.sum(accuracy.missed)) > _NOTABLE_MODES:
        found.append(
            f"Some patients' data allow two distant sets of random effects, and only the likelier one is integrated. "
            f"L may be {missed:.2g} too low, most of all for patient {patients[np.argmax(accuracy.missed)]}."
        )
    if shift is not None and not shift.total <= _NOTABLE_SHIFT:
        cure = _cure(accuracy, shift, "Allow for that when you read them")
        found.append(f"Finer settings would move the estimates by up to {shift.total:.2g} sd. {cure}.")
    if not errors.total <= limit:
        worst = patients[np.argmax(np.abs(accuracy.quadrature.logliks) + np.abs(accuracy.solver.logliks))]
        found.append(
            f"The numerical error in L is about {errors.total:.2g}, above the goal of {limit:.2g}; "
            f"patient {worst} has the most. {_cure(accuracy, errors, 'The reported L is corrected for it')}."
        )
    if len(lost := patients[np.asarray(accuracy.centred.patients.lost) > _LOST]):
        found.append(
            f"For {len(lost)} patient(s) the model has no solution at some likely random effects, which count as "
            f"impossible: {', '.join(lost[:5])}."
        )
    return found


def _cure(accuracy: Accuracy, errors: Errors, if_refined: str) -> str:
    if errors.solver > errors.quadrature:
        return "Try another --solver"
    return if_refined if accuracy.sampled or accuracy.values else "More --nodes would reduce it"


def fit_warnings(problem: Problem, solution: Solution) -> list[str]:
    """The warnings about a maximisation. They may be saved without the data, so none may quote a row."""
    remarks, found = solution.remarks, _why_it_failed(solution)
    if remarks.moved_start:
        moves = ", ".join(f"{name} from {old:.3g} to {new:.3g}" for name, (old, new) in remarks.moved_start.items())
        found.append(f"The untreated equations have no equilibrium at the start, so it was moved: {moves}.")
    for name in solution.status:
        found += _about_parameter(problem, solution, name)
    if remarks.coinciding:
        found.append(
            f"At the maximum, {', '.join(remarks.coinciding)} do the same job, so their sds are a poor guide. "
            "Profile them, or merge those parts of the model."
        )
    if remarks.sd_error > 2 * ALLOWED_SD_ERROR and solution.converged:
        found.append(
            f"Other nodes would change some sds by over {2 * ALLOWED_SD_ERROR:.0%}. Profile those that matter."
        )
    if remarks.missed_shift > _NOTABLE_SHIFT:
        found.append(
            "The model has a jump whose movement its derivatives miss, so the estimates may lie "
            f"{remarks.missed_shift:.2g} sd from the maximum, and their sds are unreliable. Replace the jnp.where "
            "with a steep smooth function, such as jax.nn.sigmoid."
        )
    return [vetted(text) for text in found + accuracy_warnings(problem, solution.accuracy, remarks.shift)]


def _why_it_failed(solution: Solution) -> list[str]:
    remarks = solution.remarks
    if remarks.confounded:
        names = ", ".join(remarks.confounded)
        return [f"The fit did not converge: these data cannot tell {names} apart. Fix one of them, or give it a prior."]
    slopeless = [name for name, flatness in remarks.flatness.items() if flatness is Flatness.SLOPE_ONLY]
    if slopeless and solution.stop_reason == "stalled":
        at = ", ".join(f"{name} = {solution.values[name]:.4g}" for name in slopeless)
        return [
            f"The fit did not converge: the likelihood changes with {', '.join(slopeless)}, but has no slope to follow "
            f"at {at}. Fix it with --fix, sweep it with `profile`, or try another --start."
        ]
    return [] if solution.converged else [f"The fit did not converge: {_STOPPED[solution.stop_reason]}."]


def _about_parameter(problem: Problem, solution: Solution, name: str) -> list[str]:
    status, value, nap = solution.status[name], solution.values[name], solution.nap
    flatness = solution.remarks.flatness.get(name)
    if (
        status == "on bound"
        and value == FREEDOM[1]
        and problem.system.scale_names[problem.system.index[name]] == "freedom"
    ):
        return [f"{name} is at its bound of {value:g}, so these errors are as good as normal. It has no sd."]
    if status == "on bound":
        at = "zero" if value == 0 else f"{value:g}"
        return [f"{name} is at {at}, on its bound. It has no sd, and the other sds take it as known."]
    if flatness is Flatness.EVERYWHERE:
        if status == "not estimated":
            return [f"{name} is not estimated: nothing in these data depends on it."]
        return [f"Nothing in these data depends on {name}, so its estimate and sd are its prior's."]
    if flatness is not Flatness.SLOPE_ONLY and (flatness is Flatness.HERE or status == "not estimated"):
        outcome = "is not estimated" if status == "not estimated" else "has its prior's estimate and sd"
        return [
            f"{name} {outcome}: the likelihood is flat in it around {value:.4g}, at the other estimates. "
            "It may matter at other values, so try another --start, or sweep it with `profile`."
        ]
    if (
        nap
        and name in nap.names
        and problem.system.scales[problem.system.index[name]].name not in ("plain", "nonnegative")
    ):
        number = nap.names.index(name)
        if nap.covariance[number, number] > _VAGUE**2:
            return [f"These data say little about {name}, so its interval is unreliable. Profile it, or fix it."]
    return []
