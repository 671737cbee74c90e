"""A seeded generator of mixed-effects ODE models from this field's usual parts, each with a synthetic cohort.

A drug is absorbed through a chain, and may spread to a tissue or bind a target. It may then act on an infection, a
turnover or a growth. Times and amounts are in random units, and each start is up to three times off.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import il7jax
from il7jax import Dose, Model, Output, Parameter

# Each parameter's typical value, and the powers of the time and of the amount in its unit.
RATE, AMOUNT, NUMBER = (-1, 0), (0, 1), (0, 0)
DRUG = {"ka": (3.0, RATE), "ke": (0.4, RATE), "scale": (1.0, NUMBER)}
SPREADS = {
    "none": {},
    "tissue": {"k12": (1.0, RATE), "k21": (0.5, RATE)},
    "binding": {"kon": (2.0, (-1, -1)), "sites": (2.0, AMOUNT), "kint": (0.2, RATE)},
}
ACTIONS = {
    "none": {},
    "infection": {"ic50": (0.7, AMOUNT), "death": (0.8, RATE), "load": (300.0, NUMBER)},
    "turnover": {"ic50": (2.0, AMOUNT), "kout": (0.7, RATE), "base": (80.0, NUMBER)},
    "growth": {"ic50": (3.0, AMOUNT), "growth": (0.3, RATE), "size": (40.0, NUMBER)},
}
ERRORS = {
    "lognormal": {"sigma": 0.2},
    "proportional": {"prop": 0.15},
    "combined": {"sigma": 0.02, "prop": 0.12},
    "student": {"sigma": 0.15, "df": 4.0},
    "poisson": {},
}


class Animal(NamedTuple):
    model: Model
    table: pd.DataFrame
    truth: dict
    description: str


def draw(seed, most_effects=8, most_patients=200, most_stages=4):
    rng = np.random.default_rng([2017, seed])
    spread, action = rng.choice(list(SPREADS)), rng.choice(list(ACTIONS))
    stages, units = rng.integers(1, most_stages + 1), 10 ** rng.uniform([-1.5, -3], [2.5, 6])
    kinds = DRUG | SPREADS[spread] | ACTIONS[action]
    truth = {
        name: float(value * rng.lognormal(0, 0.3) * np.prod(units**powers)) for name, (value, powers) in kinds.items()
    }
    errors = {"drug": str(rng.choice(list(ERRORS)[:-1]))} | (
        {"effect": str(rng.choice(list(ERRORS)))} if ACTIONS[action] else {}
    )
    random = [str(name) for name in rng.permutation(list(kinds))[: rng.integers(1, most_effects + 1)]]
    states, equations, initial = _system(stages, spread, action, units[0])
    readings = {"drug": lambda y, p: p.scale * y.blood, "effect": lambda y, p: y.response}
    outputs = [
        Output(name, readings[name], error=error, **({"power": 0} if error == "student" else {}))
        for name, error in errors.items()
    ]
    starts = [Parameter(name, value * 3 ** rng.uniform(-1, 1)) for name, value in truth.items()]
    model = Model(
        f"zoo-{seed}",
        states=states,
        parameters=starts,
        equations=equations,
        initial=initial,
        doses=[Dose(states[0])],
        outputs=outputs,
        random=random,
    )
    truth |= {f"sigma_{name}": rng.uniform(0.15, 0.6) for name in random}
    for output, error in errors.items():
        size = (units[1] if output == "drug" else 50.0) if error == "combined" else 1.0
        truth |= {
            f"{kind}_{output}": value * (size if kind == "sigma" else 1.0) for kind, value in ERRORS[error].items()
        }
    patients, visits = round(8 * (most_patients / 8) ** rng.random()), rng.choice([3, 10])
    censored = rng.choice([0.0, 0.2])
    table = _cohort(rng, model, truth, units, patients, visits, censored)
    parts = f"{stages} stages, {spread}, {action}, {' and '.join(errors.values())}"
    sizes = (
        f"{len(states)} states, {len(random)} effects, {patients} patients, {visits} visits, {censored:.0%} censored"
    )
    return Animal(model, table, truth, f"{parts}; {sizes}")


def _system(stages, spread, action, day):
    chain = [f"stage_{number}" for number in range(stages)]
    spreading = {"none": [], "tissue": ["tissue"], "binding": ["bound"]}[spread]
    acting = {"none": [], "infection": ["target", "infected", "response"]}.get(action, ["response"])

    def equations(t, y, p):
        flows = [0.0, *(stages * p.ka * y[stage] for stage in chain)]
        slopes = {stage: flows[number] - flows[number + 1] for number, stage in enumerate(chain)}
        slopes["blood"] = flows[-1] - p.ke * y.blood
        if spread == "tissue":
            slopes["tissue"] = p.k12 * y.blood - p.k21 * y.tissue
            slopes["blood"] -= slopes["tissue"]
        if spread == "binding":
            binding = p.kon * y.blood * (p.sites - y.bound) - y.bound / day
            slopes |= {"bound": binding - p.kint * y.bound, "blood": slopes["blood"] - binding}
        left = 1.0 if action == "none" else p.ic50 / (p.ic50 + jnp.abs(y.blood))
        if action == "infection":
            new = left * p.death * y.target * y.response / p.load
            slopes |= {
                "target": 0.1 * (2 - y.target) / day - 0.1 * new / (p.death * day),
                "infected": new - p.death * y.infected,
            }
            slopes["response"] = 10 * (p.load * y.infected - y.response) / day
        if action == "turnover":
            slopes["response"] = p.kout * (p.base * left - y.response)
        if action == "growth":
            slopes["response"] = p.growth * y.response * (2 * left - 1 - y.response / 1000)
        return slopes

    def initial(p):
        if action == "infection":
            return {"target": 1.0, "infected": 1.0, "response": p.load}
        return {} if action == "none" else {"response": p.base if action == "turnover" else p.size}

    return [*chain, "blood", *spreading, *acting], equations, initial


def _cohort(rng, model, truth, units, patients, visits, censored):
    """One dose of three sizes, and a visit in each of some stretches of time that lengthen."""
    times = units[0] * 0.15 * 80 ** ((np.arange(visits) + rng.random((patients, visits))) / visits)
    samples = pd.DataFrame({"id": np.repeat(range(patients), visits), "time": times.ravel()})
    doses = pd.DataFrame({"id": range(patients), "time": 0.0, "dose": units[1] * 3.0 ** (1 + np.arange(patients) % 3)})
    design = pd.concat([doses, samples.assign(**{output.name: 1.0 for output in model.outputs})])
    table = il7jax.simulate(model, truth, design=design.sort_values(["id", "time"]), seed=0).to_frame()
    if censored:
        limit = table["drug"][table["drug"] > 0].quantile(censored)
        table["drug"] = table["drug"].astype(object).mask(table["drug"] < limit, f"<{limit:.17g}")
    return table
