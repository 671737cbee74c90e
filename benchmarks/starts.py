"""Fits of `cycle` from 50 random starts: each log rate moved by up to 1, and each beta by up to 0.5."""

import json
import warnings

import numpy as np
from measure import REFERENCE

import il7jax


def run(starts: int = 50, seed: int = 0) -> dict[str, float]:
    cohort, rng = il7jax.read(REFERENCE / "cohort.csv"), np.random.default_rng(seed)
    fits = json.loads((REFERENCE / "expected.json").read_text())["fits"]
    best = next(fit["penalized_loglik"] for fit in fits if fit["model"] == "cycle" and not fit["fix"])
    default, found, refused = il7jax.fit(cohort)._problem._defaults, [], 0
    while len(found) < starts:
        start = {name: default[name] * np.exp(rng.uniform(-1, 1)) for name in ("lambda", "rho", "pi", "mu_q", "mu_p")}
        start |= {name: value + rng.uniform(-0.5, 0.5) for name, value in default.items() if name.startswith("beta")}
        try:
            with warnings.catch_warnings(action="ignore"):
                found.append(il7jax.fit(cohort, start=start))
        except il7jax.InputError as error:
            if "no equilibrium, as when" not in str(error):
                raise
            refused += 1
    reached = [abs(fit.penalized_loglik - best) < 0.01 and fit.converged for fit in found]
    return {
        "starts without an equilibrium": refused,
        f"of {starts} others, reached the optimum": sum(reached),
        "claimed convergence elsewhere": sum(fit.converged for fit in found) - sum(reached),
        "median iterations": float(np.median([fit.iterations for fit in found])),
        "most iterations": max(fit.iterations for fit in found),
    }


if __name__ == "__main__":
    print(run())
