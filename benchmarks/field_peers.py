"""Three of the field's studies beside nlmixr2: python benchmarks/field_peers.py [CASE[:METHOD,...] ...] [--limit S]

nlmixr2 runs its default SAEM, and FOCEi with `nlminb`. Both programs start from the same values, have both cores, and
are timed once their model is compiled. A run counts if the exact -2 L at its answer is within 4 of ours.
"""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from ladder import cases, shared_files
from measure import median_seconds
from nlmixr2 import run_peer

import il7jax

NEAR_ENOUGH = 4.0


def events_of(fit: il7jax.Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The table as nlmixr2 reads it. One in NONMEM's form is that already."""
    if "DV" in table:
        return table
    rows = fit.cohort.observations
    columns = {"ID": pd.factorize(rows["id"])[0] + 1, "TIME": rows["time"], "DV": rows["value"], "DVID": rows["output"]}
    return pd.DataFrame(columns | {"CENS": (rows["censor"] != 0).astype(int), "EVID": 0})


def natural(fit: il7jax.Fit, answer: dict[str, float], spreads: Callable) -> dict[str, float]:
    """nlmixr2's answer in our names and on our scales."""
    system = fit._problem.system
    values = system.natural(np.array([answer.get(name, 0.5) for name in system.names]))
    values |= {name: abs(value) for name, value in answer.items() if name.startswith("sigma_")}
    for block in system.population.blocks:
        values |= spreads(block, [[answer[f"u_{a} u_{b}"] for b in block[: 1 + row]] for row, a in enumerate(block)])
    return values


def run(name: str, methods: list[str], limit: float) -> None:
    case = cases()[name]()
    fitting = partial(il7jax.fit, il7jax.read(case.table, case.model, **case.reading), case.model)
    fit, ours = fitting(), median_seconds(fitting)
    print(f"{name}, il7jax: {ours:.2f} s, -2 L {-2 * fit.loglik:.2f}, {fit.stop_reason}", flush=True)
    system, defaults = fit._problem.system, fit._problem.defaults
    starts = dict(zip(system.names, system.working(defaults), strict=True))
    starts |= {name: value for name, value in defaults.items() if name.startswith("sigma_")}
    # nlmixr2 scales its steps by the starts, and diverges from a coefficient of exactly 0.
    starts = {name: value or 0.1 for name, value in starts.items()}
    for method in methods:
        peer = run_peer("field.R", events_of(fit, case.table), starts, f"{name}:{method}", 1, limit)
        if peer.warm is None:
            compiled = re.search(r"compiled after (\S+)", peer.log)
            spent = limit - float(compiled[1]) if compiled else limit
            what = f"{spent / ours:.1f} times" if compiled else "still in the two iterations that compile it"
            print(f"{name}, nlmixr2 {method}: unfinished after {spent:.0f} s; {what}", flush=True)
            continue
        values = natural(fit, peer.values, shared_files()[1].spreads)
        above = np.inf
        with suppress(il7jax.InputError):
            above = 2 * (fit.loglik - il7jax.loglik(fit.cohort, case.model, values).loglik)
        verdict = f"{peer.warm / ours:.1f} times" if above < NEAR_ENOUGH else "not at the optimum"
        print(f"{name}, nlmixr2 {method}: {peer.warm:.0f} s, {above:.1f} above our -2 L; {verdict}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["molnupiravir", "covid", "hiv"])
    parser.add_argument("--limit", type=float, default=600, help="seconds for each of nlmixr2's runs")
    options = parser.parse_args()
    for choice in options.cases:
        name, _, methods = choice.partition(":")
        run(name, (methods or "saem,focei").split(","), options.limit)
