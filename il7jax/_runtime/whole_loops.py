"""Make XLA compile a kernel's loops whole on a CPU.

XLA normally compiles each operation by itself, and a scheduler runs them. A solver's step is a few hundred operations
of about a microsecond each. Scheduling them then costs as much as running them, and passing them between threads wastes
the second core. XLA can compile a loop into one function instead, but by default does so only for a tiny one. The limit
can be raised only for the whole process, which would change the user's own code too. So this module marks the loops of
a lowered kernel as XLA would mark them, by moving each into a call with the attribute `xla_cpu_small_call`.

The time to compile a loop grows as the square of its size, and a very long function is not vectorised. So a large loop
is left to the scheduler, and its body is marked in a few pieces.
"""

from collections.abc import Iterator
from functools import cache
from math import inf, prod
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import chlo, stablehlo
from jax.extend.mlir.dialects import func as func_dialect

func: Any = func_dialect  # its type stubs leave out the constructors that it has
Operation = Any
Run = tuple[Operation, ...]
"""Consecutive operations, which are to be compiled into one function."""
# A marked call can use no library, so it is kept to operations that are known to need none.
_NAMES = """
    abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert broadcast_in_dim case cbrt ceil clamp compare
    concatenate constant convert cosh cosine digamma divide dot_general dynamic_slice dynamic_update_slice erf erf_inv
    erfc exp2 exponential exponential_minus_one floor fma gather if iota is_finite lgamma log log2 log_plus_one logistic
    maximum minimum multiply negate not or pad polygamma power reduce remainder reshape return reverse round_nearest_afz
    round_nearest_even rsqrt select shift_left shift_right_arithmetic shift_right_logical sign sine sinh slice sqrt
    square subtract tan tanh transpose while xor
"""
_PLAIN = frozenset(_NAMES.split())
_WRITTEN_OUT = {"cpu_lgamma_ffi": chlo.lgamma, "cpu_digamma_ffi": chlo.digamma}
"""The library calls that JAX 0.12 makes for functions which XLA can also compute as plain arithmetic."""
_MOST_IN_A_LOOP, _MOST_IN_A_PIECE = 3000, 800  # operations
_MOST_IN_A_PRODUCT = 2048  # entries of a matrix product's factor; a library multiplies larger ones faster
_ATTRIBUTES = "mhlo.frontend_attributes"
_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}


