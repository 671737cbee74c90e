"""A model made ready for the engine: one flat vector of parameters, and pure functions of scalars."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from il7jax._model.covariates import Term, terms_at
from il7jax._model.dosing import NO_EFFECT, Dose, Effect, EffectState
from il7jax._model.functions import Functions
from il7jax._model.layout import classes_of, list_parameters, outputs_of, population_of
from il7jax._model.model import Equilibrium, Model
from il7jax._model.observations import Gaussian
from il7jax._model.outputs import error_parameters
from il7jax._model.scales import SCALES
from il7jax._runtime.fingerprint import Fingerprinted, fingerprint

Scalars = tuple[Any, ...]
"""Values as separate scalars, not one vector, so that `vmap` batches only those that differ between nodes."""
_HOST_ONLY = ("model", "parameters", "outputs", "terms")
"""These hold starts, priors, labels and Python functions, none of which should cause a compilation."""


class System(Fingerprinted):
    """A model's functions, traced, with the layout of its parameters.

    Attributes:
        states: the names of the model's states, followed by one for each event output. That state is the integral of
            the hazard since the output's previous row.
        events: the numbers of the outputs that are events.
        parameters: all the parameters, in the order of every vector `x`: structural ones, then those of covariates,
            random effects, errors and classes. Last come the means of the effects at each occasion, which are always 0.
            `shown` names the parameters that users see, and leaves those means out.
        structural: the number of structural parameters, which are the ones that the model's functions can read.
        covariates: for each term, the parameter that it shifts (None for a regressor) and its own name.
        errors: for each output, the indices of its error's parameters.
        dimensions: the length of a patient's z: the random effects, and in a mixture one more, which selects the class.
        rhs: maps `(t, y, p, covariates, effects)` to the derivatives, where `p` holds a patient's natural values.
        observe: maps `(y, p, covariates, t)` to the *readings*: the outputs' predictions, followed by the other inputs
            of their distributions, such as a hazard or a number of trials.
        inputs: for each output, the start and stop of its other inputs among the readings.
        initial: maps `(p, covariates)` to the initial state, or to the guess of the equilibrium.
        before_origin: the index and the value of each covariate term that `Equilibrium.before` sets.
        for_kernels: the same system without the attributes in `_HOST_ONLY`. Compiled code gets only this one.
        digest: the fingerprint of every attribute of `for_kernels`, and so of all that compiled code can read.
    """

    before_origin: tuple[tuple[int, float], ...] = ()

    def __init__(self, model: Model, terms: Sequence[Term] = ()) -> None:
        self.model = model
        self.terms = tuple(terms)
        self.outputs = outputs_of(model, terms)
        self.events = tuple(number for number, output in enumerate(self.outputs) if output.error == "event")
        self.states = (*model.states, *(f"hazard of {self.outputs[number].name}" for number in self.events))
        self.step = model.step
        self.origin = model.origin if self.states else "first"
        self.carry = model.carry
        self.scaling = model.scaling
        self.at_rest = isinstance(model.initial, Equilibrium)
        self.positive_rest = isinstance(model.initial, Equilibrium) and model.initial.positive
        self.guessed_rest = isinstance(model.initial, Equilibrium) and model.initial.guess is not None
        if isinstance(model.initial, Equilibrium) and model.initial.before:
            self.before_origin = terms_at(model.initial.before, self.terms)
        self.covariates = tuple((term.parameter, term.name) for term in terms)
        self.doses = tuple(dose for dose in model.doses if isinstance(dose, Dose))
        self.dose_effects = tuple(dose for dose in model.doses if isinstance(dose, Effect))
        self.population = population_of(model, terms)
        self.random_effects = self.population.names
        self.structural, self.parameters = list_parameters(model, terms, self.outputs, self.population)
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.shown = self.names[: len(self.names) - len(self.population.repeats)]
        self.index = {name: number for number, name in enumerate(self.names)}
        self.classes = classes_of(model.mixture, self.index) if model.mixture else None
        self.dimensions = len(self.random_effects) + (self.classes is not None)
        self.scales = tuple(SCALES[parameter.scale] for parameter in self.parameters)
        self.scale_names = tuple(scale.name for scale in self.scales)
        self.errors = tuple(tuple(self.index[name] for name in error_parameters(output)) for output in self.outputs)
        functions = Functions(model, self.outputs, self.terms, self.names, self.structural)
        self.rhs, self.observe, self.initial = functions.rhs(), functions.observe(), functions.initial()
        self.observations = functions.observations
        self.inputs = tuple(pairwise(accumulate(map(len, functions.reads), initial=len(self.outputs))))
        readable = {name: value for name, value in vars(self).items() if name not in _HOST_ONLY}
        self.digest = fingerprint(readable)
        self.for_kernels = object.__new__(System)
        vars(self.for_kernels).update(readable, digest=self.digest, for_kernels=self.for_kernels)

    def __reduce__(self) -> tuple:
        return System, (self.model, self.terms)

    def working(self, values: Mapping[str, float]) -> Float[np.ndarray, " parameters"]:
        return np.array([scale.working(values[name]) for name, scale in zip(self.names, self.scales, strict=True)])

    def natural(self, x: Float[np.ndarray, " parameters"]) -> dict[str, float]:
        return {name: float(self.scales[index].natural(x[index], np)) for name, index in self.index.items()}

    def factor(self, x: Any, xp: Any = jnp) -> Float[Any, "effects effects"]:
        """L, where the random effects are u = L z for standard normal z."""
        rows = self.population.factor(x, self.index, xp)
        return xp.array([[row.get(column, 0.0) for column in range(len(rows))] for row in rows]).reshape(
            len(rows), len(rows)
        )

    def individual(self, x: Any, z: Any, xp: Any = jnp) -> Scalars:
        """A patient's working values, which are the population's plus L z.

        In a mixture, z may have one more entry, which selects the class whose values are used.
        """
        if self.classes is not None and len(z) == self.dimensions:
            x = self.classes.selected(x, z[-1], xp)
        values = [x[index] for index in range(len(self.names))]
        for name, row in zip(self.random_effects, self.population.factor(x, self.index, xp), strict=True):
            index = self.index[name]
            values[index] = values[index] + sum(entry * z[column] for column, entry in row.items())
        return tuple(values)

    def values_of(self, individual: Scalars, xp: Any = jnp) -> Callable[[Scalars], Scalars]:
        """Make a function from covariates to the natural values of a patient with these working values.

        What no covariate moves is computed here, once, and not at every step.
        """
        unshifted = [scale.natural(value, xp) for scale, value in zip(self.scales, individual, strict=True)]

        def values(covariates: Scalars) -> Scalars:
            shifts: dict[int, Any] = {}
            for (parameter, coefficient), value in zip(self.covariates, covariates, strict=True):
                if parameter is not None:
                    shift = individual[self.index[coefficient]] * value
                    index = self.index[parameter]
                    shifts[index] = shifts[index] + shift if index in shifts else shift
            return tuple(
                shifted(index, shifts[index]) if index in shifts else value for index, value in enumerate(unshifted)
            )

        def shifted(index: int, shift: Any) -> Any:
            """The natural value after a shift. An "sd" is shifted on the log scale, which is not its working scale."""
            if self.scale_names[index] == "sd":
                return individual[index] * xp.exp(shift)
            return self.scales[index].natural(individual[index] + shift, xp)

        return values

    def total(self, terms: Sequence[float | str], p: Sequence[Any], covariates: Scalars = ()) -> Any:
        """A sum of numbers, parameters and columns, such as a dose's timing. Without `covariates`, a column is NaN."""
        columns = {name: value for (_, name), value in zip(self.covariates, covariates, strict=False)}

        def named(name: str) -> Any:
            return p[self.index[name]] if name in self.index else columns.get(name, np.nan)

        return sum(named(term) if isinstance(term, str) else term for term in terms)

    def details(self, readings: Scalars, p: Scalars) -> tuple[Scalars, ...]:
        """What each output's distribution needs besides its prediction, such as an sd."""
        parts = zip(self.observations, readings, self.errors, self.inputs, strict=False)
        return tuple(
            observation.details(prediction, [p[index] for index in errors], readings[slice(*inputs)])
            for observation, prediction, errors, inputs in parts
        )

    @property
    def most_details(self) -> int:
        """The largest number of details that any one output has, and at least 1."""
        ones = (1.0,) * (self.inputs[-1][1] + len(self.names))
        return max(1, *map(len, self.details(ones, ones)))

    @property
    def is_gaussian(self) -> bool:
        """Whether there is one class of patients, and every output is normal. Only such a model can be linearised."""
        return self.classes is None and all(isinstance(observation, Gaussian) for observation in self.observations)

    def by_class(self, x: Float[np.ndarray, "parameters ..."]) -> Float[np.ndarray, "classes parameters ..."]:
        """For each class, `x` with that class's values in the first class's places."""
        return x[None] if self.classes is None else x[np.array(self.classes.indices)]

    def untreated(self) -> tuple[EffectState, ...]:
        return (NO_EFFECT,) * len(self.dose_effects)
