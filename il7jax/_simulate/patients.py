"""New patients of a model, and measurements of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._marginal.draws import per_sample, predict
from il7jax._marginal.packed import PackedCohort
from il7jax._model.observations import Observation
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._runtime.devices import find_devices
from il7jax._solve.crossings import find_crossings
from il7jax._solve.design import design_of
from il7jax._solve.failures import why_unsolved

_MOST_REDRAWS = 20
_LEAST_LEVEL = 1


class PatientSampler:
    """Draws patients and their measurements from one model at one set of values, with one random stream.

    The cohorts that it is given are designs: their values are not read. A higher `level` means finer solver steps.
    """

    def __init__(
        self, system: System, values: Mapping[str, float], solver: Solver, level: int, seed: int, device: str
    ) -> None:
        self.system = system
        self.values = values
        self.rng = np.random.default_rng(seed)
        self._solver = solver
        self.x = system.working(values)
        self.level = max(level, _LEAST_LEVEL)
        self._devices = find_devices(device)

    def effects(self, design: Cohort) -> tuple[Float[np.ndarray, "patients effects"], int]:
        """Standardised random effects at which the model can be solved, and how many draws were passed over."""
        packed, redrawn = self.packed(design), 0
        z = self.rng.normal(size=(len(design.patients), self.system.dimensions))
        for _ in range(_MOST_REDRAWS):
            unsolved = np.isnan(self._measured(packed, z, np.zeros(len(design.observations))))
            failed = np.unique(packed.design.samples["patient"][unsolved])
            if not len(failed):
                return z, redrawn
            if not (self.system.at_rest or packed.spec.features.steady) and find_crossings(packed.spec.system):
                break  # such a patient exists, though the solver cannot follow them, and another would bias the cohort
            z[failed] = self.rng.normal(size=(len(failed), z.shape[1]))
            redrawn += len(failed)
        raise InputError(f"Patient {design.patients[failed[0]]} has no solution: {why_unsolved(packed.spec)}.")

    def measure(self, design: Cohort, z: Float[np.ndarray, "patients effects"]) -> Float[np.ndarray, " samples"]:
        """A noisy value for each of the design's observations."""
        return self._measured(self.packed(design), z, self.rng.normal(size=len(design.observations)))

    def packed(self, cohort: Cohort) -> PackedCohort:
        design = design_of(self.system, cohort, measured=False)
        return PackedCohort(self.system, design, self.values, (), self._solver, self._devices)

    def _measured(self, packed: PackedCohort, z: np.ndarray, noise: np.ndarray) -> Float[np.ndarray, " samples"]:
        def measured(family: Observation, *given: Any) -> np.ndarray:
            return family.untransform(family.sample(*given))

        predictions = predict(packed, self.x, z[:, None], self.level)
        return per_sample(packed, measured, noise[:, None], predictions)[:, 0]
