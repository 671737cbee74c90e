"""A model's Python functions, as the engine calls them: traced, and with plain tuples of scalars for arguments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from il7jax._model.covariates import Term
from il7jax._model.dosing import NO_EFFECT, Effect, EffectState
from il7jax._model.model import Equilibrium, Model
from il7jax._model.observations import Observation
from il7jax._model.observations.own import Distribution
from il7jax._model.outputs import Output, observation_of, value_at
from il7jax._model.tracing import Names, Traced, by_state, scalar


class Functions:
    """Traces a model's functions for a `System`, whose docstring says what each of them takes and returns.

    Attributes:
        reads: for each output, what its distribution reads: numbers, or names in `p`. An event reads its hazard.
    """

    def __init__(
        self, model: Model, outputs: Sequence[Output], terms: Sequence[Term], names: Sequence[str], structural: int
    ) -> None:
        self._model, self._outputs, self._terms, self._readable = model, outputs, terms, names[:structural]
        self._effects = [dose.name for dose in model.doses if isinstance(dose, Effect)]
        self._events = [output for output in outputs if output.error == "event"]
        self._y = (0.0,) * (len(model.states) + len(self._events))
        self._known = (0.0,) * len(names), (0.0,) * len(terms)
        self.reads = [self._read_by(output) for output in outputs]
        self.observations = tuple(map(self._observation, outputs, self.reads))

    def rhs(self) -> Traced:
        model = self._model

        def slopes(t: Any, y: tuple, *known: Any) -> list:
            states, p = self._states(y), self._names(*known)
            own = by_state(model.equations(t, states, p), model.states) if model.equations else []
            hazards = [(output.entry, _hazard(output, t, states, self._names(*known[:2]))) for output in self._events]
            return own + [jnp.where(t >= p[entry], hazard, 0.0) if entry else hazard for entry, hazard in hazards]

        untreated = (NO_EFFECT,) * len(self._effects)
        return Traced(slopes, (0.0, self._y, *self._known, untreated), f"the equations of model '{model.name}'")

    def observe(self) -> Traced:
        def readings(y: tuple, values: tuple, covariates: tuple, t: Any) -> list:
            states, p = self._states(y), self._names(values, covariates)
            integrals, predictions, inputs = iter(y[len(self._model.states) :]), [], []
            for output, reads in zip(self._outputs, self.reads, strict=True):
                if output.error == "event":
                    predictions.append(next(integrals))
                    inputs.append(_hazard(output, t, states, p))
                else:
                    predictions.append(scalar(value_at(output, t, states, p), output.name))
                    inputs += [scalar(p[one] if isinstance(one, str) else one, output.name) for one in reads]
            return predictions + inputs

        return Traced(readings, (self._y, *self._known, 0.0), f"the outputs of model '{self._model.name}'")

    def initial(self) -> Traced:
        model = self._model
        at_rest = isinstance(model.initial, Equilibrium)
        declared = model.initial.guess if isinstance(model.initial, Equilibrium) else model.initial

        def first(*known: Any) -> list:
            own = by_state(declared(self._names(*known)) if declared else {}, model.states, float(at_rest))
            return own + [scalar(0.0, output.name) for output in self._events]

        return Traced(first, self._known, f"the initial state of model '{model.name}'")

    def _states(self, y: tuple) -> Names:
        return Names("state", dict(zip(self._model.states, y, strict=False)))

    def _values(self, p: tuple, covariates: tuple) -> dict[str, Any]:
        columns = zip(self._terms, covariates, strict=True)
        regressors = {term.name: x for term, x in columns if not (term.parameter or term.for_doses or term.levels)}
        return dict(zip(self._readable, p, strict=False)) | regressors

    def _names(self, p: tuple, covariates: tuple, effects: Sequence[EffectState] = ()) -> Names:
        """The `p` that a model's functions are given."""
        return Names("parameter", self._values(p, covariates) | dict(zip(self._effects, effects, strict=False)))

    def _read_by(self, output: Output) -> tuple[str | float, ...]:
        if not isinstance(output.error, Distribution):
            return ("hazard",) if output.error == "event" else () if output.trials is None else (output.trials,)
        known, read = list(self._values(*self._known)), set()
        for function in filter(None, (output.error.log_density, output.error.cdf)):
            traced = _traced_distribution(function, known, output)
            used = {id(one) for equation in traced.jaxpr.eqns for one in equation.invars}
            used |= set(map(id, traced.jaxpr.jaxpr.outvars))
            read |= {name for name, one in zip(known, traced.jaxpr.jaxpr.invars[2:], strict=True) if id(one) in used}
        return tuple(name for name in known if name in read)

    def _observation(self, output: Output, reads: Sequence[Any]) -> Observation:
        if not isinstance(output.error, Distribution):
            return observation_of(output)
        unread = dict.fromkeys(self._values(*self._known), 1.0)
        functions = {"density": output.error.log_density, "cdf": output.error.cdf}
        traced: Any = {name: f and _traced_distribution(f, reads, output, unread) for name, f in functions.items()}
        return replace(observation_of(output), **traced)


def _hazard(output: Output, t: Any, y: Names, p: Names) -> Any:
    return scalar(value_at(output, t, y, p), output.name)


def _traced_distribution(function: Any, reads: Sequence[str], output: Output, unread: dict | None = None) -> Traced:
    def of_scalars(value: Any, prediction: Any, *inputs: Any) -> list:
        p = Names("parameter", (unread or {}) | dict(zip(reads, inputs, strict=True)))
        return [scalar(function(value, prediction, p), output.name)]

    return Traced(of_scalars, (0.0,) * (2 + len(reads)), f"the distribution of '{output.name}'")
