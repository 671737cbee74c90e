"""`simulate`: a synthetic cohort, on the trials' design or on that of a table."""

from collections.abc import Mapping
from dataclasses import replace

from il7jax._data.cohort import Cohort
from il7jax._data.cycles import has_cycle_column
from il7jax._errors import InputError, whole_number
from il7jax._fitted.data import SYNTHETIC, Data, read
from il7jax._fitted.parameters import Parameters, Params, resolve
from il7jax._il7 import trials
from il7jax._il7.schema import is_for_il7
from il7jax._model.covariates import FROM_DOSES
from il7jax._model.model import Model, schema_of
from il7jax._model.system import System
from il7jax._simulate.censoring import censor_like
from il7jax._simulate.events import with_events
from il7jax._simulate.follow_up import as_planned, refuse_unknown_doses
from il7jax._simulate.patients import PatientSampler
from il7jax._simulate.trials import run_trials

_MOST_PATIENTS = 200_000


def simulate(
    model: str | Model | None = None,
    params: Params = "paper",
    *,
    seed: int,
    patients: int | None = None,
    design: Data | None = None,
    fix: Mapping[str, float] | None = None,
    device: str = "auto",
) -> Cohort:
    """Simulate a synthetic cohort. `Cohort.to_frame` gives it as a table.

    Args:
        model: the model. The default is that of the fit in `params`, or else "cycle".
        params: "paper", a fit or its folder, a JSON file, a dict or a Series, on the natural scale.
            A fit brings its solver too.
        seed: the same seed gives the same cohort.
        patients: how many patients to simulate, in the three IL-7 trials' proportions and with their retreatment rule.
            The default is 128, as in the trials.
        design: a table whose times, doses and covariates to use in place of the trials'. Its values are replaced, and
            are censored at the detection limits that its censored rows show. If its outputs' columns are wholly empty,
            every row gets a value of each output. A patient is at risk of an event until their last row of that event,
            and has no later rows once it has happened. If the table itself holds events, the follow-up that they cut
            short is drawn from the patients who were followed for longer.
        fix: values that replace those in `params`.
        device: "auto", "cpu" or "gpu".
    """
    given = resolve(params, model, fix)
    cohorts: list[Cohort] = []
    whole_number("--seed", seed, 0)
    if design is None:
        count = whole_number("--patients", trials.PATIENTS if patients is None else patients, 1, _MOST_PATIENTS)
        system = _for_the_trials(given)
    elif patients is not None:
        raise InputError("--design has its own patients. Leave out --patients.")
    else:
        design = read(design, for_designs(given.model))
        system = given.problem(design, measured=False, first_cycle=False).system
        refuse_unknown_doses(system, design)

    def run(values: dict[str, float]) -> float:
        sampler = PatientSampler(system, values, given.solver, given.solver_level, seed, device)
        cohort, redrawn = on_design(sampler, design) if isinstance(design, Cohort) else run_trials(sampler, count)
        if redrawn:
            warning = f"{redrawn} patient(s) had no equilibrium or no solution, and were drawn again."
            cohort = replace(cohort, warnings=(warning, *cohort.warnings))
        cohorts.append(replace(cohort, synthetic=True))
        return float(cohort.observations["value"].sum())

    given.using(system, run)
    return cohorts[0]


def _for_the_trials(given: Parameters) -> System:
    if is_for_il7(given.model.schema) and not (given.model.covariates and given.fit is None):
        system = given.system()
        if all(factor.column in FROM_DOSES for term in system.terms for factor in term.factors):
            return system
    raise InputError(
        "The trials' design is for IL-7 models without covariates. Give times and doses with --design TABLE."
    )


def for_designs(model: Model) -> Model:
    """A copy of the model whose schema accepts a table without measured values."""
    return replace(model, schema=replace(schema_of(model), design=True, suspicions=None))


def on_design(sampler: PatientSampler, design: Cohort) -> tuple[Cohort, int]:
    """Simulate a cohort on a design. Also returns how many patients had no solution, and were drawn again."""
    design = as_planned(sampler.system, design, sampler.rng)
    z, redrawn = sampler.effects(design)
    after, warnings = censor_like(design.observations, sampler.measure(design, z))
    cut, prefix = (
        with_events(sampler, replace(design, observations=after), z),
        "" if design.synthetic else f"{SYNTHETIC}-",
    )
    after, doses, covariates = (t.assign(id=prefix + t["id"]) for t in (cut.observations, cut.doses, cut.covariates))
    reading = {name: value for name, value in design.reading.items() if name in ("outputs", "units", "missing")}
    if has_cycle_column(design.reading):
        reading["columns"] = {"cycle": "cycle"}
    return Cohort(after, doses, covariates, reading, tuple(warnings)), redrawn
