"""Where a fit starts: from the priors, the model's declarations and the data."""

from collections.abc import Mapping

import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._errors import unknown
from il7jax._model.outputs import error_parameters
from il7jax._model.system import System
from il7jax._solve.design import Design


def checked_values(system: System, values: Mapping[str, float]) -> dict[str, float]:
    for name in values:
        if name not in system.index:
            raise unknown(f"parameter of model '{system.model.name}':", name, system.names)
    return {name: system.parameters[system.index[name]].checked(value) for name, value in values.items()}


def declared_starts(system: System, priors: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The starts that need no data. A random effect starts at an sd of 0.3, relative to its parameter's size."""
    starts = {}
    for parameter, scale in zip(system.parameters, system.scales, strict=True):
        prior = priors.get(parameter.name, parameter.prior)
        if parameter.start is not None:
            starts[parameter.name] = parameter.start
        elif prior is not None:
            starts[parameter.name] = float(scale.from_normal(prior[0]))
    for name in system.effects:
        plain = system.parameters[system.index[name]].scale == "plain"
        starts.setdefault(f"sigma_{name}", 0.3 * (abs(starts[name]) or 1.0) if plain else 0.3)
    return starts


def default_starts(
    system: System, cohort: Cohort, design: Design, priors: Mapping[str, tuple[float, float]], given: Mapping
) -> dict[str, float]:
    """Every parameter's start, with the model's own rule told of the values that the user has `given`."""
    starts = _error_starts(system, design) | declared_starts(system, priors)
    if system.model.starts is not None:
        starts |= checked_values(system, system.model.starts(cohort, starts | dict(given)))
    return {name: starts[name] for name in system.names}


def _error_starts(system: System, design: Design) -> dict[str, float]:
    """An additive error starts at the scatter between a patient's successive values, which bounds it from above."""
    starts = {}
    for place, output in enumerate(system.outputs):
        rows = design.samples["output"] == place
        values = design.samples["value"][rows]
        jumps = np.abs(np.diff(values)[np.diff(design.samples["patient"][rows]) == 0])
        guesses = [np.median(jumps) if len(jumps) else 0.0, 0.5 * np.std(values) if len(values) else 0.0, 1.0]
        scatter = float(next(guess for guess in guesses if guess > 0))
        for name in error_parameters(output):
            starts[name] = 0.2 if name.startswith("prop") else scatter / (2 if output.error == "combined" else 1)
    return starts
