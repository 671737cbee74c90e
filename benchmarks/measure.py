"""What the benchmarks share."""

import re
import statistics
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


def peak_gib() -> float:
    """This process's peak memory, on Linux. `getrusage` would count that of the process which started it too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
