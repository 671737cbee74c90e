"""A study in the one form that the engine reads, whatever file it came from."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

OBSERVATION_COLUMNS = ("id", "time", "output", "value", "censor", "limit", "after_dose")
DOSE_COLUMNS = ("id", "time", "amount", "rate", "compartment", "cycle")
CYCLE_GAP = 28.0


@dataclass(frozen=True, eq=False)
class Cohort:
    """Observations, doses and covariates as three long tables, each sorted by `id` (text) and `time`.

    Attributes:
        observations: one row for each measured value. `output` names what was measured. `censor` is 1 where the
            true value lies below `value`, -1 where it lies above, and 0 otherwise; `limit` is the other end of a
            censored interval, or NaN. `after_dose` marks a sample taken after a dose at the same time.
        doses: one row for each dose. `amount` is positive, `rate` is 0 unless it is an infusion, `compartment` is
            the table's CMT or ADM (0 if it has none), and `cycle` counts from 1 within a patient.
        covariates: `id`, `time` and every other column of the source, with one row for each patient and time
            that it lists. A column is float or text; NaN is a missing value.
        reading: how the source was read, as plain JSON values.
        warnings: what looked like a mistake in the source.
        left_out: what selectors removed, in words.
        synthetic: whether the values were simulated.

    Every patient has at least one observation.
    """

    observations: pd.DataFrame
    doses: pd.DataFrame
    covariates: pd.DataFrame
    reading: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    synthetic: bool = False

    @cached_property
    def patients(self) -> list[str]:
        """The ids, in the order of the tables."""
        return self.observations["id"].unique().tolist()

    @cached_property
    def counts(self) -> dict[str, Any]:
        """The numbers of patients, injections, cycles and observations of each output."""
        return {
            "patients": len(self.patients),
            "injections": len(self.doses),
            "cycles": len(self.doses.drop_duplicates(["id", "cycle"])),
            "observations": {str(k): int(n) for k, n in sorted(self.observations["output"].value_counts().items())},
        }

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the observations and doses, equal for two cohorts only if these are."""
        total = hashlib.sha256()
        for table, columns in ((self.observations, OBSERVATION_COLUMNS), (self.doses, DOSE_COLUMNS)):
            for name in columns:
                if name in ("id", "output"):
                    total.update("\0".join(table[name].tolist()).encode())
                else:
                    total.update(np.nan_to_num(table[name].to_numpy("<f8") + 0.0, nan=np.inf).tobytes())
        return total.hexdigest()

    def only(self, patients: Iterable[str]) -> "Cohort":
        """The same study with these patients alone."""
        keep = list(patients)
        observations, doses, covariates = (
            table[table["id"].isin(keep)].reset_index(drop=True)
            for table in (self.observations, self.doses, self.covariates)
        )
        return replace(self, observations=observations, doses=doses, covariates=covariates)

    def to_frame(self) -> pd.DataFrame:
        """The study as one table: a visit table if that can hold it, and otherwise an event table."""
        from il7jax._data.frames import as_frame  # which needs this class

        return as_frame(self)

    def __repr__(self) -> str:
        return f"<Cohort: {describe_counts(self.counts, self.synthetic)}>"


def describe_counts(counts: dict[str, Any], synthetic: bool) -> str:
    """The line that `check` and every fit print."""
    seen = ", ".join(f"{n} {name}" for name, n in counts["observations"].items())
    kind = "synthetic patients" if synthetic else "patients"
    return f"{counts['patients']} {kind}, {counts['injections']} doses in {counts['cycles']} cycles; {seen} values"


def number_cycles(ids: pd.Series, times: pd.Series) -> np.ndarray:
    """Each dose's cycle, from 1: a dose more than 28 days after the one before it opens a new one.

    The doses must be sorted by patient and time. The slack keeps a gap of exactly 28 days in its cycle when a change
    of units or of clock has rounded it.
    """
    opens = ~(times.groupby(ids, sort=False).diff() <= CYCLE_GAP + 1e-6)
    return opens.groupby(ids, sort=False).cumsum().to_numpy(np.int64)
