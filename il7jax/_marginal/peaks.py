"""Each patient's highest posterior mode, by Gauss-Newton steps from several starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._density.joint import log_standard_normal
from il7jax._estimators.contract import Estimator
from il7jax._estimators.modes import shortened
from il7jax._estimators.records import GaussianApproximation
from il7jax._marginal.draws import Needed
from il7jax._marginal.linearised import CLOSE_LEVEL, ROUGH_LEVEL, Effects, Linearisation, LinearModel, sizes_of
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._marginal.several_modes import Modes, distinct_modes

_STARTS, _START_SPREAD = 4, 1.5  # in prior sds
_MOST_STEPS = 15
_STEPS_FOR_ALL = 2  # after these, only the searches that are not yet near their mode go on
_NEAR, _THERE = 0.3, 0.01  # squared Newton decrements
_RIDGE = 1e-10  # keeps a precision invertible where the data's information is so large that the prior's is rounded off


class Peaks(NamedTuple):
    """A normal approximation of each patient's posterior at its highest mode, and all the modes that were found."""

    posterior: GaussianApproximation
    modes: Modes

    def start_for(self, estimator: Estimator) -> GaussianApproximation:
        """Where an estimator's nodes start. A sample can span several modes, but a quadrature rule cannot."""
        return self.modes.spanned(self.posterior) if estimator.points else self.posterior


class _Searches(NamedTuple):
    """The state of each search, for each patient and start.

    `height` is -2 log of the joint density, up to a constant. `decrement` is the fall in it that a full step promises.
    """

    z: Effects
    height: Float[np.ndarray, "patients starts"]
    precision: Float[np.ndarray, "patients starts effects effects"]
    step: Effects
    decrement: Float[np.ndarray, "patients starts"]

    @property
    def log_mass(self) -> Float[np.ndarray, "patients starts"]:
        """Laplace's approximation, up to a constant."""
        return -(self.height + np.linalg.slogdet(self.precision)[1]) / 2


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
    final = _Searches(*(part[best][:, None] for part in ends))
    if closely:
        final = _descend(packed, x, final.z, exact=True)
    root = np.linalg.cholesky(np.linalg.inv(final.precision[:, 0]))
    peak = -final.height[:, 0] / 2 + log_standard_normal(np.zeros(ends.z.shape[-1]))
    return Peaks(GaussianApproximation(final.z[:, 0], root, peak), _distinct(ends))


@np.errstate(all="ignore")
def missed_modes(packed: PackedCohort, x: Vector, nodes: GaussianApproximation) -> Float[np.ndarray, " patients"]:
    """Roughly what any modes beyond these nodes would add to each patient's log-likelihood."""
    starts = np.concatenate([nodes.mode[:, None], _fixed_starts(packed)], 1)
    return _distinct(_descend(packed, x, starts, exact=False)).missed_by(nodes)


def _fixed_starts(packed: PackedCohort) -> Effects:
    """The typical patient, and some far points that are the same for every patient."""
    patients, effects = len(packed.design.ids), len(packed.system.random_effects)
    ways = np.random.default_rng(0).choice([-1.0, 1.0], (_STARTS // 2, effects))
    z = np.tile(_START_SPREAD * np.concatenate([ways, -ways]), (patients, 1, 1))
    z[:, 0] = 0.0
    return z


def _distinct(ends: _Searches) -> Modes:
    return distinct_modes(ends.z, ends.precision, ends.log_mass, ends.decrement < _NEAR)


def _descend(packed: PackedCohort, x: Vector, z: Effects, exact: bool) -> _Searches:
    """Run the searches from the starts `z`. Each keeps a step that lowers the height, or else tries a shorter one."""
    factor, sizes = packed.system.factor(x, np), sizes_of(packed, x)
    level = CLOSE_LEVEL if exact else ROUGH_LEVEL

    def at(z: Effects, needed: Needed = None) -> _Searches:
        linear = Linearisation(packed, x, z @ factor.T, sizes, needed=needed, level=level)
        return _newton(linear.exact() if exact else linear.robust(x), z, factor)

    modes, share = at(z), np.ones(z.shape[:2])
    for number in range(_MOST_STEPS):
        searching = (modes.decrement * share > (_THERE if exact else _NEAR)) | np.isinf(modes.height)
        # The last few searches from far starts are not worth a solve of everyone.
        if searching.mean() <= (0.0 if exact else 0.02) and not searching[:, 0].any():
            break
        going = searching | (number < _STEPS_FOR_ALL)
        trial = at(modes.z + share[..., None] * modes.step, going)
        better = going & ((trial.height < modes.height) | np.isinf(modes.height))
        modes = _Searches(*(np.where(_like(better, new), new, old) for new, old in zip(trial, modes, strict=True)))
        share = np.where(better, np.minimum(2 * share, 1.0), share / 4)
    return modes


def _newton(model: LinearModel, z: Effects, factor: np.ndarray) -> _Searches:
    """The Gauss-Newton step from `z`. Where the ODE has no solution, it leads halfway to the typical patient."""
    solved = np.isfinite(model.misfit)
    slope = np.where(solved[..., None], model.slope.sum(1) @ factor - z, -z / 2)
    information = np.where(solved[..., None, None], factor.T @ model.information.sum(1) @ factor, 0.0)
    precision = information + np.eye(len(factor)) * (1 + _RIDGE * information)
    step = np.linalg.solve(precision, slope[..., None])[..., 0]
    height = np.where(solved, model.misfit + (z**2).sum(-1), np.inf)
    return _Searches(z, height, precision, shortened(step, np), (slope * step).sum(-1))


def _like(mask: np.ndarray, array: np.ndarray) -> np.ndarray:
    return mask.reshape(mask.shape + (1,) * (array.ndim - mask.ndim))
