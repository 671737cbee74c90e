"""Default fits of models that nobody has tuned to: python benchmarks/zoo.py [FIRST_SEED [COUNT]]

The models come from tests/zoo.py. Each default fit is judged against a long search, which also starts from the truth
and from points around it, and against a dense sample at its estimates. Every failure counts, an error too.
"""

import argparse
import runpy
import time
import warnings
from typing import Any

from ladder import dense_loglik
from measure import ROOT

import il7jax

STARTS, NEAR_THE_BEST, LEAST_ERROR = 3, 0.25, 0.05


def judged(animal: Any) -> tuple[bool, bool, str]:
    """Whether the fit reached the maximum, whether its stated error holds, and the figures."""
    began, fit = time.perf_counter(), il7jax.fit(animal.table, animal.model)
    took, searched = (
        time.perf_counter() - began,
        il7jax.fit(animal.table, animal.model, start=animal.truth, multistart=STARTS),
    )
    (dense, noise), stated = dense_loglik(fit), fit.numerics["error"]
    short = dense_loglik(searched)[0] - dense
    figures = f"{fit.stop_reason} in {took:.0f} s, {short:.2f} under the best"
    figures += f", error {fit.loglik - dense:.3f} ± {noise:.3f}, stated {stated:.3f}"
    return fit.converged and short < NEAR_THE_BEST, abs(fit.loglik - dense) < max(LEAST_ERROR, 2 * stated), figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=100)
    options, draw = parser.parse_args(), runpy.run_path(str(ROOT / "tests/zoo.py"))["draw"]
    warnings.simplefilter("ignore", RuntimeWarning)
    reached = held = 0
    for seed in range(options.first_seed, options.first_seed + options.count):
        animal = draw(seed)
        try:
            reaches, holds, figures = judged(animal)
        except Exception as error:
            reaches, holds, figures = False, False, repr(error)
        reached, held = reached + reaches, held + holds
        print(f"{seed} {'ok' if reaches and holds else 'FAILS'}: {animal.description}: {figures}", flush=True)
    print(f"Of {options.count}, {reached} reached the maximum, and {held} had an error within the stated one.")


if __name__ == "__main__":
    main()
