"""The layout of a patient's time line: what the host writes and the kernels read."""

from typing import Any, NamedTuple

from il7jax._model.system import Scalars


class Sample(NamedTuple):
    """One output at one row. Its transformed value lies from `low` to `high`, which are equal unless it is censored.

    `high` is None if nothing in the cohort is censored.
    """

    seen: Any
    low: Any
    high: Any


class Inflow(NamedTuple):
    """What a `Dose` adds to its state at once, and to the rate at which it flows in."""

    bolus: Any
    rate: Any


class Trigger(NamedTuple):
    """The dose that sets off an `Effect`. An `amount` of 0 is none."""

    amount: Any
    rank: Any
    cycle: Any
    time: Any


class Row(NamedTuple):
    """The end of a step. There the covariates change (NaN: they do not), samples are taken, and then doses act."""

    time: Any
    covariates: Scalars
    samples: tuple[Sample, ...]
    inflows: tuple[Inflow, ...]
    triggers: tuple[Trigger, ...]
