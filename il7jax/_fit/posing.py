"""From the arguments of `fit`, and perhaps an earlier fit, to a problem and its starts."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._fit import catalogue
from il7jax._fit.data import Data, read
from il7jax._fit.problem import Problem, selectors, variant
from il7jax._fit.settings import Settings
from il7jax._il7.priors import PAPER, papers_in_place_of
from il7jax._model.model import Model
from il7jax._model.priors import prior_range
from il7jax._model.system import System
from il7jax._runtime.devices import where_possible


class Earlier(NamedTuple):
    """What a new fit takes over from an earlier one.

    Attributes:
        name: the name of the earlier fit's model.
        selectors: the options that chose its rows, or None if its model is not at hand.
        left_out: what those options removed, in words.
        values: its estimates and fixed values.
        on_bound: the names of the parameters that ended on a bound.
    """

    name: str
    settings: Settings
    selectors: dict[str, Any] | None
    left_out: list[str]
    values: dict[str, float]
    on_bound: set[str]


def new_problem(data: Data | None, model: str | Model | None, **options: Any) -> Problem:
    if data is None:
        raise InputError("There are no data. Give a file, or --example for the synthetic cohort.")
    chosen = catalogue.model(model or "cycle")
    return Problem(chosen, read(data, chosen), Settings().changed(**options))


def problem_after(
    earlier: Earlier, data: Data, model: Model, same_rows: bool, **options: Any
) -> tuple[Problem, dict[str, float]]:
    """The problem and the starts of a fit that follows `earlier`, whose options apply where none are given.

    With `same_rows`, `data` is the earlier fit's own cohort.
    """
    settings = _inherited(earlier.settings, model, model.name != earlier.name).changed(**options)
    if same_rows:
        assert isinstance(data, Cohort)
        same = selectors(model, settings) == (earlier.selectors or selectors(model, earlier.settings))
        if earlier.left_out and not same:
            raise InputError(
                f"The earlier fit keeps only the rows that it used ({' '.join(earlier.left_out)}), "
                "and this one selects differently. Give the data again."
            )
        problem = Problem(model, data, settings, selected=same)
    else:
        problem = Problem(model, read(data, model), settings)
    start = usable_starts(problem, earlier.values, earlier.on_bound)
    start = {name: value for name, value in start.items() if name not in (options.get("start") or ())}
    return problem, start if problem.has_rest(problem.values | start) else {}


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
