"""Default fits of models that nobody has tuned to: python benchmarks/zoo.py [FIRST_SEED [COUNT]] [--jobs N]

The models come from tests/zoo.py. Each default fit is judged against a long search, which starts from the truth and
from points around it, and against a dense sample at its estimates. Every failure counts: an error does, and so does
a draw that runs out of time. With several jobs, the seconds that are printed are no timings.
"""

import argparse
import runpy
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from ladder import DENSE_DRAWS, dense_loglik
from measure import ROOT

import il7jax
from il7jax._fit.maximize import maximize
from il7jax._fit.multistart import scattered

STARTS, NEAR_THE_BEST, LEAST_ERROR = 3, 0.25, 0.05
MOST_SECONDS = 600
MISSED, UNDERSTATED = "MISSES THE MAXIMUM", "UNDERSTATES ITS ERROR"


def true_loglik(fit: il7jax.Fit, limit: float) -> tuple[float, float]:
    """The dense L and its error. The sample grows until it can tell whether the fit's L is within `limit`."""
    for draws in (DENSE_DRAWS // 16, DENSE_DRAWS // 4, DENSE_DRAWS):
        dense, noise = dense_loglik(fit, draws)
        if abs(fit.loglik - dense) + 2 * noise < limit:
            break
    return dense, noise


def long_search(animal: Any, fit: il7jax.Fit) -> il7jax.Fit:
    """Climb from the truth and from points around it. An end that is high and elsewhere is made into a whole fit."""
    problem, best = fit._problem, fit
    truth, active = problem.values | animal.truth, list(problem.density.active)
    for start in (truth, *(scattered(problem, truth, 0, number) for number in range(1, STARTS))):
        with suppress(il7jax.InputError):
            end = maximize(problem, start=start, confirm=False, check=False)
            apart = (end.evaluation.x - problem.system.working(end.values | best._values))[active]
            is_elsewhere = end.curvature is None or abs(apart @ end.curvature @ apart) > 1
            if end.loglik > best.loglik - is_elsewhere + NEAR_THE_BEST * (not is_elsewhere):
                other = il7jax.fit(animal.table, animal.model, start={name: end.values[name] for name in problem.free})
                best = max(best, other, key=lambda found: found.loglik)
    return best


def judged(animal: Any) -> str:
    began, fit = time.perf_counter(), il7jax.fit(animal.table, animal.model)
    took, stated = time.perf_counter() - began, fit.numerics["error"]
    searched = long_search(animal, fit)
    limit = max(LEAST_ERROR, 2 * stated)
    (dense, noise), short = true_loglik(fit, limit), searched.loglik - fit.loglik
    if short > NEAR_THE_BEST / 2:
        short = true_loglik(searched, LEAST_ERROR)[0] - dense
    is_at_the_top = fit.stop_reason in ("converged", "not_identifiable") and short < NEAR_THE_BEST
    figures = [f"{fit.stop_reason} in {took:.0f} s", f"{short:.2f} under the best"]
    figures += [f"error {fit.loglik - dense:.3f} ± {noise:.3f}", f"stated {stated:.3f}"]
    return ", ".join(figures + [MISSED] * (not is_at_the_top) + [UNDERSTATED] * (not abs(fit.loglik - dense) < limit))


def in_a_process(seed: int) -> str:
    command = [sys.executable, __file__, str(seed), "--inside"]
    try:
        line = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=MOST_SECONDS, check=True).stdout
    except subprocess.SubprocessError as error:
        line = f"{type(error).__name__}, {MISSED}, {UNDERSTATED}"
    print(seed, line.strip(), flush=True)
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        warnings.simplefilter("ignore", RuntimeWarning)
        animal = runpy.run_path(str(ROOT / "tests/zoo.py"))["draw"](options.first_seed)
        print(f"{animal.description}: {judged(animal)}")
        return
    with ThreadPoolExecutor(options.jobs) as pool:
        lines = list(pool.map(in_a_process, range(options.first_seed, options.first_seed + options.count)))
    reached, held = (sum(fault not in line for line in lines) for fault in (MISSED, UNDERSTATED))
    print(f"Of {options.count}, {reached} reached the maximum, and {held} had an error within the stated one.")


if __name__ == "__main__":
    main()
