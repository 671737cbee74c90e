"""A cohort as flat arrays, checked against a model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._data.cohort import Cohort
from il7jax._data.columns import DOSE_COLUMNS, DOSE_EXTRAS
from il7jax._data.records import join, next_clearing, sort, take
from il7jax._errors import InputError, unknown
from il7jax._model.covariates import Term, follows_doses, term_values
from il7jax._model.dosing import Dose, Effect
from il7jax._model.observations.location_scale import LocationScale
from il7jax._model.system import System
from il7jax._solve.routing import Route, routes_of

Columns = dict[str, np.ndarray]
AFTER_ALL = 10.0**6
"""A value of `turn` that puts a change of covariate after every other row at the same time."""


@dataclass(frozen=True, eq=False)
class Design:
    """A cohort's samples, doses and covariates, as tables of NumPy columns.

    Each table has the columns `patient` (an index into `ids`) and `time`, and is sorted by them. A `turn` orders the
    rows at one time: it counts the doses at that time that come earlier.

    Attributes:
        samples: the observations, with `output` (an index into the model's outputs) and `after_dose`. Measured samples
            also have the transformed `value`, and the ends `low` and `high` of a censored value, which otherwise equal
            the value. There is a `turn` if the cohort's observations have one.
        doses: the doses, with the cohort's numeric columns. `rank` is a dose's place in its cycle, and `until` is the
            time of the patient's next reset or SS 1.
        terms: for each covariate term, a table of its `value` wherever that changes. The change follows the dose with
            this `turn`, or comes before all rows at its time if `turn` is -1.
        origin: when each patient's trajectory starts.
        last: the time of each patient's last sample, beyond which nothing is solved.
        routes: for each `Dose` and then each `Effect` of the model, which of the doses it takes, and how.
        own: the value of each covariate term on each dose's own row.
    """

    ids: list[str]
    samples: Columns
    doses: Columns
    terms: tuple[Columns, ...]
    origin: Float[np.ndarray, " patients"]
    last: Float[np.ndarray, " patients"]
    routes: tuple[Route, ...]
    own: Float[np.ndarray, "doses terms"]

    def baseline(self) -> Float[np.ndarray, "patients terms"]:
        """Each patient's first value of each covariate term."""
        columns = [term["value"][starts_of(term["patient"])] for term in self.terms]
        return np.array(columns).reshape(len(self.terms), len(self.ids)).T

    @property
    def measured(self) -> bool:
        return "value" in self.samples

    @property
    def censored(self) -> bool:
        return self.measured and bool((self.samples["low"] < self.samples["high"]).any())

    def sampled_at(self, patient: np.ndarray, time: np.ndarray, output: np.ndarray) -> "Design":
        """A copy with these samples instead. They have no values, and come before any dose at the same time."""
        last = self.origin.copy()
        np.maximum.at(last, patient, time)
        samples = {"patient": patient, "time": time, "output": output, "after_dose": np.zeros(len(time))}
        return replace(self, samples=samples, last=last)

    def changing(self) -> list[bool]:
        """Whether each covariate term changes within some patient."""
        on_doses = (self.own != self.baseline()[self.doses["patient"]]).any(0)
        return [len(term["value"]) > len(self.ids) or own for term, own in zip(self.terms, on_doses, strict=True)]


def starts_of(*keys: np.ndarray) -> np.ndarray:
    """True where a run of equal keys starts."""
    starts = np.arange(len(keys[0])) == 0
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def place_in_run(starts: np.ndarray) -> Int[np.ndarray, " rows"]:
    """Number the rows of each run from 0. `starts` is True where a run starts."""
    number = np.arange(len(starts))
    return number - np.maximum.accumulate(np.where(starts, number, 0))


def latest_row(table: Columns, patient: np.ndarray, time: np.ndarray) -> Int[np.ndarray, " rows"]:
    """For each `patient` and `time`, the index of that patient's last row at or before the time, or -1."""
    # Complex numbers sort by their real part and then their imaginary part.
    row = np.searchsorted(table["patient"] + 1j * table["time"], patient + 1j * time, side="right") - 1
    return np.where(np.append(table["patient"], -1)[row] == patient, row, -1)


def latest(table: Columns, column: str, patient: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The value of `column` in the row that `latest_row` finds, or NaN where it finds none."""
    return np.append(table[column], np.nan)[latest_row(table, patient, time)]


def design_of(system: System, cohort: Cohort, measured: bool = True) -> Design:
    """Check a cohort against a model, and lay it out as a `Design`.

    If `measured` is False the observed values are not read, as for a simulation.
    """
    ids = cohort.patients
    ordering = ["after_dose", "turn"] if "turn" in cohort.observations else ["after_dose"]
    samples = _columns(cohort.observations, ids, *ordering)
    names = [output.name for output in system.outputs]
    samples["output"] = _indices(cohort.observations["output"], names)
    if (strange := samples["output"] < 0).any():
        raise unknown(f"output for model '{system.model.name}':", cohort.observations["output"][strange].iloc[0], names)
    if measured:
        samples |= _measurements(system, cohort, samples["output"])
    if "turn" in cohort.doses:
        order = np.lexsort((cohort.doses["turn"], cohort.doses["time"], _indices(cohort.doses["id"], ids)))
        cohort = replace(cohort, doses=cohort.doses.iloc[order])
    doses = _doses(cohort)
    if system.events and (doses["reset"].any() or doses["steady"].any()):
        raise InputError(
            "A hazard cannot be followed through a reset or a steady state. Write the doses out, with ADDL if need be."
        )
    routes = routes_of(system, doses, cohort.doses, ids)
    terms, own = [], np.zeros((len(cohort.doses), len(system.terms)))
    for number, term in enumerate(system.terms):
        changes, own[:, number] = _term(system, term, cohort, doses)
        terms.append(changes)
    own = _checked_columns(system, own, doses, routes, ids)
    first, last = np.full(len(ids), np.inf), np.full(len(ids), -np.inf)
    np.maximum.at(last, samples["patient"], samples["time"])
    for table in (samples, doses):
        np.minimum.at(first, table["patient"], table["time"])
    origin = cohort.first_times.to_numpy(float) if system.origin == "first" else np.full(len(ids), float(system.origin))
    if (first < origin).any():
        patient = int(np.argmax(first < origin))
        raise InputError(
            f"Patient {ids[patient]} has a row at time {first[patient]:g}, before model '{system.model.name}' starts "
            f"at {origin[patient]:g}. Shift the times, or give the model origin='first'."
        )
    design = Design(cohort.patients, samples, doses, tuple(terms), origin, last, routes, own)
    _refuse_early_entry(system, design)
    if measured:
        _refuse_impossible(system, design, cohort.observations)
    return design


def _columns(table: pd.DataFrame, ids: list[str], *names: str) -> Columns:
    """Read `patient`, `time` and the named columns as arrays. A column that the table lacks is all zeros."""
    numbers = {name: table[name].to_numpy(float) if name in table else np.zeros(len(table)) for name in names}
    return {"patient": _indices(table["id"], ids), "time": table["time"].to_numpy(float)} | numbers


def _doses(cohort: Cohort) -> Columns:
    doses = _columns(cohort.doses, cohort.patients, *DOSE_COLUMNS[2:], *DOSE_EXTRAS)
    # A reset starts a new cycle. A row that resets without giving a dose gets no rank in that cycle.
    given = doses["amount"] > 0
    keys = (doses["patient"], doses["cycle"], np.cumsum(doses["reset"]))
    doses["rank"] = np.zeros(len(given))
    doses["rank"][given] = place_in_run(starts_of(*(key[given] for key in keys))) + 1.0
    return doses | {"until": next_clearing(doses)}


def _term(system: System, term: Term, cohort: Cohort, doses: Columns) -> tuple[Columns, Float[np.ndarray, " doses"]]:
    """A table of a covariate term's changes, and the term's value on each dose's row, or NaN if it has none."""
    ids = cohort.patients
    listed, differing = term_values(term, system.terms, cohort)
    rows = _columns(listed, ids, "value") | {"turn": np.full(len(listed), -1.0)}
    own = latest(rows, "value", doses["patient"], doses["time"])
    places = differing.index.to_numpy(int)
    own[places] = differing["value"].to_numpy(float)
    if term.for_doses:
        zeros = np.zeros(len(ids))
        return {"patient": np.arange(len(ids)), "time": zeros, "value": zeros, "turn": zeros - 1}, own
    own = np.where(np.isnan(own), rows["value"][starts_of(rows["patient"])][doses["patient"]], own)
    if system.carry == "backward" and not all(follows_doses(cohort, factor.column) for factor in term.factors):
        # Each value takes hold as soon as the row before it is over.
        first = starts_of(rows["patient"])
        rows["time"] = np.where(first, rows["time"], np.roll(rows["time"], 1))
        rows["turn"] = np.where(first, -1.0, AFTER_ALL)
    elif len(places):
        # A value on a dose's row changes the covariate, as on any other row. The dose's ADDL repeats do not.
        copies = pd.DataFrame(doses).duplicated(["patient", "series"]).to_numpy() & ("series" in cohort.doses)
        changes = take(doses | {"value": own}, places[~copies[places]])
        rows = sort(join([rows, changes]), "patient", "time", "turn")
    return take(rows, starts_of(rows["patient"], rows["value"])), own


def _checked_columns(
    system: System, own: Float[np.ndarray, "doses terms"], doses: Columns, routes: tuple[Route, ...], ids: list[str]
) -> Float[np.ndarray, "doses terms"]:
    """Refuse a dose that has no usable value in a column that gives its lag, rate or the like.

    Returns `own` with 0 for the remaining missing values, which no dose needs.
    """
    columns = {term.name: number for number, term in enumerate(system.terms) if term.parameter is None}
    parts: tuple[Dose | Effect, ...] = (*system.doses, *system.dose_effects)
    for dose, route in zip(parts, routes, strict=True):
        uses = {"lag": route.taken, "fraction": route.taken, "duration": route.by_duration, "rate": route.by_rate}
        if isinstance(dose, Effect):
            uses = dict.fromkeys(("lag", "duration", "until", "fade"), route.taken)
        for what, rows in uses.items():
            if (name := getattr(dose, what)) in columns:
                values = own[:, columns[name]]
                if (bad := rows & ~(values > 0 if what == "rate" else values >= 0)).any():
                    row = int(bad.argmax())
                    found = "is missing" if np.isnan(values[row]) else f"cannot be {values[row]:g}"
                    raise InputError(
                        f"Patient {ids[doses['patient'][row]]}, time {doses['time'][row]:g}: the dose's {what}, "
                        f"in the column '{name}', {found}. Correct that cell."
                    )
    return np.nan_to_num(own)


def _indices(texts: pd.Series, names: list[str]) -> Int[np.ndarray, " rows"]:
    """Each text's index in `names`, or -1."""
    codes, distinct = texts.factorize()
    indices = {name: index for index, name in enumerate(names)}
    return np.array([indices.get(text, -1) for text in distinct.tolist()], int)[codes]


def _measurements(system: System, cohort: Cohort, outputs: Int[np.ndarray, " samples"]) -> Columns:
    value, limit, censor = (
        cohort.observations[name].to_numpy(float, copy=True) for name in ("value", "limit", "censor")
    )
    with np.errstate(all="ignore"):
        for number, observation in enumerate(system.observations):
            rows = outputs == number
            value[rows] = observation.transform(value[rows])
            limit[rows] = observation.transform(limit[rows])
    if not np.isfinite(value).all():
        row = cohort.observations[~np.isfinite(value)].iloc[0]
        raise InputError(
            f"Patient {row['id']}, time {row['time']:g}: {row['output']} = {row['value']:g} has no log or root, "
            "which its error model takes. If it is below a detection limit, write that as a cell such as <20."
        )
    open_end = np.where(censor > 0, -np.inf, np.inf)
    other_end = np.where(censor == 0, value, np.where(np.isfinite(limit), limit, open_end))
    return {"value": value, "low": np.minimum(value, other_end), "high": np.maximum(value, other_end)}


def values_at_samples(system: System, design: Design, column: str | float) -> Float[np.ndarray, " samples"]:
    """The value at each sample of the regressor that `column` names. A number is repeated as it is."""
    patient, time = design.samples["patient"], design.samples["time"]
    if not isinstance(column, str):
        return np.full(len(time), float(column))
    number = [term.name for term in system.terms].index(column)
    term = design.terms[number]
    # A value that is carried backward takes hold only after the rows at its time.
    found = latest(term, "value", patient, np.nextafter(time, -np.inf) if system.carry == "backward" else time)
    return np.where(np.isnan(found), design.baseline()[patient, number], found)


def _refuse_early_entry(system: System, design: Design) -> None:
    """Refuse time at risk before the model starts, when there are no states for a hazard to read."""
    names = [term.name for term in system.terms]
    for column in filter(None, (output.entry for output in system.outputs)):
        entries = design.baseline()[:, names.index(column)]
        if (early := entries < design.origin).any():
            patient = int(early.argmax())
            raise InputError(
                f"Patient {design.ids[patient]} enters at {column} = {entries[patient]:g}, before model "
                f"'{system.model.name}' starts at time {design.origin[patient]:g}. Give the model an earlier `origin`, "
                "or with origin='first', give each patient a row at the time of their entry."
            )


def _refuse_impossible(system: System, design: Design, table: pd.DataFrame) -> None:
    """Raise an `InputError` for a measured value that its output's distribution cannot give."""
    samples = design.samples

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            row = table.iloc[int(bad.argmax())]
            raise InputError(f"Patient {row['id']}, time {row['time']:g}: {row['output']} = {row['value']:g} {problem}")

    for number, (output, observation) in enumerate(zip(system.outputs, system.observations, strict=True)):
        if isinstance(observation, LocationScale):
            continue
        rows, (impossible, wanted) = samples["output"] == number, observation.impossible(samples["value"])
        cure = "Write 0 for a patient who has had no event, and leave out the column of flags."
        cure = cure if number in system.events else "Only normal and t errors take that."
        refuse(rows & (samples["low"] < samples["high"]), f"is marked as censored. {cure}")
        refuse(rows & impossible, f"must be {wanted}. Correct that cell.")
        if output.trials is not None:
            trials = values_at_samples(system, design, output.trials)
            refuse(rows & (trials % 1 != 0), "has a number of trials that is not whole. Correct that cell.")
            refuse(rows & (samples["value"] > trials), "is more than its number of trials. Correct that cell.")
        if number in system.events:
            happened = rows & (samples["value"] == 1)
            again = np.zeros(len(rows), bool)
            again[rows] = np.roll(happened[rows], 1) & ~starts_of(samples["patient"][rows])
            refuse(again, "comes after the patient's event, which can happen only once. Leave out the later rows.")
            entry = values_at_samples(system, design, output.entry or -np.inf)
            refuse(happened & (samples["time"] < entry), "comes before the patient's entry. Correct one of the two.")
