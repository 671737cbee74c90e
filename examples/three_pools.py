"""The `basic` IL-7 model with a third pool: new cells are naive (N) for a while, and do not divide until they mature.

il7jax fit --example --model examples/three_pools.py:three_pools --where has_ki67
"""

from dataclasses import replace

import il7jax
from il7jax import Output, Parameter

basic = il7jax.model("basic")


def equations(t, y, p):
    two_pools = basic.equations(t, y, p)
    matured = p.maturation * y.N
    return {"N": p["lambda"] - matured, "Q": two_pools["Q"] - p["lambda"] + matured, "P": two_pools["P"]}


three_pools = replace(
    basic,
    name="three-pools",
    states=["N", "Q", "P"],
    parameters=[*basic.parameters, Parameter("maturation", prior=(-2.0, 0.5), unit="1/day")],
    equations=equations,
    outputs=[Output("cd4", lambda y, p: y.N + y.Q + y.P, power=0.25, unit="cells/µL"), basic.outputs[1]],
)
