"""The doses in a table."""

import numpy as np
import pandas as pd

from il7jax._data import limits
from il7jax._data.cycles import number_cycles
from il7jax._data.events import Kinds
from il7jax._data.fields import Fields
from il7jax._data.findings import quoted
from il7jax._data.layout import column_option
from il7jax._data.numerals import is_missing
from il7jax._data.records import Records, earliest, repeats, sort, take
from il7jax._data.table import Cell, as_text
from il7jax._data.times import Times, convert, durations

_FLAGS = dict.fromkeys(("yes", "y", "true", "t", "x", "oui"), 1.0) | dict.fromkeys(
    ("no", "n", "false", "f", "non"), 0.0
)
_SUSPICIOUS_RUN = 5


def read_amounts(fields: Fields, kinds: Kinds) -> np.ndarray:
    """The dose that each row gives, or 0."""
    if "dose" not in fields:
        if kinds.dosed.any() and fields.options.injections is None:
            cure = f"Name it with {column_option('dose', 'HEADER')}."
            fields.findings.problems.append(f"{fields.table.place(kinds.dosed)}: a dose, but no column AMT. {cure}")
        return np.zeros(len(fields))
    column, amounts = fields["dose"], fields.numbers("dose") * fields.factor("dose")
    fields.refuse(column, amounts < 0, "is negative. Leave the cell empty, or write 0, where no dose was given.")
    fields.refuse(column, kinds.undosed & (amounts > 0), "is a dose on a row whose EVID says that it is not one.")
    flagged = _read_flags(fields) if "injection" in fields else None
    declared = kinds.dosed | (fields.vocabulary.for_doses and "evid" not in fields and fields.filled("id"))
    declared = declared & fields.filled("date" if "date" in fields else "time") if flagged is None else flagged
    fields.refuse(column, declared & ~fields.filled("dose"), "gives no dose for this injection. Write 0 for placebo.")
    return np.where((amounts > 0) & (True if flagged is None else flagged), amounts, 0.0)


def _read_flags(fields: Fields) -> np.ndarray:
    def flag(cell: Cell) -> float:
        return 0.0 if is_missing(cell) else _FLAGS.get(as_text(cell).lower(), fields.number(cell))

    flags = fields["injection"].map(flag, float)
    cure = f'If this column does not mark the injections, use --as-covariate "{fields["injection"].header}".'
    fields.refuse(fields["injection"], ~(flags >= 0), f"is neither yes (1) nor no (0). {cure}")
    return flags > 0


def read_doses(fields: Fields, amounts: np.ndarray, patients: np.ndarray, times: Times, unit: str | None) -> Records:
    """Each dose's `row`, `patient`, `time`, `amount`, `rate`, `compartment` and `cycle`, sorted.

    `times` are the rows' times in `unit`, with the unit that the table's durations are written in.
    """
    rows = (amounts > 0) & ~np.isnan(times.values) & (patients >= 0)
    doses = {
        "row": np.arange(len(fields)),
        "patient": patients,
        "time": times.values,
        "amount": amounts,
        "rate": _read_rates(fields, amounts, rows) / convert(np.ones(1), times.unit, unit),
        "compartment": fields.whole_numbers("adm" if "adm" in fields else "cmt", rows),
        "cycle": fields.whole_numbers("cycle", rows),
    }
    copies, interval = _read_repeats(fields, rows)
    if times.calendar and times.unit is None and (copies.any() or doses["rate"].any()):
        fields.findings.problems.append(
            f"{fields.table.name}: with dates for times, the unit of II, RATE and TINF is unknown. Give --time-unit."
        )
    if fields.options.dose_time is not None:
        at = convert(np.array([fields.options.dose_time], float), times.unit, unit)[0]
        doses = _one_dose_each(fields, take(doses, rows), at)
    else:
        _check_not_carried(fields, patients, times.values, rows)
        doses = take(doses, rows)
    doses = _expand(fields, doses, copies[doses["row"]], interval[doses["row"]], (times.unit, unit))
    doses = sort(doses, "patient", "time", "compartment")
    _refuse_twins(fields, doses)
    return doses | {"cycle": _read_cycles(fields, doses, unit)}


def _read_rates(fields: Fields, amounts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    rates, lengths = np.nan_to_num(fields.numbers("rate", rows)), np.nan_to_num(durations(fields, "tinf", rows))
    if "rate" in fields:
        why = "asks the model for the RATE (-1) or the duration (-2), which is not supported. Give the rate itself."
        fields.refuse(fields["rate"], rates < 0, why)
    if "tinf" in fields:
        fields.refuse(fields["tinf"], lengths < 0, "is a negative duration.")
        fields.refuse(fields["tinf"], (lengths > 0) & (rates > 0), "is a duration for a dose with a rate. Keep one.")
    return np.divide(amounts, lengths, out=rates, where=lengths > 1e-100)


def _read_repeats(fields: Fields, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    copies = fields.whole_numbers("addl", rows)
    interval = np.nan_to_num(durations(fields, "ii", copies > 0))
    if "addl" in fields:
        many = copies >= limits.TIMES_PER_PATIENT
        fields.refuse(fields["addl"], many, f"is over the limit of {limits.TIMES_PER_PATIENT:,} times for one patient.")
        fields.refuse(fields["addl"], (copies > 0) & (interval <= 0), "further doses need a positive II between them.")
        copies = np.where(many | (interval <= 0), 0, copies)
    return copies, interval


def _expand(
    fields: Fields, doses: Records, copies: np.ndarray, interval: np.ndarray, units: tuple[str | None, str | None]
) -> Records:
    """Write out ADDL. Each copy keeps its dose's row, and with it its place before the samples listed later."""
    if not copies.any():
        return doses
    limits.check_limit(fields.table.name, int(copies.sum()) + len(fields), limits.ROWS, "rows, counting ADDL")
    source = np.repeat(np.arange(len(copies)), copies + 1)
    steps = np.arange(len(source)) - np.searchsorted(source, source)
    doses = take(doses, source)
    # Rounded, so that the fourth dose at an interval of 0.1 meets a sample at 0.3.
    later = (doses["time"] + convert(steps * interval[source], *units)).round(10)
    return doses | {"time": np.where(steps > 0, later, doses["time"])}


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
    """A dose on each of a patient's rows is more likely the arm of the trial than a dose at each visit."""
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


def _refuse_twins(fields: Fields, doses: Records) -> None:
    def describe(i: int) -> str:
        rows = np.unique(doses["row"][i - 1 : i + 1])
        return (
            f"{fields.table.place(rows)}, column {quoted(fields['dose'].header)}: patient "
            f"{quoted(fields['id'].text(rows[0]))} has two injections at one time, {doses['time'][i]:g}. "
            "Remove the duplicate, or add the doses up on one row."
        )

    fields.findings.refuse_each(np.flatnonzero(repeats(doses, "patient", "time", "compartment")), describe)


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
