"""The example models on public data, beside nlmixr2: python benchmarks/public_data.py FOLDER [MODEL ...]

FOLDER holds theophylline_monolix.txt, warfarin_monolix.csv and actg315raw.csv; docs/own-models.md says where from.
"""

import os
import pickle
import runpy
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
from measure import ROOT, median_seconds
from nlmixr2 import run_peer

import il7jax

EXAMPLES = ROOT / "examples"
CASES = {
    "oral": ("oral_pk.py:oral", "theophylline_monolix.txt", {}),
    "warfarin-pk": ("warfarin.py:pk", "warfarin_monolix.csv", {"codes": {"conc": 1}}),
    "warfarin-joint": ("warfarin.py:joint", "warfarin_monolix.csv", {}),
    "viral-decay": ("viral_decay.py:decay", "actg315raw.csv", {}),
}
TIMED = ("oral", "warfarin-pk")
_FIRST_RUN = "import il7jax, pickle, sys; il7jax.fit(pickle.load(sys.stdin.buffer), sys.argv[1])"


def events_of(cohort: il7jax.Cohort) -> pd.DataFrame:
    seen, doses = cohort.observations, cohort.doses
    samples = seen.assign(EVID=0, AMT=0.0, CMT=seen["output"].replace("activity", "pca"))
    table = pd.concat([samples, doses.assign(EVID=1, AMT=doses["amount"], CMT="gut", censor=0)])
    table = table.assign(ID=pd.factorize(table["id"])[0] + 1).sort_values(["ID", "time", "EVID"])
    names = {"time": "TIME", "value": "DV", "censor": "CENS"}
    return table.rename(columns=names)[["ID", "TIME", "EVID", "AMT", "CMT", "DV", "CENS"]]


def run(folder: Path, name: str) -> dict:
    source, file, options = CASES[name]
    model = il7jax.model(str(EXAMPLES / source))
    if name == "viral-decay":
        cohort = runpy.run_path(str(EXAMPLES / "viral_decay.py"))["read_actg315"](folder / file)
    else:
        cohort = il7jax.read(folder / file, model, **options)
    fit = il7jax.fit(cohort, model)
    # FOCEi is nlmixr2's nearest method to ours. On the viral decay it never leaves its start, and SAEM does better.
    choice = f"{name}:{'saem' if name == 'viral-decay' else 'focei'}"
    peer = run_peer("public.R", events_of(cohort), fit._problem.defaults, choice, 1 + (name in TIMED), limit=900)
    print(pd.DataFrame({"il7jax": fit.parameters["estimate"], "sd": fit.parameters["sd"], "nlmixr2": peer.values}))
    found = {"converged": fit.converged, "our -2L": -2 * il7jax.loglik(cohort, model, fit).loglik}
    found["our -2L at nlmixr2's answer"] = -2 * il7jax.loglik(cohort, model, peer.values).loglik
    if name in TIMED:
        command, began = [sys.executable, "-c", _FIRST_RUN, str(EXAMPLES / source)], time.perf_counter()
        subprocess.run(command, input=pickle.dumps(cohort), env=os.environ | {"IL7JAX_CACHE_MB": "0"}, check=True)
        found |= {"first run": time.perf_counter() - began, "nlmixr2's first run": peer.cold}
        found |= {"second fit": median_seconds(lambda: il7jax.fit(cohort, model)), "nlmixr2's second fit": peer.warm}
        found["refit from the estimates"] = median_seconds(fit.refit)
    return found


if __name__ == "__main__":
    for case in sys.argv[2:] or CASES:
        print(case, run(Path(sys.argv[1]), case), sep="\n", flush=True)
