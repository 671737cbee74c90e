"""The doses in a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from il7jax._data import limits
from il7jax._data.cycles import number_cycles
from il7jax._data.events import Kinds
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import column_option
from il7jax._data.numerals import is_missing, is_set
from il7jax._data.records import Records, earliest, next_clearing, repeats, sort, take
from il7jax._data.table import Cell, as_text
from il7jax._data.time_units import convert, durations, rates
from il7jax._data.times import Times

_FLAGS = dict.fromkeys(("yes", "y", "true", "t", "x", "oui"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "f", "non"), 0.0
)
_SUSPICIOUS_RUN = 5
_ROUNDING = 0.02
"""The share by which a rate times a duration may miss the amount, since a table rounds both."""
_STARTS_AGAIN = (
    "The time starts again between them. If it is another patient, give another id. If the patient starts afresh, "
    "give the first dose EVID 4. Otherwise put the rows in the order of time."
)


class Given(NamedTuple):
    """What each row of a table says about dosing.

    Attributes:
        amounts: the row's dose, or 0.
        steady: the row's SS (steady state) code: 0, 1 or 2.
        reset: whether the patient starts afresh at the row.
    """

    amounts: np.ndarray
    steady: np.ndarray
    reset: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """A mask of the rows that hold a dose, a steady state or a reset."""
        return (self.amounts > 0) | (self.steady > 0) | self.reset


def read_given(fields: Fields, kinds: Kinds) -> Given:
    if "dose" not in fields:
        if kinds.dosed.any() and fields.options.injections is None:
            cure = f"Name it with {column_option('dose', 'HEADER')}."
            fields.findings.problems.append(f"{fields.table.place(kinds.dosed)}: a dose, but no column AMT. {cure}")
        return Given(np.zeros(len(fields)), np.zeros(len(fields), np.int64), kinds.reset)
    column, amounts = fields["dose"], fields.numbers("dose") * fields.factor("dose")
    fields.refuse(column, amounts < 0, "is negative. Leave the cell empty, or write 0, where no dose was given.")
    fields.refuse(column, kinds.undosed & (amounts > 0), "is a dose on a row whose EVID says that it is not one.")
    flagged = _read_flags(fields) if "injection" in fields else None
    declared = kinds.dosed | (fields.vocabulary.for_doses and "evid" not in fields and fields.filled("id"))
    declared = declared & fields.filled("date" if "date" in fields else "time") if flagged is None else flagged
    amounts = np.where((amounts > 0) & (True if flagged is None else flagged), amounts, 0.0)
    steady = _read_steady(fields, kinds, amounts)
    empty = declared & ~fields.filled("dose") & ~((steady > 0) & fields.filled("rate"))
    fields.refuse(column, empty, "gives no dose for this injection. Write 0 for placebo.")
    return Given(amounts, steady, kinds.reset)


def _read_steady(fields: Fields, kinds: Kinds, amounts: np.ndarray) -> np.ndarray:
    """Each row's SS. It is read only for doses and for constant infusions, which have a rate and no amount."""
    if "ss" not in fields:
        return np.zeros(len(fields), np.int64)
    column, rows = fields["ss"], kinds.dosed | (amounts > 0)
    if "rate" in fields:
        sampled = fields["dv"].map(is_set, bool) if "dv" in fields else False
        rows |= fields["rate"].map(is_set, bool) & ~kinds.undosed & np.logical_not(sampled)
    values = np.nan_to_num(fields.numbers("ss", rows))
    odd = ~np.isin(values, (0, 1, 2, 3))
    why = "is not a value of SS, which is 0 (an ordinary dose), 1 (a steady state) or 2 (one that is added)."
    for value in np.unique(values[odd]):
        cure = f'Correct it, or if it only fills the cell, use --missing="{column.header}={value:g}".'
        fields.refuse(column, values == value, f"{why} {cure}")
    # SS 3 differs from 1 only in NONMEM's first guess at the answer.
    return np.where(odd, 0, np.where(values == 3, 1, values)).astype(np.int64)


def _read_flags(fields: Fields) -> np.ndarray:
    def flag(cell: Cell) -> float:
        return 0.0 if is_missing(cell) else _FLAGS.get(as_text(cell).lower(), fields.number(cell))

    flags = fields["injection"].map(flag, float)
    cure = f'If this column does not mark the injections, use --as-covariate "{fields["injection"].header}".'
    fields.refuse(fields["injection"], ~(flags >= 0), f"is neither yes (1) nor no (0). {cure}")
    return flags > 0


