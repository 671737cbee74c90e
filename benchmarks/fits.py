"""Warm fits and new processes, beside a baseline script that prints its own `process` and `warm` seconds as JSON."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import REFERENCE, median_of_rounds, median_seconds, seconds, time_the_baseline

import il7jax


def run(baseline: Path | None, device: str) -> dict[str, float]:
    cohort, feedback = il7jax.read(REFERENCE / "cohort.csv"), il7jax.read(REFERENCE / "feedback.csv")
    command = [sys.executable, "-m", "il7jax", "fit", str(REFERENCE / "cohort.csv"), "--device", device]
    il7jax.fit(feedback, "cycle-feedback", device=device)

    def one_round() -> dict[str, float]:
        theirs = time_the_baseline(baseline) if baseline else {}
        found = {"warm fit, cycle": median_seconds(lambda: il7jax.fit(cohort, device=device), 7)}
        found["warm fit, cycle-feedback"] = seconds(lambda: il7jax.fit(feedback, "cycle-feedback", device=device))
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"IL7JAX_CACHE_DIR": cache}
            for name in ("first process", "later process"):
                found[name] = seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))
        if theirs:
            for name, unit in zip(list(found), ("warm", "warm", "process", "process"), strict=True):
                found[f"{name} / baseline's {unit}"] = found[name] / theirs[unit]
            found |= {"baseline, warm (B)": theirs["warm"], "baseline, process": theirs["process"]}
        return found

    return median_of_rounds(one_round)
