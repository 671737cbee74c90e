"""A model's Python functions, traced once into pure functions of scalars, with mistakes put in the user's terms."""

import contextlib
import traceback
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, subjaxprs

from il7jax._errors import InputError, unknown
from il7jax._model.powers import evaluate
from il7jax._runtime.fingerprint import Fingerprinted, fingerprint


class Names:
    """The `y` or `p` of a model's functions. A trailing underscore reaches a name that Python reserves: `p.lambda_`."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self.__kind, self.__values = kind, values

    def __getitem__(self, name: str) -> Any:
        if name in self.__values:
            return self.__values[name]
        # Python changes some letters in the names of code, such as the keyboard's micro sign to the Greek mu.
        for declared, value in self.__values.items():
            if unicodedata.normalize("NFKC", declared) == name:
                return value
        raise unknown(self.__kind, name, self.__values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name if name in self.__values else name.removesuffix("_")]


class Traced(Fingerprinted):
    """A function frozen at the moment of tracing, so that `digest` always describes the code that runs.

    The digest covers the operations and their constants. It therefore changes with a global, a closure or a helper
    in another file, none of which the function's source would show.
    """

    def __init__(self, function: Callable[..., Sequence[Any]], example: tuple, what: str) -> None:
        def flat(*leaves: Any) -> Sequence[Any]:
            return function(*jax.tree.unflatten(structure, leaves))

        leaves, structure = jax.tree.flatten(example)
        zeros = [np.float64(0)] * len(leaves)
        with explaining(what), jax.enable_x64(True):
            self.jaxpr = jax.make_jaxpr(flat)(*zeros)
            derivatives = _custom_derivatives(self.jaxpr, zeros)
        self.digest = fingerprint((self.jaxpr, derivatives))

    def __call__(self, *arguments: Any) -> tuple:
        leaves = [jnp.asarray(leaf, jnp.float64) for leaf in jax.tree.leaves(arguments)]
        return tuple(jnp.asarray(value) for value in evaluate(self.jaxpr, leaves))


def scalar(value: Any, name: str) -> Any:
    if value is None or isinstance(value, str | list | tuple | dict) or jnp.shape(value) != ():
        shape = f"the shape {value.shape}" if hasattr(value, "shape") else f"the type {type(value).__name__}"
        raise InputError(f"'{name}' must be a single number, but has {shape}.")
    return jnp.asarray(value, jnp.float64)


def by_state(values: Any, states: Sequence[str], missing: float | None = None) -> list[Any]:
    """A function's result, a dict by state, as scalars in the states' order."""
    if not isinstance(values, Mapping):
        raise InputError(f"it must return a dict by state, such as {{'{states[0]}': ...}}.")
    for name in values:
        if name not in states:
            raise unknown("state", name, states)
    if missing is None and (absent := [name for name in states if name not in values]):
        raise InputError(f"it gives nothing for the state '{absent[0]}'. Return every state.")
    return [scalar(values.get(name, missing), name) for name in states]


@contextlib.contextmanager
def explaining(what: str) -> Iterator[None]:
    """Turn any error in a user's function, which is `what`, into an `InputError` that names its line."""
    try:
        yield
    except Exception as error:
        raise InputError(f"In {what}{_line(error)}: {_explained(error)}") from error


def _explained(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "a Python `if`, `and`, `or`, `min` or `max` tests a value that is not known until the fit runs. "
            "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    if isinstance(error, jax.errors.JAXTypeError):
        return "a `math` or `numpy` function is given a model value. Use the one from jax.numpy, such as jnp.exp."
    return f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"


def _line(error: Exception) -> str:
    libraries = (
        *(str(Path(file).parent) for file in (jax.__file__, np.__file__, pd.__file__)),
        str(Path(__file__).parents[1]),
    )
    libraries += (contextlib.__file__,)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""


def _custom_derivatives(traced: ClosedJaxpr, at: list) -> ClosedJaxpr | None:
    """The trace of the second derivative if the function has custom derivative rules, and otherwise None.

    The function's own trace does not show such rules, so the digest needs this one to notice a change in them.
    """
    if not any(name.startswith("custom_") for name in primitive_names(traced.jaxpr)):
        return None

    def derived(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *values: jax.jvp(function, values, values)

    return jax.make_jaxpr(derived(derived(jaxpr_as_fun(traced))))(*at)


def primitive_names(jaxpr: Jaxpr) -> set[str]:
    """The names of all the operations in a jaxpr, including those in nested jaxprs."""
    return {equation.primitive.name for equation in jaxpr.eqns}.union(*map(primitive_names, subjaxprs(jaxpr)))
