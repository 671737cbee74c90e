"""The recovery study of docs/recovery.md: synthetic cohorts of the trials' size, from the paper's `cycle` estimates.

    python benchmarks/recovery.py [--out DIR] [--workers N]

With --out, the results are saved there, and a run that was stopped carries on.
"""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import il7jax

CROSS_VALIDATED, SEED = 3, 2017
COHORTS = 150
VARIANTS = {"default_priors": True, "paper_priors": "paper"}


def run(out: Path | None = None, workers: int | None = None) -> dict[str, float]:
    def running(name: str) -> dict[str, Any]:
        return {"workers": workers, "checkpoint": out and out / f"{name}.partial"}

    figures = {}
    for name, priors in VARIANTS.items():
        # One seed gives both variants the same cohorts, so that the priors are all that differs.
        found = il7jax.recover(replicates=COHORTS, seed=SEED, default_priors=priors, **running(name))
        print(found, end="\n\n", flush=True)
        if out:
            found.save(out / name, overwrite=True)
        coverage = found.table["coverage"].droplevel("patients")
        figures |= {f"{name}_coverage_{parameter}": share for parameter, share in coverage.items()}
        figures[f"{name}_coverage"] = coverage.mean()
        print(f"All intervals together cover {coverage.mean():.1%}.", end="\n\n")
        figures[f"{name}_failed"] = found.failed
    rows = []
    for seed in found.replicates["seed"].unique()[:CROSS_VALIDATED].tolist():
        left_out = il7jax.crossval(il7jax.simulate(seed=seed), **running(f"crossval_{seed}"))
        rows.append({"-L/n": left_out.in_sample, "LCVa": left_out.lcva, "CV": left_out.cv})
    criteria = pd.DataFrame(rows)
    print(criteria.round(4))
    return figures | {"largest_cv_minus_lcva": float((criteria["CV"] - criteria["LCVa"]).abs().max(skipna=False))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path)
    parser.add_argument("--workers", type=int)
    run(**vars(parser.parse_args()))
