"""A cohort's marginal likelihood: the host sends each batch through an estimator's compiled functions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._density.joint import JointDensity
from il7jax._estimators.contract import Estimator
from il7jax._estimators.cumulants import ByCumulants, Solves, solve_all, sum_solves
from il7jax._estimators.held import SETTLED, ToMoments
from il7jax._estimators.records import (
    CLOSE_MODES,
    TIGHT,
    Derivatives,
    GaussianApproximation,
    Nodes,
    Query,
    Rule,
    no_nodes,
)
from il7jax._estimators.reweighing import needs_no_new_solves
from il7jax._marginal.drift import with_linear_drift
from il7jax._marginal.packed import Batch, PackedCohort, Vector, solver_tolerance
from il7jax._marginal.peaks import find_peaks
from il7jax._model.system import System
from il7jax._runtime.batches import BatchLayout
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import Kernel, compile_together, kernel
from il7jax._solve.walk import Patient

_MOST_KEPT_BYTES = 2**28


class Resolution(NamedTuple):
    """How finely a likelihood is computed. For the solver's `level`, see `solver_tolerance`."""

    estimator: Estimator
    level: int = 0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at `x`. Derivatives are in the active parameters, on the working scale.

    Attributes:
        patients: each patient's value and derivatives.
        nodes: the nodes of each batch, which stay on the device.
        adapted_at: the parameters at which the nodes were last adapted.
        solves: the stored solves of each batch, if they were kept for reuse.
        solved_at: the parameters at which the equations were solved, if the result is extrapolated from there. It is
            None if the solves are exact at `x`.
    """

    x: Vector
    resolution: Resolution
    patients: Derivatives
    nodes: list[Nodes]
    adapted_at: Vector
    layout: BatchLayout
    solves: list[Solves] | None = None
    solved_at: Vector | None = None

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

    @cached_property
    def all_nodes(self) -> Nodes:
        """The nodes of every patient, joined across the batches, in NumPy."""
        return Nodes(self.posterior, self.adapted_at, self.layout.join([batch.drift for batch in self.nodes]))


def evaluate(
    packed: PackedCohort,
    x: Vector,
    resolution: Resolution,
    order: int = 0,
    warm_start: Evaluation | GaussianApproximation | None = None,
    *,
    hold: bool = False,
    extrapolate: bool = False,
    mode_tolerance: float = TIGHT,
) -> Evaluation:
    """The likelihood and its derivatives up to `order`.

    The nodes are adapted, starting from those of `warm_start`, down to the squared Newton decrement `mode_tolerance`.
    With `hold` they stay as they were, if the estimator allows it. That makes the likelihood a smooth function with
    exactly these derivatives. With `extrapolate`, the solves of held nodes serve again even where that is not exact.
    """
    batches = packed.at(x, resolution.level).batches
    layout, estimator = packed.layout, resolution.estimator
    held = warm_start if hold and estimator.holds_nodes and isinstance(warm_start, Evaluation) else None
    hold, adapted_at = held is not None, held.adapted_at if held else x
    first = _first_nodes(packed, x, estimator, warm_start)
    adapting = _shared(packed, x, resolution._replace(estimator=estimator.for_adapting()), mode_tolerance)
    shared = _shared(packed, x, _for_order(resolution, order), mode_tolerance)
    adapt, integrate = _adapter(packed, estimator), _integrator(packed, estimator, order)
    halves = _in_halves(packed, estimator, order)
    kept, solved_at = _kept_solves(packed, x, resolution, held, extrapolate) if halves else (None, None)

    def adapted(number: int) -> Nodes:
        return adapt(adapting, (batches[number], first[number]))

    needs_drift = not hold and _slides(packed, estimator)
    if needs_drift:
        first = with_linear_drift(packed, x, packed.devices.map(adapted, range(len(layout))))

    def run(number: int) -> tuple[Nodes, Solves | None, Derivatives]:
        batch, solves = batches[number], kept and kept[number]
        nodes = first[number] if hold or needs_drift else adapted(number)
        if halves:
            solves = solves or halves.solve(shared, (batch, nodes))
        found = halves.sum(shared, (batch, (nodes, solves))) if halves else integrate(shared, (batch, nodes))
        if not hold and found.drift is not None:
            nodes = nodes._replace(drift=found.drift)
        return nodes, solves or None, Derivatives(*(None if part is None else np.asarray(part) for part in found[:-1]))

    nodes, solves, parts = zip(*packed.devices.map(run, range(len(layout))), strict=True)
    patients = Derivatives(*(None if column[0] is None else layout.join(column) for column in zip(*parts, strict=True)))
    return Evaluation(
        x, resolution, patients, list(nodes), adapted_at, layout, list(solves) if halves else None, solved_at
    )


def _slides(packed: PackedCohort, estimator: Estimator) -> bool:
    """Whether the nodes are reweighed and yet move, and the model can be linearised to find out where to."""
    moves = estimator.weak is not None and bool(estimator.weak or packed.density.solved(random_effects_move=False))
    return moves and packed.system.can_linearise_effects


class _Halves(NamedTuple):
    """An integrator as two kernels, so that the solves can be kept."""

    solve: Kernel
    sum: Kernel


def _in_halves(packed: PackedCohort, estimator: Estimator, order: int) -> _Halves | None:
    """The integrator as one kernel that solves and one that sums, or None if keeping the solves would not pay.

    It pays where a fit takes Newton's steps throughout, and the solves fit in memory.
    """
    density, function = packed.density, estimator.integrator(packed.density, order)
    if not (isinstance(function, ByCumulants) and function.order == 2 and estimator.has_cheap_hessians(density)):
        return None
    sums = sum(
        2 if density.sums_squares else (len(errors) + 1) * (len(errors) + 2) // 2 for errors in packed.system.errors
    )
    each = 8 * sums * 3 ** function.directions(density) * len(estimator.rule(density).points)
    if each * packed.layout.patients.size > _MOST_KEPT_BYTES:
        return None
    return _Halves(
        *(
            kernel(half_on_a_batch, (half, function, density), packed.devices, tuned=False)
            for half in (solve_all, sum_solves)
        )
    )


def _kept_solves(
    packed: PackedCohort, x: Vector, resolution: Resolution, held: Evaluation | None, extrapolate: bool
) -> tuple[list[Solves] | None, Vector | None]:
    """The solves of `held` that can be reused at `x`, if there are any.

    The second result is the parameters that they were computed at, or None if they are exact at `x`.
    """
    density = packed.density
    if held is None or held.resolution != resolution or np.delete(x - held.x, density.active).any():
        return None, None
    if needs_no_new_solves(density, resolution.estimator.weak):
        return held.solves, None
    if not (extrapolate and held.solves):
        return None, None
    return held.solves, held.x if held.solved_at is None else held.solved_at


def recentre(packed: PackedCohort, evaluation: Evaluation, afresh: bool) -> Evaluation:
    """Evaluate again with each mode found closely. With `afresh` the searches start anew, to leave a lower mode."""
    estimator, level = evaluation.resolution
    if isinstance(estimator.adapter(packed.density), ToMoments):
        # Such nodes follow the whole posterior, and not a mode.
        reweighed = estimator.weak is not None
        return evaluation if reweighed else evaluate(packed, evaluation.x, evaluation.resolution, 0, evaluation)
    if estimator == estimator.without_interpolation():
        return _at_close_modes(packed, evaluation, evaluation.resolution, afresh)
    # Without interpolation the full rule would cost more than the fit's own. A rough rule can tell the modes apart.
    fresh = _at_close_modes(packed, evaluation, Resolution(estimator.without_interpolation().rougher(), level), afresh)
    patients = fresh.patients._replace(loglik=evaluation.logliks)
    return replace(fresh, resolution=evaluation.resolution, patients=patients, solves=None)


def _at_close_modes(packed: PackedCohort, evaluation: Evaluation, resolution: Resolution, afresh: bool) -> Evaluation:
    """Search for the modes. A patient whose likelihood comes out lower goes back to the earlier mode."""
    x = evaluation.x
    fresh = evaluate(packed, x, resolution, 0, None if afresh else evaluation, mode_tolerance=CLOSE_MODES)
    worse = packed.layout.split(~(fresh.logliks > evaluation.logliks - SETTLED))
    if afresh and worse.any():
        nodes = []
        for new, old, lanes in zip(fresh.nodes, evaluation.nodes, worse, strict=True):
            in_lanes = lanes.reshape(lanes.shape + (1,) * (new.posterior.mode.ndim - lanes.ndim))
            mode: Any = np.where(in_lanes, old.posterior.mode, new.posterior.mode)
            nodes.append(new._replace(posterior=new.posterior._replace(mode=mode)))
        fresh = evaluate(packed, x, resolution, 0, replace(fresh, nodes=nodes))
    pairs = zip(fresh.nodes, evaluation.nodes, strict=True)
    return replace(fresh, nodes=[new._replace(drift=old.drift) for new, old in pairs])


def kernel_calls(
    packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]
) -> list[tuple[Kernel, tuple]]:
    """The kernels for these orders of derivative, with arguments of the shapes that they will get.

    The slowest to compile come first, so that the cores finish together.
    """
    estimator, batch = resolution.estimator, (packed.at(x, resolution.level).batches[-1], _no_nodes(packed))
    calls = []
    for order in sorted(orders, reverse=True):
        halves, shared = _in_halves(packed, estimator, order), _shared(packed, x, _for_order(resolution, order), TIGHT)
        calls.append((halves.solve if halves else _integrator(packed, estimator, order), (shared, batch)))
    adapting = _shared(packed, x, resolution._replace(estimator=estimator.for_adapting()), TIGHT)
    calls.insert(2, (_adapter(packed, estimator), (adapting, batch)))
    return calls


def compile_ahead(packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]) -> None:
    compile_together(kernel_calls(packed, x, resolution, orders), packed.devices)


def on_a_batch(static: tuple[Any, JointDensity], shared: tuple[Query, Any], per_device: tuple[Batch, Nodes]) -> Any:
    """One of an estimator's functions, as a kernel."""
    (function, density), (query, tolerance), (batch, nodes) = static, shared, per_device
    return function(density, query, nodes, Patient(batch.rows, batch.length, tolerance))


