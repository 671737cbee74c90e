"""What kind of equations a model has, found by looking at them, and whether they make sense at its start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from il7jax._errors import InputError
from il7jax._model.dosing import Acting
from il7jax._model.model import Equilibrium
from il7jax._model.scales import UNBOUNDED
from il7jax._model.system import Scalars, System
from il7jax._runtime.kernels import kernel
from il7jax._solve.exponential import jacobian

_PROBES = 64


@dataclass(frozen=True)
class Structure:
    """Attributes:
    linear: in the states.
    autonomous: the equations read neither the time nor the time since a dose.
    form: which of the exponential solver's forms suits their Jacobian.
    """

    linear: bool
    autonomous: bool
    form: str


def analyse(system: System, values: Mapping[str, float], covariates: np.ndarray) -> Structure:
    """Probe the equations at random states and at parameters around `values`, and refuse those that cannot work."""
    rng, states = np.random.default_rng(0), len(system.model.states)
    x = np.tile(system.working(values), (_PROBES, 1))
    for place, parameter in enumerate(system.parameters):
        if parameter.scale in UNBOUNDED:
            spread = 0.2 * abs(x[0, place]) + 0.01 if parameter.scale == "plain" else 1.0
            x[1:, place] += spread * rng.normal(size=_PROBES - 1)
    y = 10 ** rng.uniform(-2, 4, (_PROBES, states))
    acting = rng.integers(0, 4, (_PROBES, len(system.switches), len(Acting._fields))) * [1 / 3, 1, 1, 1, 1]
    found = jax.device_get(kernel(_probe, system)(x, y, np.tile(covariates, (_PROBES, 1)), acting))
    _refuse_nan(system, found)
    if system.model.scaling is not None:
        _check_scaling(system, found)
    constant, autonomous = _dependence(system)
    matrices = found["jacobian"][np.isfinite(found["jacobian"]).all((1, 2))]
    # A switch on a state's value has a constant Jacobian too.
    linear = constant and _same(found["slope"], found["affine"], np.abs(found["jacobian"] @ y[..., None]).max())
    return Structure(linear, autonomous, _form(matrices))


def _probe(system: System, *points: Any) -> dict[str, Any]:
    def one(x: Any, y: Any, covariates: Any, acting: Any) -> dict[str, Any]:
        y, covariates, acting = tuple(y), tuple(covariates), tuple(Acting(*fields) for fields in acting)
        p = system.values_of(tuple(x))(covariates)

        def field(y: Scalars, p: Scalars = p) -> Scalars:
            return system.rhs(1.0, y, p, covariates, acting)

        def everything(y: Scalars, p: Scalars) -> Any:
            given = () if isinstance(system.model.initial, Equilibrium) else system.initial(p, covariates)
            return jnp.array([*field(y, p), *system.observe(y, p, covariates), *given])

        first, matrix = system.initial(p, covariates), jnp.array(jacobian(field, y))
        doubled = tuple(v * (2 if name == system.model.scaling else 1) for name, v in zip(system.names, p, strict=True))
        return {
            "initial": jnp.array(first),
            "at_start": jnp.array(system.rhs(0.0, first, p, covariates, system.untreated())),
            "slope": jnp.array(field(y)),
            "jacobian": matrix,
            "affine": jnp.array(field(tuple(0 * v for v in y))) + (matrix * jnp.array(y)).sum(1),
            "single": everything(y, p),
            "doubled": everything(tuple(2 * v for v in y), doubled),
        }

    return jax.vmap(one)(*points)


def _refuse_nan(system: System, found: dict[str, np.ndarray]) -> None:
    for key, what in (("initial", "initial value"), ("at_start", "derivative")):
        for state in np.array(system.model.states)[~np.isfinite(found[key][0])]:
            raise InputError(
                f"Model '{system.model.name}': the {what} of '{state}' is NaN or infinite at the start. Look for a "
                "division by zero, or the log or root of a value that is not positive, or change the start."
            )


def _check_scaling(system: System, found: dict[str, np.ndarray]) -> None:
    name = str(system.model.scaling)
    proportional = _same(2 * found["single"], found["doubled"], 0.0)
    if system.inputs or not proportional or system.parameters[system.index[name]].scale != "log":
        raise InputError(
            f"Model '{system.model.name}' declares scaling='{name}', but doubling it does not double every state and "
            "output, or it is not on the log scale. Remove `scaling`."
        )


def _same(a: np.ndarray, b: np.ndarray, size: float) -> bool:
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-13 * size, equal_nan=True))


@lru_cache(maxsize=64)
def _dependence(system: System) -> tuple[bool, bool]:
    """Whether the Jacobian is free of the states, and whether the equations are free of time."""
    one = np.float64(1)
    y, p, covariates = ((one,) * len(items) for items in (system.model.states, system.names, system.terms))

    def field(t: Any, y: Scalars) -> Scalars:
        return system.rhs(t, y, p, covariates, [Acting(one, one, one, one, t) for _ in system.switches])

    with jax.enable_x64(True):
        constant = _ignores_input(lambda v: jacobian(lambda y: field(one, y), (v,) * len(y)))
        return constant, _ignores_input(lambda t: field(t, y))


def _ignores_input(function: Callable[[Any], Any]) -> bool:
    """`vmap` tracks which results depend on the mapped input, and refuses to leave such a result unmapped."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), np.ones(2))
    except ValueError:
        return False
    return True


def _form(matrices: np.ndarray) -> str:
    if matrices.shape[1] == 1:
        return "triangular"
    if matrices.shape[1] > 2 or not len(matrices):
        return "general"
    upper, lower = matrices[:, 0, 1], matrices[:, 1, 0]
    if not (upper.any() and lower.any()):
        return "triangular" if np.diagonal(matrices, axis1=1, axis2=2).any(1).all() else "general"
    return "exchange" if (upper * lower > 0).all() else "general"
