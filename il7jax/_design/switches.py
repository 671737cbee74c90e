"""The times at which a planned patient's curves may jump or bend, so that it matters on which side a sample falls."""

import numpy as np
from jaxtyping import Float

from il7jax._design.plan import Plan
from il7jax._model.dosing import Dose, Effect


def time_scale(plan: Plan) -> float:
    """The size of the plan's times. Tolerances are shares of it, so that nothing depends on the unit of time."""
    design = plan.problem.design
    return float(np.abs([design.origin, design.last]).max()) or 1.0


def without_float_error(times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """The times to 13 significant digits, which turns 3 × 0.1 into 0.3."""
    return np.array([float(f"{time:.13g}") for time in times])


def switches_of(plan: Plan, arm: int) -> Float[np.ndarray, " switches"]:
    """The sorted times at which a dose is given, starts or stops acting, or a covariate changes.

    The waits after a dose are those of the arm's typical patient, with the covariates on the dose's own row.
    """
    system, design = plan.problem.system, plan.problem.design
    own = design.doses["patient"] == arm
    given, amount, rate = (design.doses[name][own] for name in ("time", "amount", "rate"))
    interval = np.where(design.doses["steady"] * design.doses["interval"] > 0, design.doses["interval"], np.inf)[own]
    covariates = tuple(design.own[own].T)
    values = system.values_of(tuple(plan.x), np)(covariates)

    def total(*terms: float | str) -> Float[np.ndarray, " doses"]:
        return np.broadcast_to(system.total(terms, values, covariates), given.shape)

    found = [given, *(term["time"][term["patient"] == arm] for term in design.terms)]
    parts: tuple[Dose | Effect, ...] = (*system.doses, *system.dose_effects)
    for part, route in zip(parts, design.routes, strict=True):
        waits = [total(*timing)[route.taken[own]] for timing in part.timings]
        if isinstance(part, Dose):
            share = np.where((route.stretched | route.by_rate)[own], total(part.fraction), 1.0)
            speed = np.where(route.by_rate[own], total(part.rate or 0.0), rate)
            waits.append((total(part.lag) + share * amount / np.where(speed > 0, speed, np.inf))[route.taken[own]])
        start, period = given[route.taken[own]], interval[route.taken[own]]
        for wait in waits:
            # In a steady state, the earlier doses of the series may still be on their way.
            delayed = np.concatenate([start + wait, start + wait % period])
            found.append(without_float_error(delayed[np.tile(wait > 0, 2)]))
    return np.unique(np.concatenate(found))