def half_on_a_batch(static: tuple[Any, ByCumulants, JointDensity], shared: tuple, per_device: tuple) -> Any:
    half, sums, density = static
    return on_a_batch((partial(half, sums), density), shared, per_device)


def _adapter(packed: PackedCohort, estimator: Estimator) -> Kernel:
    density = replace(packed.density, active=())
    function = estimator.adapter(density)
    return kernel(on_a_batch, (function, density), packed.devices, tuned=False)


def _integrator(packed: PackedCohort, estimator: Estimator, order: int) -> Kernel:
    function, density = estimator.integrator(packed.density, order), packed.density
    if function != estimator.integrator(density, 1) and order == 0:
        # The value does not depend on which parameters are active, so every fit of a model can share this kernel.
        density = replace(density, active=())
    return kernel(on_a_batch, (function, density), packed.devices, tuned=False)


def _for_order(resolution: Resolution, order: int) -> Resolution:
    """The resolution for this order. Order 0 is never interpolated, since it is cheap and the self-check trusts it."""
    return resolution if order else resolution._replace(estimator=resolution.estimator.without_interpolation())


def starts_at_peaks(packed: PackedCohort, estimator: Estimator) -> bool:
    """Whether new nodes are placed by a search from several starts, as sampled and reweighed ones are."""
    return packed.system.is_gaussian and (estimator.nodes == 0 or estimator.weak is not None)


