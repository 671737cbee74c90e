"""Functions of the parameters, with sds and intervals by the delta method."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fit.catalogue import is_built_in
from il7jax._fit.problem import Problem
from il7jax._model.model import Model
from il7jax._model.system import System
from il7jax._model.tracing import Names, Traced, scalar
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve.advance import begin
from il7jax._solve.spec import SolveSpec

Quantity = Callable[[Any], Any]
Z95 = 1.959963984540054
_PROBES = 64
_MOST_SHOWN = 200  # characters of a formula in a message
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: jnp.power,
    ast.USub: operator.neg,
}
_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sqrt": jnp.sqrt}


def declared(model: Model, system: System) -> dict[str, Quantity]:
    """The model's own quantities. A user's are traced at once, which finds a mistake and shuts out later edits."""
    if is_built_in(model) or not model.derived:
        return dict(model.derived)
    names = list(system.shown)
    traced = trace(model.derived, names)

    def quantity(p: Any, number: int) -> Any:
        return traced(*(p[name] for name in names))[number]

    return {name: partial(quantity, number=number) for number, name in enumerate(model.derived)}


def reported(
    problem: Problem, own: Mapping[str, Quantity], parameters: pd.DataFrame, covariance: pd.DataFrame
) -> pd.DataFrame:
    """The table `Fit.derived`. `own` holds the model's quantities as they were `declared` at the fit."""
    asked = problem.settings.derive
    table = derive({**built_in(problem.system, problem.spec), **own, **asked}, parameters, covariance)
    known = table.pop("needs") == ""
    return table.where(known, axis=0)[known | table.index.isin(list(asked))]


def refuse_mistakes(formulas: Mapping[str, str], system: System) -> None:
    """Raise now the error that these formulas would give after a fit."""
    if formulas:
        trace(formulas, list(system.shown))


def built_in(system: System, spec: SolveSpec) -> dict[str, Quantity]:
    """The model's own quantities, the typical patient's baseline, and the plain correlations behind partial ones."""
    quantities, zeros = dict(system.model.derived), (0.0,) * len(system.terms)

    correlations = system.population.correlations

    def baseline(p: Any, output: int) -> Any:
        values = tuple(p[name] if name in system.shown else 0.0 for name in system.names)
        return system.observe(begin(spec, lambda _: values, 0.0, zeros).y, values, zeros, 0.0)[output]

    def correlation(p: Any, pair: tuple[str, str]) -> Any:
        x = [_angle(p[name]) if name in correlations.values() else 1.0 for name in system.names]
        a, b = (system.factor(x)[system.random_effects.index(name)] for name in pair)
        return a @ b

    def share(p: Any, number: int) -> Any:
        assert system.classes is not None
        logits = {index: system.scales[index].working(p[system.names[index]], jnp) for index in system.classes.shares}
        return jnp.exp(system.classes.log_shares(logits, jnp)[number])

    if system.at_rest and not system.model.regressors and not any(value for _, value in system.before_origin):
        for place, output in enumerate(system.outputs):
            if place not in system.events:
                quantities[f"baseline_{output.name}"] = partial(baseline, output=place)
    if system.classes is not None:
        for number, name in enumerate(system.classes.names[1:], 1):
            quantities[f"share_{name}"] = partial(share, number=number)
    for pair, name in correlations.items():
        if name.startswith("partial_"):
            quantities[name.removeprefix("partial_")] = lambda p, pair=pair: correlation(p, pair)  # type: ignore[misc]
    return quantities


def _angle(correlation: Any) -> Any:
    """arcsin, without its infinite slope at ±1, where a correlation is taken as known."""
    inside = jnp.abs(correlation) < 1
    return jnp.where(inside, jnp.arcsin(jnp.where(inside, correlation, 0.0)), jnp.sign(correlation) * jnp.pi / 2)


def parse(expression: str) -> Quantity:
    """Turn arithmetic on parameter names, with exp, log and sqrt, into a function. Nothing is run as Python."""
    shown = expression if len(expression) <= _MOST_SHOWN else f"{expression[:_MOST_SHOWN]}..."
    refusal = InputError(f"Cannot read '{shown}'. Use parameter names, numbers, + - * / ^, exp, log and sqrt.")
    try:
        tree = ast.parse(expression.strip().replace("^", "**").replace("lambda", "λ"), mode="eval").body
    except (SyntaxError, ValueError):
        raise refusal from None
    except (RecursionError, MemoryError):
        raise InputError(f"The formula '{shown}' is too long, or nested too deeply. Shorten it.") from None

    def value(node: ast.expr, p: Any) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return jnp.asarray(float(number))
            case ast.Name(id=name):
                return p[name.replace("λ", "lambda")]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left, p), value(right, p))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand, p))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                return _FUNCTIONS[name](value(argument, p))
        raise refusal

    return lambda p: value(tree, p)


def trace(quantities: Mapping[str, Quantity | str], names: list[str]) -> Traced:
    functions = {name: parse(f) if isinstance(f, str) else f for name, f in quantities.items()}

    def stacked(*values: Any) -> list:
        p = Names("parameter", dict(zip(names, values, strict=True)))
        return [scalar(function(p), name) for name, function in functions.items()]

    return Traced(stacked, (0.0,) * len(names), "a derived quantity")


def derive(
    quantities: Mapping[str, Quantity | str], parameters: pd.DataFrame, covariance: pd.DataFrame
) -> pd.DataFrame:
    """Each quantity's `estimate`, `sd`, `lower` and `upper`. `needs` names any unestimated parameter that it uses.

    A quantity that stays positive at many random values of the parameters, as a rate does, gets its interval on the log
    scale.
    """
    names, rng = parameters.index.tolist(), np.random.default_rng(0)
    if not quantities:
        return pd.DataFrame(index=pd.Index([], name="quantity"), columns=["estimate", "sd", "lower", "upper", "needs"])
    missing = parameters["estimate"].isna().to_numpy()
    values = parameters["estimate"].fillna(0.5).to_numpy(float)
    noise = 3 * rng.normal(size=(_PROBES, len(names))) * ~parameters["fixed"].to_numpy(bool)
    scales = parameters["scale"].to_numpy()
    probes = np.where(scales == "plain", values + noise * (1 + np.abs(values)), values * np.exp(noise))
    probes = np.where(scales == "correlation", np.where(noise == 0, values, np.tanh(noise)), probes)
    estimates, slopes, probed = jax.device_get(plain_kernel(_evaluate, trace(quantities, names))(values, probes))
    known = slopes[:, parameters.index.get_indexer(covariance.index)]
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.einsum("qa,ab,qb->q", known, covariance.to_numpy(float), known))
        sd = np.where(sd > 0, sd, np.nan)
        positive = ~(probed <= 0).any(0) & (estimates > 0)
        lower, upper = (
            np.where(positive, estimates * np.exp(z * sd / estimates), estimates + z * sd) for z in (-Z95, Z95)
        )
    needs = [", ".join(np.array(names)[missing & (row != 0)]) for row in slopes]
    columns = {"estimate": estimates, "sd": sd, "lower": lower, "upper": upper, "needs": needs}
    return pd.DataFrame(columns, pd.Index(list(quantities), name="quantity"))


def _evaluate(code: Traced, values: Any, probes: Any) -> tuple:
    def function(values: Any) -> Any:
        return jnp.stack(code(*values))

    return function(values), jax.jacfwd(function)(values), jax.vmap(function)(probes)
