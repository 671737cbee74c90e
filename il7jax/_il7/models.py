"""The six models of Jarne et al. (2017). Time is in days, counts are in cells/µL and doses in µg/kg.

Q is the pool of quiescent CD4 T cells and P that of the proliferating (Ki67+) ones.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._il7.schema import SCHEMA
from il7jax._model.dosing import Effect
from il7jax._model.model import Equilibrium, Model
from il7jax._model.outputs import Output
from il7jax._model.parameter import Parameter

BY_RANK = ("beta_pi_1", "beta_pi_2", "beta_pi_3")
RATES = (
    Parameter("lambda", prior=(1.0, 1.0), unit="cells/µL/day"),
    Parameter("rho", prior=(0.0, 0.25), unit="1/day"),
    Parameter("pi", prior=(-4.0, 1.0), unit="1/day"),
    Parameter("mu_q", prior=(-3.6, 0.5), unit="1/day"),
    Parameter("mu_p", prior=(-2.5, 0.5), unit="1/day"),
)
SETTINGS = (
    Parameter("dose_power", 0.25, scale="plain", fixed=True),
    Parameter("window", 7.0, smooth=False, unit="days"),
    Parameter("mu_q_delay", 2.0, scale="nonnegative", smooth=False, unit="days"),
    Parameter("mu_q_plateau_end", 360.0, smooth=False, unit="days"),
    Parameter("mu_q_fall", 360.0, scale="nonnegative", smooth=False, unit="days"),
)
EFFECTS = (
    Effect("proliferation", duration="window"),
    Effect("survival", lag="mu_q_delay", until="mu_q_plateau_end", fade="mu_q_fall", per="cycle"),
)


def size(dose: Any, p: Any) -> Any:
    """s = (dose / 10)^dose_power. Before the first injection it is multiplied by a level of 0."""
    return jnp.exp(p.dose_power * jnp.log(jnp.where(dose > 0, dose, 10.0) / 10))


def equations(t: Any, y: Any, p: Any, *, betas: tuple[str, ...], repeat: bool, feedback: bool) -> dict[str, Any]:
    shot, cycle = p.proliferation, p.survival
    beta = p[betas[-1]]
    for rank, name in enumerate(betas[:-1], 1):
        beta = jnp.where(shot.rank == rank, p[name], beta)
    boost = beta * size(shot.amount, p) + (p.beta_cycle * (shot.cycle > 1) if repeat else 0.0)
    pi = p.pi * jnp.exp(boost * shot.level)
    mu_q = p.mu_q * jnp.exp(p.beta_mu_q * size(cycle.amount, p) * cycle.level)
    if feedback:
        pi = pi * jnp.exp(-p.nu * jnp.log(y.P + y.Q))
    return {
        "Q": p.lambda_ + 2 * p.rho * y.P - (pi + mu_q) * y.Q,
        "P": pi * y.Q - (p.rho + p.mu_p) * y.P,
    }


def starts(cohort: Cohort, p: Mapping[str, float]) -> dict[str, float]:
    """λ from the patients' first counts and the β of π from how far the counts rise. The rest are the priors' own."""
    values = cohort.observations["value"].to_numpy()
    rows = (cohort.observations["output"] == "cd4").to_numpy() & (values > 0)
    if not rows.any():
        return {}
    opens = np.flatnonzero(np.diff(cohort.observations["id"].factorize()[0][rows], prepend=-1))
    first, highest = values[rows][opens], np.maximum.reduceat(values[rows], opens)
    baseline = float(np.median(first))
    gain = p["pi"] * baseline ** -p.get("nu", 0.0) * (p["rho"] - p["mu_p"]) / (p["rho"] + p["mu_p"])
    found = dict.fromkeys({"beta_pi", *BY_RANK} & set(p), float(np.median(np.log(highest / first))))
    return found | ({"lambda": baseline * (p["mu_q"] - gain)} if p["mu_q"] > gain else {})


def findings(betas: tuple[str, ...], repeat: bool) -> dict[str, Callable[[Any], Any]]:
    """What the paper reports in its text. Rates on treatment are those at 20 µg/kg, before any feedback."""
    found: dict[str, Callable[[Any], Any]] = {}
    for a, b in ((0, 1), (1, 2), (0, 2)) if len(betas) == 3 else ():
        found[f"{betas[a]}_minus_{b + 1}"] = partial(lambda p, a, b: p[a] - p[b], a=betas[a], b=betas[b])
    if repeat:
        found["exp_beta_cycle"] = lambda p: jnp.exp(p.beta_cycle)
    for beta in betas:
        name = "pi_treated" + beta.removeprefix("beta_pi")
        found[name] = partial(lambda p, beta: p.pi * jnp.exp(p[beta] * size(20.0, p)), beta=beta)
    return found | {"mu_q_treated": lambda p: p.mu_q * jnp.exp(p.beta_mu_q * size(20.0, p))}


def build(kind: str, feedback: bool) -> Model:
    betas, repeat = ("beta_pi",) if kind == "basic" else BY_RANK, kind == "cycle"
    effects = [*betas, "beta_mu_q", *(["beta_cycle"] if repeat else [])]
    nu = [Parameter("nu", 0.05, scale="nonnegative")] if feedback else []
    return Model(
        f"{kind}-feedback" if feedback else kind,
        states=("Q", "P"),
        parameters=[*RATES, *(Parameter(name, 0.0, scale="plain") for name in effects), *nu, *SETTINGS],
        equations=partial(equations, betas=betas, repeat=repeat, feedback=feedback),
        outputs=[
            Output("cd4", lambda y, p: y.P + y.Q, power=0.25, unit="cells/µL"),
            Output("ki67", lambda y, p: y.P, power=0.25, unit="cells/µL"),
        ],
        random=("lambda", "rho"),
        doses=EFFECTS,
        initial=Equilibrium(),
        origin="first",
        derived=findings(betas, repeat),
        starts=starts,
        step=10.0,
        scaling=None if feedback else "lambda",
        first_cycle=not repeat,
        schema=SCHEMA,
    )


MODELS = {
    model.name: model
    for model in (build(kind, feedback) for feedback in (False, True) for kind in ("basic", "three-beta", "cycle"))
}
