"""What a cycle of IL-7 does to the rates over time, read off the model's own equations."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fitted.parameters import resolve
from il7jax._fitted.result import Fit
from il7jax._il7.models import EFFECTS
from il7jax._il7.trials import INJECTION_DAYS
from il7jax._model.dosing import Effect, EffectState
from il7jax._model.model import Model
from il7jax._model.system import System
from il7jax._model.tracing import Names
from il7jax._solve.rows import Trigger
from il7jax._solve.timing import effect_state, sets_off, waits

DOSE = 20.0
_DRAWS, _TIMES = 1000, 50


def is_il7(model: Model) -> bool:
    return tuple(model.doses) == EFFECTS and tuple(model.states) == ("Q", "P") and not model.regressors


def fold_changes(fit: Fit) -> pd.DataFrame:
    """The typical patient's `pi` and `mu_q` during a full cycle, as multiples of the untreated, with 95% intervals."""
    if not is_il7(fit._model):
        raise InputError(f"The treatment effect is that of IL-7 on pi and mu_q, which model '{fit.model}' lacks.")
    given = resolve(fit, None)
    system, tables = given.system(), []

    def changes(values: dict[str, float], cycle: int, rate: int) -> np.ndarray:
        x = np.vstack([system.working(values), given.draws(system, values, _DRAWS, np.random.default_rng(0))])
        p = {name: system.scales[place].natural(x[:, place, None], np) for name, place in system.index.items()}
        estimates = [values[name] for name in system.names]
        switches = np.add.outer(INJECTION_DAYS, waits(system, EFFECTS[rate], estimates)).ravel()
        # A point on each side of every switch keeps the steps upright.
        times = np.unique([-0.05 * switches.max(), *switches, *(switches + 1e-5), 1.1 * switches.max()])
        times = np.union1d(times, np.linspace(0, times[-1], _TIMES))
        effects = [_effect_over(system, effect, estimates, times, cycle) for effect in EFFECTS]
        folds = _rates(system, p, effects)[rate] / _rates(system, p, system.untreated())[rate]
        return np.vstack([times, folds[0], *np.percentile(folds[1:], (2.5, 97.5), axis=0)])

    curves = [(1, 0), (1, 1)]
    if "beta_cycle" in given.known:
        curves.append((2, 0))
    for cycle, rate in curves:
        found = given.using(system, lambda values, cycle=cycle, rate=rate: changes(values, cycle, rate))  # type: ignore[misc]
        table = pd.DataFrame(found.T, columns=["time", "fold", "lower", "upper"])
        tables.append(table.assign(rate=("pi", "mu_q")[rate], cycle=cycle))
    return pd.concat(tables, ignore_index=True)


def _effect_over(system: System, effect: Effect, p: list[float], times: np.ndarray, cycle: int) -> EffectState:
    """The state of one treatment effect at each of `times`, in a full cycle of injections of `DOSE`."""
    days = np.array(INJECTION_DAYS)
    days = days[sets_off(effect, days == days[0])]
    rank = np.searchsorted(days + waits(system, effect, p)[0], times)
    return effect_state(system, effect, Trigger(DOSE * (rank > 0), rank, cycle, days[rank - 1]), p, times, times, np)


def _rates(system: System, p: dict[str, np.ndarray], effects: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rates π and μQ under these effects, recovered from the model's equations.

    With one quiescent cell, no other cell and no inflow, dP/dt = π and dQ/dt = -π - μQ. Any feedback is left out.
    """
    named = Names(
        "parameter", p | {"lambda": 0.0} | {effect.name: state for effect, state in zip(EFFECTS, effects, strict=True)}
    )
    with jax.enable_x64(True):
        assert system.model.equations is not None
        slopes = jax.device_get(system.model.equations(0.0, Names("state", {"Q": 1.0, "P": 0.0}), named))
    return slopes["P"], -slopes["P"] - slopes["Q"]
