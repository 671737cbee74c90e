"""Refits by the thousand, in units of the baseline's warm time B. Each is timed once it is compiled.

`python benchmarks/batches.py` gives the peak memory of 10,000 refits, which needs a process of its own.
"""

from pathlib import Path
from unittest.mock import patch

import numpy as np
from measure import REFERENCE, peak_gib, seconds, time_the_baseline

import il7jax
from il7jax._fit.maximize import maximize
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import Kernel
from il7jax._studies.bootstrap import resample
from il7jax._studies.strata import stratify

GRID = {"window": np.linspace(5, 9, 15), "dose_power": np.linspace(0.1, 0.5, 15)}


def calls_to_the_device(fit: il7jax.Fit, replicates: int) -> int:
    """Kernels and transfers, with those of the base fit."""
    with (
        patch.object(Kernel, "__call__", autospec=True, side_effect=Kernel.__call__) as kernels,
        patch.object(Devices, "put", autospec=True, side_effect=Devices.put) as transfers,
    ):
        il7jax.bootstrap(fit, replicates=replicates, progress=False)
    return kernels.call_count + transfers.call_count


def worst_difference(fit: il7jax.Fit, replicates: int) -> float:
    """Between the first bootstrap replicates and separate, whole fits of their weights, in sds."""
    found, problem = il7jax.bootstrap(fit, replicates=replicates, progress=False).replicates, fit._problem
    sds, worst = fit.parameters["sd"].dropna(), 0.0
    for number in range(replicates):
        alone = maximize(problem, weights=resample(stratify(problem, None)[1], 0, number)).values
        worst = max(worst, *(abs(found.iloc[number][name] - alone[name]) / sd for name, sd in sds.items()))
    return worst


def run(baseline: Path | None, device: str) -> dict[str, float]:
    unit = time_the_baseline(baseline)["warm"] if baseline else np.nan
    cycle = il7jax.fit(REFERENCE / "cohort.csv", device=device)
    found = {"B": unit, "cycle: largest difference from separate fits, sds": worst_difference(cycle, 40)}

    def timed(name: str, study: object, fit: il7jax.Fit, **options: object) -> None:
        results = []
        taken = seconds(lambda: results.append(study(fit, progress=False, **options)))
        found.update({f"{name}, s": taken, f"{name}, B": taken / unit, f"{name}, converged": results[0].converged})

    timed("1,000 bootstrap refits of cycle", il7jax.bootstrap, cycle, replicates=1000)
    il7jax.profile(cycle, over={name: values[::4] for name, values in GRID.items()}, progress=False)
    timed("A 15 x 15 grid", il7jax.profile, cycle, over=GRID)
    found["Calls to the device, the base fit and 2 refits"] = calls_to_the_device(cycle, 2)
    found["Calls to the device, the base fit and 256 refits"] = calls_to_the_device(cycle, 256)
    feedback = il7jax.fit(REFERENCE / "feedback.csv", "cycle-feedback", free=["nu"], device=device)
    found["cycle-feedback: largest difference from separate fits, sds"] = worst_difference(feedback, 6)
    timed("200 bootstrap refits of cycle-feedback", il7jax.bootstrap, feedback, replicates=200)
    return found


if __name__ == "__main__":
    resampled = il7jax.bootstrap(REFERENCE / "cohort.csv", replicates=10_000)
    print(f"{resampled.failed} of 10,000 refits failed; {peak_gib():.2f} GiB at the most")
