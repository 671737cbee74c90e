"""A model, a cohort and settings, checked against each other and ready to be fitted any number of times."""

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._data.select import select
from il7jax._density.joint import JointDensity
from il7jax._density.priors import as_arrays, penalty_terms
from il7jax._errors import InputError, unknown
from il7jax._estimators import estimator_for
from il7jax._fit import rest
from il7jax._fit.catalogue import is_built_in
from il7jax._fit.objective import Objective, build_objective
from il7jax._fit.settings import Settings
from il7jax._fit.sizes import sds_from_curvature
from il7jax._fit.starts import checked_values, default_starts
from il7jax._il7.priors import PAPER, papers_in_place_of
from il7jax._marginal.evaluate import Evaluation, Resolution, way_for
from il7jax._marginal.packed import PackedCohort, Vector
from il7jax._model.covariates import Term
from il7jax._model.cycles import reads_cycles, refuse_guessed_cycles
from il7jax._model.model import SAMPLING, Model
from il7jax._model.observations.location_scale import LocationScale
from il7jax._model.observations.ordinal import Ordinal
from il7jax._model.priors import Prior, check_support, checked_prior, family_of, prior_range
from il7jax._model.system import System
from il7jax._model.terms import terms_of
from il7jax._runtime.devices import find_devices
from il7jax._runtime.kernels import plain_kernel
from il7jax._solve.design import Design, design_of
from il7jax._solve.failures import causes_of_failure
from il7jax._solve.spec import SolveSpec
from il7jax._wording import either


def variant(model: Model, settings: Settings) -> Model:
    """The model with the random effects and covariates that the settings ask for."""
    if settings.random is None and not settings.covariates:
        return model
    random = model.random if settings.random is None else settings.random
    return replace(model, random=random, covariates=[*model.covariates, *settings.covariates])


def selectors(model: Model, settings: Settings) -> dict[str, Any]:
    first_cycle = model.first_cycle if settings.first_cycle is None else settings.first_cycle
    return {"first_cycle": first_cycle, "from_first_injection": settings.from_first_injection, "where": settings.where}


class Reached(NamedTuple):
    """How finely a fit computed its likelihood at the end, as plain data. See `Resolution` and `Proposal`."""

    way: str
    nodes: int
    points: int
    interpolates: bool
    level: int
    stiff: bool


