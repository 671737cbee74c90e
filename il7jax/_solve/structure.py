"""What kind of equations a model has. Every fact here is proved from the trace, and so holds at all values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any

import jax
import numpy as np

from il7jax._model.system import System
from il7jax._model.tracing import Traced
from il7jax._solve import proofs
from il7jax._solve.breaks import can_jump, find_breaks
from il7jax._solve.inputs import rhs_inputs
from il7jax._solve.matrices import jacobian
from il7jax._solve.operations import Program, flatten
from il7jax._solve.proofs import Degree
from il7jax._solve.sparse import Pattern, reach

_SIGNS = {"log": proofs.POSITIVE, "logit": proofs.POSITIVE, "nonnegative": proofs.NONNEGATIVE}


@dataclass(frozen=True)
class Structure:
    """What the solvers and the likelihood may take for granted.

    Attributes:
        linear: the equations are linear in the states. `linear_at_rest` says the same of the equations without the
            hazards, which are left out when an equilibrium is sought.
        autonomous: between their breaks, the equations read neither the time nor the time since a dose.
        breaks: the equations jump or bend at certain times, as with `t > p.start`. See `breaks.py`.
        jumps: the equations, the outputs or the initial state may jump as a state or a parameter passes a level.
        integrals: how many of the last states are integrals of hazards that no matrix exponential gives exactly. It is
            0 for equations that are linear and autonomous, hazards included.
        form: the key in `phi.FORMS` of the matrix exponential that suits the Jacobian of the other states.
        proportional: all states and outputs are proportional to the model's `scaling` parameter.
        thresholds: the parameters that move a jump or a bend. The likelihood may be flat in one over a whole range.
        onsets: the parameters that say when an output jumps, as `start` does in `t > p.start`.
        pattern: for each state, the states that its derivative reads.
        movers: for each state, the indices of the parameters that its derivative reads, at first hand or through
            other states.
        timed: the states whose derivatives read the time, or an effect's level, which may fade.
        forced: the states that take a dose, or whose derivative may not be zero when all states are.
        matrix_covariates: for linear equations y′ = A y + b, the indices of the covariate terms that A depends on. It
            is None if the equations are not linear, or if A depends on the time or on a dose's effect.
    """

    linear: bool
    linear_at_rest: bool
    autonomous: bool
    breaks: bool
    jumps: bool
    integrals: int
    form: str
    proportional: bool
    thresholds: frozenset[str]
    onsets: frozenset[str]
    pattern: Pattern
    movers: tuple[tuple[int, ...], ...]
    timed: tuple[int, ...]
    forced: tuple[int, ...]
    matrix_covariates: tuple[int, ...] | None


@lru_cache(maxsize=64)
def analyse(system: System) -> Structure:
    program, inputs = flatten(system.rhs.jaxpr), rhs_inputs(system)
    in_states = proofs.degrees(program, set(inputs.states))
    in_time = proofs.degrees(program, inputs.clocks, in_pieces=True)
    is_linear = [in_states[number] != Degree.NONLINEAR for number in program.results]
    linear = all(is_linear)
    jumps, thresholds = _switches(system)
    sources = program.sources()
    pattern = tuple(
        tuple(column for column, state in enumerate(inputs.states) if state in sources[slope])
        for slope in program.results
    )
    reads = [parameter in sources[slope] for slope in program.results for parameter in inputs.parameters]
    reads_parameter = np.array(reads, bool).reshape(len(pattern), len(inputs.parameters))
    moving = inputs.clocks | {effect.level for effect in inputs.effects}
    dosed = {system.states.index(dose.state) for dose in system.doses}
    unforced = proofs.are_proportional(program, set(inputs.states))
    autonomous = all(in_time[number] == Degree.CONSTANT for number in program.results)
    integrals = 0 if linear and autonomous else len(system.events)
    stepped = len(pattern) - integrals
    return Structure(
        linear=linear,
        linear_at_rest=all(is_linear[: len(is_linear) - len(system.events)]),
        autonomous=autonomous,
        breaks=bool(find_breaks(system)),
        jumps=jumps,
        integrals=integrals,
        form=_form(system, all(is_linear[:stepped]), pattern[:stepped]),
        proportional=_is_proportional(system),
        thresholds=thresholds,
        onsets=_onsets(system),
        pattern=pattern,
        movers=tuple(tuple(np.flatnonzero(row).tolist()) for row in reach(pattern) @ reads_parameter),
        timed=tuple(state for state, slope in enumerate(program.results) if sources[slope] & moving),
        forced=tuple(state for state, free in enumerate(unforced) if state in dosed or not free),
        matrix_covariates=_matrix_covariates(system) if linear else None,
    )


def _matrix_covariates(system: System) -> tuple[int, ...] | None:
    inputs = rhs_inputs(system)

    def matrix_times_states(t: Any, y: tuple, *known: Any) -> tuple:
        return jax.jvp(lambda y: system.rhs(t, y, *known), (y,), (y,))[1]

    program = _program_of(matrix_times_states, system)
    sources = program.sources()
    read = frozenset().union(*(sources[number] for number in program.results))
    if not read.isdisjoint(chain([inputs.time], *inputs.effects)):
        return None
    carriers = [
        own if parameter is None else inputs.parameters[system.index[parameter]]
        for (parameter, _), own in zip(system.covariates, inputs.covariates, strict=True)
    ]
    return tuple(term for term, carrier in enumerate(carriers) if carrier in read)


def _program_of(function: Callable[..., tuple], system: System) -> Program:
    """The operations of a function that takes the arguments of `System.rhs`."""
    with jax.enable_x64(True):
        return flatten(jax.make_jaxpr(function)(*jax.tree.map(np.float64, rhs_inputs(system))))


def _functions(system: System) -> list[tuple[Traced, range, range]]:
    """Each of the model's traced functions, with the positions of the states and the parameters among its inputs."""
    states, parameters = len(system.states), len(system.names)
    return [
        (system.rhs, range(1, 1 + states), range(1 + states, 1 + states + parameters)),
        (system.observe, range(states), range(states, states + parameters)),
        (system.initial, range(0), range(parameters)),
    ]


