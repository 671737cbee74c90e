"""What a model expects of a table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from il7jax._data.cohort import Cohort


@dataclass(frozen=True)
class Schema:
    """All that the reader is told about a model.

    Attributes:
        outputs: the measured quantities. An event table's output k is the k-th of them unless it is named.
        time_unit: "day" or "hour", to which times are converted; None leaves them as they are written.
        nonnegative: the outputs that cannot be negative.
        aliases: other headers that an output, or "dose", goes by.
        percent_of: outputs that may be written as a percentage of another, by name.
        required: the outputs whose column must be there. With none listed, any one will do.
        doses: whether a table must have a dose column.
        design: the table only plans samples, so if it has no values at all, each row asks for every output.
        suspicions: a function that returns a warning for each likely mistake in this kind of study.
        units: for an output or "dose", the units that a header may name, each with the factor that converts from it.
            The first is the model's own. Where none are listed, values are taken in whatever unit they come.
        durations: the columns that the model's doses name as their duration. These stay covariates, even under a header
            such as DUR, which is otherwise read as TINF.
        covariates: the columns that the model reads. They are never suspected of meaning something else.
        timeless: the model reads no time. If the table has none, each patient's rows are numbered from 1.
    """

    outputs: tuple[str, ...]
    time_unit: str | None = None
    nonnegative: tuple[str, ...] = ()
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    percent_of: Mapping[str, str] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    doses: bool = False
    design: bool = False
    suspicions: Callable[[Cohort], list[str]] | None = None
    units: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    durations: tuple[str, ...] = ()
    timeless: bool = False
    covariates: tuple[str, ...] = ()
