"""The uncompiled side of a simulation. It sends patients to the kernels in equal chunks, so that each compiles once."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from il7jax._errors import InputError
from il7jax._fitted.parameters import Parameters
from il7jax._model.covariates import FROM_DOSES
from il7jax._model.observations.location_scale import LocationScale
from il7jax._model.system import System
from il7jax._protocols.course import SAME_TIME, Rules, Setup
from il7jax._protocols.kernels import Lanes, Outcome, follow
from il7jax._protocols.policies.common import Decisions
from il7jax._protocols.policies.planned import by_plan
from il7jax._protocols.policies.risk import by_risk
from il7jax._protocols.policies.yardstick import by_search
from il7jax._protocols.protocol import Protocol, is_policy
from il7jax._protocols.schedule import History, is_check, rules_of
from il7jax._runtime.devices import find_devices
from il7jax._runtime.kernels import kernel
from il7jax._solve.spec import solve_spec
from il7jax._solve.timing import sets_off, waits

OF_A_COURSE = ("injections", "cycles", "days_under", "median_cd4")
CRITERIA = (*OF_A_COURSE, "checks")
PARTICLES = 256
_STREAM_BLOCK = 1024  # the patients who share a random stream; a chunk holds whole blocks of them
_CPU_LANES, _GPU_LANES = 1024, 16_384
_STEP, _FINE_STEP, _PARTICLE_STEP = 2.0, 0.1, 3.0
_PIECES, _FINE_PIECES = 512, 8192


class Patients(NamedTuple):
    """The patients to simulate.

    Attributes:
        individual: each patient's parameters on the working scale, with their random effects added.
        covariates: each patient's covariate terms at the start.
    """

    individual: Float[np.ndarray, "patients parameters"]
    covariates: Float[np.ndarray, "patients terms"]


def has_protocols(system: System) -> bool:
    routed = any(effect.compartment is not None for effect in system.dose_effects)
    pairs = zip(system.outputs, system.observations, strict=True)
    counted = any(output.name == "cd4" and isinstance(observation, LocationScale) for output, observation in pairs)
    by_cycle = any(term.occasion or factor.column in FROM_DOSES for term in system.terms for factor in term.factors)
    timed_by_columns = any(name not in system.index for effect in system.dose_effects for name in effect.names)
    return counted and bool(system.dose_effects) and not (system.doses or routed or timed_by_columns or by_cycle)


def refuse_other_models(system: System) -> None:
    if not has_protocols(system):
        raise InputError(
            "Protocols are for IL-7 models: they need an output called cd4, and doses that all act as Effects with no "
            "compartment and no times from a column. No covariate or random effect may follow the cycle or the dose. "
            f"Model '{system.model.name}' is not one. "
            "`predict` forecasts a patient under any model."
        )


class Simulator:
    """Simulates protocols in patients who share one model and one history."""

    def __init__(self, given: Parameters, system: System, history: History, device: str) -> None:
        self.system, self.history, self._devices = system, history, find_devices(device)
        self._solver = given.solver

    def trace(self, protocol: Protocol, patient: Patients) -> Outcome:
        """Solve one patient finely, with no measurement error at visits, and keep the trajectory."""
        rules, alone = self._rules(protocol, _FINE_STEP), self._devices.first()
        lanes = Lanes(patient.individual.T[None], patient.covariates.T[None], np.zeros((1, len(rules.slots.time), 1)))
        setup = replace(self._setup(), queue=self._queue(rules, patient.individual, patient.covariates))
        outcome = _follow(replace(setup, capacity=_FINE_PIECES, traced=True), alone, rules, lanes)
        return jax.tree.map(lambda a: np.asarray(a)[0], outcome)

    def run(
        self,
        protocols: list[Protocol],
        patients: Patients,
        particles: Float[np.ndarray, "particles parameters"],
        seed: int,
    ) -> tuple[Float[np.ndarray, "protocols patients criteria"], float]:
        """Simulate every protocol in every patient, with measurement error at the visits.

        A patient's error on a given day is the same under every protocol, which pairs the comparisons.

        Returns:
            The `CRITERIA`, and the median effective number of particles that the policies ended with. That number is
                infinite if no protocol uses particles.
        """
        total, devices = len(patients.individual), len(self._devices.members)
        width = devices * (_CPU_LANES if self._devices.on_cpu else _GPU_LANES)
        schedules = [self._rules(protocol, _STEP) for protocol in protocols]
        everyone, plain = np.vstack([patients.individual, particles]), self._setup()
        setups = [replace(plain, queue=self._queue(rules, everyone, patients.covariates)) for rules in schedules]
        criteria, effective = np.empty((len(protocols), total, len(CRITERIA))), []

        def work(task: tuple[int, int]) -> None:
            number, first = task
            rules, setup = schedules[number], setups[number]
            seats, real = np.minimum(np.arange(first, first + width), total - 1), min(width, total - first)
            own = patients.individual[seats].T
            shape = [self.system.scales[index].natural(own[index]) for index in self.system.errors[setup.output][1:]]
            noise = setup.observation.standard_error(_noise(rules, seed, first, width), shape)
            lanes = Lanes(own, patients.covariates[seats].T, noise)
            checks = np.full(real, np.sum(is_check(rules.slots) * rules.slots.measured))
            if is_policy(protocols[number]):
                decided = self._decisions(protocols[number], setup, rules, particles, lanes, real)
                # Replay the decisions: an error of -inf puts a count under any threshold, and +inf puts it above.
                lanes.noise[:, :real], checks = np.where(decided.given, -np.inf, np.inf), np.asarray(decided.checks)
                effective.extend([] if protocols[number].knows_rates else [decided.effective])
            outcome = _follow(replace(setup, capacity=_PIECES), self._devices, rules, _split(lanes, devices))
            criteria[number, first : first + real] = np.column_stack([_joined(outcome.criteria).T[:real], checks])

        self._devices.map(work, [(n, first) for n in range(len(protocols)) for first in range(0, total, width)])
        return criteria, float(np.nanmedian(np.concatenate(effective))) if effective else np.inf

    def _decisions(
        self, protocol: Protocol, setup: Setup, rules: Rules, particles: np.ndarray, lanes: Lanes, real: int
    ) -> Decisions:
        devices = len(self._devices.members)
        width = max(lanes.individual.shape[1] // len(particles), devices)
        # A policy needs no median, so its pieces can be longer where the solver is exact.
        shared = rules._replace(step=np.float64(_STEP if setup.spec.needs_substeps else _PARTICLE_STEP)), particles.T
        decide = by_risk if protocol.price is None else by_search if protocol.knows_rates else by_plan
        if protocol.price is not None:
            turns, ahead = int(protocol.horizon // protocol.every) + 1, int(protocol.longest // protocol.every)
            setup = replace(setup, capacity=turns, sizes=protocol.later, ahead=ahead)
        policy, found = kernel(decide, setup, self._devices), []
        for first in range(0, real, width):
            part = Lanes(*(field[:, first : first + width] for field in lanes))
            found.append([_joined(field) for field in policy(shared, _split(part, devices))])
        return Decisions._make(np.concatenate(field, -1)[..., :real] for field in zip(*found, strict=True))

    def _rules(self, protocol: Protocol, step: float) -> Rules:
        return rules_of(protocol, self.history, self.system.outputs[self._output], len(self.system.terms), step)

    def _queue(self, rules: Rules, individual: np.ndarray, covariates: np.ndarray) -> int:
        """Size the queue of pending doses, so that it holds all that fall within the longest lag of any patient.

        Rounding up to a power of two limits the number of compilations.
        """
        system, slots, most = self.system, rules.slots, 1
        values = system.values_of(tuple(individual.T), np)
        for effect in system.dose_effects:
            lag = max(np.max(waits(system, effect, values(tuple(row)))[0]) for row in np.unique(covariates, axis=0))
            times = slots.time[(slots.amount > 0) & sets_off(effect, slots.rank == 1)]
            within = np.searchsorted(times, times + lag + SAME_TIME, side="right") - np.arange(len(times))
            most = max(most, within.max(initial=1))
        return 2 ** int(np.ceil(np.log2(most)))

    @property
    def _output(self) -> int:
        return [output.name for output in self.system.outputs].index("cd4")

    def _setup(self) -> Setup:
        return Setup(solve_spec(self.system, self._solver), self._output)


def _follow(setup: Setup, devices: Any, rules: Rules, lanes: Lanes) -> Outcome:
    while not np.all((outcome := kernel(follow, setup, devices)(rules, lanes)).finished):
        setup = replace(setup, capacity=4 * setup.capacity)
    return outcome


def _noise(rules: Rules, seed: int, first: int, width: int) -> Float[np.ndarray, "slots lanes"]:
    """Draw a standard normal error for each measured count.

    Each block of patients has its own random streams, so that the width of a chunk changes nobody's errors.
    """
    noise = np.zeros((len(rules.slots.time), width))
    for slot, block in product(np.flatnonzero(rules.slots.measured), range(0, width, _STREAM_BLOCK)):
        second = round((rules.slots.time[slot] - rules.today) * 86_400)
        stream = np.random.default_rng([seed, first + block, second, 1])
        noise[slot, block : block + _STREAM_BLOCK] = stream.standard_normal(_STREAM_BLOCK)
    return noise


def _split(lanes: Lanes, devices: int) -> Lanes:
    return Lanes(*(np.stack(np.split(field, devices, -1)) for field in lanes))


def _joined(field: Any) -> np.ndarray:
    return np.concatenate(list(np.asarray(field)), -1)
