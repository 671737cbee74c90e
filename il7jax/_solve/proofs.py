"""Facts about a traced function that hold at every value, because they follow from its operations.

Each rule errs on one side only: an operation that it does not know makes a value nonlinear, of any sign, or not
homogeneous. The engine then takes the general route, which is right for all equations.
"""

from collections.abc import Sequence
from enum import IntEnum
from fractions import Fraction
from itertools import product
from typing import Literal

import numpy as np

from il7jax._solve.operations import Operation, Program

COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
JUMPS = COMPARISONS | {"sign", "floor", "ceil", "round", "truncate", "searchsorted"}
"""The operations whose results are constant between the places where they jump."""
BENDS = frozenset({"max", "min", "abs", "clamp", "rem"})
"""The operations that are piecewise linear."""
_MOVES = frozenset(
    {"convert_element_type", "copy", "broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev"}
    | {"concatenate", "stack", "unstack", "split"}
)
"""The operations that rearrange numbers, and change none."""
_SUMS = _MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "pad"}
_PICKS = {"select_n": slice(1, None), "dynamic_slice": slice(0, 1), "gather": slice(0, 1)}
"""The operations that select values, each with the inputs that it selects from. Its other inputs say which to take."""
_PRODUCTS = ("mul", "dot_general")


def _picked_and_picking(operation: Operation, facts: list) -> tuple[list, list]:
    picked = range(len(facts))[_PICKS[operation.name]]
    return [facts[number] for number in picked], [fact for number, fact in enumerate(facts) if number not in picked]


class Degree(IntEnum):
    """How a value depends on some of the inputs."""

    CONSTANT = 0
    LINEAR = 1
    NONLINEAR = 2


def degrees(program: Program, variables: set[int], in_pieces: bool = False) -> dict[int, Degree]:
    """Whether each value of the program is constant, linear or nonlinear in the inputs `variables`.

    With `in_pieces`, the degree need only hold between the program's jumps and bends.
    """

    def rule(operation: Operation, found: list[Degree]) -> Degree:
        name, highest = operation.name, max(found, default=Degree.CONSTANT)
        if highest != Degree.LINEAR:
            return highest
        if name in _SUMS or (name == "integer_pow" and operation.settings["y"] == 1):
            return Degree.LINEAR
        if name in _PRODUCTS:
            return Degree(sum(found))
        if name == "div" or (in_pieces and name == "rem"):
            return Degree.NONLINEAR if found[1] else Degree.LINEAR
        if name in _PICKS:
            return Degree.NONLINEAR if any(_picked_and_picking(operation, found)[1]) else Degree.LINEAR
        if in_pieces and name in JUMPS | {"eq", "ne"}:
            return Degree.CONSTANT
        return Degree.LINEAR if in_pieces and name in BENDS else Degree.NONLINEAR

    inputs = [Degree(number in variables) for number in range(program.arguments)]
    return program.propagate(inputs, lambda _: Degree.CONSTANT, rule)


Signs = frozenset[int]
"""The signs that a value may have, among -1, 0 and 1."""
POSITIVE, NEGATIVE, NONNEGATIVE, ANY_SIGN = map(frozenset, ([1], [-1], [0, 1], [-1, 0, 1]))


def signs(program: Program, inputs: Sequence[Signs]) -> dict[int, Signs]:
    """The signs that every value may have."""

    def of_sum(a: int, b: int) -> Signs:
        return ANY_SIGN if a * b < 0 else frozenset([int(np.sign(a + b))])

    def rule(operation: Operation, found: list[Signs]) -> Signs:
        name = operation.name
        if name in _MOVES or name == "stop_gradient":
            return frozenset().union(*found)
        if name in _PICKS:
            return frozenset().union(*_picked_and_picking(operation, found)[0])
        if name in ("add", "add_any", "sub"):
            second = -1 if name == "sub" else 1
            return frozenset().union(*(of_sum(a, second * b) for a, b in product(*found)))
        if name == "mul" or (name == "div" and 0 not in found[1]):
            return frozenset(a * b for a, b in product(*found))
        if name in ("max", "min"):
            return frozenset(map(max if name == "max" else min, product(*found)))
        if name == "neg":
            return frozenset(-a for a in found[0])
        if name in ("exp", "logistic") or (name in ("pow", "integer_pow", "square", "sqrt") and found[0] == POSITIVE):
            return POSITIVE
        even_power = name == "integer_pow" and operation.settings["y"] % 2 == 0
        return NONNEGATIVE if even_power or name in COMPARISONS | {"eq", "ne", "abs", "square"} else ANY_SIGN

    def of_constant(value: np.ndarray) -> Signs:
        return ANY_SIGN if np.isnan(value).any() else frozenset(np.sign(value * 1.0).astype(int).ravel().tolist())

    return program.propagate(inputs, of_constant, rule)


Power = Fraction | Literal["zero", "none"]
"""The k in f(s v) = sᵏ f(v). It is "zero" for a value that is always 0, which every k fits, and "none" if no k fits."""


def are_proportional(program: Program, variables: set[int]) -> list[bool]:
    """For each result, whether multiplying these inputs by any s > 0 multiplies it by s."""

    def common(found: list[Power]) -> Power:
        distinct = set(found) - {"zero"}
        return "zero" if not distinct else distinct.pop() if len(distinct) == 1 else "none"

    def rule(operation: Operation, found: list[Power]) -> Power:
        name = operation.name
        if "none" in found:
            return "none"
        if name in _SUMS | {"max", "min", "abs"}:
            return common(found)
        if name in _PICKS:
            picked, picking = _picked_and_picking(operation, found)
            return common(picked) if common([*picking, Fraction(0)]) == 0 else "none"
        if name in COMPARISONS:
            return "none" if common(found) == "none" else Fraction(0)
        if name in _PRODUCTS and "zero" in found:
            return "zero"
        powers = [power if isinstance(power, Fraction) else Fraction(0) for power in found]
        if name in _PRODUCTS:
            return powers[0] + powers[1]
        if name == "div":
            return powers[0] - powers[1]
        if name == "sqrt":
            return powers[0] / 2
        if name in ("integer_pow", "square"):
            return powers[0] * int(operation.settings.get("y", 2))
        return "none" if any(powers) else Fraction(0)

    inputs: list[Power] = [Fraction(number in variables) for number in range(program.arguments)]
    found = program.propagate(inputs, lambda value: Fraction(0) if value.any() else "zero", rule)
    return [found[number] in (1, "zero") for number in program.results]
