"""What a sweep and a bootstrap cost, in warm fits of the synthetic reference cohort from the default starts.

Each includes its own base fit, and a sweep its maximum and interval. The goals are 10 fits for 25 points, 120 for
200 replicates, and no compilation.
"""

import time
from collections.abc import Callable
from statistics import median

import numpy as np
from measure import REFERENCE

import il7jax
from il7jax._runtime.kernels import compilations

COHORT = REFERENCE / "cohort.csv"
SWEEPS = {"window": np.linspace(4, 10, 25), "dose_power": np.linspace(0, 0.6, 25), "rho": np.linspace(1.4, 2.9, 25)}


def run(clock: Callable[[], float] = time.perf_counter) -> dict[str, float]:
    def seconds(work: Callable, *arguments: object, **options: object) -> float:
        began = clock()
        work(cohort, "cycle", *arguments, **options)
        return clock() - began

    cohort = il7jax.read(COHORT)
    # Estimating the dose power is another kernel, which its sweep compiles once.
    for free in ([], ["dose_power"]):
        seconds(il7jax.fit, free=free)
    before, fit = compilations.total(), median(seconds(il7jax.fit) for _ in range(5))
    costs = {f"sweep_{name}": seconds(il7jax.profile, over={name: values}) for name, values in SWEEPS.items()}
    costs["bootstrap_200"] = seconds(il7jax.bootstrap, replicates=200, progress=False)
    ratios = {f"{name}_in_fits": cost / fit for name, cost in costs.items()}
    return {"fit_seconds": fit, **ratios, "compilations": compilations.total() - before}


if __name__ == "__main__":
    for name, value in run().items():
        print(f"{name:28}{value:8.2f}")
