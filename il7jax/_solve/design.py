"""A cohort as flat arrays, checked against a model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError, unknown
from il7jax._model.covariates import term_values
from il7jax._model.outputs import transform
from il7jax._model.system import System

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Design:
    """Each table has `patient` (a place in `ids`) and `time`, and is sorted by them.

    Attributes:
        samples: also `output` (a place in the model's), the transformed `value` and `limit`, `censor`, `after_dose`.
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


def design_of(system: System, cohort: Cohort) -> Design:
    ids = cohort.patients

    def columns(table: pd.DataFrame, *names: str) -> Columns:
        return {
            "patient": _places(table["id"], cohort.patients),
            **{n: table[n].to_numpy(float) for n in ("time", *names)},
        }

    samples = columns(cohort.observations, "value", "limit", "censor", "after_dose")
    names = [output.name for output in system.outputs]
    samples["output"] = _places(cohort.observations["output"], names)
    for row in np.flatnonzero(samples["output"] < 0)[:1]:
        raise unknown(f"output for model '{system.model.name}':", cohort.observations["output"].iloc[row], names)
    _transform(system, cohort, samples)
    doses = columns(cohort.doses, "amount", "rate", "compartment", "cycle")
    doses["rank"] = place_in_run(starts_of(doses["patient"], doses["cycle"])) + 1.0
    _check_doses(system, doses, cohort.patients)
    terms = tuple(columns(term_values(term, system.terms, cohort), "value") for term in system.terms)
    first, last = np.full(len(ids), np.inf), np.full(len(ids), -np.inf)
    np.maximum.at(last, samples["patient"], samples["time"])
    for table in (samples, doses):
        np.minimum.at(first, table["patient"], table["time"])
    origin = first if system.model.origin == "first" else np.full(len(ids), float(system.model.origin))
    for patient in np.flatnonzero(first < origin)[:1]:
        raise InputError(
            f"Patient {ids[patient]} has a row at time {first[patient]:g}, before model '{system.model.name}' starts "
            f"at {origin[patient]:g}. Shift the times, or give the model origin='first'."
        )
    return Design(cohort.patients, samples, doses, terms, origin, last)


def _places(texts: pd.Series, names: list[str]) -> Int[np.ndarray, " rows"]:
    """Each text's place in `names`, or -1."""
    codes, distinct = texts.factorize()
    places = {name: place for place, name in enumerate(names)}
    return np.array([places.get(text, -1) for text in distinct.tolist()], int)[codes]


def _transform(system: System, cohort: Cohort, samples: Columns) -> None:
    value, limit = samples["value"].copy(), samples["limit"].copy()
    with np.errstate(all="ignore"):
        for place, output in enumerate(system.outputs):
            rows = samples["output"] == place
            value[rows], limit[rows] = transform(output, value[rows]), transform(output, limit[rows])
    for place in np.flatnonzero(~np.isfinite(value))[:1]:
        row = cohort.observations.iloc[place]
        raise InputError(
            f"Patient {row['id']}, time {row['time']:g}: {row['output']} = {row['value']:g} has no log or root, "
            "which its error model takes. If it is below a detection limit, write that as a cell such as <20."
        )
    samples.update(value=value, limit=np.where(np.isfinite(limit), limit, np.nan))


def _check_doses(system: System, doses: Columns, ids: list[str]) -> None:
    taken = [dose.compartment for dose in system.model.doses]
    found = np.unique(doses["compartment"])
    if len(found) > 1 and set(taken) == {None}:
        raise InputError(
            f"The table doses compartments {', '.join(f'{c:g}' for c in found)}, and model '{system.model.name}' "
            "would treat them alike. Give each of its doses a `compartment`."
        )
    infusible = [dose.compartment for dose in system.inputs if dose.duration is None]
    for rows, accepted, problem in (
        (doses["amount"] > 0, taken, "no Dose or Effect for this dose's compartment"),
        (doses["rate"] > 0, infusible, "no Dose that takes the table's infusion rate"),
    ):
        refused = rows & ~np.isin(doses["compartment"], [c for c in accepted if c is not None]) & (None not in accepted)
        for row in np.flatnonzero(refused)[:1]:
            raise InputError(
                f"Patient {ids[doses['patient'][row]]}, time {doses['time'][row]:g}: model '{system.model.name}' has "
                f"{problem}. Add one to its `doses`, or remove the row."
            )
