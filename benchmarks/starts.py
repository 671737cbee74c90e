"""Fits of `cycle` from random starts. Every draw counts, whether it is refused, moved or fitted as it is."""

import json
import warnings

import numpy as np
from measure import REFERENCE

import il7jax

RATES = ("lambda", "rho", "pi", "mu_q", "mu_p")


def outcomes(cohort: il7jax.Cohort, starts: list[dict[str, float]], best: float) -> dict[str, float]:
    fits = []
    for start in starts:
        try:
            with warnings.catch_warnings(action="ignore"):
                fits.append(il7jax.fit(cohort, start=start))
        except il7jax.InputError:
            continue
    reached = sum(fit.converged and abs(fit.penalized_loglik - best) < 0.01 for fit in fits)
    return {
        "starts": len(starts),
        "refused": len(starts) - len(fits),
        "moved to an equilibrium": sum(any("so it was moved" in text for text in fit.warnings) for fit in fits),
        "reached the optimum": reached,
        "claimed convergence elsewhere": sum(fit.converged for fit in fits) - reached,
        "median iterations": float(np.median([fit.iterations for fit in fits])),
        "most iterations": max(fit.iterations for fit in fits),
    }


def run(starts: int = 50, seed: int = 0) -> dict[str, float]:
    cohort, rng = il7jax.read(REFERENCE / "cohort.csv"), np.random.default_rng(seed)
    references = json.loads((REFERENCE / "expected.json").read_text())["fits"]
    best = next(fit["penalized_loglik"] for fit in references if fit["model"] == "cycle" and not fit["fix"])
    fit = il7jax.fit(cohort)
    default, estimates = fit._problem.defaults, fit.parameters.query("status == 'estimated'")["estimate"]

    def far() -> dict[str, float]:
        """From the default starts, each log rate moves by up to 1 and each beta by up to 0.5."""
        rates = {name: default[name] * np.exp(rng.uniform(-1, 1)) for name in RATES}
        return rates | {name: default[name] + rng.uniform(-0.5, 0.5) for name in default if name.startswith("beta")}

    def near() -> dict[str, float]:
        """Each estimate moves by up to 30%."""
        return {name: value * rng.uniform(0.7, 1.3) for name, value in estimates.items()}

    return {
        f"{draw.__name__}: {name}": value
        for draw in (far, near)
        for name, value in outcomes(cohort, [draw() for _ in range(starts)], best).items()
    }


if __name__ == "__main__":
    print(run())
