"""A cohort's marginal likelihood. `evaluate` is the host's one door to it, and leads one of two ways.

*Compiled* nodes are adapted and summed inside an estimator's kernels, batch by batch. That is fastest for one or two
random effects. *Kept* nodes are placed and summed on the host, and only solved in a kernel (see `kept/local.py`).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._density.joint import JointDensity
from il7jax._estimators.contract import Estimator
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
from il7jax._marginal.kept import placing
from il7jax._marginal.kept.local import LocalModel, Placement, Weighed, proposal_at, solve
from il7jax._marginal.kept.members import members_of
from il7jax._marginal.kept.modes import NEAR, search
from il7jax._marginal.kept.proposals import Proposal
from il7jax._marginal.packed import Batch, PackedCohort, Vector, solver_tolerance
from il7jax._model.system import System
from il7jax._runtime.devices import Devices
from il7jax._runtime.kernels import Kernel, compile_together, kernel
from il7jax._solve.walk import Patient

COMPILED, ROUGH, KEPT = "compiled", "rough", "kept"


class Resolution(NamedTuple):
    """How finely a likelihood is computed.

    Attributes:
        level: that of the solver. See `solver_tolerance`.
        way: `COMPILED`, `KEPT`, or `ROUGH` for kept nodes that lie two to an axis. Kept nodes are refined patient by
            patient. The `estimator` then says whether they are sampled, and stands in for them inside compiled code.
    """

    estimator: Estimator
    level: int = 0
    way: str = COMPILED


def way_for(density: JointDensity, estimator: Estimator) -> str:
    """Nodes are kept wherever there are many, or their solves are costly."""
    effects = len(density.system.random_effects)
    return KEPT if estimator.points or effects + density.spec.stepper.is_adaptive > 2 else COMPILED


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The likelihood at `x`. Derivatives are in the active parameters, on the working scale.

    Attributes:
        patients: each patient's value and derivatives.
        placed: compiled nodes, one entry for each batch, which stay on the device.
        adapted_at: the parameters at which the nodes were last adapted.
        local, weighed: for kept nodes, their local model and what it gives at `x`. They may have been solved elsewhere.
    """

    packed: PackedCohort
    x: Vector
    resolution: Resolution
    patients: Derivatives
    adapted_at: Vector
    placed: list[Nodes] | None = None
    local: LocalModel | None = None
    weighed: Weighed | None = None

    @property
    def logliks(self) -> Float[np.ndarray, " patients"]:
        return np.asarray(self.patients.loglik)

    @property
    def scores(self) -> Float[np.ndarray, "patients active"]:
        assert self.patients.scores is not None
        return np.asarray(self.patients.scores)

    @cached_property
    def posterior(self) -> Any:
        """The `GaussianApproximation` of every patient, in NumPy. It lies on the mode, or on a sample's mean."""
        if self.local and self.weighed:
            found = self.local.posteriors(self.x, self.weighed)
            if self.local.placement.proposal.nodes.all():
                modes = search(
                    self.local.members, self.x, self.resolution.level, found.mode[:, None], True, CLOSE_MODES, False
                )
                found = found._replace(mode=(modes.z + modes.step * (modes.decrement < NEAR)[..., None])[:, 0])
            return jax.tree.map(self._by_patient, found)
        parts = zip(*(batch.posterior for batch in self.nodes), strict=True)
        return GaussianApproximation(*map(self.packed.layout.join, parts))

    @property
    def bells(self) -> GaussianApproximation:
        """The `posterior` with one entry for each member. See `kept/members.py`."""
        return _of_members(self.posterior)

    @cached_property
    def nodes(self) -> list[Nodes]:
        """The nodes of each batch, for compiled code."""
        if self.placed:
            return self.placed
        nodes = _first_nodes(self.packed, self.x, self.posterior)
        if not (self.local and self.local.placement.moves and self.resolution.way == KEPT):
            return nodes
        drifts = self.packed.layout.split(self._by_patient(self.local.drift(self.x)))
        return [own._replace(drift=drift) for own, drift in zip(nodes, drifts, strict=True)]

    def _by_patient(self, of_members: np.ndarray) -> np.ndarray:
        classes = self.packed.system.classes
        return of_members.reshape(-1, len(classes.names), *of_members.shape[1:]) if classes else of_members

    @cached_property
    def all_nodes(self) -> Nodes:
        """The nodes of every patient, joined across the batches, in NumPy."""
        return Nodes(self.posterior, self.adapted_at, self.packed.layout.join([batch.drift for batch in self.nodes]))

    def of_members(self, weights: Float[np.ndarray, " patients"]) -> Float[np.ndarray, " members"]:
        """The patients' weights, each shared among the classes by the patient's chances."""
        chances = self.patients.chances
        return weights if chances is None else (weights[:, None] * np.nan_to_num(chances)).ravel()

    def without_a_solve(self, x: Vector) -> "Evaluation":
        """What the local model of kept nodes gives at `x`."""
        assert self.local is not None
        return of_local(self.local, self.resolution, x)