class Problem:
    """The inputs of a fit, checked.

    Attributes:
        declared: the model as it was given; `system.model` has the settings' random effects and covariates too.
        cohort: the rows that are left by the selectors, which are `first_cycle`, `from_first_injection` and `where`.
        values: each parameter's start or fixed value, on the natural scale.
        free: the parameters to estimate.
        resolution: how finely the likelihood is computed at the start of a fit.
        earlier: the estimates at which an earlier fit of this very problem ended, and what it had reached there.

    Args:
        terms: an earlier fit's covariate terms, whose centres and levels are to be kept.
        selected: whether the cohort has been through the selectors already.
        measured: whether the cohort's values are measurements. It is False for a design to simulate on.
    """

    def __init__(
        self,
        model: Model,
        cohort: Cohort,
        settings: Settings,
        terms: Sequence[Term] | None = None,
        selected: bool = False,
        measured: bool = True,
    ) -> None:
        self.declared = model
        self.earlier: tuple[dict[str, float], Reached] | None = None
        self.settings = settings
        model = variant(model, settings)
        self.cohort = cohort if selected else select(cohort, **selectors(model, settings))
        terms = terms_of(model, self.cohort, terms)
        self.system = system = (_built_in_system if is_built_in(model) else System)(model, terms)
        if system.events and not selected and selectors(model, settings)["first_cycle"]:
            raise InputError(
                "--first-cycle would cut off the rows that say how long patients were at risk. Leave it out."
            )
        if not selected and (selectors(model, settings)["first_cycle"] or reads_cycles(system, cohort)):
            refuse_guessed_cycles(model.name, cohort)
        self.design = design_of(system, self.cohort, measured)
        fixed = checked_values(system, settings.fix)
        self.free = _free(system, settings)
        self.priors = _priors(system, settings)
        self.prior_arrays = as_arrays(system, self.priors)
        if measured:
            _refuse_empty_levels(system, self.design, self.free, self.priors)
        given = checked_values(system, settings.start) | fixed
        self.defaults = default_starts(system, self.cohort, self.design, self.priors, given)
        self.values = self.defaults | given
        self.refuse_outside_priors(self.values)
        # The active parameters are those in which derivatives are taken. Parameters that are free by default stay
        # active when fixed, so that fixing one compiles nothing.
        active = {parameter.name for parameter in system.parameters if not parameter.fixed} | set(self.free)
        solver = model.solver if settings.solver is None else settings.solver
        nodes = settings.nodes or model.nodes
        self.packed = PackedCohort(system, self.design, self.values, active, solver, find_devices(settings.device))
        self.resolution = Resolution(estimator_for(nodes, self.density, settings.method))
        if not (self.has_fixed_rule or isinstance(nodes, int)):
            self.resolution = self.resolution._replace(way=way_for(self.density, self.resolution.estimator))
        rest.refuse_nan_start(self.packed, self.values)
        if measured:
            self.defaults |= sds_from_curvature(self.packed, self.values, self.free, self.priors)
            self.values = self.defaults | given

    @property
    def spec(self) -> SolveSpec:
        return self.packed.spec

    @property
    def density(self) -> JointDensity:
        return self.packed.density

    @property
    def has_fixed_rule(self) -> bool:
        """Whether the nodes must not be refined, because the user chose them or the method is Laplace or FOCEi."""
        return self.settings.nodes not in (None, SAMPLING) or self.resolution.estimator.nodes == 1

    def changed(self, **options: Any) -> "Problem":
        """The same model and rows, with these options of `fit`."""
        return Problem(self.declared, self.cohort, self.settings.changed(**options), self.system.terms, selected=True)

    def with_priors(self, priors: Mapping[str, Prior | None]) -> "Problem":
        """As `changed(priors=priors)`, but it shares this problem's rows and starts, and so costs next to nothing."""
        other = copy(self)
        other.earlier = None
        other.settings = self.settings.changed(priors=priors)
        other.priors = _priors(self.system, other.settings)
        other.prior_arrays = as_arrays(self.system, other.priors)
        return other

    def objective(self, free: Collection[str], weights: Float[np.ndarray, " patients"] | None = None) -> Objective:
        weights = np.ones(len(self.cohort.patients)) if weights is None else np.asarray(weights, float)
        sizes = {name: max(abs(self.defaults[name]), abs(value)) for name, value in self.values.items()}
        return build_objective(self.system, self.density.active, free, self.priors, sizes, weights)

    def penalty_terms(self, x: Vector) -> Float[np.ndarray, "3 parameters"]:
        if not self.priors:
            return np.zeros((3, len(x)))
        return np.asarray(plain_kernel(penalty_terms, self.system.scale_names)(self.prior_arrays, x))

    def penalty(self, x: Vector) -> float:
        """L minus the penalized L, which is minus the log of the priors' density."""
        return float(self.penalty_terms(x)[0].sum())

    def has_rest(self, values: Mapping[str, float]) -> bool:
        """Whether every typical patient has an equilibrium, if the model starts at one."""
        return not self.system.at_rest or bool(rest.at_rest(self.packed, self.system.working(values)[None]).all())

    def moved_to_rest(self, values: Mapping[str, float], free: Collection[str]) -> dict[str, float]:
        """The changes in the free parameters that give the equations an equilibrium, if they need any."""
        if self.has_rest(values):
            return {}
        system, x, space = self.system, self.system.working(values), self.objective(free).space
        sizes, low, high = np.zeros(len(x)), np.full(len(x), -np.inf), np.full(len(x), np.inf)
        active = list(self.density.active)
        sizes[active], low[active], high[active] = space.typical * space.free, space.low, space.high
        moved = rest.nearest_rest(self.packed, x, sizes, low, high)
        if moved is not None:
            return {
                name: value
                for name, value in system.natural(moved).items()
                if moved[system.index[name]] != x[system.index[name]]
            }
        if rest.at_rest(self.packed, x[None]).any():
            return {}  # the other patients may have an equilibrium at other random effects; a later check names them
        shown = ", ".join(f"{name}={values[name]:.4g}" for name in system.names[: system.structural][:8])
        raise InputError(
            f"The untreated equations have no equilibrium at the start ({shown}), as when cells divide faster than "
            "they die, and no change in the free parameters gives them one. Fix fewer, or give other values with --fix."
        )

    def refuse_outside_priors(self, values: Mapping[str, float]) -> None:
        for name, prior in self.priors.items():
            scale, value = self.system.scales[self.system.index[name]], np.float64(values[name])
            low, high = prior_range(prior) or (-np.inf, np.inf)
            margin = 1e-12 * abs(value)  # the working scale rounds a value that lies on an end
            with np.errstate(all="ignore"):
                has_density = family_of(prior) != "normal" or np.isfinite(scale.normal(scale.working(value))[0])
            if not (has_density and low - margin <= value <= high + margin):
                raise InputError(f"'{name}' has a prior, which rules out {value:g}. Drop one of the two.")

    def refuse_failures(self, evaluation: Evaluation, what: str, cure: str) -> None:
        """Raise an error that names any patients who have no likelihood. `what` says at which values, in words."""
        slopes = 0.0 if evaluation.patients.scores is None else evaluation.scores.sum(1)
        failed = ~np.isfinite(evaluation.logliks + slopes)
        if not failed.any():
            return
        names, causes = np.array(self.cohort.patients)[failed], causes_of_failure(self.spec)
        if not all(isinstance(observation, LocationScale) for observation in self.system.observations):
            causes.append(
                "a mean or a hazard is negative, a hazard is 0 or infinite at an event (as a Weibull hazard is at "
                "time 0), a chance is not between 0 and 1, or cuts are out of order"
            )
        causes.append("a prediction has no log or root, or an error sd of zero")
        raise InputError(
            f"At {what}, {len(names)} patient(s) have no likelihood: {', '.join(names[:5])}. "
            f"There {', or '.join(causes)}. {cure}"
        )


