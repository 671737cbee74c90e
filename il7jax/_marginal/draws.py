"""Predictions and densities for many draws of the parameters and of every patient's random effects."""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from il7jax._density.joint import JointDensity
from il7jax._density.predictions import predict_rows
from il7jax._marginal.packed import Batch, PackedCohort, solver_tolerance
from il7jax._model.system import Scalars
from il7jax._runtime.kernels import kernel
from il7jax._solve.exposure import Exposure, Window, exposure_of
from il7jax._solve.spec import SolveSpec
from il7jax._solve.walk import LANES, Patient

Parameters = Float[np.ndarray, "*draws parameters"]
"""One vector of working values, or one for each draw. The draws may differ in the active parameters only."""
Effects = Float[np.ndarray, "patients draws effects"]
_FEWEST_DRAWS, _SOLVES = 8, 256  # in one call of a kernel


class Predictions(NamedTuple):
    """Each sample's prediction, and the details of its distribution. They are NaN for a draw that has no solution."""

    true: Float[np.ndarray, "samples draws"]
    details: Float[np.ndarray, "samples draws details"]

    def at(self, *index: Any) -> "Predictions":
        """The predictions at this index of the samples and draws."""
        return Predictions(self.true[index], self.details[index])

    @property
    def arguments(self) -> tuple[np.ndarray, Any]:
        """The `prediction` and `details` arguments that the methods of an `Observation` take."""
        return self.true, np.moveaxis(self.details, -1, 0)


def predict(packed: PackedCohort, x: Parameters, z: Effects, level: int = 0) -> Predictions:
    """Predict each of the design's samples, for each draw. The samples need no measured values."""
    level = max(level, 0)  # longer steps than these are checked for the likelihood alone
    rows = packed.at(np.atleast_2d(x)[0], level).sample_rows
    samples, layout = packed.design.samples, packed.layout
    batch, device, lane = np.unravel_index(layout.position[samples["patient"]], layout.patients.shape)
    members = np.split(np.argsort(batch, kind="stable"), np.cumsum(np.bincount(batch))[:-1])
    found = np.full((len(rows), z.shape[1], 1 + packed.system.most_details), np.nan)

    def keep(number: int, draws: slice, table: np.ndarray) -> None:
        mine = members[number]
        found[mine, draws] = table[device[mine], :, lane[mine], rows[mine], :, samples["output"][mine]]

    _over_draws(packed, trajectories, x, z, level, keep)
    return Predictions(found[..., 0], found[..., 1:])


def log_conditionals(
    packed: PackedCohort,
    x: Parameters,
    z: Effects,
    level: int,
    needed: Bool[np.ndarray, "patients draws"] | None = None,
) -> Float[np.ndarray, "patients draws"]:
    """log p(y | x, z), for each patient and each draw. Those that are not `needed` may be left as NaN."""
    found = np.full((*packed.layout.patients.shape, z.shape[1]), np.nan)

    def keep(number: int, draws: slice, table: np.ndarray) -> None:
        found[number, ..., draws] = table.swapaxes(1, 2)

    _over_draws(packed, conditionals, x, z, level, keep, needed)
    return packed.layout.join(list(found))


def exposures(packed: PackedCohort, x: Parameters, z: Effects, level: int, window: Window) -> Exposure:
    """Each measure of exposure, as an array of [patients, draws, outputs]."""
    found = np.empty((*packed.layout.patients.shape, z.shape[1], len(Exposure._fields), len(window.levels)))

    def keep(number: int, draws: slice, table: np.ndarray) -> None:
        found[number, :, :, draws] = table.swapaxes(1, 2)

    _over_draws(packed, measures, x, z, level, keep, more=(window,))
    return Exposure(*np.moveaxis(packed.layout.join(list(found)), 2, 0))


def per_sample(
    packed: PackedCohort, compute: Callable[..., Any], *given: Any, samples: Any = slice(None)
) -> np.ndarray:
    """Call `compute(observation, *given)` on each output's samples, and put the results back in the samples' order.

    Each of `given` has a row for each of the `samples`. It is an array, or `Predictions`, which become two arguments.
    If `compute` returns several arrays, they are stacked.
    """
    outputs, found = packed.design.samples["output"][samples], None
    with np.errstate(all="ignore"):
        for number in np.unique(outputs):
            rows = outputs == number
            own = (part.at(rows).arguments if isinstance(part, Predictions) else (part[rows],) for part in given)
            result = compute(packed.system.observations[number], *chain(*own))
            several = isinstance(result, tuple)
            stacked = np.array(np.broadcast_arrays(*result) if several else [result])
            found = np.empty((len(stacked), len(rows), *stacked.shape[2:])) if found is None else found
            found[:, rows] = stacked
    assert found is not None
    return found if several else found[0]


def trajectories(spec: SolveSpec, shared: tuple, per_device: tuple) -> Float[Array, "draws lanes rows _ outputs"]:
    return _each_draw(spec, lambda individual, patient: predict_rows(spec, individual, patient), shared, per_device)


def conditionals(spec: SolveSpec, shared: tuple, per_device: tuple) -> Float[Array, "draws lanes"]:
    return _each_draw(spec, JointDensity(spec).log_conditional, shared, per_device)


def measures(spec: SolveSpec, shared: tuple, per_device: tuple) -> Float[Array, "draws lanes measures outputs"]:
    def measured(individual: Scalars, patient: Patient) -> Any:
        return jnp.stack(exposure_of(spec, individual, patient, shared[-1]))

    return _each_draw(spec, measured, shared[:-1], per_device)


def _each_draw(spec: SolveSpec, compute: Callable[[Scalars, Patient], Any], shared: tuple, per_device: tuple) -> Any:
    (xs, tolerance), (batch, zs) = shared, per_device
    patients = Patient(batch.rows, batch.length, tolerance)

    def one(x: Any, z: Any, patient: Patient) -> Any:
        return compute(spec.system.individual(x, z), patient)

    return jax.vmap(lambda x, z: jax.vmap(one, (None, 0, LANES))(x, z, patients), (0, 1))(xs, zs)


def _over_draws(
    packed: PackedCohort,
    function: Any,
    x: Parameters,
    z: Effects,
    level: int,
    keep: Any,
    needed: Bool[np.ndarray, "patients draws"] | None = None,
    more: tuple = (),
) -> None:
    """Call `keep(batch number, draws, the kernel's result)` for every batch and block of draws that is `needed`.

    `more` holds any further arrays that the kernel takes, for all draws alike.
    """
    layout, draws = packed.layout, z.shape[1]
    xs = np.broadcast_to(x, (draws, len(packed.system.names)))
    batches: list[Batch] = packed.at(xs[0], level).batches
    lanes = layout.patients.shape[-1]
    size = _FEWEST_DRAWS if lanes > 1 else _SOLVES
    compiled = kernel(function, packed.spec, packed.devices, tuned=lanes == 1)

    def run(task: tuple[int, int]) -> None:
        number, first = task
        picks = np.minimum(np.arange(first, first + size), draws - 1)
        effects = z[layout.patients[number][..., None], picks]
        table = np.asarray(compiled((xs[picks], solver_tolerance(level), *more), (batches[number], effects)))
        keep(number, slice(first, first + size), table[:, : draws - first])

    tasks = [(number, first) for number in range(len(layout)) for first in range(0, draws, size)]
    if needed is not None:
        in_batches = layout.split(needed)
        tasks = [(number, first) for number, first in tasks if in_batches[number, ..., first : first + size].any()]
    packed.devices.map(run, tasks)