def read_doses(fields: Fields, given: Given, patients: np.ndarray, times: Times, unit: str | None) -> Records:
    """Each dose and reset, sorted, with its `row`, its `patient` and the columns of `Cohort.doses`.

    `times` are the rows' times in `unit`, with the unit that the table's durations are written in.
    """
    rows = given.rows & ~np.isnan(times.values) & (patients >= 0)
    dosed = rows & ((given.amounts > 0) | (given.steady > 0))
    copies, interval = _read_repeats(fields, dosed, given, times.unit)
    doses = {"row": np.arange(len(fields)), "patient": patients, "time": times.values, "amount": given.amounts}
    doses |= _read_rates(fields, given, dosed, times.unit) | _read_compartments(fields, dosed)
    doses |= {"cycle": fields.whole_numbers("cycle", rows), "steady": given.steady, "reset": given.reset}
    if times.calendar and times.unit is None and (interval.any() or doses["rate"].any()):
        fields.findings.problems.append(
            f"{fields.table.name}: with dates for times, the unit of II, RATE and TINF is unknown. Give --time-unit."
        )
    doses = take(doses, rows)
    doses["rate"] /= convert(np.ones(1), times.unit, unit)
    doses["interval"] = convert(interval[rows], times.unit, unit) * (doses["steady"] > 0)
    if fields.options.dose_time is not None:
        at = convert(np.array([fields.options.dose_time], float), times.unit, unit)[0]
        doses = _one_dose_each(fields, doses, at)
    else:
        _check_not_carried(fields, patients, times.values, rows)
    doses = _expand(fields, doses, copies[doses["row"]], interval[doses["row"]], (times.unit, unit))
    doses = sort(doses, "patient", "time")
    if repeats(doses, "patient", "time").any():
        doses = _simultaneous(fields, doses, patients, times.values)
    return doses | {"cycle": _read_cycles(fields, doses, unit)}


def _read_rates(fields: Fields, given: Given, rows: np.ndarray, unit: str | None) -> Records:
    """Each row's `rate`, and `timed` and `modelled` as in `Cohort.doses`."""
    written = np.nan_to_num(rates(fields, rows, unit))
    lengths = np.nan_to_num(durations(fields, "tinf", rows, unit))
    modelled = np.isin(written, (-1, -2))
    if "rate" in fields:
        why = "is negative. RATE is an infusion's rate, 0 for none, -1 for the model's rate or -2 for its duration."
        fields.refuse(fields["rate"], (written < 0) & ~modelled, why)
        why = "asks for a duration, but a steady state without an amount is a constant infusion. Give its rate."
        fields.refuse(fields["rate"], (written == -2) & (given.amounts == 0), why)
    if "tinf" in fields:
        fields.refuse(fields["tinf"], lengths < 0, "is a negative duration.")
        at_odds = (lengths > 0) & (written > 0) & ~np.isclose(lengths * written, given.amounts, rtol=_ROUNDING)
        why = "is a duration for a dose with a rate that gives another. Keep one, and drop the other with --ignore."
        fields.refuse(fields["tinf"], at_odds, why)
    # RATE -2 beside a column of durations is how NONMEM is told to use that column.
    timed = (lengths > 1e-100) & (written != -1) & (written <= 0)
    return {
        "rate": np.divide(given.amounts, lengths, out=np.maximum(written, 0.0), where=timed),
        "timed": timed,
        "modelled": np.where(modelled, -written, 0).astype(np.int64),
    }


def _read_compartments(fields: Fields, rows: np.ndarray) -> Records:
    """Each row's `compartment` as a number, and its `target` if the table has names for them."""
    role = "adm" if "adm" in fields else "cmt"
    if role in fields:
        named = rows & fields[role].map(lambda cell: not is_missing(cell) and as_text(cell)[0].isalpha(), bool)
        if named.any():
            names = np.where(named, fields[role].map(as_text, object), np.array(np.nan, object))
            return {"compartment": fields.whole_numbers(role, rows & ~named), "target": names}
    return {"compartment": fields.whole_numbers(role, rows)}


