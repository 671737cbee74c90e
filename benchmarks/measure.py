"""What the benchmarks share."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
REFERENCE = ROOT / "tests/data/reference"


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def median_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """After one call that is not timed."""
    work()
    return statistics.median(seconds(work) for _ in range(repeats))


def time_the_baseline(script: Path) -> dict[str, float]:
    """The seconds of the baseline's whole `process` and of its `warm` fit, B. It runs on the CPU, even beside a GPU."""
    return json.loads(subprocess.check_output([sys.executable, script], env=os.environ | {"JAX_PLATFORMS": "cpu"}))


def median_of_rounds(one_round: Callable[[], dict[str, float]], rounds: int = 3) -> dict[str, float]:
    """A machine's speed drifts, so each ratio is taken within a round, from times that lie close together."""
    found = [one_round() for _ in range(rounds)]
    return {name: statistics.median(figures[name] for figures in found) for name in found[0]}


def peak_gib() -> float:
    """This process's peak memory, on Linux. `getrusage` would count that of the process which started it too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
