"""The model, for a reader who has not seen its code."""

from collections.abc import Iterator

import pandas as pd

from il7jax._fitted.result import Fit
from il7jax._il7 import formulas as il7
from il7jax._model.captions import SCALE_WORDS, Captions, scale_of
from il7jax._model.dosing import Dose
from il7jax._model.formulas import formulas
from il7jax._model.outputs import Output
from il7jax._model.system import System

_SCATTER = {
    "additive": "has a normal error of constant size",
    "lognormal": "has a normal error of constant size",
    "proportional": "has a normal error whose sd is proportional to the true value",
    "combined": "has a normal error whose sd is a constant plus a share of the true value",
    "combined2": "has a normal error whose variance is a constant part plus a proportional one",
    "student": "has an error from Student's t distribution, which allows for outliers",
    "poisson": "is a Poisson count, and the formula gives its mean",
    "negative-binomial": "is a negative binomial count, and the formula gives its mean",
    "bernoulli": "is 0 or 1, and the formula gives the chance of 1",
    "binomial": "counts successes, and the formula gives the chance of each",
    "ordinal": "is an ordered category, and the formula gives the shift in its log odds",
    "event": "is an event, and the formula gives its hazard",
}


def equations(fit: Fit) -> list[str]:
    """The model's equations as text. The list is empty for a fit that was loaded without its model."""
    if fit._origin.model is None:
        return []
    parts = il7.parts_of(fit._model)
    dynamics = il7.formulas(parts) if parts else formulas(fit._system, fit._captions)
    return [*dynamics, *_of_individuals(fit._system, fit._captions)]


def _of_individuals(system: System, captions: Captions) -> Iterator[str]:
    """A formula for each parameter that has a covariate or a random effect."""
    for parameter in system.parameters:
        own = [term for term in system.terms if term.parameter == parameter.name]
        shifts = [f"{captions.short(term.name)} × {term.formula}" for term in own if not term.occasion]
        if parameter.name in system.population.between_patients:
            shifts.append("the patient's random effect")
        shifts += dict.fromkeys(f"a random effect for each {term.column}" for term in own if term.occasion)
        scale, name = SCALE_WORDS.get(parameter.scale, ""), captions.short(parameter.name)
        if shifts:
            yield f"a patient's {scale}{name} = the typical {scale}{name} + {' + '.join(shifts)}"


def in_words(fit: Fit) -> list[str]:
    if fit._origin.model is None:
        return []
    system, captions = fit._system, fit._captions
    found = [il7.IN_WORDS] if il7.parts_of(fit._model) else []
    if system.at_rest and not found:
        found.append("Each patient starts where the untreated equations are at rest.")
    found += [_of_dose(dose, captions) for dose in system.doses]
    if varying := [captions.short(name) for name in system.names if name in system.population.between_patients]:
        found.append(
            f"Each patient has their own {', '.join(varying)}, drawn from a distribution that the fit estimates."
        )
    return [*found, *_of_outputs(system.outputs, captions)]


def _of_dose(dose: Dose, captions: Captions) -> str:
    details = {"after a lag of": dose.lag, "over a time of": dose.duration, "at a rate of": dose.rate}
    details |= {"multiplied by": None if dose.fraction == 1 else dose.fraction}
    said = "".join(f", {words} {captions.short(str(value))}" for words, value in details.items() if value)
    return f"A dose enters the compartment '{dose.state}'{said}."


def _of_outputs(outputs: tuple[Output, ...], captions: Captions) -> Iterator[str]:
    for output in outputs:
        scatter = _SCATTER[output.error] if isinstance(output.error, str) else "follows the model's own distribution"
        yield f"The measured {captions.long(output.name)} {scatter}{scale_of(output)}."


def meanings(fit: Fit) -> pd.DataFrame:
    """A row for each parameter and output that has a caption, beside its name in the code."""
    rows = [
        (caption.symbol, caption.label, caption.description, name)
        for name in (*fit.data["observations"], *fit.parameters.index)
        if any(caption := fit._captions[name])
    ]
    table = pd.DataFrame(rows, columns=["symbol", "name", "meaning", "in the code"])
    return table.loc[:, table.ne("").any()]