@cache
def _built_in_system(model: Model, terms: tuple[Term, ...]) -> System:
    """The cached `System` of a built-in model. A user's is not cached, since it may read a global that changes."""
    return System(model, terms)


def _free(system: System, settings: Settings) -> tuple[str, ...]:
    for name in settings.free:
        if name not in system.shown:
            raise unknown(f"parameter of model '{system.model.name}':", name, system.shown)
        if name in settings.fix:
            raise InputError(f"'{name}' is both fixed and freed. Keep one of --fix and --free.")
        if not system.parameters[system.index[name]].smooth:
            raise InputError(
                f"'{name}' cannot be estimated, because the likelihood has kinks in it. "
                "Fix it with --fix, or sweep it with `profile`."
            )
    free = tuple(
        p.name for p in system.parameters if p.name in settings.free or not (p.fixed or p.name in settings.fix)
    )
    for name in settings.start.keys() - {*free, *settings.fix}:
        if name in system.index:
            freeing = either(f"--free {name}", f'free=["{name}"]')
            raise InputError(f"'{name}' is fixed, so it has no start. Use --fix {name}=VALUE, or add {freeing}.")
    return free


def _refuse_empty_levels(system: System, design: Design, free: Collection[str], priors: Mapping[str, Prior]) -> None:
    """Refuse to estimate the cuts beside an ordinal level that nobody has. They would meet, or run off to infinity."""
    for number, observation in enumerate(system.observations):
        values = design.samples["value"][design.samples["output"] == number]
        if not (isinstance(observation, Ordinal) and len(values)):
            continue
        cuts = [system.names[index] for index in system.errors[number]]
        for place, level in enumerate(observation.levels):
            loose = [cut for cut in cuts[max(place - 1, 0) : place + 1] if cut in free and cut not in priors]
            if loose and level not in values:
                raise InputError(
                    f"Nobody has the level {level:g} of '{system.outputs[number].name}', so {' and '.join(loose)} "
                    "cannot be estimated. Leave that level out of `levels`, which gives it a chance of 0."
                )


def _priors(system: System, settings: Settings) -> dict[str, Prior]:
    priors = {p.name: p.prior for p in system.parameters if settings.default_priors and p.prior is not None}
    if settings.default_priors == PAPER:
        if not (papers := papers_in_place_of(priors)):
            raise InputError(f"--paper-priors is for the IL-7 models. Leave it out for model '{system.model.name}'.")
        priors |= papers
    for name, prior in settings.priors.items():
        if name not in system.shown:
            raise unknown(f"parameter of model '{system.model.name}':", name, system.shown)
        if prior is None:
            priors.pop(name, None)
        else:
            priors[name] = checked_prior(name, prior)
    for name, prior in priors.items():
        check_support(name, prior, system.scales[system.index[name]])
    return priors
