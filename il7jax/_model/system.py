"""A model made ready for the engine: one flat vector of parameters, and pure functions of scalars."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, combinations
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._model.covariates import Term
from il7jax._model.dosing import Acting, Dose, Effect
from il7jax._model.model import Equilibrium, Model, random_blocks
from il7jax._model.outputs import error_parameters
from il7jax._model.parameter import Parameter
from il7jax._model.scales import SCALES
from il7jax._model.tracing import Digested, Names, Traced, by_state, scalar

Scalars = tuple[Any, ...]
"""Separate scalars, not one vector: `vmap` then batches only those that differ between nodes."""


class System(Digested):
    """Attributes:
    parameters: all of them, in the order of every vector `x`: structural, covariates, random effects, errors.
    effects: the parameters with a random effect, in the order of every vector `z`. A scaling one comes last.
    rhs: `(t, y, p, covariates, acting)` to the derivatives, where `p` holds a patient's natural values.
    observe: `(y, p, covariates)` to the outputs.
    initial: `(p, covariates)` to the first state, or to the guess of the equilibrium.
    digest: equal for two systems only if they compute the same.
    """

    def __init__(self, model: Model, terms: Sequence[Term] = ()) -> None:
        self.model, self.terms, self.outputs = model, tuple(terms), tuple(model.outputs)
        self.inputs = tuple(dose for dose in model.doses if isinstance(dose, Dose))
        self.switches = tuple(dose for dose in model.doses if isinstance(dose, Effect))
        self.blocks = [
            sorted(block, key=lambda name: name == model.scaling)
            for block in sorted(random_blocks(model), key=lambda block: model.scaling in block)
        ]
        self.effects = tuple(chain(*self.blocks))
        self.structural, self.parameters = self._list_parameters()
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.index = {name: place for place, name in enumerate(self.names)}
        self.scales = tuple(SCALES[parameter.scale] for parameter in self.parameters)
        self.errors = tuple(tuple(self.index[name] for name in error_parameters(output)) for output in self.outputs)
        self._trace()

    def __reduce__(self) -> tuple:
        return System, (self.model, self.terms)

    def working(self, values: Mapping[str, float]) -> Float[np.ndarray, " parameters"]:
        return np.array([scale.working(values[name]) for name, scale in zip(self.names, self.scales, strict=True)])

    def natural(self, x: Float[np.ndarray, " parameters"]) -> dict[str, float]:
        return {name: float(self.scales[place].natural(x[place], np)) for name, place in self.index.items()}

    def correlations(self) -> dict[tuple[str, str], str]:
        """The parameter of each correlated pair.

        Past a block's first effect it is the partial correlation given the earlier ones. These vary freely, whereas
        plain correlations must form a positive definite matrix.
        """
        return {
            (a, b): f"{'corr' if a == block[0] else 'partial_corr'}_{a}_{b}"
            for block in self.blocks
            for a, b in combinations(block, 2)
        }

    def moot(self, x: Float[np.ndarray, " parameters"]) -> list[int]:
        """The correlations of random effects whose sd is zero."""
        vanished = {name for name in self.effects if x[self.index[f"sigma_{name}"]] == 0}
        return [self.index[name] for pair, name in self.correlations().items() if vanished & set(pair)]

    def factor(self, x: Any, xp: Any = jnp) -> list[dict[int, Any]]:
        """The non-zero entries of each row of L, where the effects are u = L z for standard normal z."""
        pairs = self.correlations()
        rows: list[dict[int, Any]] = []
        for name in self.effects:
            row, left = {}, x[self.index[f"sigma_{name}"]]
            for column, other in enumerate(self.effects):
                if (other, name) in pairs:
                    angle = x[self.index[pairs[other, name]]]
                    row[column], left = left * xp.sin(angle), left * xp.cos(angle)
            rows.append({**row, len(rows): left})
        return rows

    def individual(self, x: Any, z: Any, xp: Any = jnp) -> Scalars:
        """A patient's working values: the population's, plus L z."""
        own = [x[place] for place in range(len(self.names))]
        for name, row in zip(self.effects, self.factor(x, xp), strict=True):
            own[self.index[name]] = own[self.index[name]] + sum(entry * z[column] for column, entry in row.items())
        return tuple(own)

    def values_of(self, own: Scalars, xp: Any = jnp) -> Callable[[Scalars], Scalars]:
        """From covariates to the natural values of a patient whose working values are `own`.

        What no covariate moves is computed here, once, and not at every step.
        """
        plain = [scale.natural(value, xp) for scale, value in zip(self.scales, own, strict=True)]

        def values(covariates: Scalars) -> Scalars:
            shifted: dict[int, Any] = {}
            for term, value in zip(self.terms, covariates, strict=True):
                if term.parameter is not None:
                    place = self.index[term.parameter]
                    shifted[place] = shifted.get(place, own[place]) + own[self.index[term.name]] * value
            return tuple(
                self.scales[place].natural(shifted[place], xp) if place in shifted else value
                for place, value in enumerate(plain)
            )

        return values

    def total(self, terms: Sequence[float | str], p: Sequence[Any]) -> Any:
        """A sum of numbers and named parameters, such as a dose's timing."""
        return sum(p[self.index[term]] if isinstance(term, str) else term for term in terms)

    def untreated(self) -> tuple[Acting, ...]:
        return tuple(Acting(0.0, 0.0, 0.0, 0.0, 0.0) for _ in self.switches)

    def _names_of(self, p: Scalars, covariates: Scalars, acting: Sequence[Acting] = ()) -> Names:
        """The `p` that a model's functions are given."""
        values = dict(zip(self.names[: self.structural], p, strict=False))
        values |= {term.name: x for term, x in zip(self.terms, covariates, strict=True) if term.parameter is None}
        return Names("parameter", values | {s.name: x for s, x in zip(self.switches, acting, strict=False)})

    def _list_parameters(self) -> tuple[int, tuple[Parameter, ...]]:
        added = [Parameter(term.name, 0.0, scale="plain") for term in self.terms if term.parameter is not None]
        added += [Parameter(f"sigma_{name}", scale="sd") for name in chain(*random_blocks(self.model))]
        added += [Parameter(name, 0.0, scale="correlation") for name in self.correlations().values()]
        for output in self.outputs:
            # Either part of a combined error may vanish.
            scale = "sd" if output.error == "combined" else "log"
            added += [Parameter(name, scale=scale) for name in error_parameters(output)]
        names = [parameter.name for parameter in added]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"Model '{self.model.name}' would have two parameters called '{twice[0]}'. "
                "Rename the output, or drop the repeated covariate."
            )
        declared = {parameter.name: parameter for parameter in self.model.parameters}
        added = [replace(declared.pop(p.name), scale=p.scale) if p.name in declared else p for p in added]
        for parameter in declared.values():
            if parameter.start is None and parameter.prior is None:
                raise InputError(f"Parameter '{parameter.name}' needs a start or a prior: Parameter(name, 1.0).")
        return len(declared), (*declared.values(), *added)

    def _trace(self) -> None:
        model, states = self.model, self.model.states
        y, p, covariates = (0.0,) * len(states), (0.0,) * len(self.names), (0.0,) * len(self.terms)
        initial = model.initial.guess if isinstance(model.initial, Equilibrium) else model.initial
        default = 1.0 if isinstance(model.initial, Equilibrium) else 0.0

        def named(y: Scalars) -> Names:
            return Names("state", dict(zip(states, y, strict=True)))

        def rhs(t: Any, y: Scalars, *known: Any) -> list:
            return by_state(model.equations(t, named(y), self._names_of(*known)), states)

        def observe(y: Scalars, *known: Any) -> list:
            return [scalar(output.value(named(y), self._names_of(*known)), output.name) for output in self.outputs]

        def first(*known: Any) -> list:
            return by_state(initial(self._names_of(*known)) if initial else {}, states, default)

        of = f"of model '{model.name}'"
        self.rhs = Traced(rhs, (0.0, y, p, covariates, self.untreated()), f"the equations {of}", model.equations)
        self.observe = Traced(observe, (y, p, covariates), f"the outputs {of}")
        self.initial = Traced(first, (p, covariates), f"the initial state {of}")
        described = (
            [function.digest for function in (self.rhs, self.observe, self.initial)],
            [(parameter.name, parameter.scale) for parameter in self.parameters],
            [(output.error, output.power) for output in self.outputs],
            [(term.parameter, term.name) for term in self.terms],
            (list(states), self.blocks, self.inputs, self.switches, model.scaling),
            model.initial.positive if isinstance(model.initial, Equilibrium) else None,
        )
        self.digest = hashlib.sha256(repr(described).encode()).hexdigest()
