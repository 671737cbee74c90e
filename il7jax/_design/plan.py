"""A planned study: its arms, the model at the values that are expected, and what is known already."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._data.select import select
from il7jax._errors import InputError, unknown
from il7jax._fit.problem import Problem, selectors, variant
from il7jax._fitted.parameters import Parameters
from il7jax._fitted.result import Fit
from il7jax._marginal.packed import Vector
from il7jax._model.terms import terms_of
from il7jax._wording import either

Information = Float[np.ndarray, "free free"]
"""The Fisher information of the free parameters, on the working scale."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A planned study.

    Attributes:
        given: the parameter values that the user gave, and where they came from.
        problem: the model on a cohort with one patient for each arm and no measured values. Its starting values are the
            expected values of the parameters.
        sizes: the number of patients in each arm.
        known: the information that priors and an earlier fit add.
    """

    given: Parameters
    problem: Problem
    sizes: Float[np.ndarray, " arms"]
    known: Information

    @property
    def x(self) -> Vector:
        return self.problem.system.working(self.problem.values)

    @property
    def free(self) -> list[int]:
        return [self.problem.system.index[name] for name in self.problem.free]

    def on(self, arms: Cohort, sizes: np.ndarray) -> "Plan":
        """The same study with other arms."""
        made = self.problem
        problem = Problem(made.declared, arms, made.settings, made.system.terms, selected=True, measured=False)
        return replace(self, problem=problem, sizes=sizes)


def plan_of(
    given: Parameters, table: Cohort, sizes: Mapping[str, float] | None, earlier: Fit | None, options: dict[str, Any]
) -> Plan:
    """The plan for a table's design. If `given` is a fit, what it held fixed stays fixed unless `options` free it."""
    fitted, settings = given.fit._origin.settings if given.fit else None, given.settings(default_priors=False)
    if fitted is not None:
        settings = settings.changed(fix={name: given.known[name] for name in fitted.fix}, free=fitted.free)
    settings = settings.changed(**options)
    model = variant(given.model, settings)
    table = select(table, **selectors(model, settings))
    terms = terms_of(model, table, given.fit._origin.terms if given.fit and not options.get("covariates") else None)
    arms, counts = _arms(table, sizes)
    first = Problem(given.model, arms, settings, terms, selected=True, measured=False)
    if missing := [name for name in first.free if name not in given.known]:
        option = either("--set", "`truth`")
        raise InputError(f"There is no {', '.join(missing)} among {given.source}. Give each a value with {option}.")
    if not first.free:
        raise InputError("No parameter is estimated, so there is nothing to plan for. Fix fewer.")
    held = {name: value for name, value in given.known.items() if name not in (*first.free, *settings.fix)}
    settings = settings.changed(start={name: given.known[name] for name in first.free}, fix=held)
    problem = Problem(given.model, arms, settings, terms, selected=True, measured=False)
    return Plan(given, problem, counts, _known(problem, earlier))


def _arms(table: Cohort, sizes: Mapping[str, float] | None) -> tuple[Cohort, Float[np.ndarray, " arms"]]:
    """One patient for each arm, and the arms' sizes. Patients with the same rows form an arm, named after the first."""
    counts = pd.Series(1.0, table.patients)
    for name, size in (sizes or {}).items():
        if str(name) not in counts.index:
            raise unknown("id of an arm:", name, counts.index[:20])
        if not (isinstance(size, Real) and 0 < size < np.inf):
            raise InputError(f"Arm '{name}' must have more than 0 patients; got {size}.")
        counts[str(name)] = float(size)
    texts = pd.Series("", table.patients)
    for rows in (table.observations.drop(columns="value"), table.doses, table.covariates):
        hashes = pd.util.hash_pandas_object(rows.drop(columns="id"), index=False).astype(str)
        texts += hashes.groupby(rows["id"].to_numpy()).agg(" ".join).reindex(table.patients, fill_value="") + "/"
    alike = counts.groupby(texts, sort=False)
    return table.only(alike.head(1).index), alike.sum().to_numpy()


def _known(problem: Problem, earlier: Fit | None) -> Information:
    system = problem.system
    x, free = system.working(problem.values), [system.index[name] for name in problem.free]
    _, slope, curvature = problem.penalty_terms(x)[:, free]
    _, stretch, bend = np.transpose([system.scales[index].normal(np.float64(x[index]) or 1.0) for index in free])
    # A normal prior has the same information wherever the expected value lies.
    known = np.diag(np.maximum(curvature - slope * bend / stretch, 0.0))
    if earlier is None:
        return known
    shared = [name for name in problem.free if name in earlier.covariance.index]
    if not shared:
        raise InputError("The earlier fit has no estimate with an sd that this study shares. Give one that converged.")
    places = [problem.free.index(name) for name in shared]
    slopes = natural_slopes(problem, earlier._values)[places]
    known[np.ix_(places, places)] += np.linalg.inv(earlier.covariance.loc[shared, shared]) * np.outer(slopes, slopes)
    return known


def natural_slopes(problem: Problem, values: Mapping[str, float]) -> Float[np.ndarray, " free"]:
    """d natural / d working for each free parameter, at `values`, or at the problem's value where they lack one."""
    scales = [problem.system.scales[problem.system.index[name]] for name in problem.free]
    x = [
        scale.working(values.get(name, problem.values[name])) for scale, name in zip(scales, problem.free, strict=True)
    ]
    return np.array([(s.natural(at + 1e-6) - s.natural(at - 1e-6)) / 2e-6 for s, at in zip(scales, x, strict=True)])
