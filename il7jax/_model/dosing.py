"""How doses act. A time is a number or the name of a parameter."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from il7jax._errors import InputError

Timing = tuple[float | str, ...]
"""A time since the dose, as the terms of a sum."""


def _refuse_negative(what: str, **times: float | str | None) -> None:
    for name, time in times.items():
        if not (time is None or isinstance(time, str) or time >= 0):
            raise InputError(f"{what}: `{name}` must be 0 or more, or the name of a parameter; got {time}.")


@dataclass(frozen=True)
class Dose:
    """A dose's amount enters a state: at once, or as an infusion if the table gives a rate or this a `duration`.

    Attributes:
        state: where it goes.
        lag: the wait before it starts to.
        duration: the length of an infusion whose rate the table does not give. At 0 the dose enters at once.
        fraction: the share that arrives.
        compartment: take only the rows with this CMT or ADM.
    """

    state: str
    _: KW_ONLY
    lag: float | str = 0.0
    duration: float | str | None = None
    fraction: float | str = 1.0
    compartment: int | None = None

    def __post_init__(self) -> None:
        _refuse_negative(f"The dose into '{self.state}'", lag=self.lag, duration=self.duration)

    @property
    def timings(self) -> tuple[Timing, ...]:
        """When it starts, and when an infusion of the model's own duration ends."""
        return ((self.lag,),) if self.duration is None else ((self.lag,), (self.lag, self.duration))


@dataclass(frozen=True)
class Effect:
    """A dose switches something on for a while. The equations read it as `p.<name>`, with the fields of `EffectState`.

    The latest dose whose lag has passed governs; effects do not add up.

    Attributes:
        name: its name in `p`.
        lag: the wait before it starts.
        duration: how long it stays in full, from its start.
        until: the same, but counted from the dose. With neither, it lasts for ever.
        fade: how long it then takes to fall linearly to nothing.
        per: "dose", or "cycle" if only the first dose of each cycle sets it off.
        compartment: take only the rows with this CMT or ADM.
    """

    name: str
    _: KW_ONLY
    lag: float | str = 0.0
    duration: float | str | None = None
    until: float | str | None = None
    fade: float | str = 0.0
    per: str = "dose"
    compartment: int | None = None

    def __post_init__(self) -> None:
        _refuse_negative(
            f"Effect '{self.name}'", lag=self.lag, duration=self.duration, until=self.until, fade=self.fade
        )
        if self.duration is not None and self.until is not None:
            raise InputError(f"Effect '{self.name}' has both `duration` and `until`. Keep one.")
        if self.per not in ("dose", "cycle"):
            raise InputError(f"Effect '{self.name}': `per` is 'dose' or 'cycle'; got {self.per!r}.")

    @property
    def timings(self) -> tuple[Timing, ...]:
        """When it starts, when it stops being in full, and when it has faded, as far as it does."""
        if self.duration is not None:
            full: Timing = (self.lag, self.duration)
        elif self.until is not None:
            full = (self.until,)
        else:
            return ((self.lag,),)
        return ((self.lag,), full, (*full, self.fade)) if self.fade else ((self.lag,), full)


class EffectState(NamedTuple):
    """An `Effect` as the equations see it. All is 0 before the first dose."""

    level: Any
    """1 while it is in full, falling to 0 as it fades."""
    amount: Any
    rank: Any
    """The dose's place in its cycle, from 1."""
    cycle: Any
    elapsed: Any
    """The time since the dose."""
