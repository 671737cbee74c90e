"""The families of distributions of a measured value. A new one is a file here, and an entry in `FAMILIES`."""

from il7jax._model.observations.contract import Observation
from il7jax._model.observations.gaussian import Gaussian

FAMILIES: dict[str, type[Observation]] = {"additive": Gaussian, "proportional": Gaussian, "combined": Gaussian}
"""By the `error` of an `Output`."""
