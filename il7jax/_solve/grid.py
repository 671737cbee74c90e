"""Cut every patient's time at each sample and switch, on the host and for all patients at once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from il7jax._errors import InputError
from il7jax._model.dosing import Dose, Effect
from il7jax._solve.design import Columns, Design, place_in_run, starts_of
from il7jax._solve.rows import Row
from il7jax._solve.spec import SolveSpec
from il7jax._solve.timing import sets_off, waits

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


def build_grid(spec: SolveSpec, design: Design, p: Sequence[float], level: int) -> Grid:
    """The grid for the timings in the natural values `p`. Each `level` halves the steps that are not exact."""
    layout = spec.unpack(range(len(jax.tree.leaves(spec.blank))))
    events = [*_samples(spec, design, layout), *_doses(spec, design, layout, p)]
    events.append(_Events(np.arange(len(design.ids)), design.origin, {}))
    for term in design.terms:
        inside = (term["time"] > design.origin[term["patient"]]) & (term["time"] < design.last[term["patient"]])
        events.append(_Events(term["patient"][inside], term["time"][inside], {}))
    if not spec.stepper.is_adaptive:
        events.append(_substeps(spec, design, events, p, level))
    patient, time, stream, turn = (_joined(events, name) for name in ("patient", "time", "stream", "turn"))
    order = np.lexsort((turn, time, stream, patient))
    opens = starts_of(patient[order], stream[order], time[order], turn[order])
    row_of = np.empty(len(order), int)
    row_of[order] = np.cumsum(opens) - 1
    patient, time, stream = (column[order[opens]] for column in (patient, time, stream))
    fields = np.tile(jax.tree.leaves(spec.blank), (len(time), 1))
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


def _samples(spec: SolveSpec, design: Design, layout: Row) -> Iterator[_Events]:
    for output, slot in enumerate(layout.samples):
        rows = design.samples["output"] == output
        table = {name: column[rows] for name, column in design.samples.items()}
        repeat = _repeat_number(table["patient"], table["time"], table["after_dose"])
        fields: dict[int, Any] = {}
        if design.measured:
            fields = {slot.seen: 1.0, slot.low: table["low"]} | ({slot.high: table["high"]} if spec.censored else {})
        turn = np.where(table["after_dose"] > 0, _AFTER_DOSES + repeat, -repeat)
        yield _Events(table["patient"], table["time"], fields, turn=turn, switch=False)


def _doses(spec: SolveSpec, design: Design, layout: Row, p: Sequence[float]) -> Iterator[_Events]:
    def after(dose: Dose | Effect, switch: int, doses: Columns, fields: dict[int, Any], wait: Any = 0.0) -> _Events:
        timing = dose.timings[switch]
        moving = timing in spec.moving
        time = doses["time"] + wait + (0.0 if moving else _waits(spec, dose, p)[switch])
        needed = time <= design.last[doses["patient"]]
        patient, time = doses["patient"][needed], time[needed]
        stream = spec.moving.index(timing) + 1 if moving else 0
        fields = {field: values[needed] for field, values in fields.items()}
        return _Events(patient, time, fields, stream, _repeat_number(patient, time))

    for dose, slot in zip(spec.system.doses, layout.inflows, strict=True):
        doses = _taken(dose, design.doses)
        if dose.duration is not None:
            yield after(dose, 0, doses, {slot.rate: doses["amount"]})
            stop = after(dose, 1, doses, {slot.rate: -doses["amount"]})
        else:
            infused = doses["rate"] > 0
            yield after(dose, 0, doses, {slot.bolus: doses["amount"] * ~infused, slot.rate: doses["rate"]})
            doses = {name: column[infused] for name, column in doses.items()}
            stop = after(dose, 0, doses, {slot.rate: -doses["rate"]}, doses["amount"] / doses["rate"])
        # One infusion may stop as the next starts, and both write the same field.
        yield stop._replace(turn=stop.turn + _AFTER_DOSES // 2)
    for effect, trigger in zip(spec.system.dose_effects, layout.triggers, strict=True):
        doses = _taken(effect, design.doses)
        yield after(effect, 0, doses, {field: doses[name] for name, field in trigger._asdict().items()})
        for switch in range(1, len(effect.timings)):
            current = np.ones(len(doses["time"]), bool)
            if not spec.moving:
                # The end of an effect that the next dose has taken over is no switch.
                fixed = _waits(spec, effect, p)
                gap = np.diff(doses["time"]) + fixed[0] - fixed[switch]
                current[:-1] = (gap > 0) | (np.diff(doses["patient"]) != 0)
            yield after(effect, switch, {name: column[current] for name, column in doses.items()}, {})


def _waits(spec: SolveSpec, dose: Dose | Effect, p: Sequence[float]) -> list[float]:
    # The rounding undoes that of the working scale, so that a window of 7 days ends on the visit of day 7.
    found = [float(f"{wait:.13g}") for wait in waits(spec.system, dose, p)]
    for timing, wait in zip(dose.timings, found, strict=True):
        if wait < 0 and timing not in spec.moving:
            raise InputError(f"A dose cannot act before it is given, but {' + '.join(map(str, timing))} is {wait:g}.")
    return found


def _taken(dose: Dose | Effect, doses: Columns) -> Columns:
    rows = (doses["compartment"] == dose.compartment) | (dose.compartment is None)
    if isinstance(dose, Effect):
        rows[rows] = sets_off(dose, starts_of(doses["patient"][rows], doses["cycle"][rows]))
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


def _substeps(spec: SolveSpec, design: Design, events: list[_Events], p: Sequence[float], level: int) -> _Events:
    """More cuts where the exponential solver is not exact.

    Where the rates follow the clock the steps are even. Where they follow the states, the steps start short after
    a switch and lengthen as the states settle: they are even in log(1 + time since the switch / step).
    """
    patient, time, switch = (_joined(events, name) for name in ("patient", "time", "switch"))
    order = np.lexsort((time, patient))
    patient, time, switch = patient[order], time[order], switch[order]
    spans = np.flatnonzero((np.diff(patient) == 0) & (np.diff(time) > 0))
    owner, start, end = patient[spans], time[spans], time[spans + 1]
    step = spec.system.step or _usual_span(design) / 50
    even = _follows_clock(spec, design, p, owner, (start + end) / 2)
    counts = np.where(even, (end - start) / step, 0.0)
    switched = _latest({"patient": patient[switch], "time": time[switch]}, "time", owner, start)
    near, far = np.log1p((start - switched) / step), np.log1p((end - switched) / step)
    if not spec.structure.linear:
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


def _usual_span(design: Design) -> float:
    spans = design.last - design.origin
    return float(np.median(spans[spans > 0])) if spans.any() else 1.0


def _follows_clock(
    spec: SolveSpec, design: Design, p: Sequence[float], patient: np.ndarray, time: np.ndarray
) -> np.ndarray:
    follows = np.full(len(time), not spec.structure.autonomous)
    for effect in spec.system.dose_effects:
        if len(effect.timings) == 3:
            if set(effect.timings) & set(spec.moving):
                return np.ones(len(time), bool)
            lag, full, faded = _waits(spec, effect, p)
            elapsed = time - _latest(_taken(effect, design.doses), "time", patient, time - lag)
            follows |= (elapsed > full) & (elapsed < faded)
    return follows
