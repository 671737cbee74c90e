"""How often the 95% profile interval of `window` holds the truth, in synthetic cohorts of the trials' size."""

import numpy as np

import il7jax

TRUTH = 10.0
GRID = [7.0, 11.0]


def run(cohorts: int = 100) -> dict[str, float]:
    """Every seed counts. A profile with a failed refit is judged by the interval that it reports."""
    profiles = []
    for seed in range(cohorts):
        cohort = il7jax.simulate("cycle", fix={"window": TRUTH}, seed=seed)
        profiles.append(il7jax.profile(cohort, over={"window": GRID}, default_priors=False, progress=False))
    covered = np.mean([any(piece.lower <= TRUTH <= piece.upper for piece in found.pieces) for found in profiles])
    ends = np.array([[found.interval["lower"], found.interval["upper"]] for found in profiles])
    return {
        "cohorts": cohorts,
        "coverage": float(covered),
        "its Monte Carlo error": float(np.sqrt(covered * (1 - covered) / cohorts)),
        "coverage between the outermost ends": float(np.mean((ends[:, 0] <= TRUTH) & (ends[:, 1] >= TRUTH))),
        "median width, days": float(np.median(ends[:, 1] - ends[:, 0])),
        "profiles with a failed refit": sum(not found.converged for found in profiles),
    }


if __name__ == "__main__":
    print(run())
