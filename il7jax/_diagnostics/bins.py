"""Rows grouped by time, and the percentiles that a visual predictive check compares in each group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._model.outputs import Output, observation_of
from il7jax._solve.design import Design, starts_of

PERCENTILES = (10, 50, 90)
_BAND = (2.5, 50, 97.5)
_MOST_BINS, _CELLS, _NEAREST = 12, 200, 0.035
_FEWEST_ROWS = (8, 20)
"""In a bin of a small study, and of a large one."""


def elapsed(design: Design) -> Float[np.ndarray, " samples"]:
    """The time since the first dose of the latest cycle, and 0 before any. With no doses at all, since the origin.

    The count that calls for a cycle belongs to the cycle before. Grouping it by the dose that it caused would
    select low values, and show a misfit under the true model.
    """
    samples, doses = design.samples, design.doses
    if not len(doses["time"]):
        return samples["time"] - design.origin[samples["patient"]]
    opens = starts_of(doses["patient"], doses["cycle"])
    # Complex numbers sort by their real part and then their imaginary part.
    starts, rows = (doses["patient"] + 1j * doses["time"])[opens], samples["patient"] + 1j * samples["time"]
    before = np.where(samples["after_dose"] > 0, *(np.searchsorted(starts, rows, side) for side in ("right", "left")))
    since = rows - np.append(np.nan, starts)[before]
    return np.where(since.real == 0, since.imag, 0.0)


def time_bins(times: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Ward's merging of neighbours, so that a planned visit stays in one bin although its days vary a little."""
    if not times.any():
        return np.zeros(len(times), int)
    place = np.log1p(4 * times / np.median(times[times > 0]))
    _, cell, counts = np.unique(np.ceil(place / place.max() * _CELLS), return_inverse=True, return_counts=True)
    firsts, sums = np.arange(len(counts)), np.bincount(cell, place)
    fewest = np.clip(len(times) // 6, *_FEWEST_ROWS)
    while len(firsts) > 1:
        n, total = np.add.reduceat(counts, firsts), np.add.reduceat(sums, firsts)
        gaps = np.diff(total / n)
        due = (len(firsts) > _MOST_BINS) | (np.minimum(n[1:], n[:-1]) < fewest) | (gaps < _NEAREST * place.max())
        if not due.any():
            break
        firsts = np.delete(firsts, np.where(due, gaps**2 / (1 / n[1:] + 1 / n[:-1]), np.inf).argmin() + 1)
    return np.searchsorted(firsts, cell, "right") - 1


def percentile_table(
    rows: pd.DataFrame,
    outputs: Mapping[str, Output],
    values: Float[np.ndarray, " samples"],
    replicates: Float[np.ndarray, "samples replicates"],
) -> pd.DataFrame:
    """Each bin's observed percentiles, with the median and the 95% range of the replicates', on the natural scale."""
    table = []
    for (name, number), members in rows.groupby(["output", "bin"]):
        family, times = observation_of(outputs[str(name)]), members["elapsed"]
        about = {"output": name, "bin": number, "elapsed": times.median(), "n": len(members)}
        observed = family.untransform(np.percentile(values[members.index], PERCENTILES))
        simulated = np.percentile(replicates[members.index], PERCENTILES, axis=0)
        bands = family.untransform(np.percentile(simulated, _BAND, axis=1)).T
        table += [
            about | {"percentile": percentile, "observed": seen, "lower": lower, "expected": middle, "upper": upper}
            for percentile, seen, (lower, middle, upper) in zip(PERCENTILES, observed, bands, strict=True)
        ]
    frame = pd.DataFrame(table)
    return frame.assign(inside=frame["observed"].between(frame["lower"], frame["upper"]))
