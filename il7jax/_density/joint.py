"""One patient's joint density: log p(y, z | x) = log p(y | their own parameters) + log p(z).

Here y is the patient's data, z their standardised random effects, and x the population's working values.

Where the error models allow, the first term comes in two stages. `statistics` solves the ODE, which is costly, and
reduces the solution to a few sums. `conditional` computes the log-density from those sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from il7jax._model.observations import Gaussian, Observation
from il7jax._model.observations.contract import Details
from il7jax._model.observations.gaussian import log_normal
from il7jax._model.observations.location_scale import LocationScale
from il7jax._model.system import Scalars, System
from il7jax._solve.rows import Sample
from il7jax._solve.spec import SolveSpec
from il7jax._solve.walk import Patient, Visit, walk


def log_standard_normal(z: Any) -> Any:
    """log p(z), for the standardised random effects along the first axis."""
    return log_normal(sum(value**2 for value in z), len(z))


def log_prob_of_sample(
    observation: Observation, sample: Sample, prediction: Any, details: Details, xp: Any = jnp
) -> Any:
    """The log-density of a value, or the log-probability of a censored one, or 0 if nothing was measured.

    The inputs of the branch that is not taken are replaced, so that no derivative meets a NaN.
    """
    measured = sample.seen > 0
    exact = measured if sample.high is None else measured & (sample.low == sample.high)
    value, mean, *shape = (xp.where(exact, given, 1.0) for given in (sample.low, prediction, *details))
    total = xp.where(exact, observation.log_prob(value, mean, shape, xp), 0.0)
    if sample.high is None or not isinstance(observation, LocationScale):
        return total
    censored = measured & ~exact
    high, mean, *shape = (xp.where(censored, given, 1.0) for given in (sample.high, prediction, *details))
    between = observation.log_prob_between(xp.where(censored, sample.low, 0.0), high, mean, shape, xp)
    return xp.where(censored, between, total)


@dataclass(frozen=True)
class JointDensity:
    """The static description of a likelihood, whose methods are pure functions of one patient.

    It holds all that the likelihood's compiled code depends on.

    Attributes:
        active: the indices in `x` of the parameters that scores and Hessians cover.
        constant_terms: the covariate terms that shift a parameter, and that change within no patient.
    """

    spec: SolveSpec
    active: tuple[int, ...] = ()
    constant_terms: tuple[int, ...] = ()

    @property
    def system(self) -> System:
        return self.spec.system

    @property
    def sums_squares(self) -> bool:
        """Whether the errors' sds can be applied after the solve, to each output's sum of squares."""
        system = self.system
        errors = {system.names[index] for indices in system.errors for index in indices}
        shifted = errors.intersection(parameter for parameter, _ in system.covariates)
        return all(o.has_sum_of_squares for o in system.observations) and not self.spec.censored and not shifted

    @property
    def shares_solves(self) -> bool:
        """Whether one solve serves every value of the last random effect.

        It does if that effect is on the `scaling` parameter s, which multiplies every prediction f, and if each output
        has additive errors after a transform g with g(s f) = s^power g(f).
        """
        system = self.system
        scales = self.spec.structure.proportional and system.random_effects[-1:] == (system.scaling,)
        return scales and self.sums_squares and all(o.is_additive and o.power > 0 for o in system.observations)

    @property
    def kinked(self) -> list[int]:
        """The random effects, by index in `z`, that move a dose or an onset, and so put kinks in a posterior."""
        timed = {term for timing in self.spec.moving for term in timing} | self.spec.structure.onsets
        timed |= {coefficient for parameter, coefficient in self.system.covariates if parameter in timed}
        return [number for number, name in enumerate(self.system.random_effects) if name in timed]

    @property
    def random(self) -> list[int]:
        """The indices of the parameters that have a random effect, in the order of z."""
        return [self.system.index[name] for name in self.system.random_effects]

    @property
    def moved(self) -> list[int]:
        """The indices of a patient's own parameters that move with the active ones or with the random effects."""
        system = self.system
        indices = {index for index in self.active if system.names[index] not in system.population.spreads}
        return sorted(indices.union(self.random))

    @property
    def folds(self) -> list[tuple[int, int, int]]:
        """The shifts that `folded` applies, one for each of `constant_terms`.

        Each is the term's index, its coefficient's index in `x`, and the index of the parameter that it shifts.
        """
        system = self.system
        pairs = [(number, *system.covariates[number]) for number in self.constant_terms]
        return [(number, system.index[name], system.index[shifted]) for number, shifted, name in pairs if shifted]

    @property
    def others(self) -> list[int]:
        """The `solved` parameters that have no random effect."""
        return [index for index in self.solved if index not in self.random]

    @property
    def solved(self) -> list[int]:
        """The indices of the `folded` values that move, and whose derivatives have to pass through the solver."""
        system, indices = self.system, set(self.moved)
        indices |= {shifted for _, coefficient, shifted in self.folds if coefficient in indices}
        indices -= {coefficient for _, coefficient, _ in self.folds}
        indices -= {index for errors in system.errors for index in errors}
        if self.shares_solves:
            indices.discard(system.index[system.random_effects[-1]])
        return sorted(indices)

    def folded(self, individual: Scalars, rows: Any) -> Scalars:
        """Equivalent values for the patient, with each constant covariate's shift added to its parameter.

        The covariate's coefficient is then 0, so the solve needs no derivative with respect to it.
        """
        values, covariates = list(individual), self.spec.unpack(rows[0, 0]).covariates
        for number, coefficient, shifted in self.folds:
            values[shifted] = values[shifted] + individual[coefficient] * covariates[number]
            values[coefficient] = 0.0
        return tuple(values)

    def log_joint(self, x: Any, z: Any, patient: Patient) -> Any:
        return self.log_conditional(self.system.individual(x, z), patient) + log_standard_normal(z)

    def log_conditional(self, individual: Scalars, patient: Patient) -> Any:
        """log p(y | the patient's own working values)."""
        if self.sums_squares:
            return self.conditional(individual, self.statistics(individual, patient), patient)
        return walk(self.spec, individual, patient, self._add_log_probs, 0.0)

    def statistics(self, individual: Scalars, patient: Patient, square: Callable[[Any], Any] = jnp.square) -> Scalars:
        """Solve the ODE, and return a plain sum and a sum of squares for each output.

        The sums are Σ log s and Σ r², as in `Observation.has_sum_of_squares`. With `shares_solves` they are Σ y g and Σ
        g², where g is the transformed prediction with the scaling parameter at 1.

        A caller can replace the function `square`, to get products between two solves' residuals instead.
        """
        system = self.system
        if self.shares_solves:
            pairs = zip(system.names, individual, strict=True)
            individual = tuple(0.0 if name == system.scaling else value for name, value in pairs)
        nothing = tuple((0.0 if self._needs_plain_sum(o) else None, 0.0) for o in system.observations)
        return walk(self.spec, individual, patient, partial(self._add_sums, square), nothing)

    def conditional(self, individual: Scalars, statistics: Scalars, patient: Patient) -> Any:
        """log p(y | individual), from `statistics`. It broadcasts over the values of the scaling parameter."""
        system, total = self.system, 0.0
        samples = self.spec.unpack(patient.rows[0].T).samples
        for observation, sample, (error,), (plain, squares) in zip(
            system.observations, samples, system.errors, statistics, strict=True
        ):
            assert isinstance(observation, Gaussian)
            if self.shares_solves:
                # Σ (y - c g)² = Σ y² - 2c Σ y g + c² Σ g², for c = s^power
                c = jnp.exp(observation.power * individual[system.index[system.random_effects[-1]]])
                squares = (sample.low**2).sum() - c * (2 * plain - c * squares)
            elif plain is not None:
                total -= plain
            total += observation.log_prob_of_squares(squares, sample.seen.sum(), individual[error], jnp)
        return total

    def _needs_plain_sum(self, observation: Observation) -> bool:
        return self.shares_solves or not observation.is_additive

    def _add_log_probs(self, total: Any, visit: Visit) -> Any:
        details = self.system.details(visit.readings, visit.p)
        parts = zip(self.system.observations, visit.row.samples, visit.readings, details, strict=False)
        return total + sum(log_prob_of_sample(*part) for part in parts)

    def _add_sums(self, square: Callable[[Any], Any], sums: Scalars, visit: Visit) -> Scalars:
        terms = []
        for observation, sample, f in zip(self.system.observations, visit.row.samples, visit.readings, strict=True):
            # Where nothing is measured, f or its derivatives may be infinite, as log y is at y = 0.
            safe = jnp.where(sample.seen > 0, f, 1.0)
            g = sample.seen * observation.transform(safe, jnp)
            if self.shares_solves:
                plain, r = sample.low * g, g
            elif observation.is_additive:
                plain, r = None, sample.low - g
            else:
                (s,) = observation.details(safe, [1.0], ())
                plain, r = sample.seen * jnp.log(s), (sample.low - g) / s
            terms.append((plain, square(r)))
        return jax.tree.map(jnp.add, sums, tuple(terms))
