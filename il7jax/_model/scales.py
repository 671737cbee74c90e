"""The three faces of a parameter.

The *natural* value is what users give and read. The *working* value is what the optimiser moves. The *normal* value
is the one that priors and the normal approximation of the posterior apply to. Working and normal values differ only
where the optimum may lie on a bound, which the working value then reaches at a finite place and with zero slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

Map = Callable[[Any], Any]


@dataclass(frozen=True)
class Scale:
    """Attributes:
    natural: from the working value, in the array namespace given second.
    working: from the natural value.
    normal: from the working value: the normal value and its first two derivatives.
    from_normal: the natural value of a normal one.
    slope: d natural / d normal, at a natural value.
    allows: whether a natural value is valid, which `domain` says in words.
    bounds: those of the working value.
    """

    natural: Callable[[Any, Any], Any]
    working: Map
    normal: Callable[[float], tuple[float, float, float]]
    from_normal: Map
    slope: Map
    allows: Callable[[float], bool]
    domain: str
    bounds: tuple[float, float] = (-np.inf, np.inf)


def _same(x: Any, _: Any = None) -> Any:
    return x


def _unchanged(x: float) -> tuple[float, float, float]:
    return x, 1.0, 0.0


def _expit(x: Any, xp: Any = np) -> Any:
    return 1 / (1 + xp.exp(-x))


SCALES = {
    "plain": Scale(_same, _same, _unchanged, _same, np.ones_like, lambda v: True, "a finite number"),
    "log": Scale(lambda x, xp: xp.exp(x), np.log, _unchanged, np.exp, _same, lambda v: v > 0, "above 0"),
    "logit": Scale(
        _expit,
        lambda v: np.log(v / (1 - v)),
        _unchanged,
        _expit,
        lambda v: v * (1 - v),
        lambda v: 0 < v < 1,
        "between 0 and 1",
    ),
    "nonnegative": Scale(
        lambda x, xp: x * x,
        np.sqrt,
        lambda x: (x * x, 2 * x, 2.0),
        lambda r: np.maximum(r, 0.0),
        np.ones_like,
        lambda v: v >= 0,
        "0 or more",
        (0.0, np.inf),
    ),
    "sd": Scale(
        _same,
        _same,
        lambda x: (np.log(x), 1 / x, -1 / x**2),
        np.exp,
        _same,
        lambda v: v >= 0,
        "0 or more",
        (0.0, np.inf),
    ),
    "correlation": Scale(
        lambda x, xp: xp.sin(x),
        np.arcsin,
        lambda x: (np.arctanh(np.sin(x)), 1 / np.cos(x), np.sin(x) / np.cos(x) ** 2),
        np.tanh,
        lambda v: 1 - v * v,
        lambda v: -1 <= v <= 1,
        "from -1 to 1",
        (-np.pi / 2, np.pi / 2),
    ),
}
UNBOUNDED = ("log", "logit", "plain")
