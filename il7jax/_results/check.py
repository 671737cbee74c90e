"""What `check` says about a cohort."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort, describe_counts
from il7jax._data.findings import quoted, some
from il7jax._errors import InputError
from il7jax._results import style
from il7jax._results.display import for_stdout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DETAILS = ("format", "encoding", "separator", "layout")
_MOST_AS_VECTORS = 5000
_CARRY = {
    "forward": "Values are carried forward, to the next row. NONMEM carries them backward, as a model with "
    'carry="backward" does.',
    "backward": "Values are carried backward, to the row before, as in NONMEM.",
}


@dataclass(frozen=True, repr=False)
class DataCheck:
    """The result of `il7jax.check`: how a file or DataFrame was read, and what it holds.

    Attributes:
        cohort: the study as it was read.
    """

    cohort: Cohort

    @property
    def warnings(self) -> list[str]:
        """What looks like a mistake in the source."""
        return list(self.cohort.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The counts, the warnings and how the source was read, as plain JSON values."""
        cohort = self.cohort
        absent = dict.fromkeys(cohort.reading.get("outputs", []), 0)
        return cohort.counts | {
            "observations": absent | cohort.counts["observations"],
            "unused_rows": cohort.reading.get("unused_rows", 0),
            "warnings": self.warnings,
            "left_out": list(cohort.left_out),
            "synthetic": cohort.synthetic,
            "reading": cohort.reading | {"notes": self._notes()},
        }

    def __repr__(self) -> str:
        """The counts and how the source was read. Warnings are left out, since they belong on standard error."""
        cohort, reading = self.cohort, self.cohort.reading
        lines = [describe_counts(cohort.counts, cohort.synthetic)]
        for table in (reading, reading.get("injections", {})):
            if "columns" in table:
                lines.append(f"{table['source']}: {', '.join(table[name] for name in _DETAILS if name in table)}")
                lines += [f"  {role:<14}{quoted(header)}" for role, header in table["columns"].items()]
        if reading.get("covariates"):
            lines.append(f"Covariates: {some(reading['covariates'], most=20)}")
        if units := [f"{role} ({unit})" for role, unit in reading.get("units", {}).items() if unit]:
            lines.append(f"Units: {', '.join(units)}")
        if "rows" in reading:
            lines.append(f"Unused rows: {reading['unused_rows']} of {reading['rows']}")
        return for_stdout("\n".join([*lines, *self._notes(), *cohort.left_out]))

    def _notes(self) -> list[str]:
        reading, table = self.cohort.reading, self.cohort.covariates
        notes = list(reading.get("notes", []))
        if reading.get("layout") == "event table":
            most = table.drop(columns="time").groupby("id").nunique().max()
            if changing := most.index[most > 1].tolist():
                notes.append(f"Within a patient, {some(changing)} changes. {_CARRY[reading.get('carry', 'forward')]}")
        return notes

    def plot(self, ax: Any = None) -> "Figure":
        """Draw each output against time, with one line for each patient and a tick at the foot for each dose.

        `ax` holds one Axes for each output. Given a single Axes, only the first output is drawn. By default a new
        figure is made, which pyplot does not manage. The figure is returned.
        """
        outputs = [name for name, count in self.to_dict()["observations"].items() if count]
        axes = style.panels(ax, len(outputs), size=(8, 3.1), sharex=True)
        if not len(axes):
            raise InputError("ax must be a matplotlib Axes, or one for each output.")
        for panel, output in zip(axes, outputs, strict=False):
            _draw(panel, self.cohort, output)
        style.label(axes[0], title=describe_counts(self.cohort.counts, self.cohort.synthetic))
        style.mark_synthetic(axes[0], self.cohort.synthetic)
        return axes[0].figure


def _draw(ax: "Axes", cohort: Cohort, output: str) -> None:
    seen = cohort.observations[cohort.observations["output"] == output]
    patients = pd.factorize(seen["id"])[0]
    # One line with a gap between patients draws far faster than a line for each.
    gaps = np.flatnonzero(np.diff(patients)) + 1
    times, values = (np.insert(seen[name].to_numpy(), gaps, np.nan) for name in ("time", "value"))
    looks: dict[str, Any] = {"alpha": float(np.clip(4 / np.sqrt(len(gaps) + 1), 0.08, 0.8))}
    looks["rasterized"] = len(seen) > _MOST_AS_VECTORS
    ax.plot(times, values, ".-", color=style.BLUE, linewidth=0.5, markersize=3, label="patient", **looks)
    for censor, marker, label in ((1, "v", "below a limit"), (-1, "^", "above a limit")):
        if len(bounds := seen[seen["censor"] == censor]):
            ax.plot(bounds["time"], bounds["value"], marker, color=style.ORANGE, markersize=4, label=label, **looks)
    style.mark_doses(ax, cohort.doses["time"].unique(), **looks)
    units = cohort.reading.get("units", {})
    time = f"time ({units['time']}s)" if units.get("time") else "time (as in the data)"
    style.label(ax, time, f"{output} ({units.get(output, 'as in the data')})")
    for handle in ax.legend(loc="upper right", frameon=False).legend_handles:
        if handle:
            handle.set_alpha(1)
