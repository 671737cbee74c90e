"""How often `predict`'s 90% bands hold the hidden counts of synthetic patients, and how sharp they are."""

import numpy as np
import pandas as pd

import il7jax

SEEN = (0, 7, 14, 21, 28, 35, 56, 77)
HIDDEN = (90, 180, 194, 208, 270, 360, 450, 464, 540, 720)
INJECTIONS = (0, 7, 14, 180, 187, 194, 450, 457)
LEVEL = 0.9


def simulated(patients: int, seed: int) -> il7jax.Cohort:
    """Everyone has the same injections, so no dose depends on a count."""
    days = sorted({*SEEN, *HIDDEN, *INJECTIONS})
    rows = [
        (f"{number:05}", day, 300.0 if day in SEEN + HIDDEN else None, 20.0 if day in INJECTIONS else None)
        for number in range(patients)
        for day in days
    ]
    return il7jax.simulate("cycle", "paper", design=pd.DataFrame(rows, columns=["id", "day", "cd4", "dose"]), seed=seed)


def hidden_counts(cohort: il7jax.Cohort) -> np.ndarray:
    return cohort.observations.pivot(index="id", columns="time", values="value")[list(HIDDEN)].to_numpy()


def interval_score(counts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The width, plus 2 / (1 - level) times the distance of a miss (Gneiting and Raftery, 2007). Lower is better."""
    miss = np.maximum(lower - counts, 0) + np.maximum(counts - upper, 0)
    return float(np.mean(upper - lower + 2 / (1 - LEVEL) * miss))


def run(patients: int = 2000) -> dict[str, float]:
    cohort, bands = simulated(patients, seed=1), []
    for seed, patient in enumerate(cohort.patients):
        options = {"today": SEEN[-1], "times": HIDDEN, "level": LEVEL, "protocols": [], "draws": 512, "seed": seed}
        table = il7jax.predict(cohort, "paper", patient=patient, **options).table
        bands.append(table.loc[table["output"] == "cd4", ["measured_lower", "measured_upper"]].to_numpy())
    own, counts = np.transpose(bands, (2, 0, 1)), hidden_counts(cohort)
    population = np.quantile(hidden_counts(simulated(2 * patients, seed=2)), [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    found = {}
    for name, (lower, upper) in (("own", own), ("population", population)):
        held = ((lower <= counts) & (counts <= upper)).mean(1)
        found |= {
            f"{name}_coverage": held.mean(),
            f"{name}_coverage_error": held.std(ddof=1) / np.sqrt(patients),
            f"{name}_width": np.mean(upper - lower),
            f"{name}_interval_score": interval_score(counts, lower, upper),
        }
    return found


if __name__ == "__main__":
    for name, value in run().items():
        print(f"{name:28}{value:.4f}")
