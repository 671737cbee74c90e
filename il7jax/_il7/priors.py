"""The normal priors of the five rates' logarithms, each as (mean, sd).

The paper's prior for rho lies 3.6 of its sds from the paper's own estimate, and pulls five estimates out of their
intervals. So the default priors have the same centres and four times the sds. The data then win such a conflict, and a
cohort without Ki67 counts can still be fitted.
"""

from collections.abc import Mapping

from il7jax._model.priors import Prior

PAPER = "paper"
"""The value of `default_priors` that asks for the paper's."""
PAPER_PRIORS = {"lambda": (1.0, 1.0), "rho": (0.0, 0.25), "pi": (-4.0, 1.0), "mu_q": (-3.6, 0.5), "mu_p": (-2.5, 0.5)}
DEFAULT_PRIORS = {rate: (mean, 4 * sd) for rate, (mean, sd) in PAPER_PRIORS.items()}


def papers_in_place_of(declared: Mapping[str, Prior | None]) -> dict[str, Prior]:
    """The paper's priors for those of a model's parameters that are IL-7 rates, or a mixture's copies of them.

    A rate to which a variant of the model gives a prior of its own is left out.
    """
    return {
        name: PAPER_PRIORS[rate]
        for name, prior in declared.items()
        for rate in PAPER_PRIORS
        if f"{name}_".startswith(f"{rate}_") and prior in (DEFAULT_PRIORS[rate], PAPER_PRIORS[rate])
    }
