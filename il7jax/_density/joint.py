"""One patient's joint density: log p(y, z | x) = log p(y | their own parameters) + log p(z).

The first term comes in two stages. `statistics` solves the ODE and is costly; `conditional` finishes from its few sums.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from il7jax._model.observations import Observation
from il7jax._model.observations.gaussian import log_normal
from il7jax._model.system import Scalars, System
from il7jax._solve.rows import Sample
from il7jax._solve.spec import SolveSpec
from il7jax._solve.walk import Patient, Visit, walk


def log_standard_normal(z: Any) -> Any:
    """log p(z), for the standardised random effects along the first axis."""
    return log_normal(sum(value**2 for value in z), len(z))


def log_prob_of_sample(
    observation: Observation, sample: Sample, prediction: Any, dispersion: Any, xp: Any = jnp
) -> Any:
    """Of a measured value or of a censored one's interval, and 0 where nothing was measured.

    The inputs of the branch that is not taken are replaced, so that no derivative meets a NaN.
    """
    measured = sample.seen > 0
    exact = measured if sample.high is None else measured & (sample.low == sample.high)
    value, mean, spread = (xp.where(exact, given, 1.0) for given in (sample.low, prediction, dispersion))
    total = xp.where(exact, observation.log_prob(value, mean, spread, xp), 0.0)
    if sample.high is None:
        return total
    censored = measured & ~exact
    high, mean, spread = (xp.where(censored, given, 1.0) for given in (sample.high, prediction, dispersion))
    between = observation.log_prob_between(xp.where(censored, sample.low, 0.0), high, mean, spread, xp)
    return xp.where(censored, between, total)


@dataclass(frozen=True)
class JointDensity:
    """All that the code of a likelihood depends on. Its methods are pure functions of one patient.

    `active` holds the indices in `x` of the parameters that scores and Hessians cover.
    """

    spec: SolveSpec
    active: tuple[int, ...] = ()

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
        """Whether one solve serves every value s of the last random effect, because g(s f) = s^power g(f)."""
        system = self.system
        scales = self.spec.structure.proportional and system.random_effects[-1] == system.scaling
        return scales and self.sums_squares and all(observation.power > 0 for observation in system.observations)

    @property
    def kinked(self) -> list[int]:
        """The random effects, by index in `z`, that move a dose in time and so put kinks in a patient's posterior."""
        timed = {term for timing in self.spec.moving for term in timing}
        return [number for number, name in enumerate(self.system.random_effects) if name in timed]

    @property
    def moved(self) -> list[int]:
        """The indices of a patient's own parameters that move with the active ones or with the random effects."""
        system = self.system
        indices = {index for index in self.active if system.names[index] not in system.population.spreads}
        return sorted(indices | {system.index[name] for name in system.random_effects})

    @property
    def solved(self) -> list[int]:
        """Those of `moved` that `statistics` depends on."""
        system, after_the_solve = self.system, set()
        if self.sums_squares:
            after_the_solve |= {index for (index,) in system.errors}
        if self.shares_solves:
            after_the_solve.add(system.index[system.random_effects[-1]])
        return [index for index in self.moved if index not in after_the_solve]

    def log_joint(self, x: Any, z: Any, patient: Patient) -> Any:
        return self.log_conditional(self.system.individual(x, z), patient) + log_standard_normal(z)

    def log_conditional(self, individual: Scalars, patient: Patient) -> Any:
        """log p(y | the patient's own working values)."""
        return self.conditional(individual, self.statistics(individual, patient), patient)

    def statistics(self, individual: Scalars, patient: Patient) -> Scalars:
        """The log-density; or each output's Σ (y - g)²; or, if solves are shared, its Σ y g and Σ g² at s = 1."""
        system, outputs = self.system, len(self.system.observations)
        if not self.sums_squares:
            return walk(self.spec, individual, patient, self._add_log_probs, (0.0,))
        if not self.shares_solves:
            return walk(self.spec, individual, patient, self._add_sums, (0.0,) * outputs)
        at_one = tuple(0.0 if name == system.scaling else x for name, x in zip(system.names, individual, strict=True))
        return walk(self.spec, at_one, patient, self._add_sums, (0.0, 0.0) * outputs)

    def conditional(self, individual: Scalars, statistics: Scalars, patient: Patient) -> Any:
        """log p(y | individual), from `statistics`. It broadcasts over the values of the scaling parameter."""
        if not self.sums_squares:
            return statistics[0]
        system, total = self.system, 0.0
        samples = self.spec.unpack(patient.rows[0].T).samples
        for number, (observation, sample) in enumerate(zip(system.observations, samples, strict=True)):
            squares = statistics[number]
            if self.shares_solves:
                # Σ (y - c g)² = Σ y² - 2c Σ y g + c² Σ g², for c = s^power
                c = jnp.exp(observation.power * individual[system.index[system.random_effects[-1]]])
                squares = (sample.low**2).sum() - c * (2 * statistics[2 * number] - c * statistics[2 * number + 1])
            (error,) = system.errors[number]
            total += observation.log_prob_of_squares(squares, sample.seen.sum(), individual[error], jnp)
        return total

    def _add_log_probs(self, total: Scalars, visit: Visit) -> Scalars:
        dispersions = self.system.dispersions(visit.outputs, visit.p)
        parts = zip(self.system.observations, visit.row.samples, visit.outputs, dispersions, strict=True)
        return (total[0] + sum(log_prob_of_sample(*part) for part in parts),)

    def _add_sums(self, sums: Scalars, visit: Visit) -> Scalars:
        terms = []
        for observation, sample, f in zip(self.system.observations, visit.row.samples, visit.outputs, strict=True):
            # A `where` on the derivatives would keep XLA from vectorising them, so only the value is replaced.
            safe = f + lax.stop_gradient(jnp.where(sample.seen > 0, 0.0, 1 - f))
            g = sample.seen * observation.transform(safe, jnp)
            terms += [sample.low * g, g * g] if self.shares_solves else [(sample.low - g) ** 2]
        return tuple(total + term for total, term in zip(sums, terms, strict=True))
