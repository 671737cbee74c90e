"""Starts for the sds of random effects whose parameters say nothing of their own size.

An sd usually starts at a share of its parameter. A parameter on the plain scale that starts at 0, such as a slope, has
no size, and its unit may be anything. Its sd starts at the change in it that a typical patient's data can just detect.
"""

from collections.abc import Collection, Mapping

import numpy as np

from il7jax._marginal.draws import log_conditionals
from il7jax._marginal.packed import PackedCohort
from il7jax._model.priors import Prior

_CHANGES = np.logspace(-15, 15, 31)


def sds_from_curvature(
    packed: PackedCohort, values: Mapping[str, float], free: Collection[str], priors: Mapping[str, Prior]
) -> dict[str, float]:
    """A start for each free sd that has none of its own, and whose parameter is plain and is declared at 0."""
    system = packed.system
    starts: dict[str, float] = {}
    for number, name in enumerate(system.random_effects):
        shifted = next((term.parameter for term in system.terms if term.name == name and term.occasion), None) or name
        parameter, sd = (system.parameters[system.index[one]] for one in (shifted, system.population.sd_of(name)))
        has_no_size = parameter.scale == "plain" and not parameter.start
        has_no_start = sd.name in free and sd.start is None and sd.name not in {*priors, *starts}
        if has_no_size and has_no_start and (change := _detectable_change(packed, values, number)):
            starts[sd.name] = change
    return starts


@np.errstate(all="ignore")
def _detectable_change(packed: PackedCohort, values: Mapping[str, float], effect: int) -> float | None:
    """1 / √I, for the median patient's information I about one random effect. It is None if the data say nothing.

    For a change s, 2 log p(0) - log p(s) - log p(-s) = I s². The least s that makes this notable is taken.
    """
    system = packed.system
    # With every sd at 1 and no correlation, z is the change itself.
    standard = {system.population.sd_of(name): 1.0 for name in system.random_effects}
    x = system.working({**values, **standard, **dict.fromkeys(system.population.correlations.values(), 0.0)})
    z = np.zeros((len(packed.design.ids), 1 + 2 * len(_CHANGES), len(system.random_effects)))
    z[:, 1:, effect] = np.concatenate([_CHANGES, -_CHANGES])
    centre, up, down = np.split(log_conditionals(packed, x, z, 0), [1, 1 + len(_CHANGES)], 1)
    falls = np.abs(2 * centre - up - down)
    notable = np.isfinite(falls) & (falls > 0.01)
    patients = np.flatnonzero(notable.any(1))
    least = notable[patients].argmax(1)
    return float(np.median(_CHANGES[least] / np.sqrt(falls[patients, least]))) if len(patients) else None
