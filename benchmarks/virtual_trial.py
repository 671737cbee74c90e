"""The cost of 10,000 virtual patients under protocols A to D for four years, in warm fits and in memory."""

import timeit

from measure import REFERENCE, peak_gib

import il7jax

COHORT = REFERENCE / "cohort.csv"


def run() -> dict[str, float]:
    """The peak is that of the whole process, with the fit and any compilation, so run this in one of its own."""
    cohort = il7jax.read(COHORT)
    fit = il7jax.fit(cohort, "cycle")
    il7jax.trial(fit, patients=200)
    fit_seconds = min(timeit.repeat(lambda: il7jax.fit(cohort, "cycle"), number=1, repeat=5))
    trial_seconds = min(timeit.repeat(lambda: il7jax.trial(fit, patients=10_000), number=1, repeat=3))
    return {
        "fit_seconds": fit_seconds,
        "trial_seconds": trial_seconds,
        "trial_in_fits": trial_seconds / fit_seconds,
        "peak_gib": peak_gib(),
    }


if __name__ == "__main__":
    for name, value in run().items():
        print(f"{name:16}{value:.3f}")