def _first_nodes(
    packed: PackedCohort, x: Vector, estimator: Estimator, start: Evaluation | GaussianApproximation | None
) -> list[Nodes]:
    if isinstance(start, Evaluation):
        return start.nodes
    if start is None and starts_at_peaks(packed, estimator):
        start = find_peaks(packed, x).start_for(estimator)
        if estimator.weak is None:
            # Without a peak the nodes count as new, and their own search goes on from these modes.
            start = start._replace(peak=np.full(len(start.peak), -np.inf))
    if start is None:
        return [_no_nodes(packed)] * len(packed.layout)
    blank = _no_nodes(packed)._replace(adapted_at=np.tile(x, (len(packed.devices.members), 1)))
    parts = zip(*map(packed.layout.split, start), strict=True)
    return [blank._replace(posterior=GaussianApproximation(*posterior)) for posterior in parts]


def _shared(packed: PackedCohort, x: Vector, resolution: Resolution, mode_tolerance: float) -> tuple[Query, Any]:
    rule = placed_rule(resolution.estimator, packed.density, packed.devices)
    return Query(x, rule, np.float64(mode_tolerance)), solver_tolerance(resolution.level)


@lru_cache(maxsize=64)
def placed_rule(estimator: Estimator, density: JointDensity, devices: Devices) -> Rule:
    return devices.put(estimator.rule(density), split=False)


def _no_nodes(packed: PackedCohort) -> Nodes:
    lanes = packed.layout.patients.shape[-1]
    return _placed_prior(lanes, packed.spec.system, packed.devices)


@lru_cache(maxsize=64)
def _placed_prior(lanes: int, system: System, devices: Devices) -> Nodes:
    prior = no_nodes(lanes, system)
    return devices.put(jax.tree.map(lambda a: np.repeat(a[None], len(devices.members), 0), prior))
