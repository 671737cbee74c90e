"""The `cycle` model without priors in plain diffrax and in nlmixr2, from our own default starts. Both are slow."""

import re
import sys

import numpy as np
import pandas as pd
import plain_diffrax
from measure import REFERENCE, median_seconds
from nlmixr2 import run_peer
from segments import event_table

import il7jax

NEAR_ENOUGH = 2.0
_PRINTED = [*plain_diffrax.NAMES[:10], "sigma_cd4", "sigma_ki67", "sigma_lambda", "sigma_rho"]


def compared(name: str, values: dict[str, float], warm: float, finished: bool, device: str) -> dict[str, float]:
    """Our log-likelihood at a peer's answer, and the ratio of the times if that answer is the maximum."""
    cohort = il7jax.read(REFERENCE / "cohort.csv")
    best = il7jax.fit(cohort, default_priors=False, device=device).loglik
    ours = median_seconds(lambda: il7jax.fit(cohort, default_priors=False, device=device), 7)
    theirs = il7jax.loglik(cohort, params=values).loglik
    found = {"il7jax, warm": ours, "il7jax, L": best, f"{name}, our L at its answer": theirs}
    found[f"{name}, warm" if finished else f"{name}, stopped unfinished after"] = warm
    if theirs < best - NEAR_ENOUGH:
        return found | {f"{name} did not reach the optimum; short by": best - theirs}
    return found | {f"{name} / il7jax{'' if finished else ', at least'}": warm / ours}


def starts() -> dict[str, float]:
    return il7jax.fit(REFERENCE / "cohort.csv")._problem.defaults


def run_diffrax(limit: float, device: str) -> dict[str, float]:
    peer = plain_diffrax.fit(pd.read_csv(REFERENCE / "cohort.csv"), starts(), limit)
    own = {"plain diffrax, cold": peer["cold"], "plain diffrax, its own L": peer["loglik"]}
    return compared("plain diffrax", peer["values"], peer["warm"], peer["finished"], device) | own


def run_nlmixr2(limit: float, device: str, settings: list[str]) -> dict[str, float]:
    events, start, found = event_table(pd.read_csv(REFERENCE / "cohort.csv")), starts(), {}
    for setting in settings:
        name, peer = f"nlmixr2 {setting}", run_peer("cycle.R", events, start, setting, 1, limit)
        if peer.cold is None:
            print(f"{name} was stopped. Its log ends:\n{peer.log[-1500:]}", file=sys.stderr)
            found |= compared(name, last_iterate(peer.log, setting) or start, limit, False, device)
        else:
            # A second fit does the same work as the first, less the compilation.
            warm = run_peer("cycle.R", events, start, setting, 2, 3 * limit).warm
            found |= compared(name, peer.values, warm or limit, warm is not None, device) | {f"{name}, cold": peer.cold}
    return found


def last_iterate(log: str, setting: str) -> dict[str, float]:
    """The best values that a run had printed when it was stopped."""
    number = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
    if setting == "saem":
        rows = [re.findall(number, line)[1:] for line in re.findall(r"^\d{3}: .*\n", log, re.MULTILINE)]
        if not rows:
            return {}
        names = re.search(r"^params:\s*(.*)", log, re.MULTILINE)[1].split()
        printed = dict(zip(names, map(float, rows[-1]), strict=True))
        values = {name[2:]: np.exp(x) for name, x in printed.items() if name.startswith("t_")}
        values |= {f"sigma_{name[4:-1]}": np.sqrt(x) for name, x in printed.items() if name.startswith("V(")}
        return values | {name: x for name, x in printed.items() if name in _PRINTED}
    rows = [list(map(float, re.findall(number, block))) for block in re.findall(r"\|    U\|(?:.*\n){4}", log)]
    if not rows:
        return {}
    best = min(rows)[1:]
    # These rows have the five rates' logs, and the root of each effect's inverse sd.
    return dict(zip(_PRINTED, [*np.exp(best[:5]), *best[5:12], *(value**-2 for value in best[12:])], strict=True))
