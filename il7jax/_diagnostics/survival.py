"""Checks of the times to an event, which hold whatever rule decided on the doses.

Each patient's time at risk is cut into short stretches. The forecast of a stretch, from their earlier rows, gives the
chance S of getting through it, and so its share -log S of their cumulative hazard Λ. Under the true model a patient's
whole Λ is a standard exponential value (Cox and Snell, 1968), and the events that are seen less those that are expected
form a martingale. With n(t) patients at risk, the Kaplan-Meier curve then lies around exp(-A), where

    A(t) = Σᵢ ∫ dΛᵢ / n        var A(t) = Σᵢ ∫ dΛᵢ / n²
"""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._data.records import join, take
from il7jax._diagnostics.case import Case
from il7jax._diagnostics.sequential import Forecasts, forecast
from il7jax._fitted.derived import Z95
from il7jax._model.observations.contract import Tails, normal_score
from il7jax._solve.design import Columns, starts_of, values_at_samples

_TIMES = 24


def forecast_with_events(case: Case, rng: np.random.Generator) -> tuple[Forecasts, pd.DataFrame | None]:
    """The forecasts of the case's rows, and the table of the survival curves if it has events.

    A patient may have several rows for one event. Only the last of them gets a residual.
    """
    system, samples = case.problem.system, case.problem.design.samples
    events = [output for output in system.events if (samples["output"] == output).any()]
    if not events:
        return forecast(case, rng), None
    times = {
        output: np.unique(np.quantile(samples["time"][samples["output"] == output], _shares())) for output in events
    }
    fine, own = _with_stretches(case, times)
    found, tables = forecast(fine, rng), []
    hazards = -np.log(np.maximum(found.chances[1] + found.chances[2], 1e-300))
    for output in events:
        rows = np.flatnonzero(fine.problem.design.samples["output"] == output)
        stretches = take(fine.problem.design.samples, rows) | {"hazard": hazards[rows]}
        entry = values_at_samples(system, fine.problem.design, system.outputs[output].entry or -np.inf)[rows]
        stretches["entry"] = np.maximum(entry, fine.problem.design.origin[stretches["patient"]])
        last = np.roll(starts_of(stretches["patient"]), -1)
        survival = np.exp(-np.bincount(stretches["patient"], stretches["hazard"])[stretches["patient"][last]])
        happened = stretches["value"][last]
        found.residuals[rows] = np.nan
        tails = Tails(1 - survival, survival * (1 - happened), survival * happened)
        found.residuals[rows[last]] = normal_score(tails, rng.random(len(survival)))
        tables.append(_curves(stretches, last, times[output]).assign(output=system.outputs[output].name))
    table = pd.concat(tables, ignore_index=True)
    return Forecasts._make([*(part[own] for part in found[:-1]), found.chances[:, own]]), table[
        ["output", *table.columns[:-1]]
    ]


def _shares() -> Float[np.ndarray, " times"]:
    return np.linspace(0, 1, _TIMES + 1)


def _with_stretches(case: Case, times: dict[int, np.ndarray]) -> tuple[Case, Int[np.ndarray, " samples"]]:
    """Cut the time at risk into stretches, by adding a row that says "no event yet" at `times` and at each visit.

    Returns the new case, and the index in it of each of the original rows.
    """
    design, parts = case.problem.design, [case.problem.design.samples]
    samples, patients = design.samples, np.arange(len(design.ids))
    for output, common in times.items():
        rows, ends = samples["output"] == output, np.full(len(patients), -np.inf)
        np.maximum.at(ends, samples["patient"][rows], samples["time"][rows])
        # Complex numbers sort by their real part and then their imaginary part.
        listed = samples["patient"] + 1j * samples["time"]
        new = np.setdiff1d(np.append(listed, patients[:, None] + 1j * common), listed[rows])
        patient = new.real.astype(int)
        kept = (design.origin[patient] < new.imag) & (new.imag < ends[patient])
        zeros = {name: np.zeros(kept.sum(), column.dtype) for name, column in samples.items()}
        parts.append(zeros | {"patient": patient[kept], "time": new.imag[kept], "output": zeros["output"] + output})
    every = join(parts)
    # At one time, "no event yet" comes first, so that a measurement's forecast is conditional on surviving until then.
    no_event_yet = np.isin(every["output"], list(times)) & (every["value"] == 0)
    order = np.lexsort((~no_event_yet, every["time"], every["patient"]))
    problem = copy(case.problem)
    problem.design = replace(design, samples=take(every, order))
    problem.packed = case.problem.packed.with_design(problem.design)
    return replace(case, problem=problem), np.argsort(order)[: len(samples["time"])]


def _curves(stretches: Columns, last: np.ndarray, times: Float[np.ndarray, " times"]) -> pd.DataFrame:
    """The observed and the expected share without the event, at these times and at each event."""
    first = starts_of(stretches["patient"])
    ends = np.maximum(stretches["time"], stretches["entry"])
    starts = np.maximum(np.where(first, -np.inf, np.roll(ends, 1)), stretches["entry"])
    knots = np.unique([*starts, *ends])
    widths, opened, closed = np.diff(knots), np.searchsorted(knots, starts), np.searchsorted(knots, ends)

    def running(amounts: np.ndarray) -> np.ndarray:
        """The sum over the stretches that cover each gap between two knots."""
        return np.cumsum(np.bincount(opened, amounts, len(knots)) - np.bincount(closed, amounts, len(knots)))[:-1]

    at_risk = np.maximum(running(np.ones(len(ends))), 1.0)
    expected = widths * running(stretches["hazard"] / np.where(ends > starts, ends - starts, np.inf))
    events = np.bincount(closed[last], stretches["value"][last], len(knots))[1:]
    hazard, spread = np.cumsum(expected / at_risk), Z95 * np.sqrt(np.cumsum(np.maximum(expected, 0.0) / at_risk**2))
    table = pd.DataFrame({"time": knots[1:], "at_risk": at_risk.astype(int), "events": events.astype(int)})
    table["observed"] = np.cumprod(1 - events / at_risk)
    bands = {"lower": hazard + spread, "expected": hazard, "upper": np.maximum(hazard - spread, 0.0)}
    table = table.assign(**{name: np.exp(-total) for name, total in bands.items()})
    return table[(events > 0) | np.isin(knots[1:], times)]
