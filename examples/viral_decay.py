"""HIV RNA falling in two phases on therapy, with loads under the assay's limit censored.

    python examples/viral_decay.py actg315raw.csv

A file that writes such loads as `<2` needs no Python: il7jax fit FILE --model examples/viral_decay.py:decay
"""

import sys

import jax.numpy as jnp
import pandas as pd

import il7jax
from il7jax import Model, Output, Parameter

decay = Model(
    "viral-decay",
    states=["fast", "slow"],
    parameters=[
        Parameter("fast_0", 1e5, unit="copies/mL"),
        Parameter("slow_0", 1e3, unit="copies/mL"),
        Parameter("fast_rate", 0.4, unit="1/day"),
        # On the plain scale, so that a patient's load may rebound.
        Parameter("slow_rate", 0.03, scale="plain", unit="1/day"),
    ],
    equations=lambda t, y, p: {"fast": -p.fast_rate * y.fast, "slow": -p.slow_rate * y.slow},
    initial=lambda p: {"fast": p.fast_0, "slow": p.slow_0},
    outputs=[Output("rna", lambda y, p: jnp.log10(y.fast + y.slow), unit="log10 copies/mL")],
    random=["fast_0", "slow_0", "slow_rate"],
)


def read_actg315(path):
    """The file stores a load under 100 copies/mL as log10(50)."""
    table = pd.read_csv(path).rename(columns={"Patid": "id", "Day": "day", "log10.RNA.": "rna"})
    table["rna"] = table["rna"].astype(object).mask(table["rna"] < 2, "<2")
    return il7jax.read(table[["id", "day", "rna"]], decay)


if __name__ == "__main__":
    print(il7jax.fit(read_actg315(sys.argv[1]), decay))
