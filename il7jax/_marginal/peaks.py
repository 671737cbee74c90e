"""Each patient's highest posterior mode, by Gauss-Newton steps from several starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.contract import Estimator
from il7jax._estimators.modes import shortened
from il7jax._estimators.records import GaussianApproximation
from il7jax._marginal.draws import Needed
from il7jax._marginal.linearised import CLOSE_LEVEL, ROUGH_LEVEL, Linearisation, LinearModel, sizes_of
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._marginal.searches import Effects, Searches, descend
from il7jax._marginal.several_modes import Modes

_STARTS = 4
_START_SPREAD, _RIDGE_REACH = 1.5, 3.0  # in prior sds
_THERE = 0.01  # a squared Newton decrement
_UNFINISHED = 0.02  # the last few searches from far starts are not worth a solve of everyone
_RIDGE = 1e-10  # keeps a precision invertible where the data's information is so large that the prior's is rounded off


class Peaks(NamedTuple):
    """A normal approximation of each patient's posterior at its highest mode, and all the modes that were found."""

    posterior: GaussianApproximation
    modes: Modes

    def start_for(self, estimator: Estimator) -> GaussianApproximation:
        """Where an estimator's nodes start. A sample can span several modes, but a quadrature rule cannot."""
        return self.modes.spanned(self.posterior) if estimator.points else self.posterior


@np.errstate(all="ignore")
def find_peaks(
    packed: PackedCohort, x: Vector, guess: Float[np.ndarray, "patients effects"] | None = None, closely: bool = True
) -> Peaks:
    """Find each patient's highest posterior mode. The first start is the `guess` of z, or else 0.

    A caller that goes on with a search of its own need not have the modes found `closely`.
    """
    starts = _fixed_starts(packed)
    if guess is not None:
        starts[:, 0] = guess
    ends = _descend(packed, x, starts, exact=False)
    best = np.arange(len(ends.z)), ends.log_mass.argmax(1)
    final = Searches(*(part[best][:, None] for part in ends))
    if closely:
        final = _descend(packed, x, final.z, exact=True)
    root = np.linalg.cholesky(np.linalg.inv(final.precision[:, 0]))
    peak = -final.height[:, 0] / 2 + log_standard_normal(np.zeros(ends.z.shape[-1]))
    return Peaks(GaussianApproximation(final.z[:, 0], root, peak), ends.modes())


@np.errstate(all="ignore")
def modes_by_linearising(packed: PackedCohort, x: Vector, nodes: GaussianApproximation) -> Modes:
    """The modes of each patient's posterior, beginning with the one that the nodes are on.

    A second mode often lies on the same bent ridge as the first, so two searches start along the widest axis.
    """
    widest = np.linalg.svd(np.nan_to_num(nodes.root))[0][:, None, :, 0]
    along_ridge = nodes.mode[:, None] + _RIDGE_REACH * np.array([[0.0], [1.0], [-1.0]]) * widest
    starts = np.concatenate([along_ridge, _fixed_starts(packed)], 1)
    return _descend(packed, x, starts, exact=False).modes()


@np.errstate(all="ignore")
def laplace_logliks(
    packed: PackedCohort, x: Vector, guess: Float[np.ndarray, "patients effects"]
) -> Float[np.ndarray, " patients"]:
    """Laplace's approximation at the mode that is nearest to the `guess` of z, up to a constant."""
    return _descend(packed, x, guess[:, None], exact=True).log_mass[:, 0]


def _fixed_starts(packed: PackedCohort) -> Effects:
    """The typical patient, and some far points that are the same for every patient."""
    patients, effects = len(packed.design.ids), len(packed.system.random_effects)
    ways = np.random.default_rng(0).choice([-1.0, 1.0], (_STARTS // 2, effects))
    z = np.tile(_START_SPREAD * np.concatenate([ways, -ways]), (patients, 1, 1))
    z[:, 0] = 0.0
    return z


def _descend(packed: PackedCohort, x: Vector, z: Effects, exact: bool) -> Searches:
    factor, sizes = packed.system.factor(x, np), sizes_of(packed, x)
    level = CLOSE_LEVEL if exact else ROUGH_LEVEL

    def at(z: Effects, needed: Needed) -> Searches:
        linear = Linearisation(packed, x, z @ factor.T, sizes, needed=needed, level=level)
        return _newton(linear.exact() if exact else linear.robust(x), z, factor)

    return descend(at, z, _THERE) if exact else descend(at, z, unfinished=_UNFINISHED)


def _newton(model: LinearModel, z: Effects, factor: np.ndarray) -> Searches:
    """The Gauss-Newton step from `z`. Where the ODE has no solution, it leads halfway to the typical patient."""
    solved = np.isfinite(model.misfit)
    slope = np.where(solved[..., None], model.slope.sum(1) @ factor - z, -z / 2)
    information = np.where(solved[..., None, None], factor.T @ model.information.sum(1) @ factor, 0.0)
    precision = information + np.eye(len(factor)) * (1 + _RIDGE * information)
    step = np.linalg.solve(precision, slope[..., None])[..., 0]
    height = np.where(solved, model.misfit + (z**2).sum(-1), np.inf)
    return Searches(z, height, precision, shortened(step, np), (slope * step).sum(-1))
