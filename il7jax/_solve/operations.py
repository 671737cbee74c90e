"""A traced function as one flat list of operations, which `proofs` and `breaks` read."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Fact = TypeVar("Fact")
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",  # jax.checkpoint
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
"""The operations that only call another program, and the setting that holds it."""


class Operation(NamedTuple):
    """One step of a `Program`. Its `inputs` and `outputs` are the numbers that identify the program's values.

    Attributes:
        name: the name of its JAX primitive, or "searchsorted", or "truncate" for a conversion of a float to an integer.
        in_library: whether it is part of one of JAX's special functions, which are smooth whatever they compare.
    """

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    primitive: Any
    settings: dict[str, Any]
    in_library: bool = False


class Program(NamedTuple):
    """A function as a flat list of operations on numbered values. The first `arguments` values are its inputs."""

    arguments: int
    constants: dict[int, np.ndarray]
    operations: list[Operation]
    results: list[int]

    def propagate(
        self,
        arguments: Sequence[Fact],
        of_constant: Callable[[np.ndarray], Fact],
        rule: Callable[[Operation, list[Fact]], Fact],
    ) -> dict[int, Fact]:
        """Derive a fact about every value, from the facts about the inputs and a `rule` for one operation."""
        facts = dict(enumerate(arguments)) | {number: of_constant(value) for number, value in self.constants.items()}
        for operation in self.operations:
            facts |= dict.fromkeys(operation.outputs, rule(operation, [facts[number] for number in operation.inputs]))
        return facts

    def sources(self) -> dict[int, frozenset[int]]:
        """The inputs that each value depends on."""
        inputs = [frozenset([number]) for number in range(self.arguments)]
        return self.propagate(inputs, lambda _: frozenset(), lambda _, found: frozenset().union(*found))

    def evaluate(self, arguments: Sequence[Any], wanted: Iterable[int]) -> dict[int, Any]:
        """Compute the `wanted` values, and any others that they need. Returns them all by number."""
        needed, steps = set(wanted), []
        for operation in reversed(self.operations):
            if needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                steps.append(operation)
        values: dict[int, Any] = dict(enumerate(arguments)) | self.constants
        for step in reversed(steps):
            found = step.primitive.bind(*(values[number] for number in step.inputs), **step.settings)
            values |= zip(step.outputs, found if step.primitive.multiple_results else [found], strict=True)
        return values


@lru_cache(maxsize=64)
def flatten(traced: ClosedJaxpr) -> Program:
    """Turn a traced function into a `Program`.

    Calls are written out, a `lax.cond` becomes both branches and a choice, and unused operations are dropped.
    """
    builder = _Builder(len(traced.jaxpr.invars))
    results = builder.call(traced, list(range(builder.count)))
    needed, kept = set(results), []
    for operation in reversed(builder.operations):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    return Program(len(traced.jaxpr.invars), builder.constants, kept[::-1], results)


class _Builder:
    def __init__(self, arguments: int) -> None:
        self.count = arguments
        self.constants: dict[int, np.ndarray] = {}
        self.operations: list[Operation] = []

    def call(self, called: Any, inputs: list[int], in_library: bool = False) -> list[int]:
        jaxpr = getattr(called, "jaxpr", called)
        constants = [self._constant(value) for value in getattr(called, "consts", ())]
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def number(variable: Any) -> int:
            dtype = getattr(variable.aval, "dtype", None)
            if isinstance(variable, Literal):
                return self._constant(np.asarray(variable.val, dtype))
            return numbers[variable]

        for equation in jaxpr.eqns:
            outputs = self._equation(equation, [number(variable) for variable in equation.invars], in_library)
            numbers |= zip(equation.outvars, outputs, strict=True)
        return [number(variable) for variable in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, inputs: list[int], in_library: bool) -> list[int]:
        name, settings = equation.primitive.name, equation.params
        if name == "cond":
            branches = [self.call(branch, inputs[1:], in_library) for branch in settings["branches"]]
            choices = zip(*branches, strict=True)
            return [self._add("select_n", [inputs[0], *options], 1, lax.select_n_p, {})[0] for options in choices]
        if name == "jit" and settings["name"] == "searchsorted":
            name = "searchsorted"
        elif name in _CALLS:
            called = settings[_CALLS[name]]
            return self.call(called, inputs, in_library or _is_special_function(name, called))
        elif name == "convert_element_type" and _is_float(equation.invars[0]) and not _is_float(equation.outvars[0]):
            name = "truncate"
        in_library = in_library or _in_library(equation)
        return self._add(name, inputs, len(equation.outvars), equation.primitive, settings, in_library)

    def _add(self, name: str, inputs: list[int], results: int, *details: Any) -> list[int]:
        outputs = list(range(self.count, self.count + results))
        self.count += results
        self.operations.append(Operation(name, tuple(inputs), tuple(outputs), *details))
        return outputs

    def _constant(self, value: Any) -> int:
        self.constants[self.count] = np.asarray(value)
        self.count += 1
        return self.count - 1


def _is_float(variable: Any) -> bool:
    return np.issubdtype(variable.aval.dtype, np.floating)


def _is_special_function(call: str, called: Any) -> bool:
    """Whether a called program is one of `jax.scipy`, or another to which JAX itself gives a derivative."""
    source = (getattr(called, "jaxpr", called).debug_info.func_src_info or "").replace("\\", "/")
    return ("jax/_src/" if call == "custom_jvp_call" else "jax/_src/scipy") in source


def _in_library(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in ("lt", "le", "gt", "ge", "sign", "floor", "round", "while", "scan"):
        return False
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any("jax/_src/scipy" in frame.file_name.replace("\\", "/") for frame in frames)
