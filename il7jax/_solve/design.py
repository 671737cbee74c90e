"""A cohort as flat arrays, checked against a model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError, unknown
from il7jax._model.covariates import term_values
from il7jax._model.system import System

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Design:
    """A cohort's rows. Each table has `patient` (an index into `ids`) and `time`, and is sorted by them.

    Attributes:
        samples: also `output` (an index into the model's) and `after_dose`. If they were measured, also the
            transformed `value`, and the ends `low` and `high` of a censored one, which otherwise equal the value.
        doses: also `amount`, `rate`, `compartment`, `cycle` and `rank`.
        terms: for each covariate term, its `value` wherever that changes.
        origin: when each patient's trajectory starts.
        last: when it is last needed.
    """

    ids: list[str]
    samples: Columns
    doses: Columns
    terms: tuple[Columns, ...]
    origin: Float[np.ndarray, " patients"]
    last: Float[np.ndarray, " patients"]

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
        """The same doses and covariates, with these samples, which have no values and come before a dose."""
        last = self.origin.copy()
        np.maximum.at(last, patient, time)
        samples = {"patient": patient, "time": time, "output": output, "after_dose": np.zeros(len(time))}
        return replace(self, samples=samples, last=last)

    def changing(self) -> list[bool]:
        """Whether each covariate term changes within some patient."""
        return [len(term["value"]) > len(self.ids) for term in self.terms]


def starts_of(*keys: np.ndarray) -> np.ndarray:
    """True where a run of equal keys starts."""
    starts = np.arange(len(keys[0])) == 0
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def place_in_run(starts: np.ndarray) -> Int[np.ndarray, " rows"]:
    number = np.arange(len(starts))
    return number - np.maximum.accumulate(np.where(starts, number, 0))


def design_of(system: System, cohort: Cohort, measured: bool = True) -> Design:
    """Without `measured` the cohort's values are not read, as for a simulation."""
    ids = cohort.patients

    def columns(table: pd.DataFrame, *names: str) -> Columns:
        numbers = {name: table[name].to_numpy(float) for name in ("time", *names)}
        return {"patient": _indices(table["id"], ids)} | numbers

    samples = columns(cohort.observations, "after_dose")
    names = [output.name for output in system.outputs]
    samples["output"] = _indices(cohort.observations["output"], names)
    if (strange := samples["output"] < 0).any():
        raise unknown(f"output for model '{system.model.name}':", cohort.observations["output"][strange].iloc[0], names)
    if measured:
        samples |= _measurements(system, cohort, samples["output"])
    doses = columns(cohort.doses, "amount", "rate", "compartment", "cycle")
    doses["rank"] = place_in_run(starts_of(doses["patient"], doses["cycle"])) + 1.0
    _check_doses(system, doses, ids)
    terms = tuple(columns(term_values(term, system.terms, cohort), "value") for term in system.terms)
    first, last = np.full(len(ids), np.inf), np.full(len(ids), -np.inf)
    np.maximum.at(last, samples["patient"], samples["time"])
    for table in (samples, doses):
        np.minimum.at(first, table["patient"], table["time"])
    origin = first if system.model.origin == "first" else np.full(len(ids), float(system.model.origin))
    if (first < origin).any():
        patient = int(np.argmax(first < origin))
        raise InputError(
            f"Patient {ids[patient]} has a row at time {first[patient]:g}, before model '{system.model.name}' starts "
            f"at {origin[patient]:g}. Shift the times, or give the model origin='first'."
        )
    return Design(cohort.patients, samples, doses, terms, origin, last)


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


def _check_doses(system: System, doses: Columns, ids: list[str]) -> None:
    taken = [dose.compartment for dose in system.model.doses]
    found = np.unique(doses["compartment"])
    if len(found) > 1 and set(taken) == {None}:
        raise InputError(
            f"The table doses compartments {', '.join(f'{c:g}' for c in found)}, and model '{system.model.name}' "
            "would treat them alike. Give each of its doses a `compartment`."
        )
    infusible = [dose.compartment for dose in system.doses if dose.duration is None]
    for rows, accepted, problem in (
        (doses["amount"] > 0, taken, "no Dose or Effect for this dose's compartment"),
        (doses["rate"] > 0, infusible, "no Dose that takes the table's infusion rate"),
    ):
        refused = rows & ~np.isin(doses["compartment"], [c for c in accepted if c is not None]) & (None not in accepted)
        if refused.any():
            row = int(np.argmax(refused))
            raise InputError(
                f"Patient {ids[doses['patient'][row]]}, time {doses['time'][row]:g}: model '{system.model.name}' has "
                f"{problem}. Add one to its `doses`, or remove the row."
            )
