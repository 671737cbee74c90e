"""What is measured, and with what error."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from il7jax._errors import InputError, unknown
from il7jax._model.observations import FAMILIES, Observation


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
        if self.error not in FAMILIES:
            raise unknown(f"error for '{self.name}':", self.error, FAMILIES)
        if self.power < 0 or (self.power != 1 and self.error != "additive"):
            raise InputError(f"Output '{self.name}': `power` must be 0 (log) or more, and needs an additive error.")


def observation_of(output: Output) -> Observation:
    return FAMILIES[output.error](output.error, float(output.power))


def error_parameters(output: Output) -> dict[str, str]:
    """The scale of each parameter of its error, by name."""
    return {f"{prefix}_{output.name}": scale for prefix, scale in observation_of(output).parameters().items()}