Start = Evaluation | GaussianApproximation | Placement | Proposal | None
"""What new nodes may be adapted from."""


def evaluate(
    packed: PackedCohort,
    x: Vector,
    resolution: Resolution,
    order: int = 0,
    warm_start: Start = None,
    *,
    hold: bool = False,
    mode_tolerance: float = TIGHT,
) -> Evaluation:
    """The likelihood and its derivatives up to `order`.

    The nodes are adapted, starting from those of `warm_start`, down to the squared Newton decrement `mode_tolerance`.
    With `hold` they stay as they were, if the estimator allows it. That makes the likelihood a smooth function with
    exactly these derivatives.

    Kept nodes always bring Hessians with their scores. Below order 2 those are the Gauss-Newton approximation.
    """
    if resolution.way != COMPILED:
        local = _kept(packed, x, resolution, order, warm_start, hold)
        found = of_local(local, resolution, x)
        if order < 2:
            return found
        return replace(found, patients=of_local(local.with_exact_curvature(), resolution, x).patients)
    batches = packed.at(x, resolution.level).batches
    layout, estimator = packed.layout, resolution.estimator
    held = warm_start if hold and estimator.holds_nodes and isinstance(warm_start, Evaluation) else None
    first = _first_nodes(packed, x, warm_start)
    adapting = _shared(packed, x, resolution._replace(estimator=estimator.for_adapting()), mode_tolerance)
    shared = _shared(packed, x, _for_order(resolution, order), mode_tolerance)
    adapt, integrate = _adapter(packed, estimator), _integrator(packed, estimator, order)

    def run(number: int) -> tuple[Nodes, Derivatives]:
        nodes = first[number] if held else adapt(adapting, (batches[number], first[number]))
        found = integrate(shared, (batches[number], nodes))
        if not held and found.drift is not None:
            nodes = nodes._replace(drift=found.drift)
        return nodes, Derivatives(*(None if part is None else np.asarray(part) for part in found[:-1]))

    nodes, parts = zip(*packed.devices.map(run, range(len(layout))), strict=True)
    patients = Derivatives(*(None if column[0] is None else layout.join(column) for column in zip(*parts, strict=True)))
    return Evaluation(packed, x, resolution, patients, held.adapted_at if held else x, list(nodes))


def of_local(local: LocalModel, resolution: Resolution, x: Vector) -> Evaluation:
    found = local.here if np.array_equal(x, local.x) else local.at(x)
    with np.errstate(all="ignore"):
        patients = local.members.of_patients(x, found.members)
    return Evaluation(local.members.packed, x, resolution, patients, local.placement.x, None, local, found)


@np.errstate(all="ignore")
def _kept(packed: PackedCohort, x: Vector, resolution: Resolution, order: int, start: Start, hold: bool) -> LocalModel:
    """Solve at the nodes of `start` if they are held. Otherwise adapt its proposal, or a new one, and solve there."""
    members, (estimator, level, way) = members_of(packed), resolution
    local = start.local if isinstance(start, Evaluation) else None
    placement = local.placement if local else start if isinstance(start, Placement) else None
    if hold and placement and (placement.moves or np.array_equal(x, placement.x) and not order):
        return local.solved_at(x, level) if local else solve(members, placement, x, level)
    proposal = None
    if placement:
        proposal = proposal_at(members, placement, x)
    elif isinstance(start, Proposal):
        proposal = start
    elif isinstance(start, Evaluation | GaussianApproximation):
        mode, root, _ = start.bells if isinstance(start, Evaluation) else _of_members(start)
        proposal = Proposal.of_bells(mode, root)
    if way == ROUGH:
        return placing.roughly(members, x, level, proposal and proposal.mean)
    weak = placement.weak_count if placement and placement.proposal.points.any() else 0
    if proposal is None or not proposal.points.any():
        proposal = placing.first_proposal(members, x, level, proposal, estimator.nodes)
    return solve(members, placing.closely(members, x, level, proposal, weak if order else None), x, level)


