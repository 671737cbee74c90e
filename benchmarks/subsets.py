"""Fit `cycle` once with every subset of its five rates as the random effects: python benchmarks/subsets.py [SIZE ...]

Each subset is another compiled program, and runs in a process of its own, so that an abort counts as a failure.
"""

import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Collection
from itertools import combinations

from measure import REFERENCE
from starts import RATES


def outcome(effects: tuple[str, ...]) -> str:
    command = [sys.executable, "-m", "il7jax", "fit", str(REFERENCE / "cohort.csv"), "--json"]
    ran = subprocess.run([*command, "--random", ",".join(effects)], capture_output=True, text=True)
    if ran.returncode in (0, 1) and ran.stdout:
        return json.loads(ran.stdout)["stop_reason"]
    return f"exit status {ran.returncode}"


def run(sizes: Collection[int] = range(1, len(RATES) + 1)) -> dict[str, float]:
    found: Counter[str] = Counter()
    for effects in (subset for size in sizes for subset in combinations(RATES, size)):
        began, verdict = time.perf_counter(), outcome(effects)
        print(f"  {','.join(effects):<28}{verdict:<20}{time.perf_counter() - began:6.0f} s", flush=True)
        found[verdict] += 1
    return {"subsets": found.total(), **found}


if __name__ == "__main__":
    print(run([int(size) for size in sys.argv[1:]]) if sys.argv[1:] else run())
