"""How the time to read a study grows with its rows. Run with `python benchmarks/reading.py`."""

import json
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from il7jax._data.reader import read_cohort
from il7jax._data.select import select
from il7jax._il7.schema import SCHEMA

SIZES = (2_000, 10_000, 100_000, 1_000_000)
DAYS = np.array([0, 7, 14, 21, 28, 35, 56, 77, 90, 180, 270, 277, 284, 300, 360, 450, 540, 630, 720, 810])
INJECTION_DAYS = (0, 7, 14, 270, 277, 284)


def study(rows: int) -> pd.DataFrame:
    """A visit table with 20 visits and two cycles for each patient."""
    rng = np.random.default_rng(0)
    patient, visit = np.divmod(np.arange(rows), len(DAYS))
    return pd.DataFrame(
        {
            "id": [f"P{i}" for i in patient],
            "day": DAYS[visit],
            "cd4": rng.integers(150, 1500, rows),
            "ki67": np.where(visit < 3, rng.uniform(1, 60, rows).round(1), np.nan),
            "dose": np.where(np.isin(DAYS[visit], INJECTION_DAYS), 20, np.nan),
        }
    )


def best_seconds(work: Callable[[], object], rows: int) -> float:
    """The best of a few runs. timeit would turn the garbage collector off, and so hide a cost that users pay."""
    return min(timeit.repeat(work, "gc.enable()", number=1, repeat=2 if rows > 100_000 else 7))


def measure(rows: int, folder: Path) -> dict[str, float]:
    """The seconds to read one study from a CSV file and from a DataFrame, and to select its first cycles."""
    frame, path = study(rows), folder / "study.csv"
    frame.to_csv(path, index=False)
    cohort = read_cohort(path, SCHEMA)
    assert cohort.counts["observations"]["cd4"] == rows
    return {
        "csv_seconds": best_seconds(partial(read_cohort, path, SCHEMA), rows),
        "frame_seconds": best_seconds(partial(read_cohort, frame, SCHEMA), rows),
        "first_cycle_seconds": best_seconds(partial(select, cohort, first_cycle=True), rows),
    }


def run() -> dict[str, float]:
    """The times at each size, and how many times longer a million rows take than a tenth of that."""
    with tempfile.TemporaryDirectory() as folder:
        times = {rows: measure(rows, Path(folder)) for rows in SIZES}
    tenth, whole = (times[rows] for rows in SIZES[-2:])
    found = {f"{rows} rows, {name}": value for rows, seconds in times.items() for name, value in seconds.items()}
    return found | {f"ten times the rows, ratio of {name}": whole[name] / tenth[name] for name in whole}


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
