"""The least time that one evaluation of the `cycle` likelihood could take on this processor, and where a fit's goes."""

import time
from collections import Counter
from unittest.mock import patch

import jax
import jax.numpy as jnp
from measure import REFERENCE, median_seconds, seconds

import il7jax
from il7jax._fit import climb, maximize, refining
from il7jax._marginal.evaluate import evaluate
from il7jax._solve.grid import build_grid

# One step at one node: two exponentials, and the 2 x 2 algebra and the sums of the outputs, a root counted as 4.
EXPONENTIALS, FLOPS = 2, 80
DIRECTIONS = 9  # the parameters that enter the solve


def rates() -> tuple[float, float]:
    """Exponentials and flops a second, on all cores."""
    with jax.enable_x64(True):
        x, matrix = jnp.linspace(-1, 0, 2**18), jnp.ones((1500, 1500))
        repeated = jax.jit(lambda x: jax.lax.fori_loop(0, 100, lambda _, x: jnp.exp(-jnp.exp(-x)), x))
        exponentials = 200 * x.size / median_seconds(lambda: repeated(x).block_until_ready())
        return exponentials, 2 * 1500**3 / median_seconds(lambda: (matrix @ matrix).block_until_ready())


def run() -> dict[str, float]:
    cohort = il7jax.read(REFERENCE / "cohort.csv")
    problem = il7jax.fit(cohort, device="cpu")._problem
    packed, resolution, x = problem.packed, problem.resolution, problem.system.working(problem.values)
    steps = len(build_grid(packed.spec, packed.design, list(problem.values.values()), resolution.level).place)
    solves = steps * int(resolution.estimator.rule(problem.density).rows)
    (exponentials, flops), near = rates(), evaluate(packed, x, resolution, 1)
    found = {"steps x nodes": solves, "exponentials a second": exponentials, "flops a second": flops}
    # A first derivative doubles a product's flops, and a second quadruples them. The exponentials are shared.
    pairs = DIRECTIONS * (DIRECTIONS + 1) / 2
    for order, (name, work) in enumerate(
        {"value": 1, "score": 1 + 2 * DIRECTIONS, "Hessian": 1 + 2 * DIRECTIONS + 4 * pairs}.items()
    ):
        floor = solves * (EXPONENTIALS / exponentials + FLOPS * work / flops)
        took = median_seconds(lambda order=order: evaluate(packed, x, resolution, order, near, hold=True), 9)
        found |= {f"{name}, floor": floor, f"{name}, measured": took, f"{name}, times the floor": took / floor}
    return found | profile(cohort)


def profile(cohort: il7jax.Cohort) -> dict[str, float]:
    spent, assess = Counter(), refining.assess

    def timed_step(*arguments: object, **options: object) -> object:
        began, found = time.perf_counter(), evaluate(*arguments, **options)
        spent["Hessians" if found.patients.hessians is not None else "scores and modes"] += time.perf_counter() - began
        return found

    def timed_check(*arguments: object) -> object:
        began, found = time.perf_counter(), assess(*arguments)
        spent["the self-check"] += time.perf_counter() - began
        return found

    with (
        patch.object(climb, "evaluate", timed_step),
        patch.object(maximize, "evaluate", timed_step),
        patch.object(refining, "assess", timed_check),
    ):
        whole = sum(seconds(lambda: il7jax.fit(cohort, device="cpu")) for _ in range(5))
    spent["the host"] = whole - spent.total()
    return {f"share of a fit in {name}": part / whole for name, part in spent.items()}
