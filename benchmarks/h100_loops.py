"""Compile the batched refits for an H100 on a machine that has none, and count the loops that wait on the host.

    pip install jax-cuda12-plugin==V jax-cuda12-pjrt==V nvidia-cuda-nvcc-cu12    (V is jaxlib's version)
    python benchmarks/h100_loops.py [MODEL[:SOLVER] ...]

The card is described by ../shared/baseline/h100.py. Nothing is run on it, so this says nothing of its speed.
It exits with status 1 if it finds such a loop.
"""

import runpy
import sys
from unittest.mock import patch

import jax
import numpy as np
from measure import REFERENCE, ROOT

from il7jax._fit.batch.packing import Job
from il7jax._fit.batch.running import Climb, batches_of
from il7jax._fit.plan import plan_for
from il7jax._fitted.driver import build_problem
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import LOOPS_IN_GRAPHS

H100_BYTES = 78 * 2**30


class Card(Devices):
    """It makes every choice as an H100 would, and keeps its arrays on the CPU."""

    on_cpu = False


def program(model: str, solver: str | None) -> tuple:
    """The function that a GPU gets for a batch of refits, and its arguments."""
    with patch("il7jax._fit.problem.find_devices", lambda _: Card(tuple(jax.local_devices(backend="cpu")), H100_BYTES)):
        problem = build_problem(REFERENCE / "cohort.csv", model, solver=solver)[0]
    job = Job(problem, problem.system.working(problem.values), problem.objective(problem.free))
    [(batch, _)] = batches_of([job], plan_for(problem).final)
    kernel, shared, arrays = batch.climbing([Climb(job, 1e-4)])
    return kernel.jitted().__wrapped__, ((shared, np.int64(1)), arrays)


def main() -> None:
    compile_for_h100 = runpy.run_path(str(ROOT.parent / "shared/baseline/h100.py"))["compile_for_h100"]
    loops = 0
    for case in sys.argv[1:] or ["cycle", "cycle-feedback", "cycle:adaptive"]:
        model, _, solver = case.partition(":")
        found = compile_for_h100(*program(model, solver or None), LOOPS_IN_GRAPHS)
        print(f"{case}: {found['host loops']} host loops, {found['scratch bytes'] / 2**30:.1f} GiB", flush=True)
        loops += found["host loops"]
    sys.exit(int(loops > 0))


if __name__ == "__main__":
    main()