def _switches(system: System) -> tuple[bool, frozenset[str]]:
    """Work out the values of `Structure.jumps` and `Structure.thresholds`."""
    timings = chain(*(dose.timings for dose in system.doses), *(effect.timings for effect in system.dose_effects))
    jumps, thresholds = False, {term for term in chain(*timings) if isinstance(term, str)}
    timed = {operation.outputs for operation in find_breaks(system)}
    for function, states, parameters in _functions(system):
        program = flatten(function.jaxpr)
        sources = program.sources()
        for operation in program.operations:
            if not (can_jump(operation) or operation.name in proofs.BENDS):
                continue
            read = sources[operation.outputs[0]]
            thresholds.update(name for name, number in zip(system.names, parameters, strict=True) if number in read)
            is_break = function is system.rhs and operation.outputs in timed
            jumps |= can_jump(operation) and not is_break and not read.isdisjoint(chain(states, parameters))
    return jumps, frozenset(thresholds)


def _onsets(system: System) -> frozenset[str]:
    _, states, parameters = _functions(system)[1]
    program = flatten(system.observe.jaxpr)
    sources, time = program.sources(), program.arguments - 1
    reads = [sources[operation.outputs[0]] for operation in program.operations if can_jump(operation)]
    read = frozenset().union(*(own for own in reads if time in own and own.isdisjoint(states)))
    return frozenset(name for name, number in zip(system.names, parameters, strict=True) if number in read)


def _form(system: System, linear: bool, pattern: Pattern) -> str:
    if len(pattern) != 2:
        return "triangular" if len(pattern) == 1 else "general"
    if 1 not in pattern[0] or 0 not in pattern[1]:
        return "triangular"
    if not linear:
        return "interpolated"
    return "exchange" if _feed_each_other(system) else "general"


def _feed_each_other(system: System) -> bool:
    """Whether J₁₂ J₂₁ > 0, which makes the two eigenvalues real and distinct."""
    inputs = rhs_inputs(system)

    def corners(t: Any, y: tuple, *known: Any) -> tuple:
        matrix = jacobian(lambda y: system.rhs(t, y, *known), y)
        return matrix[0][1], matrix[1][0]

    program = _program_of(corners, system)
    known = [proofs.ANY_SIGN] * program.arguments
    for number, scale in zip(inputs.parameters, system.scales, strict=True):
        known[number] = _SIGNS.get(scale.name, proofs.ANY_SIGN)
    for number in chain(*inputs.effects):
        known[number] = proofs.NONNEGATIVE
    found = proofs.signs(program, known)
    upper, lower = (found[number] for number in program.results)
    return upper == lower and upper in (proofs.POSITIVE, proofs.NEGATIVE)


def _is_proportional(system: System) -> bool:
    """Whether all states and outputs are proportional to the model's `scaling` parameter.

    They are not if a `Dose` adds a fixed amount to a state, or if the parameter also sets an effect's timing.
    """
    if system.scaling not in system.names[: system.structural] or system.doses or not system.states:
        return False
    index = system.index[system.scaling]
    timing = any(system.scaling in terms for effect in system.dose_effects for terms in effect.timings)
    # A guess of the equilibrium need not scale, since the root does.
    functions = _functions(system)[: 2 if system.at_rest else 3]
    return (
        system.scales[index].name == "log"
        and not timing
        and all(all(proofs.are_proportional(flatten(f.jaxpr), {*states, p[index]})) for f, states, p in functions)
    )
