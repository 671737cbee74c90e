"""The record of where a result of `protocols`, `trial`, `predict` or `recommend` came from."""

from dataclasses import asdict, dataclass
from typing import Any

from il7jax._fitted.parameters import Parameters

NOT_ADVICE = "This is a research model's prediction, not medical advice."


@dataclass(frozen=True)
class About:
    """The model, the parameters and the patients that a result is about.

    Attributes:
        model: the model's name.
        source: where the parameter values came from, in words.
        subject: who the result is about, in words.
        individual: whether the subject is one person.
        synthetic: whether the fitted data or the patient's visits are synthetic.
        parameter_uncertainty: whether the parameters were drawn from a posterior.
    """

    model: str
    source: str
    subject: str
    individual: bool
    synthetic: bool
    parameter_uncertainty: bool

    def heading(self, what: str) -> list[str]:
        synthetic = " (synthetic data)" * self.synthetic
        return [f"{what} for {self.subject}", f"Model {self.model} at {self.source}{synthetic}"]

    def uncertainty(self) -> str:
        if self.parameter_uncertainty:
            return "The population parameters are drawn from the fit's joint posterior."
        left = "the patient's own uncertainty is" if self.individual else "differences between patients and noise are"
        return f"There is no covariance for {self.source}, so they are held fixed: only {left} shown."

    def caution(self) -> list[str]:
        return [NOT_ADVICE] if self.individual else []

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | ({"notice": NOT_ADVICE} if self.individual else {})


def about(given: Parameters, subject: str, individual: bool, synthetic: bool = False, drawn: bool = True) -> About:
    fit = given.fit
    synthetic = synthetic or (fit is not None and fit.data["synthetic"])
    return About(given.model.name, given.source, subject, individual, synthetic, drawn and is_uncertain(given))


def is_uncertain(given: Parameters) -> bool:
    return bool(given.drawn)


def fit_warnings(given: Parameters) -> list[str]:
    warnings = []
    if given.fit is not None and not given.fit.converged:
        warnings.append("The fit did not converge, so nothing here can be relied on.")
    if given.posterior is not None and not given.posterior.reliable:
        warnings.append("The posterior's own diagnostics call its draws unreliable, and so is what follows.")
    return warnings
