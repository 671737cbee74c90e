"""Warm fits and new processes, beside a baseline script that prints its own `process` and `warm` seconds as JSON."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import REFERENCE, median_seconds, seconds

import il7jax


def run(baseline: Path | None, device: str) -> dict[str, float]:
    cohort, feedback = il7jax.read(REFERENCE / "cohort.csv"), il7jax.read(REFERENCE / "feedback.csv")
    found = {"warm fit, cycle-feedback": median_seconds(lambda: il7jax.fit(feedback, "cycle-feedback", device=device))}
    found["warm fit, cycle"] = median_seconds(lambda: il7jax.fit(cohort, device=device), 11)
    theirs = json.loads(subprocess.check_output([sys.executable, baseline])) if baseline else {}
    command = [sys.executable, "-m", "il7jax", "fit", str(REFERENCE / "cohort.csv"), "--device", device]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"IL7JAX_CACHE_DIR": cache}
        times = [
            seconds(lambda: subprocess.run(command, env=environment, check=True, capture_output=True)) for _ in "1234"
        ]
    found |= {"first process": times[0], "later process": statistics.median(times[1:])}
    if theirs:
        found |= {"baseline, warm (B)": theirs["warm"], "baseline, process": theirs["process"]}
        for name, unit in zip(list(found), ("warm", "warm", "process", "process"), strict=False):
            found[f"{name} / baseline's {unit}"] = found[name] / theirs[unit]
    return found
