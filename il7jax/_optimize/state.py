"""What the optimiser is told, what it remembers and what it asks for. All of it is arrays."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from il7jax._optimize.bounds import Mask, Vector

Square = Float[Any, "active active"]
Number = Float[Any, ""]
Count = Int[Any, ""]
Flag = Bool[Any, ""]
_SECANTS, _LBFGS_SECANTS = 8, 30


class Method(IntEnum):
    """AUTO takes RVS steps, then Newton's, and L-BFGS's if those stall."""

    AUTO = 0
    RVS = 1
    NEWTON = 2
    LBFGS = 3


OPTIMIZERS = tuple(method.name.lower() for method in Method)


class Status(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    NOT_A_MAXIMUM = 2
    ITERATION_LIMIT = 3
    STALLED = 4


class Purpose(IntEnum):
    """Why a point is asked for."""

    START = 0
    STEP = 1
    HESSIAN = 2
    PIN = 3
    LOOK_INSIDE = 4
    RELEASE = 5


class Point(NamedTuple):
    """The objective at one place.

    Attributes:
        value: it is maximised, and is -inf where there is none.
        scoring: a cheap positive estimate of minus its Hessian, such as the variance of the scores.
        hessian: minus its exact Hessian. It is read only if it was asked for.
        flat: the parameters that it does not depend on here.
    """

    value: Number
    gradient: Vector
    scoring: Square
    hessian: Square
    flat: Mask


class Goal(NamedTuple):
    """When to stop, and by which steps to get there.

    Attributes:
        tolerance: the RDM to get under.
        confirm: whether that RDM must be the exact Hessian's.
        size: RDM grows with the amount of data, so the thresholds that stand for distances are multiplied by this.
        can_hold: whether the objective has approximations that it can hold still, when a request says so.
    """

    tolerance: Number
    confirm: Flag = np.False_
    method: Count = np.int64(Method.AUTO)
    most_iterations: Count = np.int64(200)
    size: Number = np.float64(1)
    can_hold: Flag = np.False_


class Request(NamedTuple):
    """The point that the optimiser wants next.

    Attributes:
        hold: keep the objective's approximations as they are at the current point, so that it is smooth.
        gain: the rise that is expected of a step.
    """

    x: Vector
    purpose: Count
    hold: Flag = np.False_
    gain: Number = np.float64(0)


class Curvature(NamedTuple):
    """A better guide than `Point.scoring`.

    Attributes:
        known: whether `matrix` is one. It may be a hint from a related maximum.
        exact: whether it is the exact Hessian, at `x`.
    """

    matrix: Square
    x: Vector
    known: Flag
    exact: Flag


class SearchState(NamedTuple):
    """Everything between two evaluations.

    Attributes:
        x, point: the best place so far.
        remaining: the step from there to the maximum of the quadratic model, or zero if that has none.
        method: the one in use, which differs from the goal's after a fall-back.
        secants: recent pairs that correct the curvature.
        lbfgs_guess, lbfgs_secants: L-BFGS's own curvature.
        recent_rdms: those before the latest steps, the oldest first, and infinite where there were none.
        refusals: the trial steps refused since the last accepted point.
        releases: how often a parameter has been let go from its bound.
        pin_failed, looked_inside: what has been tried in vain from this point.
    """

    x: Vector
    point: Point
    request: Request
    status: Count
    rdm: Number
    remaining: Vector
    iterations: Count
    method: Count
    curvature: Curvature
    damping: Number
    secants: Float[Any, "memory 2 active"]
    lbfgs_guess: Square
    lbfgs_secants: Float[Any, "memory 2 active"]
    recent_rdms: Float[Any, " patience"]
    refusals: Count
    releases: Count
    pin_failed: Flag
    looked_inside: Flag


def no_curvature(count: int) -> Curvature:
    return Curvature(np.zeros((count, count)), np.zeros(count), np.False_, np.False_)


def init(x: Vector, goal: Goal, curvature: Curvature | None = None, iterations: Any = 0) -> SearchState:
    """A search whose first request is `x`. To go on from an earlier one, give its `curvature` and `iterations`."""
    count = len(x)
    square, vector = np.zeros((count, count)), np.zeros(count)
    # A Hessian costs about a gradient for each parameter, so it waits until as much has been spent in vain.
    patience = max(count * 2 // 3, 4)
    curvature = no_curvature(count) if curvature is None else curvature
    return SearchState(
        x=x,
        point=Point(np.float64(-np.inf), vector, square, square, np.zeros(count, bool)),
        request=Request(x, np.int64(Purpose.START)),
        status=np.int64(Status.RUNNING),
        rdm=np.float64(np.inf),
        remaining=vector,
        iterations=np.int64(0) + iterations,
        method=goal.method,
        curvature=curvature,
        damping=0.1 * ~curvature.known,
        secants=np.zeros((_SECANTS, 2, count)),
        lbfgs_guess=square,
        lbfgs_secants=np.zeros((_LBFGS_SECANTS, 2, count)),
        recent_rdms=np.full(patience, np.inf),
        refusals=np.int64(0),
        releases=np.int64(0),
        pin_failed=np.False_,
        looked_inside=np.False_,
    )
