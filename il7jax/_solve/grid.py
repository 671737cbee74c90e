"""Cut every patient's time at each sample and switch, on the host and for all patients at once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from il7jax._errors import InputError
from il7jax._model.dosing import Dose, Effect, Timing
from il7jax._solve.design import Columns, Design, place_in_run, starts_of
from il7jax._solve.rows import Row, Scheme

_MOST_ROWS = 200_000
_AFTER_DOSES = 10**9


class Grid(NamedTuple):
    """All patients' rows, sorted by patient, stream and time.

    `place` numbers the rows within a patient's stream, and `sample_place` is that of each of the design's samples.
    """

    patient: Int[np.ndarray, " rows"]
    stream: Int[np.ndarray, " rows"]
    place: Int[np.ndarray, " rows"]
    fields: Float[np.ndarray, "rows fields"]
    sample_place: Int[np.ndarray, " samples"]


class _Events(NamedTuple):
    """Things of one kind that happen. Those of a patient at one time share a row if they have the same `turn`."""

    patient: np.ndarray
    time: np.ndarray
    fields: dict[int, Any]
    stream: int = 0
    turn: Any = 0
    switch: bool = True


def build_grid(scheme: Scheme, design: Design, p: Sequence[float], level: int) -> Grid:
    """The grid for the timings in the natural values `p`. Each `level` halves the steps that are not exact."""
    layout = scheme.unpack(range(len(jax.tree.leaves(scheme.blank))))
    events = [*_samples(design, layout), *_doses(scheme, design, layout, p)]
    events.append(_Events(np.arange(len(design.ids)), design.origin, {}))
    for term in design.terms:
        inside = (term["time"] > design.origin[term["patient"]]) & (term["time"] < design.last[term["patient"]])
        events.append(_Events(term["patient"][inside], term["time"][inside], {}))
    if scheme.solver == "exponential":
        events.append(_substeps(scheme, design, events, p, level))
    patient, time, stream, turn = (_joined(events, name) for name in ("patient", "time", "stream", "turn"))
    order = np.lexsort((turn, time, stream, patient))
    opens = starts_of(patient[order], stream[order], time[order], turn[order])
    row_of = np.empty(len(order), int)
    row_of[order] = np.cumsum(opens) - 1
    patient, time, stream = (column[order[opens]] for column in (patient, time, stream))
    fields = np.tile(jax.tree.leaves(scheme.blank), (len(time), 1))
    fields[:, layout.time] = time
    rows_of = np.split(row_of, np.cumsum([len(kind.time) for kind in events]))
    for kind, rows in zip(events, rows_of, strict=False):
        for field, values in kind.fields.items():
            fields[rows, field] = values
    for field, term in zip(layout.covariates, design.terms, strict=True):
        fields[:, field] = np.where(stream == 0, _carried_forward(term, patient, time), np.nan)
    place, sample_place = place_in_run(starts_of(patient, stream)), np.empty(len(design.samples["time"]), int)
    for output in range(len(layout.samples)):
        sample_place[design.samples["output"] == output] = place[rows_of[output]]
    return Grid(patient, stream, place, fields, sample_place)


def _joined(events: list[_Events], name: str) -> np.ndarray:
    return np.concatenate([np.broadcast_to(getattr(kind, name), len(kind.time)) for kind in events])


def _repeat_number(patient: np.ndarray, time: np.ndarray, *more: np.ndarray) -> np.ndarray:
    """0 for the first event of a patient at a time, 1 for the second, and so on."""
    order = np.lexsort((*more, time, patient))
    number = np.empty(len(order), int)
    number[order] = place_in_run(starts_of(*(key[order] for key in (patient, time, *more))))
    return number


def _samples(design: Design, layout: Row) -> Iterator[_Events]:
    for output, slot in enumerate(layout.samples):
        rows = design.samples["output"] == output
        table = {name: column[rows] for name, column in design.samples.items()}
        repeat = _repeat_number(table["patient"], table["time"], table["after_dose"])
        fields = {getattr(slot, name): table[name] for name in ("value", "censor", "limit")} | {slot.seen: 1.0}
        fields.pop(None, None)
        turn = np.where(table["after_dose"] > 0, _AFTER_DOSES + repeat, -repeat)
        yield _Events(table["patient"], table["time"], fields, turn=turn, switch=False)


def _doses(scheme: Scheme, design: Design, layout: Row, p: Sequence[float]) -> Iterator[_Events]:
    def after(timing: Timing, doses: Columns, fields: dict[int, Any], wait: Any = 0.0) -> _Events:
        moving = timing in scheme.moving
        time = doses["time"] + wait + (0.0 if moving else _offset(scheme, timing, p))
        needed = time <= design.last[doses["patient"]]
        patient, time = doses["patient"][needed], time[needed]
        stream = scheme.moving.index(timing) + 1 if moving else 0
        fields = {field: values[needed] for field, values in fields.items()}
        return _Events(patient, time, fields, stream, _repeat_number(patient, time))

    for dose, slot in zip(scheme.system.inputs, layout.inflows, strict=True):
        doses = _taken(dose, design.doses)
        if dose.duration is not None:
            yield after(dose.timings[0], doses, {slot.rate: doses["amount"]})
            stop = after(dose.timings[1], doses, {slot.rate: -doses["amount"]})
        else:
            infused = doses["rate"] > 0
            yield after(dose.timings[0], doses, {slot.bolus: doses["amount"] * ~infused, slot.rate: doses["rate"]})
            doses = {name: column[infused] for name, column in doses.items()}
            stop = after(dose.timings[0], doses, {slot.rate: -doses["rate"]}, doses["amount"] / doses["rate"])
        # One infusion may stop as the next starts, and both write the same field.
        yield stop._replace(turn=stop.turn + _AFTER_DOSES // 2)
    for effect, trigger in zip(scheme.system.switches, layout.triggers, strict=True):
        doses = _taken(effect, design.doses)
        yield after(effect.timings[0], doses, {field: doses[name] for name, field in trigger._asdict().items()})
        for timing in effect.timings[1:]:
            current = np.ones(len(doses["time"]), bool)
            if not scheme.moving:
                # The end of an effect that the next dose has taken over is no switch.
                gap = np.diff(doses["time"]) + _offset(scheme, effect.timings[0], p) - _offset(scheme, timing, p)
                current[:-1] = (gap > 0) | (np.diff(doses["patient"]) != 0)
            yield after(timing, {name: column[current] for name, column in doses.items()}, {})


def _offset(scheme: Scheme, timing: Timing, p: Sequence[float]) -> float:
    # The rounding undoes that of the working scale, so that a window of 7 days ends on the visit of day 7.
    offset = round(float(scheme.system.total(timing, p)), 11)
    if offset < 0:
        raise InputError(f"A dose cannot act before it is given, but {' + '.join(map(str, timing))} is {offset:g}.")
    return offset


def _taken(dose: Dose | Effect, doses: Columns) -> Columns:
    rows = (doses["compartment"] == dose.compartment) | (dose.compartment is None)
    if isinstance(dose, Effect) and dose.per == "cycle":
        rows[rows] = starts_of(doses["patient"][rows], doses["cycle"][rows])
    return {name: column[rows] for name, column in doses.items()}


def _latest(table: Columns, column: str, patient: np.ndarray, time: np.ndarray) -> np.ndarray:
    """`column` in each patient's last row of a sorted table at or before `time`, or NaN."""
    # Complex numbers sort by their real part and then their imaginary part.
    row = np.searchsorted(table["patient"] + 1j * table["time"], patient + 1j * time, side="right") - 1
    owner = np.append(table["patient"], -1)[row]
    return np.where(owner == patient, np.append(table[column], np.nan)[row], np.nan)