def _of_members(posterior: GaussianApproximation) -> GaussianApproximation:
    mode, root, peak = posterior
    return GaussianApproximation(mode.reshape(-1, mode.shape[-1]), root.reshape(-1, *root.shape[-2:]), peak.ravel())


def recentre(packed: PackedCohort, evaluation: Evaluation, afresh: bool) -> Evaluation:
    """Evaluate again with each mode found closely. With `afresh` the searches start anew, to leave a lower mode."""
    estimator, level, _ = evaluation.resolution
    if isinstance(estimator.adapter(packed.density), ToMoments):
        # Such nodes follow the whole posterior, and not a mode.
        return evaluate(packed, evaluation.x, evaluation.resolution, 0, evaluation)
    if estimator == estimator.without_interpolation():
        return _at_close_modes(packed, evaluation, evaluation.resolution, afresh)
    # Without interpolation the full rule would cost more than the fit's own. A rough rule can tell the modes apart.
    fresh = _at_close_modes(packed, evaluation, Resolution(estimator.without_interpolation().rougher(), level), afresh)
    patients = fresh.patients._replace(loglik=evaluation.logliks)
    return replace(fresh, resolution=evaluation.resolution, patients=patients)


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
        fresh = evaluate(packed, x, resolution, 0, replace(fresh, placed=nodes))
    pairs = zip(fresh.nodes, evaluation.nodes, strict=True)
    return replace(fresh, placed=[new._replace(drift=old.drift) for new, old in pairs])


def kernel_calls(
    packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]
) -> list[tuple[Kernel, tuple]]:
    """The kernels for these orders of derivative, with arguments of the shapes that they will get.

    The slowest to compile come first, so that the cores finish together.
    """
    estimator, batch = resolution.estimator, (packed.at(x, resolution.level).batches[-1], _no_nodes(packed))
    calls = []
    for order in sorted(orders, reverse=True):
        shared = _shared(packed, x, _for_order(resolution, order), TIGHT)
        calls.append((_integrator(packed, estimator, order), (shared, batch)))
    adapting = _shared(packed, x, resolution._replace(estimator=estimator.for_adapting()), TIGHT)
    calls.insert(2, (_adapter(packed, estimator), (adapting, batch)))
    return calls


def compile_ahead(packed: PackedCohort, x: Vector, resolution: Resolution, orders: Iterable[int]) -> None:
    compile_together(kernel_calls(packed, x, resolution, orders), packed.devices)


def on_a_batch(static: tuple[Any, JointDensity], shared: tuple[Query, Any], per_device: tuple[Batch, Nodes]) -> Any:
    """One of an estimator's functions, as a kernel."""
    (function, density), (query, tolerance), (batch, nodes) = static, shared, per_device
    return function(density, query, nodes, Patient(batch.rows, batch.length, tolerance))


def _adapter(packed: PackedCohort, estimator: Estimator) -> Kernel:
    density = replace(packed.density, active=())
    function = estimator.adapter(density)
    return kernel(on_a_batch, (function, density), packed.devices, tuned=False)


def _integrator(packed: PackedCohort, estimator: Estimator, order: int) -> Kernel:
    function, density = estimator.integrator(packed.density, order), packed.density
    if order == 0:
        # The value does not depend on which parameters are active, so every fit of a model can share this kernel.
        density = replace(density, active=())
    return kernel(on_a_batch, (function, density), packed.devices, tuned=False)


def _for_order(resolution: Resolution, order: int) -> Resolution:
    """The resolution for this order. Order 0 is never interpolated, since it is cheap and the self-check trusts it."""
    return resolution if order else resolution._replace(estimator=resolution.estimator.without_interpolation())


def _first_nodes(packed: PackedCohort, x: Vector, start: Start) -> list[Nodes]:
    assert not isinstance(start, Placement | Proposal)
    if isinstance(start, Evaluation):
        return start.nodes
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