def compile_with_whole_loops(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile, with the outermost loops and pieces of loops marked. If XLA refuses that, the marks are taken off."""
    module: Any = lowered.compiler_ir()
    _write_out_library_calls(module)
    program = _Program(module)
    runs = dict.fromkeys(run for loop in program.loops_of("main") for run in program.runs_in(loop))
    with module.context:
        calls = [_move_into_a_call(run, module, f"whole_loop_{number}") for number, run in enumerate(runs)]
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        for call in calls:
            if call is not None:
                del call.attributes[_ATTRIBUTES]
        return lowered.compile(options)


def _write_out_library_calls(module: ir.Module) -> None:
    calls: list[Operation] = []

    def note(operation: Operation) -> ir.WalkResult:
        if operation.name == "stablehlo.custom_call" and operation.opview.call_target_name.value in _WRITTEN_OUT:
            calls.append(operation.opview)
        return ir.WalkResult.ADVANCE

    module.operation.walk(note)
    for call in calls:
        with module.context, call.location, ir.InsertionPoint(call):
            call.result.replace_all_uses_with(_WRITTEN_OUT[call.call_target_name.value](*call.operands))
        call.erase()


class _Program:
    """A module's loops and their sizes, as they will be once its calls are inlined."""

    def __init__(self, module: ir.Module) -> None:
        functions = {each.name.value: each for each in module.body.operations if isinstance(each, func.FuncOp)}
        self.loops_of = cache(lambda name: self.loops_in(functions[name]))
        self.size_of = cache(lambda name: sum(map(self.size, _inside(functions[name]))))

    def size(self, operation: Operation) -> float:
        """The count of operations, with those inside and those called. It is infinite if one of them is not plain."""
        if isinstance(operation, func.CallOp):
            return self.size_of(operation.callee.value)
        return 1 + sum(map(self.size, _inside(operation))) if _is_plain(operation) else inf

    def loops_in(self, parent: Operation) -> list[Operation]:
        """The outermost loops inside an operation, and in the functions that it calls."""
        found = []
        for operation in _inside(parent):
            if isinstance(operation, func.CallOp):
                found += self.loops_of(operation.callee.value)
            else:
                found += [operation] if isinstance(operation, stablehlo.WhileOp) else self.loops_in(operation)
        return found

    def runs_in(self, loop: Operation) -> list[Run]:
        """What to mark in a loop: the whole of it, or the pieces of its body, or else parts of its inner loops."""
        size = self.size(loop)
        if size <= _MOST_IN_A_LOOP:
            return [(loop,)]
        inner = self.loops_in(loop)
        if size == inf or any(self.size(other) > _MOST_IN_A_LOOP for other in inner):
            return [run for other in inner for run in self.runs_in(other)]
        steps = [operation for operation in list(loop.body.blocks[0])[:-1] if not _is_constant(operation)]
        totals = np.cumsum([self.size(step) for step in steps])
        pieces = (totals - 1) * np.ceil(totals[-1] / _MOST_IN_A_PIECE) // totals[-1]
        return [tuple(steps[k] for k in np.flatnonzero(pieces == piece)) for piece in np.unique(pieces)]


def _inside(operation: Operation) -> Iterator[Operation]:
    for region in operation.regions:
        for block in region:
            yield from block


def _with_nested(operation: Operation) -> Iterator[Operation]:
    """An operation, and those inside it that may use values from outside, as the branches of a `case` do.

    A loop's own operations are left out, since JAX passes all that they use as the loop's operands.
    """
    yield operation
    if not isinstance(operation, stablehlo.WhileOp):
        for inner in _inside(operation):
            yield from _with_nested(inner)


def _is_constant(operation: Operation) -> bool:
    return isinstance(operation, stablehlo.ConstantOp)


def _is_plain(operation: Operation) -> bool:
    name = operation.operation.name.partition(".")[2]
    if name == "dot_general":
        return all(prod(factor.type.shape) <= _MOST_IN_A_PRODUCT for factor in operation.operands)
    return name in _PLAIN


def _move_into_a_call(run: Run, module: ir.Module, name: str) -> Operation | None:
    """Replace a run by a marked call of a new function, which holds it. Returns the call, if there is one.

    Of the values that the run needs, constants are copied into the function. The rest go in as one tuple, because XLA
    aborts if such a function has an unused argument. The results come back as a tuple too, since XLA cannot compile a
    lone one.
    """
    users = [user for operation in run for user in _with_nested(operation)]
    own = {*users, *(block for user in users for region in user.regions for block in region)}
    made = [value for operation in run for value in operation.results]
    needed = dict.fromkeys(value for user in users for value in user.operands if value.owner not in own)
    inputs = [value for value in needed if not _is_constant(value.owner)]
    outputs = [value for value in made if any(use.owner not in own for use in value.uses)]
    if not (inputs and outputs):
        return None
    marks = ir.DictAttr.get({key: ir.StringAttr.get(mark) for key, mark in _MARKS.items()})
    with run[0].location:
        with ir.InsertionPoint(run[0]):
            given = stablehlo.tuple(inputs)
            signature = [given.type], [ir.TupleType.get_tuple([value.type for value in outputs])]
            function = func.FuncOp(name, signature, visibility="private", ip=ir.InsertionPoint(module.body))
            call = func.CallOp(function, [given])
            call.attributes[_ATTRIBUTES] = marks
            for place, value in enumerate(outputs):
                returned = stablehlo.get_tuple_element(call.result, place)
                value.replace_all_uses_except(returned, [user.operation for user in users])
        body = function.add_entry_block()
        with ir.InsertionPoint(body):
            passed = {value: stablehlo.get_tuple_element(body.arguments[0], k) for k, value in enumerate(inputs)}
            passed |= {value: stablehlo.constant(value.owner.value) for value in needed if value not in passed}
            results = stablehlo.tuple(outputs)
            func.ReturnOp([results])
    for operation in run:
        operation.move_before(results.owner)
    for user in users:
        for place, value in enumerate(user.operands):
            user.operands[place] = passed.get(value, value)
    return call
