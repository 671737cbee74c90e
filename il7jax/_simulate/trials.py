"""Simulating the three IL-7 trials. Time advances by quarters, since each measured count decides on the next cycle."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._fitted.data import SYNTHETIC
from il7jax._il7 import trials
from il7jax._simulate.events import with_events
from il7jax._simulate.patients import PatientSampler

_DECIMALS = {"cd4": 0, "ki67": 2}


@dataclass
class _Chart:
    """One patient's record so far. A sample is (day, output), and a dose (day, cycle)."""

    id: str
    arm: trials.Arm
    samples: list[tuple[int, str]] = field(default_factory=list)
    doses: list[tuple[int, int]] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)

    def start_cycle(self, day: int, rng: np.random.Generator) -> None:
        """Add a cycle's visits and doses from `day` on. Each visit after its first may move by a day.

        A repeat cycle has no count on its first day, because the monitoring visit that began it has one.
        """
        first, shares = not self.starts, trials.CYCLE_LENGTHS
        length = 3 if np.isinf(self.arm.retreated_from) else rng.choice(list(shares), p=list(shares.values()))
        self.starts.append(day)
        visits = self.arm.visits if first else trials.REPEAT_VISITS
        for planned, shift in zip(visits, rng.choice([-1, 0, 1], len(visits), p=[0.1, 0.75, 0.15]), strict=True):
            when = day + planned + (int(shift) if planned else 0)
            if first or planned > 0:
                self.samples.append((when, "cd4"))
            if first and self.arm.ki67 and planned in trials.KI67_DAYS:
                self.samples.append((when, "ki67"))
            if planned in trials.INJECTION_DAYS[:length]:
                self.doses.append((when, len(self.starts)))

    def may_restart(self, quarter: int, day: int) -> bool:
        this_year = sum(start > day - 360 for start in self.starts)
        capped = this_year >= trials.MOST_IN_A_YEAR or len(self.starts) >= trials.MOST_CYCLES
        return not capped and quarter >= self.arm.retreated_from and day <= self.arm.days - trials.QUARTER


def run_trials(sampler: PatientSampler, patients: int) -> tuple[Cohort, int]:
    """Simulate a cohort of the trials. Also returns how many patients had no equilibrium, and were drawn again."""
    rng, width = sampler.rng, max(len(str(patients)), 3)
    charts = [_Chart(f"{SYNTHETIC}{n:0{width}}", arm) for n, arm in enumerate(trials.enrol(patients), 1)]
    for chart in charts:
        chart.start_cycle(0, rng)
    z, redrawn = sampler.effects(_cohort(charts, [[(0, "cd4")]] * patients))
    checks: dict[tuple[str, int], float] = {}
    for quarter in range(trials.QUARTER, max(chart.arm.days for chart in charts) + 1, trials.QUARTER):
        days = (quarter + rng.integers(-5, 6, patients)).tolist()
        counts = sampler.measure(_cohort(charts, [[(day, "cd4")] for day in days]), z).round()
        for chart, day, count, chance in zip(charts, days, counts, rng.random(patients), strict=True):
            if quarter <= chart.arm.days:
                chart.samples.append((day, "cd4"))
                checks[chart.id, day] = count
                if count < trials.TRIGGER and chart.may_restart(quarter, day) and chance < trials.UPTAKE:
                    chart.start_cycle(day, rng)
    events = [sampler.system.outputs[output].name for output in sampler.system.events]
    cohort = _cohort(charts, [sorted([*c.samples, *((max(c.samples)[0], name) for name in events)]) for c in charts])
    rows = zip(*(cohort.observations[name].tolist() for name in ("id", "time", "output")), strict=True)
    cohort.observations["value"] = [
        checks.get((patient, day), round(value, _DECIMALS.get(output, 0)))
        for (patient, day, output), value in zip(rows, sampler.measure(cohort, z).tolist(), strict=True)
    ]
    cohort = replace(cohort, reading=cohort.reading | {"outputs": [*_DECIMALS, *events]})
    return with_events(sampler, cohort, z), redrawn


def _cohort(charts: list[_Chart], samples: list[list[tuple[int, str]]]) -> Cohort:
    seen = pd.DataFrame(
        [(chart.id, float(day), output) for chart, own in zip(charts, samples, strict=True) for day, output in own],
        columns=["id", "time", "output"],
    ).assign(value=np.nan, censor=0, limit=np.nan, after_dose=False)
    doses = pd.DataFrame(
        [(chart.id, float(day), chart.arm.dose, 0.0, 0, cycle) for chart in charts for day, cycle in chart.doses],
        columns=["id", "time", "amount", "rate", "compartment", "cycle"],
    )
    reading = {"outputs": list(_DECIMALS), "units": {"time": "day", **dict.fromkeys(_DECIMALS, "cells/µL")}}
    return Cohort(seen, doses, seen.loc[:, ["id", "time"]].drop_duplicates(ignore_index=True), reading, synthetic=True)