def _carried_forward(term: Columns, patient: np.ndarray, time: np.ndarray) -> np.ndarray:
    first = term["value"][starts_of(term["patient"])][patient]
    latest = _latest(term, "value", patient, time)
    return np.where(np.isnan(latest), first, latest)


def _substeps(scheme: Scheme, design: Design, events: list[_Events], p: Sequence[float], level: int) -> _Events:
    """More cuts where the exponential solver is not exact.

    Where the rates follow the clock the steps are even. Where they follow the states, the steps start short after
    a switch and lengthen as the states settle: they are even in log(1 + time since the switch / step).
    """
    patient, time, switch = (_joined(events, name) for name in ("patient", "time", "switch"))
    order = np.lexsort((time, patient))
    patient, time, switch = patient[order], time[order], switch[order]
    spans = np.flatnonzero((np.diff(patient) == 0) & (np.diff(time) > 0))
    owner, start, end = patient[spans], time[spans], time[spans + 1]
    step = scheme.system.model.step or max(float(np.median(design.last - design.origin)), 1e-9) / 50
    even = _follows_clock(scheme, design, p, owner, (start + end) / 2)
    counts = np.where(even, (end - start) / step, 0.0)
    switched = _latest({"patient": patient[switch], "time": time[switch]}, "time", owner, start)
    near, far = np.log1p((start - switched) / step), np.log1p((end - switched) / step)
    if not scheme.structure.linear:
        counts = np.maximum(counts, 4 * (far - near))
    counts = np.maximum(np.ceil(np.ceil(counts - 1e-9) * 2.0**level), 1)
    if (most := np.bincount(owner, counts, minlength=1)).max() > _MOST_ROWS:
        raise InputError(
            f"Patient {design.ids[most.argmax()]} would need {most.max():.0f} solver steps. "
            "Check the unit of time, give the model a longer `step`, or use --solver adaptive."
        )
    span = np.repeat(np.arange(len(spans)), counts.astype(int) - 1)
    share = (place_in_run(starts_of(span)) + 1) / counts[span]
    graded = switched[span] + step * np.expm1(near[span] + share * (far - near)[span])
    return _Events(owner[span], np.where(even[span], start[span] + share * (end - start)[span], graded), {})


def _follows_clock(
    scheme: Scheme, design: Design, p: Sequence[float], patient: np.ndarray, time: np.ndarray
) -> np.ndarray:
    follows = np.full(len(time), not scheme.structure.autonomous)
    for effect in scheme.system.switches:
        if len(effect.timings) == 3:
            if set(effect.timings) & set(scheme.moving):
                return np.ones(len(time), bool)
            lag, full, faded = (_offset(scheme, timing, p) for timing in effect.timings)
            elapsed = time - _latest(_taken(effect, design.doses), "time", patient, time - lag)
            follows |= (elapsed > full) & (elapsed < faded)
    return follows
