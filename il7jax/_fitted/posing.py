"""From the arguments of `fit`, and perhaps an earlier fit, to a problem and its starts."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from il7jax._data.cohort import Cohort
from il7jax._data.select import select
from il7jax._errors import InputError
from il7jax._fit import catalogue
from il7jax._fit.problem import Problem, Reached, selectors, variant
from il7jax._fit.settings import Settings
from il7jax._fitted import derived
from il7jax._fitted.data import Data, read
from il7jax._il7.priors import PAPER, papers_in_place_of
from il7jax._model.model import Model
from il7jax._model.priors import Prior, prior_range
from il7jax._model.system import System
from il7jax._results.sharing import WITHHELD
from il7jax._runtime.devices import where_possible


class Earlier(NamedTuple):
    """What a new fit takes over from an earlier one.

    Attributes:
        name: the name of the earlier fit's model.
        selectors: the options that chose its rows, or None if its model is not at hand.
        left_out: what those options removed, in words.
        values: its estimates and fixed values.
        on_bound: the names of the parameters that ended on a bound.
        digest, priors: as in `Origin`.
        reached: the fields of its `Reached`, if it got past its search for other maxima.
    """

    name: str
    settings: Settings
    selectors: dict[str, Any] | None
    left_out: list[str]
    values: dict[str, float]
    on_bound: set[str]
    digest: str
    priors: Mapping[str, Prior]
    reached: Mapping[str, Any] | None


def new_problem(data: Data | None, model: str | Model | None, **options: Any) -> Problem:
    if data is None:
        raise InputError("There are no data. Give a file, or --example for the synthetic cohort.")
    chosen = catalogue.model(model or "cycle")
    return _checked(Problem(chosen, read(data, chosen), Settings().changed(**options)))


def problem_after(
    earlier: Earlier, cohort: Cohort, model: Model, same_rows: bool, **options: Any
) -> tuple[Problem, dict[str, float]]:
    """The problem and the starts of a fit that follows `earlier`, whose options apply where none are given.

    With `same_rows`, `cohort` is the earlier fit's own.
    """
    settings = _inherited(earlier.settings, model, model.name != earlier.name).changed(**options)
    same = same_rows and selectors(model, settings) == (earlier.selectors or selectors(model, earlier.settings))
    if settings.where == WITHHELD and not same:
        raise InputError(
            "The earlier fit was saved without its data, and so without the condition that chose its patients. "
            "Give the data and --where again."
        )
    if same_rows and earlier.left_out and not same:
        raise InputError(
            f"The earlier fit keeps only the rows that it used ({' '.join(earlier.left_out)}), "
            "and this one selects differently. Give the data again."
        )
    problem = _checked(Problem(model, cohort, settings, selected=same))
    start = usable_starts(problem, earlier.values, earlier.on_bound)
    start = {name: value for name, value in start.items() if name not in (options.get("start") or ())}
    if same and earlier.reached and _has_the_same_maximum(problem, start, earlier):
        problem.earlier = start, Reached(**earlier.reached)
    return problem, start if problem.has_rest(problem.values | start) else {}


def _has_the_same_maximum(problem: Problem, start: Mapping[str, float], earlier: Earlier) -> bool:
    """Whether the function to maximise is the earlier fit's, and is computed in the same way. The rows are the same."""
    values = problem.values | dict(start)
    now, before = problem.settings.to_dict(), earlier.settings.to_dict()
    same_options = all(now[name] == before[name] for name in ("nodes", "method", "solver"))
    same_free = now["fix"] == before["fix"] and list(now["free"]) == list(before["free"])
    same_values = all(values.get(name) == value for name, value in earlier.values.items())
    same_model = problem.system.digest == earlier.digest and problem.priors == earlier.priors
    return same_options and same_free and same_values and same_model


def _checked(problem: Problem) -> Problem:
    derived.declared(problem.declared, problem.system)  # a mistake in these would show only after the fit
    return problem


def rows_used(cohort: Cohort, chosen: Mapping[str, Any], patients: Collection[str], left_out: list[str]) -> Cohort:
    """The rows that a fit's selectors choose. If its condition was not saved, its `patients` stand in for that."""
    if chosen["where"] != WITHHELD:
        return select(cohort, **chosen)
    others = {name: value for name, value in chosen.items() if name != "where"}
    return replace(select(cohort.only(patients), **others), left_out=tuple(left_out))


def is_same_table(cohort: Cohort, data: Mapping[str, Any]) -> bool:
    """Whether a cohort has as many patients as a fit had, before or after its selectors. `data` is `Fit.data`."""
    left_out = sum(map(int, re.findall(r"left out (\d+) patient", " ".join(data["left_out"]))))
    return len(cohort.patients) - data["patients"] in (0, left_out)


def usable_starts(problem: Problem, estimates: Mapping[str, float], on_bound: Collection[str]) -> dict[str, float]:
    """The earlier estimates of the free parameters, less those that a new prior rules out."""
    start = {name: value for name, value in estimates.items() if name in problem.free}
    for name in start.keys() & problem.priors.keys():
        ends = prior_range(problem.priors[name])
        if not ends[0] <= start[name] <= ends[1] if ends else name in on_bound:
            del start[name]
    return start


def _inherited(settings: Settings, model: Model, changed: bool) -> Settings:
    """An earlier fit's settings without its starts. If the model `changed`, parameters that it lacks are dropped."""
    settings = replace(settings, start={}, device=where_possible(settings.device))
    if not changed:
        return settings
    if settings.default_priors == PAPER and not papers_in_place_of({p.name: p.prior for p in model.parameters}):
        settings = replace(settings, default_priors=True)
    names = System(variant(model, replace(settings, covariates=()))).index
    fix = {name: value for name, value in settings.fix.items() if name in names}
    priors = {name: prior for name, prior in settings.priors.items() if name in names}
    return replace(settings, fix=fix, priors=priors, free=[name for name in settings.free if name in names])