def _read_repeats(fields: Fields, rows: np.ndarray, given: Given, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's ADDL (the number of further doses) and, where ADDL or SS needs it, its II (their interval)."""
    rows = rows & (given.amounts > 0)
    copies, steady = fields.whole_numbers("addl", rows), rows & (given.steady > 0)
    interval = np.nan_to_num(durations(fields, "ii", (copies > 0) | steady, unit))
    if "ss" in fields:
        fields.refuse(fields["ss"], steady & (interval <= 0), "asks for a steady state, which needs a positive II.")
    if "addl" in fields:
        many = copies >= limits.TIMES_PER_PATIENT
        fields.refuse(fields["addl"], many, f"is over the limit of {limits.TIMES_PER_PATIENT:,} times for one patient.")
        fields.refuse(fields["addl"], (copies > 0) & (interval <= 0), "further doses need a positive II between them.")
        copies = np.where(many | (interval <= 0), 0, copies)
    return copies, interval


def _expand(
    fields: Fields, doses: Records, copies: np.ndarray, interval: np.ndarray, units: tuple[str | None, str | None]
) -> Records:
    """Turn ADDL into separate doses, which all keep the original's row and so precede the samples on later rows.

    A copy is an ordinary dose, and is not given once a later row has reset the patient or set a steady state.
    """
    if not copies.any():
        return doses
    limits.check_limit(fields.table.name, int(copies.sum()) + len(fields), limits.ROWS, "rows, counting ADDL")
    order = np.lexsort((doses["time"], doses["patient"]))
    cleared = np.empty(len(order))
    cleared[order] = next_clearing(take(doses, order))
    source = np.repeat(np.arange(len(copies)), copies + 1)
    steps = np.arange(len(source)) - np.searchsorted(source, source)
    doses = take(doses, source)
    # Rounded, so that the fourth dose at an interval of 0.1 meets a sample at 0.3.
    later = (doses["time"] + convert(steps * interval[source], *units)).round(10)
    doses["time"] = np.where(steps > 0, later, doses["time"])
    for name in ("steady", "interval", "reset"):
        doses[name][steps > 0] = 0
    return take(doses, doses["time"] <= cleared[source])


def _one_dose_each(fields: Fields, doses: Records, time: float) -> Records:
    doses = sort(doses, "patient")
    again = repeats(doses, "patient")
    changed = np.isin(np.arange(len(fields)), doses["row"][again & ~repeats(doses, "amount")])
    why = "differs from this patient's other rows, but --dose-time gives each patient one dose."
    fields.refuse(fields["dose"], changed, why)
    doses = take(doses, ~again)
    fields.findings.notes.append(f"Each patient has one dose, at time {fields.options.dose_time:g}.")
    return doses | {"time": np.full(len(doses["row"]), time)}


def _check_not_carried(fields: Fields, patients: np.ndarray, times: np.ndarray, rows: np.ndarray) -> None:
    """Refuse a dose that is repeated on every row of most patients, and warn if it is so for only a few.

    Such a column is more likely to name the arm of the trial than to record a dose at each visit.
    """
    if not rows.any() or fields.vocabulary.for_doses or "injection" in fields or "evid" in fields:
        return
    size = patients.max() + 1
    since = (patients >= 0) & (times >= earliest(patients[rows], times[rows], size)[patients])
    visits, doses = (np.bincount(patients[mask], minlength=size) for mask in (since, rows))
    carried = (visits == doses) & (visits > 1)
    header = fields["dose"].header
    if 2 * visits[carried].sum() > visits.sum():
        fields.findings.problems.append(
            f"{fields.table.name}: {quoted(header)} has a dose on every row of a patient, so it does not say when one "
            f"was given. Keep the dose on the injection rows alone, or mark those in a column called 'injection'. "
            f"If each patient had one dose, give its time with --dose-time. If there really is a dose at every visit, "
            f"use {column_option('injection', header)}."
        )
    else:
        odd = rows & (carried & (visits >= _SUSPICIOUS_RUN))[patients]
        fields.warn(odd, "a patient has a dose on every row. Each was read as an injection.")


def _simultaneous(fields: Fields, doses: Records, patients: np.ndarray, times: np.ndarray) -> Records:
    """Put doses at one time in a fixed order, and refuse those that look like a mistake."""
    targets = pd.factorize(doses["target"], sort=True)[0] if "target" in doses else np.zeros(len(doses["row"]))
    doses = doses | {"named": targets}
    place = ["patient", "time", "compartment", "named"]
    # An event table may give a bolus and an infusion together. In a visit table a second dose is a slip.
    kind = ["amount", "rate", "modelled", "steady", "interval", "reset"] if fields.layout.events else []
    doses = sort(doses, *place, *kind)

    def refuse(places: np.ndarray, cure: str) -> None:
        def describe(i: int) -> str:
            rows = np.unique(doses["row"][i - 1 : i + 1])
            return (
                f"{fields.table.place(rows)}, column {quoted(fields['dose'].header)}: patient "
                f"{quoted(fields['id'].text(rows[0]))} has two injections at one time, {doses['time'][i]:g}. {cure}"
            )

        fields.findings.refuse_each(np.flatnonzero(places), describe)

    together = repeats(doses, *place) & (doses["amount"] > 0) & (np.roll(doses["amount"], 1) > 0)
    if together.any():
        steps_back = pd.Series(times).groupby(patients).diff() < 0
        runs = steps_back.groupby(patients).cumsum().to_numpy()[doses["row"]]
        apart = together & (runs != np.roll(runs, 1)) & fields.layout.events
        refuse(apart, _STARTS_AGAIN)
        refuse(
            together & ~apart & repeats(doses, *place, *kind), "Remove the duplicate, or add the doses up on one row."
        )
    return doses


def _read_cycles(fields: Fields, doses: Records, unit: str | None) -> np.ndarray:
    patients = pd.Series(doses["patient"])
    if not fields.filled("cycle").any():
        return number_cycles(patients, pd.Series(convert(doses["time"], unit, "day")))
    rows, labels = np.arange(len(fields)), doses["cycle"]
    blank = ~fields.filled("cycle")[doses["row"]]
    fields.refuse(fields["cycle"], np.isin(rows, doses["row"][blank]), "gives no cycle for this injection.")
    falls = repeats(doses, "patient") & (np.diff(labels, prepend=0) < 0) & ~blank
    why = "is lower than the cycle of this patient's injection before it."
    fields.refuse(fields["cycle"], np.isin(rows, doses["row"][falls]), why)
    return pd.Series(~repeats(doses, "patient", "cycle")).groupby(patients).cumsum().to_numpy(np.int64)
