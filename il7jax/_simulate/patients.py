"""New patients of a model, and measurements of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._likelihood.likelihood import Likelihood
from il7jax._model.outputs import untransform
from il7jax._model.system import System
from il7jax._runtime.devices import place
from il7jax._solve.design import design_of

_MOST_REDRAWS = 20
_LEAST_LEVEL = 1


def without_values(design: Cohort) -> Cohort:
    """The same samples, each with a value that every error model accepts."""
    return replace(design, observations=design.observations.assign(value=1.0, censor=0, limit=np.nan))


class Sampler:
    """Draws for one model at one set of values, from one random stream. A higher `level` means finer steps."""

    def __init__(
        self, system: System, values: Mapping[str, float], solver: str, level: int, seed: int, device: str
    ) -> None:
        self.system, self.values, self.rng = system, values, np.random.default_rng(seed)
        self._solver = solver
        self._level = max(level, _LEAST_LEVEL)
        self._placement = place(device)

    def effects(self, design: Cohort) -> tuple[Float[np.ndarray, "patients effects"], int]:
        """Standardised random effects at which the model can be solved, and how many draws were passed over."""
        likelihood, redrawn = self._likelihood(design), 0
        z = self.rng.normal(size=(len(design.patients), len(self.system.effects)))
        for _ in range(_MOST_REDRAWS):
            failed = np.unique(likelihood.design.samples["patient"][np.isnan(self._means(likelihood, z)[0])])
            if not len(failed):
                return z, redrawn
            z[failed], redrawn = self.rng.normal(size=(len(failed), z.shape[1])), redrawn + len(failed)
        raise InputError(
            f"At these values patient {design.patients[failed[0]]} has no equilibrium, or the solver fails. "
            "Check the values and their units."
        )

    def measure(self, design: Cohort, z: Float[np.ndarray, "patients effects"]) -> Float[np.ndarray, " samples"]:
        """A noisy value for each of the design's observations."""
        likelihood = self._likelihood(design)
        values, sd = self._means(likelihood, z)
        values += sd * self.rng.normal(size=len(sd))
        for number, output in enumerate(self.system.outputs):
            rows = likelihood.design.samples["output"] == number
            values[rows] = untransform(output, values[rows])
        return values

    def _likelihood(self, design: Cohort) -> Likelihood:
        blank = design_of(self.system, without_values(design))
        return Likelihood(self.system, blank, self.values, (), self._solver, self._placement)

    def _means(self, likelihood: Likelihood, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        true, sd = likelihood.predict(self.system.working(self.values), z[:, None], self._level)
        return likelihood.transformed(true)[:, 0], sd[:, 0]
