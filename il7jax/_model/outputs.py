"""What is measured, and with what error."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from il7jax._errors import InputError, unknown

_ERRORS = {"additive": ("sigma",), "proportional": ("prop",), "combined": ("sigma", "prop")}


@dataclass(frozen=True)
class Output:
    """A measured quantity: g(measured) = g(f) + sd ε, for the true value f and a standard normal ε.

    The likelihood is the density of g(measured), with no Jacobian.

    Attributes:
        name: the column, or the output of an event table, that holds it.
        value: f, as a function of the states `y` and the parameters `p`.
        error: "additive" (sd is `sigma_<name>`), "proportional" (`prop_<name>` |f|) or "combined" (their sum).
        power: g(x) is x to this power, or log x for 0. For additive errors only.
        unit: for figures.
    """

    name: str
    value: Callable[[Any, Any], Any]
    _: KW_ONLY
    error: str = "additive"
    power: float = 1.0
    unit: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.isidentifier()):
            raise InputError(f"An output's name is made of letters, digits and underscores; got {self.name!r}.")
        if self.error not in _ERRORS:
            raise unknown(f"error for '{self.name}':", self.error, _ERRORS)
        if self.power < 0 or (self.power != 1 and self.error != "additive"):
            raise InputError(f"Output '{self.name}': `power` must be 0 (log) or more, and needs an additive error.")


def error_parameters(output: Output) -> tuple[str, ...]:
    return tuple(f"{kind}_{output.name}" for kind in _ERRORS[output.error])


def transform(output: Output, x: Any, xp: Any = np) -> Any:
    """g(x)."""
    if output.power == 1:
        return x
    if output.power == 0:
        return xp.log(x)
    # A root's slope is infinite at 0, which would turn the zero derivative of an empty compartment into NaN.
    empty = (x == 0) * 1.0
    return (xp.sqrt(xp.sqrt(x + empty)) if output.power == 0.25 else (x + empty) ** output.power) - empty


def untransform(output: Output, g: Any, xp: Any = np) -> Any:
    """The inverse of `transform`. Noise that takes a root below zero gives a count of zero."""
    if output.power == 1:
        return g
    return xp.exp(g) if output.power == 0 else xp.maximum(g, 0.0) ** (1 / output.power)


def error_sd(output: Output, f: Any, errors: Sequence[Any]) -> Any:
    """The sd of g(measured) at the true value `f`, from the values of `error_parameters`."""
    if output.error == "additive":
        return errors[0]
    return errors[-1] * abs(f) + (errors[0] if output.error == "combined" else 0.0)
