"""Three outside models beside nlmixr2: python benchmarks/ladder_peers.py [CASE[:SETTING,...] ...]

Both programs start from the same values, use both cores, and are timed once their model is compiled. Our fits are
short, so their time is a median of three. A setting of nlmixr2 counts if the exact -2 L at its answer is within 4 of
the case's ceiling, which is about FOCEi's own value. A setting is stopped once its process has run a fifth longer than
that of an earlier one that counts, since it cannot then be the best.

A setting is `saem`, or one of FOCEi's optimisers, followed by any of these variations:

    +ode      the equations of oral-2, in place of its closed form
    +loose    an ODE tolerance of 1e-4, at most 2,000 steps, and no second try of a failed solve
    +tight    an ODE tolerance of 1e-6, and at most 20,000 steps
    +short    SAEM with 100 iterations of one chain, in place of 500 of three
"""

import sys
import time
from functools import partial

import pandas as pd
from ladder import cases
from measure import median_seconds
from nlmixr2 import run_peer

import il7jax

SETTINGS = {
    "oral-2": "nlminb+ode,saem+ode+loose+short,saem+short,nlminb+ode+loose,bobyqa+ode,lbfgsb3c+ode,nlminb",
    "saturable-2": "saem+loose+short,nlminb,nlminb+loose,bobyqa,lbfgsb3c",
    "myelosuppression": "saem+loose+short,nlminb+tight",
}
NEAR_ENOUGH = 4.0
LIMIT = 7200.0


def events_of(table: pd.DataFrame) -> pd.DataFrame:
    """Doses go into the first state."""
    events = table.filter(["ID", "TIME", "DV", "AMT", "RATE", "EVID", "CLI", "V1I", "V2I"])
    events = events if "EVID" in events else events.assign(EVID=(events["AMT"] > 0).astype(int))
    return with_infusions_as_a_column(events) if "RATE" in events and events["RATE"].any() else events


def with_infusions_as_a_column(events: pd.DataFrame) -> pd.DataFrame:
    """The same doses as a covariate INFLOW, which nlmixr2 solves about twice as fast as a RATE beside covariates.

    A negligible bolus at each start and stop makes its solver begin anew there.
    """
    starts = events.query("EVID == 1")
    ends = starts["TIME"] + starts["AMT"] / starts["RATE"]
    stops = starts[["ID", "DV", "EVID"]].assign(TIME=ends, RATE=-starts["RATE"])
    rows = pd.concat([events, stops], ignore_index=True).sort_values(["ID", "TIME"], kind="stable")
    running = rows.groupby("ID")["RATE"].cumsum()
    inflow = running.groupby([rows["ID"], rows["TIME"]]).transform("last")
    return rows.drop(columns="RATE").assign(AMT=1e-9 * rows["EVID"], INFLOW=inflow).ffill()


def run(name: str, settings: list[str]) -> None:
    case, ours = cases()[name](), {}
    cohort = il7jax.read(case.table, case.model, **case.reading)
    for method in ("focei", "auto"):
        fit = il7jax.fit(cohort, case.model, method=method)
        ours[method] = median_seconds(partial(il7jax.fit, cohort, case.model, method=method))
        print(
            f"{name}, il7jax {method}: {ours[method]:.2f} s, -2 L {-2 * fit.loglik:.2f}, {fit.stop_reason}", flush=True
        )
    limit = LIMIT
    for setting in settings:
        began = time.perf_counter()
        peer = run_peer("ladder.R", events_of(case.table), fit._problem.defaults, f"{name}:{setting}", 1, limit)
        whole = time.perf_counter() - began
        if peer.warm is None:
            print(f"{name}, nlmixr2 {setting}: stopped after {limit:.0f} s", flush=True)
            continue
        theirs = -2 * il7jax.loglik(cohort, case.model, peer.values).loglik
        ratios = ", ".join(f"{peer.warm / taken:.1f} times {method}" for method, taken in ours.items())
        counts = theirs < case.ceiling + NEAR_ENOUGH
        verdict, limit = (ratios, min(limit, 1.2 * whole)) if counts else ("not at the optimum", limit)
        print(f"{name}, nlmixr2 {setting}: {peer.warm:.0f} s, our -2 L there {theirs:.2f}; {verdict}", flush=True)


if __name__ == "__main__":
    for choice in sys.argv[1:] or SETTINGS:
        name, _, settings = choice.partition(":")
        run(name, (settings or SETTINGS[name]).split(","))
