"""The six models of Jarne et al. (2017), and options for them.

Time is in days, counts are in cells/µL and doses in µg/kg. Q is the pool of quiescent CD4 T cells, and P that of
the proliferating (Ki67+) ones.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError, unknown
from il7jax._il7.captions import caption
from il7jax._il7.priors import DEFAULT_PRIORS
from il7jax._il7.schema import SCHEMA, WITH_DROPOUT
from il7jax._model.dosing import Effect
from il7jax._model.mixture import Mixture
from il7jax._model.model import Equilibrium, Model
from il7jax._model.outputs import Output
from il7jax._model.parameter import Parameter

BY_RANK = ("beta_pi_1", "beta_pi_2", "beta_pi_3")
RATES = tuple(
    Parameter(name, prior=prior, unit="cells/µL/day" if name == "lambda" else "1/day")
    for name, prior in DEFAULT_PRIORS.items()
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
OPTIONS = {
    "by-cycle": (Parameter("response", 1.0, fixed=True),),
    "student": (),
    "responders": (
        Parameter("effect", 1.0, scale="plain", fixed=True),
        Parameter("effect_nonresponder", 0.0, scale="plain", fixed=True),
        Parameter("share_responder", 0.8),
    ),
    "dropout": (Parameter("dropout_rate", 5e-4, unit="1/day"), Parameter("beta_dropout", 0.0, scale="plain")),
    "feedback-rho": (Parameter("nu_rho", 0.05, scale="nonnegative"),),
    "feedback-lambda": (Parameter("nu_lambda", 0.05, scale="nonnegative"),),
}
"""The extensions of the paper's models, as in "cycle+dropout", and the parameters that each adds."""
_OVER_ALL_CYCLES = ("by-cycle", "dropout")
USUAL_COUNT = 300.0
"""The CD4 count at which an option's feedback, or its hazard's dependence on the count, is a factor of 1."""


def size(dose: Any, p: Any) -> Any:
    """The dose factor s = (dose / 10)^dose_power.

    Before the first injection the dose is 0 and s is taken as 1. That is harmless, since the effect's level is 0 then.
    """
    return jnp.exp(p.dose_power * jnp.log(jnp.where(dose > 0, dose, 10.0) / 10))


def equations(t: Any, y: Any, p: Any, *, betas: tuple[str, ...], parts: frozenset[str]) -> dict[str, Any]:
    shot, cycle = p.proliferation, p.survival
    beta = p[betas[-1]]
    for rank, name in enumerate(betas[:-1], 1):
        beta = jnp.where(shot.rank == rank, p[name], beta)
    boost = beta * size(shot.amount, p) + (p.beta_cycle * (shot.cycle > 1) if "cycle" in parts else 0.0)
    sparing = p.beta_mu_q * size(cycle.amount, p)
    if "by-cycle" in parts:
        boost = boost * p.response
    if "responders" in parts:
        boost, sparing = boost * p.effect, sparing * p.effect
    pi = p.pi * jnp.exp(boost * shot.level)
    mu_q = p.mu_q * jnp.exp(sparing * cycle.level)
    if "feedback" in parts:
        pi = pi * jnp.exp(-p.nu * jnp.log(y.P + y.Q))
    rho = p.rho * relative_count(y, -p.nu_rho) if "feedback-rho" in parts else p.rho
    inflow = p.lambda_ * relative_count(y, -p.nu_lambda) if "feedback-lambda" in parts else p.lambda_
    return {
        "Q": inflow + 2 * rho * y.P - (pi + mu_q) * y.Q,
        "P": pi * y.Q - (rho + p.mu_p) * y.P,
    }


def relative_count(y: Any, power: Any) -> Any:
    """(CD4 / 300)^power."""
    return jnp.exp(power * jnp.log((y.P + y.Q) / USUAL_COUNT))


def dropout_hazard(y: Any, p: Any) -> Any:
    return p.dropout_rate * relative_count(y, p.beta_dropout)


