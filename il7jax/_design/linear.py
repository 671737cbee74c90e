"""The information of a model that is linearised in its random effects, at the typical patient.

A patient's values are then normal, with the mean m and the covariance V = J Jᵀ + diag(s²), where J holds the slopes of
the predictions in the standardised random effects, and s the errors' sds. The information about parameters a and b is
(Retout and Mentré, 2003)

    ∂ₐmᵀ V⁻¹ ∂ᵦm + ½ trace(V⁻¹ ∂ₐV V⁻¹ ∂ᵦV)

The *reduced* form leaves out how V depends on the parameters of the mean. The *full* form keeps that.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from il7jax._design.plan import Information, Plan
from il7jax._errors import InputError
from il7jax._marginal.draws import per_sample, predict
from il7jax._marginal.packed import Vector
from il7jax._model.system import System
from il7jax._solve.design import Design
from il7jax._solve.failures import why_unsolved

Slopes = Float[Any, "... samples 1+free 2+effects"]
"""What each sample adds to the information, in units of its error's sd.

The last axis holds m, s² and the sample's row of J. The axis before it holds their values, and then their derivatives
in each free parameter.
"""
_STEP, _LEVEL = 5e-4, 2  # a central difference's step, as a share of a parameter's size; the solver's level
_JUMP = 10  # how many times larger than a smooth change a difference must be, to count as a jump


def slopes_at(plan: Plan, design: Design, x: Vector, full: bool) -> Slopes:
    """The `Slopes` of each sample of `design`, at the working values `x`.

    They come from finite differences of plain solves, so a design needs no more compiled code than a simulation does.
    """
    problem, free = plan.problem, plan.free
    system, effects = problem.system, len(problem.system.random_effects)
    if not system.is_gaussian:
        raise InputError("A linearised model needs normal errors and one class of patients. Use --method exact.")
    sizes = np.where(np.array(system.scale_names) == "sd", np.maximum(x, 1e-6), sizes_of(system, x))
    steps = _STEP * sizes[free]
    x_moves = np.zeros((len(free), len(x)))
    x_moves[np.arange(len(free)), free] = steps
    xs, zs = x + _both_ways(x_moves), _both_ways(_STEP * np.eye(effects))
    z = np.broadcast_to(np.tile(zs, (len(xs), 1)), (len(design.ids), len(xs) * len(zs), effects))
    packed = problem.packed.with_design(design, lanes=1)
    found = predict(packed, np.repeat(xs, len(zs), 0), z, _LEVEL)
    if np.isnan(found.true[:, 0]).any():
        raise InputError(f"The typical patient has no solution: {why_unsolved(packed.spec)}.")
    means = per_sample(packed, lambda family, true: family.transform(true), found.true).reshape(-1, len(xs), len(zs))
    variances = found.details[:, :: len(zs)] ** 2
    with np.errstate(all="ignore"):
        each = np.concatenate([means[..., :1], variances, _differences(means, _STEP)], -1)
        slopes = np.concatenate([each[:, :1], _differences(each.swapaxes(1, 2), steps).swapaxes(1, 2)], 1)
        slopes /= np.sqrt(variances[:, :1]) ** np.where(np.arange(2 + effects) == 1, 2, 1)
    if not full:
        slopes[:, 1:, 1:] *= _of_the_variance(plan)[:, None]
    # A sample that has no spread, or no logarithm, as before a first dose, tells nothing.
    return np.where(np.isfinite(slopes).all((1, 2), keepdims=True), slopes, 0.0)


def _both_ways(moves: np.ndarray) -> np.ndarray:
    return np.vstack([np.zeros((1, moves.shape[1])), moves, -moves])


def _differences(values: np.ndarray, steps: Any) -> np.ndarray:
    """Central differences along the last axis, whose entries are in the order that `_both_ways` gives.

    A step in a lag can carry a dose past a sample. The jump is no slope, and would pass for a great deal of
    information, so the difference is then taken on the other side alone.
    """
    centre = values[..., :1]
    ahead, behind = np.split(values[..., 1:], 2, -1)
    forward = ahead - centre
    backward = centre - behind

    def jumps(change: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.abs(change) > _JUMP * np.maximum(np.abs(other), _STEP * np.abs(centre))

    sides = [jumps(forward, backward), jumps(backward, forward)]
    return np.select(sides, [backward, forward], (ahead - behind) / 2) / steps


def _of_the_variance(plan: Plan) -> np.ndarray:
    """Which free parameters describe the random effects' spread or the errors, and not the mean."""
    system = plan.problem.system
    errors = {system.names[index] for indices in system.errors for index in indices}
    names = {*system.population.spreads, *errors, *(name for shifted, name in system.covariates if shifted in errors)}
    return np.isin(plan.problem.free, list(names))


def information_of(slopes: Slopes, xp: Any = np) -> Float[Any, "... free free"]:
    """The information of one patient with these samples. A sample whose slopes are all 0 adds nothing."""
    mean, variance = slopes[..., 1:, 0], slopes[..., 1:, 1]
    jacobian, moved = slopes[..., 0, 2:], xp.moveaxis(slopes[..., 1:, 2:], -2, -3)
    eye, samples = xp.eye(slopes.shape[-3]), slopes.shape[-3]
    precision = xp.linalg.inv(eye + jacobian @ jacobian.swapaxes(-1, -2))
    # V⁻¹ ∂V = V⁻¹ ∂J Jᵀ + V⁻¹ J ∂Jᵀ + V⁻¹ diag(∂s²), for each parameter
    precisions, jacobians = precision[..., None, :, :], jacobian[..., None, :, :]
    changes = precisions @ moved @ jacobians.swapaxes(-1, -2) + precisions @ jacobians @ moved.swapaxes(-1, -2)
    changes = changes + precisions * variance.swapaxes(-1, -2)[..., None, :]
    flat, turned = (a.reshape(*a.shape[:-2], samples**2) for a in (changes, changes.swapaxes(-1, -2)))
    return mean.swapaxes(-1, -2) @ precision @ mean + flat @ turned.swapaxes(-1, -2) / 2


def linear_information(plan: Plan, x: Vector, full: bool) -> Information:
    """The whole study's information at the working values `x`, without what priors or an earlier fit add."""
    design = plan.problem.design
    slopes, arm = slopes_at(plan, design, x, full), design.samples["patient"]
    return np.sum([size * information_of(slopes[arm == number]) for number, size in enumerate(plan.sizes)], 0)


def sizes_of(system: System, x: Vector) -> Vector:
    """The size of a notable change in each working value, which sets the steps of the finite differences.

    It is 1 on a log or logit scale. A plain scale has no natural unit, so the value itself is used, or the sd of its
    random effect if that is larger.
    """
    sizes = np.where(np.isin(system.scale_names, ("plain", "nonnegative")), np.abs(x), 1.0)
    for name in system.random_effects:
        if system.scale_names[system.index[name]] == "plain":
            sizes[system.index[name]] = max(sizes[system.index[name]], x[system.index[system.population.sd_of(name)]])
    return np.where(sizes > 0, sizes, 1.0)
