"""A cohort's marginal likelihood: the host sends each batch through an estimator's compiled functions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._density.joint import JointDensity
from il7jax._estimators.contract import Estimator
from il7jax._estimators.held import HELD, SETTLED, to_moments
from il7jax._estimators.records import TIGHT, Derivatives, GaussianApproximation, Nodes, Query, Rule, no_nodes
from il7jax._marginal.packed import Batch, PackedCohort, Vector, solver_tolerance
from il7jax._runtime.batches import BatchLayout
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import Kernel, compile_together, kernel
from il7jax._solve.walk import Patient

_CLOSE = 1e-6  # enough for many nodes, since a search for a mode ends with one more Newton step
_FLAT = 2.0  # a posterior sd, in prior sds, that no single peak has


class Resolution(NamedTuple):
    """How finely a likelihood is computed. For the solver's `level`, see `solver_tolerance`."""

    estimator: Estimator
    level: int = 0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at `x`. Derivatives are in the active parameters, on the working scale.

    Attributes:
        patients: each patient's value and derivatives.
        nodes: each batch's, which stay on the device.
        adapted_at: the parameters that those were last adapted at.
    """

    x: Vector
    resolution: Resolution
    patients: Derivatives
    nodes: list[Nodes]
    adapted_at: Vector
    layout: BatchLayout

    @property
    def logliks(self) -> Float[np.ndarray, " patients"]:
        return np.asarray(self.patients.loglik)

    @property
    def scores(self) -> Float[np.ndarray, "patients active"]:
        assert self.patients.scores is not None
        return np.asarray(self.patients.scores)

    @cached_property
    def posterior(self) -> Any:
        """The `GaussianApproximation` of every patient, in NumPy."""
        return GaussianApproximation(
            *map(self.layout.join, zip(*(batch.posterior for batch in self.nodes), strict=True))
        )


def evaluate(
    packed: PackedCohort,
    x: Vector,
    resolution: Resolution,
    order: int = 0,
    warm_start: Evaluation | None = None,
    *,
    hold: bool = False,
    mode_tolerance: float = TIGHT,
) -> Evaluation:
    """The likelihood and its derivatives up to `order`.

    The nodes are adapted, starting from those of `warm_start`, down to the squared Newton decrement `mode_tolerance`.
    With `hold` they stay as they were, if the estimator allows it. That makes the likelihood a smooth function with
    exactly these derivatives.
    """
    batches = packed.at(x, resolution.level).batches
    layout, estimator = packed.layout, resolution.estimator
    hold = hold and warm_start is not None and estimator.holds_nodes
    shared = _shared(packed, x, resolution, mode_tolerance)
    adapt, integrate = _adapter(packed, estimator), _integrator(packed, estimator, order)

    def run(number: int) -> tuple[Nodes, Derivatives]:
        nodes = warm_start.nodes[number] if warm_start else _no_nodes(packed)
        if not hold:
            nodes = adapt(shared, (batches[number], nodes))
        found = integrate(shared, (batches[number], nodes))
        if not hold and found.drift is not None:
            nodes = nodes._replace(drift=found.drift)
        return nodes, Derivatives(*(None if part is None else np.asarray(part) for part in found[:-1]))

    nodes, parts = zip(*packed.devices.map(run, range(len(layout))), strict=True)
    patients = Derivatives(*(None if column[0] is None else layout.join(column) for column in zip(*parts, strict=True)))
    return Evaluation(x, resolution, patients, list(nodes), warm_start.adapted_at if warm_start and hold else x, layout)


def recentre(packed: PackedCohort, evaluation: Evaluation) -> Evaluation:
    """The same value, with each mode searched anew from the prior's, in case the evaluation holds a lesser one."""
    x, resolution = evaluation.x, evaluation.resolution
    if resolution.estimator.adapter(packed.density) is to_moments:
        return evaluate(packed, x, resolution, 0, evaluation)
    fresh = evaluate(packed, x, resolution, mode_tolerance=_CLOSE)
    worse = packed.layout.split(~(fresh.logliks > evaluation.logliks - SETTLED))
    if worse.any():
        nodes = []
        for new, old, lanes in zip(fresh.nodes, evaluation.nodes, worse, strict=True):
            mode: Any = np.where(lanes[..., None], old.posterior.mode, new.posterior.mode)
            nodes.append(new._replace(posterior=new.posterior._replace(mode=mode)))
        fresh = evaluate(packed, x, resolution, 0, replace(fresh, nodes=nodes))
    pairs = zip(fresh.nodes, evaluation.nodes, strict=True)
    return replace(fresh, nodes=[new._replace(drift=old.drift) for new, old in pairs])


