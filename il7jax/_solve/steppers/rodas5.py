"""Steinebach's Rosenbrock pair Rodas5P, of order 5(4), for stiff equations. It is L-stable, and needs no iteration.

With J = ∂f/∂y and ḟ = ∂f/∂t at the step's start, each of its eight stages solves one linear system:

    (I - γhJ) kᵢ = γ (h f(t + cᵢh, y + Σⱼ aᵢⱼ kⱼ) + Σⱼ Cᵢⱼ kⱼ + dᵢ h² ḟ)

The last stage's argument is the solution of fourth order, and adding that stage gives the one of fifth order.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from il7jax._model.system import Scalars
from il7jax._solve.fusion import stored
from il7jax._solve.sparse import factorise, solve_factored, sparse_jacobian
from il7jax._solve.steppers.contract import Field
from il7jax._solve.steppers.control import Attempt, Controlled, combination

_GAMMA = 0.21193756319429014
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
# fmt: off
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
# fmt: on
_TIMES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0)
_LEAST_PIVOT = 0.1


class _Stage(NamedTuple):
    """One row of the coefficients, in which `time` is cᵢ and `c` holds the Cᵢⱼ."""

    a: tuple
    c: tuple
    time: Any
    d: Any


_STAGES = tuple(map(_Stage, _A, _C, _TIMES, _D))


@dataclass(frozen=True)
class Rodas5(Controlled):
    """The stiff stepper. `timed` lists the states whose derivatives may depend on the time itself."""

    timed: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return "stiff"

    @property
    def stable(self) -> float:
        return jnp.inf

    def first_slope(self, field: Field, t: Any, y: Scalars) -> Scalars:
        return ()

    def attempt(self, field: Field, t: Any, h: Any, y: Scalars, slope: Scalars) -> Attempt:
        _, jacobian = sparse_jacobian(lambda y: field(t, y), y, self.pattern)
        drift = jax.jvp(lambda t: field(t, y), (t,), (h * h,))[1] if self.timed else ()
        matrix = {place: -_GAMMA * h * entry for place, entry in jacobian.items()}
        factors = factorise(matrix | {(i, i): 1 + matrix.get((i, i), 0.0) for i in range(len(y))})
        ks: list[Scalars] = []
        for stage in _STAGES:
            point = combination((1.0, *stage.a), [y, *ks])
            slope = field(t + stage.time * h, point)
            known = list(combination((_GAMMA * h, *(_GAMMA * c for c in stage.c)), [slope, *ks]))
            for state in self.timed:
                known[state] += _GAMMA * stage.d * drift[state]
            ks.append(stored(solve_factored(factors, tuple(known))))
        least_pivot = reduce(jnp.minimum, [lax.stop_gradient(factors.entries[i, i]) for i in range(len(y))])
        # The pivots tend to 1 as h shrinks. A small one costs digits, or means growth that a long step would damp.
        return Attempt(combination((1.0, 1.0), [point, ks[-1]]), (), ks[-1], least_pivot > _LEAST_PIVOT)
