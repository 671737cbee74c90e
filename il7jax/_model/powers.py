"""Running a traced function so that a power of zero has derivatives.

A concentration c is exactly 0 before the first dose, whatever the parameters are. So c^h does not move with them, as in
a Hill function or a root. But the chain rule multiplies the infinite slope of the power at 0 by the zero slope of c,
which gives NaN. Here a power counts as constant wherever its base is exactly 0.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

_POWERS = ("pow", "sqrt", "cbrt")


def evaluate(traced: ClosedJaxpr, arguments: Sequence[Any]) -> Sequence[Any]:
    program = traced.jaxpr
    if not any(map(_holds_a_power, program.eqns)):
        return jaxpr_as_fun(traced)(*arguments)
    known = dict(zip([*program.constvars, *program.invars], [*traced.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for operation in program.eqns:
        known |= zip(operation.outvars, _results(operation, [read(one) for one in operation.invars]), strict=True)
    return [read(variable) for variable in program.outvars]


def _holds_a_power(operation: JaxprEqn) -> bool:
    """Whether this is, or calls, a power whose derivatives may be infinite at 0."""
    if operation.primitive.name == "jit":
        return any(map(_holds_a_power, operation.params["jaxpr"].jaxpr.eqns))
    if operation.primitive.name not in _POWERS:
        return False
    base, *exponent = operation.invars
    is_whole = any(isinstance(number, Literal) and number.val % 1 == 0 for number in exponent)
    return not (isinstance(base, Literal) or is_whole)


def _results(operation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    primitive = operation.primitive
    if primitive.name == "jit" and _holds_a_power(operation):
        return evaluate(operation.params["jaxpr"], inputs)
    found = primitive.bind(*inputs, **primitive.get_bind_params(operation.params))
    if _holds_a_power(operation):
        found = jnp.where(inputs[0] == 0, lax.stop_gradient(found), found)
    return found if primitive.multiple_results else [found]