def has_one_peak(packed: PackedCohort, evaluation: Evaluation, other: Evaluation) -> bool:
    """Whether each patient's posterior has one clear mode, as far as a search from the modes of `other` can tell."""
    again = evaluate(packed, evaluation.x, evaluation.resolution, 0, other)
    widest = np.linalg.norm(evaluation.posterior.root, 2, axis=(1, 2)).max()
    return bool(widest < _FLAT and np.abs(again.logliks - evaluation.logliks).max() < SETTLED)


def kernel_calls(
    packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]
) -> list[tuple[Kernel, tuple]]:
    """The kernels for these orders of derivative, with arguments of the shapes that they will get.

    The slowest to compile come first, so that the cores finish together.
    """
    arguments = _shared(packed, x, resolution, TIGHT), (packed.at(x, resolution.level).batches[-1], _no_nodes(packed))
    kernels = [_integrator(packed, resolution.estimator, order) for order in sorted(orders, reverse=True)]
    kernels.insert(2, _adapter(packed, resolution.estimator))
    return [(one, arguments) for one in kernels]


def compile_ahead(packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]) -> None:
    compile_together(kernel_calls(packed, x, resolution, orders), packed.devices)


def on_a_batch(static: tuple[Any, JointDensity], shared: tuple[Query, Any], per_device: tuple[Batch, Nodes]) -> Any:
    """One of an estimator's functions, as a kernel."""
    (function, density), (query, tolerance), (batch, nodes) = static, shared, per_device
    return function(density, query, nodes, Patient(batch.rows, batch.length, tolerance))


def _adapter(packed: PackedCohort, estimator: Estimator) -> Kernel:
    density = JointDensity(packed.spec)
    return kernel(on_a_batch, (estimator.adapter(density), density), packed.devices, tuned=False)


def _integrator(packed: PackedCohort, estimator: Estimator, order: int) -> Kernel:
    # The value knows no active parameters, so every fit of a model shares its kernel.
    function, density = estimator.integrator(order), packed.density if order else JointDensity(packed.spec)
    tuned = function is HELD[2] and not packed.spec.stepper.is_adaptive
    return kernel(on_a_batch, (function, density), packed.devices, tuned)


def _shared(packed: PackedCohort, x: Vector, resolution: Resolution, mode_tolerance: float) -> tuple[Query, Any]:
    rule = _placed_rule(resolution.estimator, packed.density, packed.devices)
    return Query(x, rule, np.float64(mode_tolerance)), solver_tolerance(resolution.level)


@lru_cache(maxsize=64)
def _placed_rule(estimator: Estimator, density: JointDensity, devices: Devices) -> Rule:
    return devices.put(estimator.rule(density), split=False)


def _no_nodes(packed: PackedCohort) -> Nodes:
    lanes = packed.layout.patients.shape[-1]
    return _placed_prior(lanes, len(packed.system.random_effects), len(packed.system.names), packed.devices)


@lru_cache(maxsize=64)
def _placed_prior(lanes: int, effects: int, parameters: int, devices: Devices) -> Nodes:
    prior = no_nodes(lanes, effects, parameters)
    return devices.put(jax.tree.map(lambda a: np.repeat(a[None], len(devices.members), 0), prior))
