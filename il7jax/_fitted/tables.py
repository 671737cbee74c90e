"""A solution's tables: parameters, patients and predictions."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._estimators import MOST_FOR_QUADRATURE
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._fitted.conditional import conditional_residuals
from il7jax._fitted.derived import Z95
from il7jax._marginal.draws import per_sample, predict
from il7jax._marginal.evaluate import Evaluation
from il7jax._marginal.moments import posterior_roots
from il7jax._marginal.posteriors import by_class, in_class, likeliest


def parameter_table(problem: Problem, solution: Solution) -> pd.DataFrame:
    """The table `Fit.parameters`, on the natural scale.

    Each sd comes from the NAP by the delta method. Each interval is computed on the normal scale, and mapped back.
    """
    nap, rows = solution.nap or solution.partial_nap, []
    for parameter, scale in zip(problem.system.parameters, problem.system.scales, strict=True):
        name, status = parameter.name, solution.status[parameter.name]
        row: dict[str, Any] = dict.fromkeys(["estimate", "sd", "lower", "upper"], np.nan)
        row |= {"fixed": status == "fixed", "status": status}
        if status != "not estimated":
            row["estimate"] = solution.values[name]
        sandwich = np.nan
        if nap is not None and name in nap.names:
            place, slope = nap.names.index(name), float(scale.slope(solution.values[name]))
            sd, sandwich = np.sqrt(nap.covariance[place, place]), slope * np.sqrt(nap.sandwich[place, place])
            with np.errstate(over="ignore"):
                lower, upper = scale.from_normal(nap.mean[place] + np.array([-Z95, Z95]) * sd)
            row |= {"sd": slope * sd, "lower": lower, "upper": upper}
        rows.append(row | {"scale": parameter.scale, "unit": parameter.unit, "sandwich_sd": sandwich})
    table = pd.DataFrame(rows, pd.Index(problem.system.names, name="parameter")).iloc[: len(problem.system.shown)]
    return table if problem.settings.sandwich else table.drop(columns="sandwich_sd")


def natural_nap(problem: Problem, solution: Solution) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The covariance of the estimated parameters and each patient's score in them, both on the natural scale."""
    nap, system, patients = solution.nap, problem.system, pd.Index(problem.cohort.patients, name="id")
    names = pd.Index(nap.names if nap else [], name="parameter", dtype=str)
    if nap is None:
        return pd.DataFrame(0.0, names, names), pd.DataFrame(0.0, patients, names)
    slope = np.array([system.scales[system.index[name]].slope(solution.values[name]) for name in names])
    covariance = pd.DataFrame(nap.covariance * np.outer(slope, slope), names, names)
    return covariance, pd.DataFrame(nap.scores / slope, patients, names)


def individual_table(problem: Problem, centred: Evaluation, logliks: np.ndarray) -> pd.DataFrame:
    """Empirical Bayes: each patient's posterior mode, with the posterior's sd.

    `u_<name>` is the random effect, on the parameter's own scale. `<name>` is the patient's natural value, at their
    first covariates. An effect by occasion has `u_<name>_<number>`, which is NaN for an occasion that they lack. In a
    mixture `chance_<class>` is their chance of each class, and the rest is that of the likeliest.
    """
    system, (classes, z, _) = problem.system, likeliest(centred)
    factors = np.array([system.factor(x, np) for x in system.by_class(centred.x)])[classes]
    root = _roots_by_class(problem, centred)[classes, np.arange(len(z))]
    u, spread = (factors @ z[..., None])[..., 0], np.sqrt(((factors @ root) ** 2).sum(-1))
    individual = system.individual(centred.x, in_class(system, centred.x, z, classes).T, np)
    baseline = problem.design.baseline() * [not term.occasion for term in system.terms]
    values = system.values_of(individual, np)(tuple(baseline.T))
    natural: dict[str, np.ndarray] = {}
    effects: dict[str, np.ndarray] = {}
    for name in sorted(system.random_effects, key=system.names.index):
        index, column, had = system.index[name], system.random_effects.index(name), _has_effect(problem, name)
        if name in system.shown:
            sds = system.scales[index].slope(values[index]) * spread[:, column]
            natural |= {name: values[index], f"{name}_sd": sds}
        effects |= {f"u_{name}": u[:, column] * had, f"u_{name}_sd": spread[:, column] * had}
    if system.classes is not None:
        effects |= zip(
            (f"chance_{name}" for name in system.classes.names), np.asarray(centred.patients.chances).T, strict=True
        )
    return pd.DataFrame(natural | effects | {"loglik": logliks}, pd.Index(problem.cohort.patients, name="id"))


def _roots_by_class(problem: Problem, centred: Evaluation) -> Float[np.ndarray, "classes patients effects effects"]:
    """Roots of the posteriors' covariances. Kept nodes have them, and a single node stands for its curvature."""
    system, (estimator, level, _) = problem.system, centred.resolution
    posteriors = by_class(system, centred)
    if centred.local or estimator.nodes <= 1 or not 0 < len(system.random_effects) <= MOST_FOR_QUADRATURE:
        return np.array([nodes.root for nodes in posteriors])
    pairs = zip(system.by_class(centred.x), posteriors, strict=True)
    return np.array([posterior_roots(problem.packed, x, level, nodes) for x, nodes in pairs])


def _has_effect(problem: Problem, effect: str) -> np.ndarray | float:
    """A factor for each patient's value of this effect: 1, or NaN if it belongs to an occasion that they lack."""
    for term, rows in zip(problem.system.terms, problem.design.terms, strict=True):
        if term.name == effect and term.occasion:
            return np.where(np.bincount(rows["patient"], rows["value"]) > 0, 1.0, np.nan)
    return 1.0


def shrinkage(problem: Problem, solution: Solution, individuals: pd.DataFrame) -> dict[str, float | None]:
    """1 - sd(modes) / sigma, for each effect between patients whose sigma is the same in every class."""
    system, found = problem.system, {}
    differing = system.model.mixture.parameters if system.model.mixture else ()
    for name in sorted(system.population.between_patients, key=system.names.index):
        sigma = solution.values[f"sigma_{name}"]
        known = sigma and len(individuals) > 1 and f"sigma_{name}" not in differing
        found[name] = float(1 - individuals[f"u_{name}"].to_numpy().std(ddof=1) / sigma) if known else None
    return found


def prediction_table(problem: Problem, centred: Evaluation) -> pd.DataFrame:
    """Each row's prediction without and with the patient's random effects, and its residuals in error sds.

    An additive error's residual is on the scale on which that error adds. For any other error, the residual is the
    standard normal value with the same tail probability. Censored rows and events have no residual.
    """
    samples, (classes, modes, _) = problem.design.samples, likeliest(centred)
    z = in_class(problem.system, centred.x, np.stack([0 * modes, modes], 1), classes[:, None])
    predictions = predict(problem.packed, centred.x, z, centred.resolution.level)
    true = per_sample(problem.packed, lambda family, *given: family.centre(*given), predictions)
    residuals = per_sample(
        problem.packed, lambda family, *given: family.residual(*given), samples["value"][:, None], predictions
    )
    residuals[(samples["low"] < samples["high"]) | np.isin(samples["output"], problem.system.events)] = np.nan
    return problem.cohort.observations[["id", "time", "output", "value", "censor"]].assign(
        population=true[:, 0],
        individual=true[:, 1],
        population_residual=residuals[:, 0],
        individual_residual=residuals[:, 1],
        cwres=conditional_residuals(problem, centred),
    )