def starts(cohort: Cohort, p: Mapping[str, float]) -> dict[str, float]:
    """Starting values of λ, from the patients' first counts, and of the effects on π, from how far the counts rise.

    The other parameters keep their declared starts, or the centres of their priors.
    """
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
    """The derived quantities that the paper reports. Rates on treatment are those at 20 µg/kg, before any feedback."""
    found: dict[str, Callable[[Any], Any]] = {}
    if len(betas) == 3:
        for a, b in ((0, 1), (1, 2), (0, 2)):
            found[f"{betas[a]}_minus_{b + 1}"] = partial(lambda p, a, b: p[a] - p[b], a=betas[a], b=betas[b])
    if repeat:
        found["exp_beta_cycle"] = lambda p: jnp.exp(p.beta_cycle)
    for beta in betas:
        name = "pi_treated" + beta.removeprefix("beta_pi")
        found[name] = partial(lambda p, beta: p.pi * jnp.exp(p[beta] * size(20.0, p)), beta=beta)
    return found | {"mu_q_treated": lambda p: p.mu_q * jnp.exp(p.beta_mu_q * size(20.0, p))}


def build(name: str, kind: str, parts: frozenset[str]) -> Model:
    """Build an IL-7 model of this `kind`, which is "basic", "three-beta" or "cycle".

    `parts` holds the kind, the names of any `OPTIONS`, and "feedback" if the model has the paper's feedback on π.
    """
    betas, repeat = ("beta_pi",) if kind == "basic" else BY_RANK, kind == "cycle"
    effects = [*betas, "beta_mu_q", *(["beta_cycle"] if repeat else [])]
    nu = [Parameter("nu", 0.05, scale="nonnegative")] if "feedback" in parts else []
    added = [parameter for option in OPTIONS if option in parts for parameter in OPTIONS[option]]
    error = "student" if "student" in parts else "additive"
    parameters = [*RATES, *(Parameter(name, 0.0, scale="plain") for name in effects), *nu, *added, *SETTINGS]
    outputs = [
        Output("cd4", lambda y, p: y.P + y.Q, error=error, power=0.25, unit="cells/µL"),
        Output("ki67", lambda y, p: y.P, error=error, power=0.25, unit="cells/µL"),
    ]
    if "dropout" in parts:
        outputs.append(Output("dropout", dropout_hazard, error="event"))
    return Model(
        name,
        states=("Q", "P"),
        parameters=[replace(parameter, **caption(parameter.name)) for parameter in parameters],
        equations=partial(equations, betas=betas, parts=parts),
        outputs=[replace(output, **caption(output.name)) for output in outputs],
        random=("lambda", "rho", "response|cycle") if "by-cycle" in parts else ("lambda", "rho"),
        mixture=Mixture(("responder", "nonresponder"), ["effect"]) if "responders" in parts else None,
        doses=EFFECTS,
        initial=Equilibrium(),
        origin="first",
        derived=findings(betas, repeat),
        starts=starts,
        step=10.0,
        scaling=None if "feedback" in parts else "lambda",
        first_cycle=not repeat,
        schema=WITH_DROPOUT if "dropout" in parts else SCHEMA,
    )


MODELS = ("basic", "three-beta", "cycle", "basic-feedback", "three-beta-feedback", "cycle-feedback")


def built_in_model(name: str) -> Model:
    """The model of this name, which is one of `MODELS` followed by any of the `OPTIONS`, joined by +.

    The same choice always gives the same object.
    """
    base, *options = (part.strip() for part in name.split("+"))
    if base not in MODELS:
        raise unknown("IL-7 model", base, MODELS)
    for option in options:
        if option not in OPTIONS:
            raise unknown(f"option of model '{base}':", option, OPTIONS)
        if option in _OVER_ALL_CYCLES and not base.startswith("cycle"):
            raise InputError(f"+{option} needs all of a patient's cycles, and '{base}' fits the first. Use 'cycle'.")
    return _built(base, tuple(option for option in OPTIONS if option in options))


@cache
def _built(base: str, options: tuple[str, ...]) -> Model:
    kind = base.removesuffix("-feedback")
    feedback = ["feedback"] if kind != base else []
    return build("+".join([base, *options]), kind, frozenset([kind, *feedback, *options]))
