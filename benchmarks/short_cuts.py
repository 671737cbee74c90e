"""What each of the engine's short cuts is worth: python benchmarks/short_cuts.py [SHORT_CUT ...]

Each is switched off in turn, on models that it serves. A line gives the warm time without it as a multiple of the time
with it, and the change in L. A short cut stays only if it changes an answer, or is worth a fifth on two models.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from unittest.mock import patch

import numpy as np
from ladder import cases
from measure import REFERENCE, seconds

import il7jax
from il7jax import _estimators
from il7jax._estimators.quadrature import Quadrature
from il7jax._fit import climb, coverage, exploring, local_climb, plan, problem
from il7jax._fit.batch import bending
from il7jax._marginal import evaluate, packed
from il7jax._marginal.kept import local, placing
from il7jax._studies import baseline

SECONDS_OF_REPEATS = 3.0


def only_the_final(posed: problem.Problem) -> plan.Plan:
    final = plan.plan_for(posed).final
    return plan.Plan(final, final)


def search_widely(posed: problem.Problem, found: evaluate.Evaluation, nodes: object) -> object:
    return coverage.widely(coverage.members_of(posed.packed), found.x, found.resolution.level, *nodes[:2])


SHORT_CUTS = {
    "compiled-nodes": (patch.object(problem, "way_for", lambda *_: evaluate.KEPT), "cycle covariates cycle-feedback"),
    "interpolation": (patch.object(Quadrature, "quicker", lambda own, _: own), "cycle-feedback basic-feedback"),
    "rough-first": (patch.object(exploring, "plan_for", only_the_final), "cycle oral-2 saturable-1"),
    "survey": (patch.object(coverage, "_modes", search_widely), "cycle covariates"),
    "loose-solver": (patch.multiple(plan, _LOOSE=0, _LOOSEST=0), "saturable-1 saturable-2"),
    "few-lanes": (patch.object(packed, "_SUBSTEP_LANES", 10**6), "cycle-feedback basic-feedback"),
    "bent-steps": (
        patch.object(baseline, "gamma_of", lambda *given: 0 * bending.gamma_of(*given)),
        "cycle:200 three-beta:200",
    ),
    "few-directions": (patch.object(placing.weak_directions, "__defaults__", (-1.0,)), "oral-2 saturable-2"),
    "sampled-hessian": (patch.object(local, "_FEWEST_EXACT", 10**6), "oral-2 saturable-2"),
    "held-nodes": (patch.object(local_climb, "_may_hold", lambda *_: False), "oral-2:20 saturable-1:20"),
    "coarse-hessian": (
        patch.object(climb.Task, "hessians_at", property(lambda _: None, lambda *_: None)),
        "molnupiravir nu",
    ),
    "finer-grid": (patch.object(Quadrature, "with_finer_grid", lambda own, _: own.without_interpolation()), "nu"),
    "few-nodes": (patch.object(_estimators, "_FEW_NODES", 15), "whole-body"),
}


@cache
def job(name: str) -> Callable:
    """A fit of this case, or a bootstrap if a number of replicates follows its name. "nu" is the sweep of that."""
    name, _, replicates = name.partition(":")
    if replicates:
        return partial(il7jax.bootstrap, job(name)(), replicates=int(replicates), progress=False)
    if name == "nu":
        return partial(il7jax.profile, job("cycle-feedback")(), over={"nu": np.linspace(0, 0.24, 25)}, progress=False)
    if name not in cases():
        return partial(
            il7jax.fit, il7jax.read(REFERENCE / ("feedback.csv" if "feedback" in name else "cohort.csv")), name
        )
    case = cases()[name]()
    return partial(il7jax.fit, il7jax.read(case.table, case.model, **case.reading), case.model)


def measured(name: str) -> tuple[float, float]:
    """The least warm time, and L."""
    result, times = job(name)(), []
    while sum(times) < SECONDS_OF_REPEATS:
        times.append(seconds(job(name)))
    return min(times), getattr(result, "loglik", 0.0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    usual = cache(measured)
    for short_cut in sys.argv[1:] or SHORT_CUTS:
        switched_off, names = SHORT_CUTS[short_cut]
        for name in names.split():
            took, loglik = usual(name)
            with switched_off:
                slower, other = measured(name)
            print(f"{short_cut}, {name}: {slower / took:.2f} times {took:.2f} s, L {other - loglik:+.3f}", flush=True)
