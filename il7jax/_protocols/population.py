"""The patients on whom protocols are simulated: the typical patient, a patient of a fit, or virtual patients."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from il7jax._data.findings import some
from il7jax._errors import InputError
from il7jax._fitted.parameters import Parameters
from il7jax._model.system import System
from il7jax._protocols.protocol import Protocol, is_policy
from il7jax._protocols.schedule import History
from il7jax._protocols.simulator import PARTICLES, Patients, Simulator, refuse_other_models
from il7jax._solve.design import design_of


def system_for_protocols(given: Parameters) -> System:
    if given.fit is None and (given.model.covariates or given.model.regressors):
        raise InputError(f"Model '{given.model.name}' has covariates, which need patients. Give a fit as --params.")
    system = given.system()
    refuse_other_models(system)
    return system


def untreated(system: System) -> History:
    origin = 0.0 if system.model.origin == "first" else float(system.model.origin)
    return History(origin, max(origin, 0.0))


def individuals(
    system: System, x: Float[np.ndarray, "patients parameters"], z: Float[np.ndarray, "patients effects"]
) -> Float[np.ndarray, "patients parameters"]:
    return np.array(system.individual(x.T, z.T, np)).T


def one_patient(given: Parameters, system: System, values: Mapping[str, float], patient: str | None) -> Patients:
    """Return a fitted patient at their posterior mode, or the typical patient if `patient` is None.

    The typical patient has no random effects, and has covariates at their reference values. In a mixture, a fitted
    patient is put in their likeliest class, and the typical patient in the first class.
    """
    own = system.working(values)
    if patient is None:
        read = [term.parameter is None for term in system.terms]
        covariates = _fitted_covariates(given, system).mean(0) * read if any(read) else np.zeros(len(read))
        return Patients(own[None], covariates[None])
    if given.fit is None:
        raise InputError("--patient names a patient of a fit. Give that fit as --params, or give rates with --set.")
    table = given.fit.individuals
    patient = known_patient(patient, list(table.index))
    if system.classes is not None:
        chances = [table.loc[patient, f"chance_{name}"] for name in system.classes.names]
        own = own[list(system.classes.indices[np.argmax(chances)])]
    for name in system.random_effects:
        # A value that the caller set is taken as the patient's own, so it gets no random effect.
        own[system.index[name]] += table.loc[patient, f"u_{name}"] * (values[name] == given.fit._values.get(name))
    covariates = design_of(system, given.fit.cohort.only([patient])).baseline() if system.terms else np.zeros((1, 0))
    return Patients(own[None], covariates)


def known_patient(patient: object, ids: list[str]) -> str:
    if str(patient) not in ids:
        raise InputError(f"There is no patient '{patient}'. Choose from: {some(ids)}.")
    return str(patient)


def simulate_population(
    given: Parameters, system: System, protocols: list[Protocol], draw: np.ndarray, seed: int, device: str
) -> tuple[np.ndarray, float]:
    """Draw new patients, and return the result of `Simulator.run` for them.

    `draw` has a number for each patient. Patients with the same number share one draw of the population parameters.
    """

    def run(values: dict[str, float]) -> tuple[np.ndarray, float]:
        rng = np.random.default_rng(seed)
        x = given.draws(system, values, draw.max() + 1, rng)[draw]
        own = individuals(system, x, rng.normal(size=(len(draw), system.dimensions)))
        patients = Patients(own, rng.choice(_fitted_covariates(given, system), len(draw)))
        particles = _prior_particles(given, system, values, rng) if any(map(is_policy, protocols)) else own[:0]
        return Simulator(given, system, untreated(system), device).run(protocols, patients, particles, seed)

    return given.using(system, run)


def _prior_particles(
    given: Parameters, system: System, values: Mapping[str, float], rng: np.random.Generator
) -> Float[np.ndarray, "particles parameters"]:
    """Draw a policy's particles from the population, which is all that is known of a patient before any count.

    Sobol points cover the distribution far more evenly than random ones.
    """
    from scipy.stats import qmc  # slow to import, and only the adaptive policy needs it

    z = qmc.MultivariateNormalQMC(np.zeros(system.dimensions), seed=rng).random(PARTICLES)
    return individuals(system, given.draws(system, values, PARTICLES, rng), z)


def _fitted_covariates(given: Parameters, system: System) -> Float[np.ndarray, "patients terms"]:
    if given.fit is None or not system.terms:
        return np.zeros((1, 0))
    if given.fit._origin.cohort is None:
        raise InputError("This needs the fitted patients' covariates, and the fit was saved without its data.")
    return design_of(system, given.fit.cohort).baseline()
