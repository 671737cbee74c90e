"""One compartment with first-order absorption, as for theophylline.

il7jax fit theophylline.txt --model examples/oral_pk.py:oral
"""

from il7jax import Dose, Model, Output, Parameter


def equations(t, y, p):
    absorbed = p.ka * y.gut
    return {"gut": -absorbed, "blood": absorbed - p.cl / p.v * y.blood}


oral = Model(
    "oral",
    states=["gut", "blood"],
    parameters=[Parameter("ka", 1.0, unit="1/h"), Parameter("v", 1.0), Parameter("cl", 0.1)],
    equations=equations,
    doses=[Dose("gut")],
    outputs=[Output("conc", lambda y, p: y.blood / p.v, error="combined", unit="mg/L")],
    random=["ka", "v", "cl"],
)
