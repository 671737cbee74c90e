"""What 1,000 effective draws of every parameter of `cycle` cost by NUTS, once it is compiled. The goal is 200 B."""

import time
from pathlib import Path

from measure import REFERENCE, time_the_baseline

import il7jax


def run(baseline: Path | None) -> dict[str, float]:
    fit = il7jax.fit(REFERENCE / "cohort.csv")
    il7jax.posterior(fit, method="nuts", draws=100, chains=2, warmup=50, progress=False)
    began = time.perf_counter()
    drawn = il7jax.posterior(fit, method="nuts", progress=False)
    took = time.perf_counter() - began
    found = {
        "seconds, with the fit and the warm-up": took,
        "least effective size, bulk or tail": drawn.ess,
        "highest R-hat": drawn.rhat,
        "divergences": drawn.divergences,
        # A run with more than 1,000 is not scaled down, since its warm-up would be no shorter.
        "seconds for 1,000 effective draws": took * max(1000 / drawn.ess, 1),
    }
    if baseline:
        warm = time_the_baseline(baseline)["warm"]
        found |= {"baseline, warm (B)": warm, "the same in B": found["seconds for 1,000 effective draws"] / warm}
    return found
