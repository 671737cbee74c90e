"""One patient's data up to today, and the simulation of protocols that carry on from there."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.findings import counted
from il7jax._errors import InputError
from il7jax._fit.problem import Problem
from il7jax._fitted.data import Data, read
from il7jax._fitted.parameters import Parameters
from il7jax._model.model import Model, schema_of
from il7jax._protocols.population import known_patient
from il7jax._protocols.protocol import Protocol
from il7jax._protocols.schedule import History
from il7jax._protocols.simulator import PARTICLES, Patients, Simulator

MOST_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class Visits:
    """What is known of one patient today.

    `problem` has the values up to today and every dose, including planned ones. `left_out` counts the later values.
    """

    id: str
    problem: Problem
    history: History
    left_out: int

    @property
    def planned(self) -> np.ndarray:
        """The times of the doses after today."""
        times = self.problem.design.doses["time"]
        return times[times > self.history.today]

    @property
    def subject(self) -> str:
        return f"patient {self.id} from {self.time_unit or 'time'} {self.history.today:g} on"

    @property
    def time_unit(self) -> str:
        return schema_of(self.problem.declared).time_unit or ""

    @property
    def warnings(self) -> list[str]:
        later = f"Left out for being after today: {counted(self.left_out, 'value')}."
        return [*self.problem.cohort.warnings, later] if self.left_out else [*self.problem.cohort.warnings]


def visits_of(given: Parameters, data: Data | None, patient: str | None, today: float | None, device: str) -> Visits:
    cohort = _one_patient(given, data, patient)
    times = cohort.observations["time"]
    if today is None:
        today = float(np.max([*times, *cohort.doses["time"]]))
    elif not (isinstance(today, Real) and times.min() <= today < np.inf):
        raise InputError(f"--today must be a time at or after the first value, at {times.min():g}; got {today}.")
    known = replace(cohort, observations=_at_risk_until(given.model, cohort.observations[times <= today], today))
    problem = given.problem(known, first_cycle=False, device=device)
    return Visits(cohort.patients[0], problem, _history(problem, float(today)), int((times > today).sum()))


def _at_risk_until(model: Model, seen: pd.DataFrame, today: float) -> pd.DataFrame:
    """Add a row today for each event that has not happened, since lasting this long is informative too."""
    ended = seen.loc[(seen["value"] == 1) | (seen["time"] == today), "output"].tolist()
    names = [output.name for output in model.outputs if output.error == "event" and output.name not in ended]
    rows = [seen.tail(1).assign(time=today, output=name, value=0.0, censor=0, limit=np.nan) for name in names]
    return pd.concat([seen, *rows], ignore_index=True)


def _one_patient(given: Parameters, data: Data | None, patient: str | None) -> Cohort:
    if data is not None:
        cohort = read(data, given.model)
    elif given.fit is not None and patient is not None and given.fit._origin.cohort is not None:
        cohort = given.fit.cohort
    else:
        raise InputError("There are no visits. Give a table, or --patient with a fit that was saved with its data.")
    if patient is None and len(cohort.patients) > 1:
        raise InputError(f"The table has {len(cohort.patients)} patients. Name one with --patient ID.")
    return cohort if patient is None else cohort.only([known_patient(patient, cohort.patients)])


def simulate_patient(
    given: Parameters,
    visits: Visits,
    protocols: list[Protocol],
    draws: Patients,
    seed: int,
    device: str,
) -> tuple[np.ndarray, float]:
    """Return the result of `Simulator.run` for draws from the patient's posterior.

    The same draws serve as the particles that a policy starts with.
    """
    if visits.problem.design.doses["reset"].any():
        raise InputError(
            f"Patient {visits.id} has a reset (EVID 3 or 4), which protocols cannot follow. Give only the rows from "
            "the last reset on, with EVID 1 for its dose."
        )
    if timed := visits.problem.spec.features.own_effects:
        raise InputError(
            f"Patient {visits.id}: a covariate that times the Effect '{timed[0]}' changes, which protocols cannot "
            "follow. Give it one value, or leave the protocols out."
        )
    simulator = Simulator(given, visits.problem.system, visits.history, device)
    # The draws are cut or repeated to a fixed number of particles, so that the same compiled code serves.
    particles = np.resize(draws.individual, (PARTICLES, draws.individual.shape[1]))
    return simulator.run(protocols, draws, particles, seed)


def _history(problem: Problem, today: float) -> History:
    design, seen = problem.design, problem.cohort.observations
    doses = np.column_stack([design.doses[name] for name in ("time", "amount", "rank")])
    changes = tuple(
        (float(time), number, float(value))
        for number, term in enumerate(design.terms)
        for time, value in zip(term["time"][1:], term["value"][1:], strict=True)
        if time <= today
    )
    counts = seen.loc[(seen["time"] == today) & (seen["output"] == "cd4"), "value"]
    count = float(counts.mean()) if len(counts) else None
    return History(float(design.origin[0]), today, doses[doses[:, 0] <= today], changes, count, seen=True)
