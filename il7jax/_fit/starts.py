"""Where a fit starts: from the priors, the model's declarations and the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError, unknown
from il7jax._model.mixture import name_in_class
from il7jax._model.model import Model
from il7jax._model.outputs import error_parameters
from il7jax._model.priors import Prior, prior_centre, prior_range
from il7jax._model.system import System
from il7jax._model.tracing import explaining
from il7jax._solve.design import Columns, Design

_USUAL_SD, _OCCASION_SD, _CLASS_STEP = 0.3, 0.2, 0.7  # as shares of a parameter's size


def checked_values(system: System, values: Mapping[str, float]) -> dict[str, float]:
    for name in values:
        if name not in system.index:
            raise unknown(f"parameter of model '{system.model.name}':", name, system.shown)
    return {name: system.parameters[system.index[name]].checked(value) for name, value in values.items()}


def _declared_starts(system: System, priors: Mapping[str, Prior], given: Mapping[str, float]) -> dict[str, float]:
    """The starts that need no data. A random effect starts at an sd of 0.3, relative to its parameter's size."""
    starts = {}
    for parameter, scale in zip(system.parameters, system.scales, strict=True):
        prior = priors.get(parameter.name, parameter.prior)
        if parameter.start is not None:
            starts[parameter.name] = parameter.start
        elif prior is not None:
            starts[parameter.name] = prior_centre(prior, scale)
    for name in system.population.between_patients:
        starts.setdefault(f"sigma_{name}", _USUAL_SD * _size(system, name, given.get(name) or starts.get(name, 1.0)))
    for term in system.terms:
        if term.occasion and (shifted := term.parameter):
            size = _size(system, shifted, given.get(shifted) or starts.get(shifted, 1.0))
            starts.setdefault(system.population.sd_of(term.name), _OCCASION_SD * size)
    return starts


def _size(system: System, name: str, value: float) -> float:
    """A notable change in a parameter's working value."""
    return (abs(value) or 1.0) if system.scale_names[system.index[name]] in ("plain", "nonnegative") else 1.0


def _later_classes(system: System, first: Mapping[str, float]) -> dict[str, float]:
    """Starts for a mixture's classes after the first. Each is a step beyond the last, or they would stay alike."""
    mixture = system.model.mixture
    if mixture is None:
        return {}
    starts = {}
    for name in mixture.parameters:
        scale = system.scales[system.index[name]]
        for number in range(1, len(mixture.classes)):
            value = first[name]
            if scale.name == "sd":
                value *= 1.25**number
            elif scale.name not in ("correlation", "freedom"):
                value = float(scale.natural(scale.working(value) + _CLASS_STEP * number * _size(system, name, value)))
            starts[name_in_class(mixture, name, number)] = value
    return starts


def default_starts(
    system: System, cohort: Cohort, design: Design, priors: Mapping[str, Prior], given: Mapping
) -> dict[str, float]:
    """Every parameter's default start. The model's own `starts` function sees the values that the user has `given`."""
    starts = _error_starts(system, design) | _declared_starts(system, priors, given)
    if system.model.starts is not None and design.measured:
        starts |= checked_values(system, _own_starts(system.model, cohort, starts | dict(given)))
    declared = {parameter.name for parameter in system.parameters if parameter.start is not None}
    starts |= {
        name: value for name, value in _later_classes(system, starts | dict(given)).items() if name not in declared
    }
    for name, prior in priors.items():
        if (ends := prior_range(prior)) and not ends[0] <= starts[name] <= ends[1]:
            starts[name] = sum(ends) / 2
    return {name: starts[name] for name in system.names}


def _own_starts(model: Model, cohort: Cohort, declared: dict[str, float]) -> Mapping[str, float]:
    assert model.starts is not None
    with explaining(f"the `starts` of model '{model.name}'"):
        starts = model.starts(cohort, declared)
        if not isinstance(starts, Mapping | pd.Series):
            raise InputError(f"it must return a dict of starting values by name; got {starts!r}.")
    return dict(starts)


def _error_starts(system: System, design: Design) -> dict[str, float]:
    """The errors' starts. An additive error starts at the scatter of successive values, which bounds it from above."""
    starts: dict[str, float] = {}
    for number, (output, observation) in enumerate(zip(system.outputs, system.observations, strict=True)):
        scatter = _scatter(design.samples, number) if design.measured else 1.0
        values = design.samples["value"][design.samples["output"] == number] if design.measured else np.zeros(0)
        starts |= zip(error_parameters(output), observation.starts(values, scatter), strict=True)
    return starts


def _scatter(samples: Columns, output: int) -> float:
    rows = samples["output"] == output
    values = samples["value"][rows]
    jumps = np.abs(np.diff(values)[np.diff(samples["patient"][rows]) == 0])
    guesses = [np.median(jumps) if len(jumps) else 0.0, 0.5 * np.std(values) if len(values) else 0.0, 1.0]
    return float(next(guess for guess in guesses if guess > 0))
