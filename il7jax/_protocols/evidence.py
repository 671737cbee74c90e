"""What the fitted data cover, and where a protocol goes beyond them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._fitted.parameters import Parameters
from il7jax._il7 import trials
from il7jax._protocols.protocol import Protocol, is_policy
from il7jax._protocols.schedule import History

Range = tuple[float, float] | None
_WORDS = {
    "dose": ("the dose", " µg/kg"),
    "spacing": ("the spacing of injections", " days"),
    "injections": ("the number of injections in a cycle", ""),
    "gap": ("the gap between cycles' starts", " days"),
    "cycles": ("the number of cycles", ""),
    "horizon": ("the time since the first injection", " days"),
}


class Evidence(NamedTuple):
    """The range of treatments on which a model's parameters were estimated.

    Attributes:
        source: where the ranges come from, in words.
        ranges: the least and the greatest value of each feature in `_WORDS`, or None if the data lack that feature.
        first_cycle: whether the model describes only a first cycle.
    """

    source: str
    ranges: dict[str, Range]
    first_cycle: bool

    @property
    def min_gap(self) -> float:
        return (self.ranges["gap"] or (trials.QUARTER,))[0]


def evidence_of(given: Parameters) -> Evidence:
    """Take the ranges from the fit's own data if it has them, and otherwise from the design of the IL-7 trials."""
    first_cycle = given.model.first_cycle
    if given.fit is not None and given.fit._origin.cohort is not None:
        return Evidence("the fitted data", _ranges(given.fit.cohort), first_cycle)
    longest = max(arm.days for arm in trials.ARMS)
    ranges = {
        "dose": _range([arm.dose for arm in trials.ARMS]),
        "spacing": _range(np.diff(trials.INJECTION_DAYS)),
        "injections": (0, len(trials.INJECTION_DAYS)),
        "gap": None if first_cycle else (trials.QUARTER, longest - trials.QUARTER),
        "cycles": (0, 1 if first_cycle else trials.MOST_CYCLES),
        "horizon": (0, longest),
    }
    return Evidence("the trials' design", ranges, first_cycle)


def _ranges(cohort: Cohort) -> dict[str, Range]:
    """Find the range of each feature. Doses with no later measurement are left out, as their effect was not seen."""
    last = cohort.observations.groupby("id")["time"].max()
    doses = cohort.doses[cohort.doses["time"].to_numpy() < last[cohort.doses["id"]].to_numpy()]
    cycles = doses.groupby(["id", "cycle"])["time"]
    starts = cycles.min().groupby("id")
    return {
        "dose": _range(doses["amount"]),
        "spacing": _range(cycles.diff().dropna()),
        "injections": _range([0, *cycles.size()]),
        "gap": _range(starts.diff().dropna()),
        "cycles": _range([0, *starts.size()]),
        "horizon": _range([0, *(last - starts.min()).dropna()]),
    }


def _range(values: Sequence[float] | np.ndarray) -> Range:
    return (float(np.min(values)), float(np.max(values))) if len(values) else None


def spaced(protocol: Protocol, evidence: Evidence) -> Protocol:
    """Keep the protocol's cycles at least as far apart as in the data, unless it has its own `min_gap` or `dates`.

    The model gives a cycle's first injection the largest effect. Without a least gap, a search or a policy would
    exploit that by calling each injection a new cycle.
    """
    free = protocol.min_gap is None and protocol.dates is None
    return replace(protocol, min_gap=evidence.min_gap) if free else protocol


def with_safe_policies(protocols: list[Protocol], evidence: Evidence) -> list[Protocol]:
    return [spaced(protocol, evidence) if is_policy(protocol) else protocol for protocol in protocols]


def flag_protocols(
    evidence: Evidence, protocols: Sequence[Protocol], history: History, cycles: Iterable[float]
) -> tuple[dict[str, list[str]], list[str]]:
    """Apply `flag` to protocols. `cycles` has the most new cycles that each one started in any simulated patient."""
    return flag(evidence, {p.name: _asked_of(p, history, most) for p, most in zip(protocols, cycles, strict=True)})


def _asked_of(protocol: Protocol, history: History, cycles: float) -> dict[str, list[float]]:
    """List the values of each feature that a protocol relies on, if it starts at most `cycles` new cycles."""
    total, began = int(cycles) + len(history.starts), [*history.starts, history.today][0]
    if protocol.dates is None:
        lengths, gaps = [] if len(history.starts) else [protocol.first], []
        if total > 1:
            lengths.append(protocol.later)
            gaps.append(protocol.every * max(np.ceil((protocol.min_gap or 0) / protocol.every - 1e-9), 1))
        spacings = [protocol.spacing] if max(lengths, default=0) > 1 else []
    else:
        lengths, spacings = [*map(len, protocol.dates)], [gap for cycle in protocol.dates for gap in np.diff(cycle)]
        new = [history.today + cycle[0] for cycle in protocol.dates][len(protocol.dates) - int(cycles) :]
        gaps = list(np.diff([*history.starts[-1:], *new]))
    followed = [history.today + protocol.horizon - began] if total else []
    doses = [protocol.dose] if lengths else []
    asked = doses, spacings, lengths, gaps, [total], followed
    return dict(zip(_WORDS, asked, strict=True))  # type: ignore[arg-type]


def asked_by(cohort: Cohort, until: float) -> dict[str, list[float]]:
    """List the values of each feature that one patient's forecast relies on, up to the time `until`.

    The spacing of injections is left out, because real visits slip by a day or two.
    """
    last = cohort.observations.tail(1).assign(time=until)
    ranges = _ranges(replace(cohort, observations=last))
    return {kind: [value for value in found or () if value] for kind, found in ranges.items() if kind != "spacing"}


def flag(evidence: Evidence, asked: dict[str, dict[str, list[float]]]) -> tuple[dict[str, list[str]], list[str]]:
    """Find the features that lie outside the evidence. Return their names for each entry of `asked`, and warnings.

    `asked` maps the name of a protocol or a forecast to its values of each feature in `_WORDS`.
    """
    flags: dict[str, list[str]] = {name: [] for name in asked}
    outside: dict[str, list[float]] = defaultdict(list)
    for name, things in asked.items():
        for kind, values in things.items():
            low, high = evidence.ranges[kind] or (np.inf, -np.inf)
            if beyond := [value for value in values if not low - 1e-6 <= value <= high + 1e-6]:
                flags[name].append(kind)
                outside[kind] += beyond
    warnings = []
    if evidence.first_cycle and any(max(things["cycles"], default=0) > 1 for things in asked.values()):
        warnings.append(
            "This model describes a first cycle, and treats repeat cycles as if they worked as well. "
            "Use the cycle model for them."
        )
    for kind, (words, unit) in _WORDS.items():
        if kind in outside:
            names = ", ".join(name for name in asked if kind in flags[name])
            covered = _span(evidence.ranges[kind], unit)
            warnings.append(
                f"Extrapolation in {names}: {words} is {_span(_range(outside[kind]), unit)}, "
                f"against {covered} in {evidence.source}."
            )
    return flags, warnings


def _span(found: Range, unit: str) -> str:
    if found is None:
        return "none"
    low, high = found
    return (f"{high:g}" if low == high else f"{low:g} to {high:g}" if low else f"at most {high:g}") + unit
