"""`regimen`: what a schedule of doses does to the typical patient or to a population, without a table of data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._data.cycles import number_cycles
from il7jax._data.units import DAYS_IN
from il7jax._errors import InputError, unknown, whole_number
from il7jax._fitted.parameters import Parameters, Params, resolve, stand_in
from il7jax._marginal.draws import exposures, predict
from il7jax._marginal.packed import PackedCohort
from il7jax._model.captions import captions_of
from il7jax._model.covariates import Covariate, Term, resolve_terms
from il7jax._model.cycles import reads_cycles
from il7jax._model.model import Model, covariates_of, regressors_of, schema_of
from il7jax._model.system import System
from il7jax._model.terms import with_occasions
from il7jax._runtime.devices import find_devices
from il7jax._simulate.mesh import Mesh, mesh_between, shown_times
from il7jax._simulate.regimen_result import Regimen
from il7jax._solve.design import design_of
from il7jax._solve.exposure import Exposure, Window
from il7jax._solve.failures import why_unsolved

_MOST_DOSES, _MOST_PATIENTS, _MOST_VALUES = 1000, 100_000, 50_000_000
_ID = "typical"


def regimen(
    model: str | Model | None = None,
    params: Params = "paper",
    *,
    dose: float | Sequence[float],
    every: float | None = None,
    count: int | None = None,
    times: Sequence[float] | None = None,
    duration: float | None = None,
    steady: bool = False,
    compartment: int | str | None = None,
    time_unit: str | None = None,
    since: float | None = None,
    until: float | None = None,
    above: float | Mapping[str, float] | None = None,
    patients: int | None = None,
    covariates: Mapping[str, float | str] | None = None,
    level: float = 0.9,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    device: str = "auto",
) -> Regimen:
    """Simulate a schedule of doses, and measure each patient's exposure to every output.

    Args:
        model: the model. The default is that of the fit in `params`, or else "cycle".
        params: the parameter values, as for `simulate`. The errors' parameters are not needed. The random effects' sds
            are needed only with `patients`.
        dose: the amount of each dose. In a list the last amount repeats, so [200, 100] starts with a loading dose.
        every: the time between doses. The first dose is at time 0.
        count: the number of doses. By default there is one for each amount in `dose`.
        times: the doses' times, in place of `every` and `count`.
        duration: makes each dose an infusion of this length.
        steady: start at the steady state that the first dose would reach if it were repeated at the interval `every`.
        compartment: the compartment that receives the doses (NONMEM's CMT), if the model's doses name one.
        time_unit: the unit of the times, such as "hour". It serves only to count cycles, which a gap of over 28 days
            opens. By default it is the fit's, or the model's.
        since, until: the window in which exposure is measured. By default it is the interval after the last dose.
        above: the threshold for `time_above`: a dict by output name, or a number for the first output.
        patients: how many patients to simulate. By default only the typical patient is followed, whose random effects
            are 0.
        covariates: a value for each column that the model reads. By default a covariate is at its reference.
        level: the share of the simulated patients that the bands cover.
        seed: the same seed gives the same patients.
        fix: values that replace those in `params`.
        device: "auto", "cpu" or "gpu".
    """
    given = resolve(params, model, fix)
    doses = _doses(dose, every, count, times, duration, steady, compartment)
    window = _window(doses["time"].to_numpy(), every, since, until)
    drawn = 0 if patients is None else whole_number("--patients", patients, 1, _MOST_PATIENTS)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"--level must lie between 0 and 1; got {level}.")
    system, columns = _system(given, dict(covariates or {}))
    outputs = [output.name for output in system.outputs]
    levels = _levels(above, outputs)
    rng = np.random.default_rng(whole_number("--seed", seed, 0))
    effects = system.dimensions
    z = np.vstack([np.zeros((1, effects)), rng.normal(size=(drawn, effects))])
    doses["cycle"] = _cycles(given, system, _cohort(mesh_between(np.array(window)), outputs, doses, columns), time_unit)
    solver_level = max(given.solver_level, 1)

    def packed_at(mesh: Mesh, values: dict[str, float]) -> PackedCohort:
        design = design_of(system, _cohort(mesh, outputs, doses, columns), measured=False)
        return PackedCohort(system, design, values, (), given.solver, find_devices(device).first(), lanes=1)

    def run(values: dict[str, float]) -> tuple[Mesh, Float[np.ndarray, "times outputs patients"], Exposure]:
        mesh, x = mesh_between(_knots(system, values, doses, window, duration)), system.working(values)
        if len(mesh.time) * len(outputs) * len(z) > _MOST_VALUES:
            raise InputError("This regimen is too long for so many patients. Use fewer, or start it with --steady.")
        true = predict(packed_at(mesh, values), x, z[None], solver_level).true
        true = true.reshape(len(mesh.time), len(outputs), len(z))
        typical = np.nan_to_num(true[mesh.time >= window[0], :, 0], posinf=0.0, neginf=0.0)
        thresholds = np.array([levels.get(name, np.inf) for name in outputs], float)
        asked = Window(np.float64(window[0]), np.float64(window[1]), thresholds, np.abs(typical).max(0))
        packed = packed_at(Mesh(np.array(window), np.array([True, False])), values)
        found = Exposure(*(measure[0] for measure in exposures(packed, x, z[None], solver_level, asked)))
        if np.isnan(found.auc[0]).any():
            raise InputError(f"The typical patient has no solution: {why_unsolved(packed.spec)}.")
        return mesh, true, found

    mesh, true, found = _without_unused(given, system, drawn > 0).using(system, run)
    solved = ~np.isnan(found.auc).any(1)
    lost = f"{(~solved).sum()} of the patients have no solution or no steady state, and are left out of the bands."
    return Regimen(
        table=_table(found, solved, outputs, levels),
        curves=_curves(mesh, true[..., solved], outputs, level),
        doses=doses[["time", "amount"]],
        steady=steady,
        window=window,
        above=levels,
        patients=patients,
        level=level,
        model=system.model.name,
        source=given.source,
        covariates=columns,
        seed=seed,
        warnings=[] if solved.all() else [lost],
        _captions=captions_of(system),
    )


def _numbers(option: str, values: Any, zero: bool = False) -> Float[np.ndarray, " values"]:
    """One or more finite numbers, which are above 0 unless `zero` is allowed."""
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    found = np.array([x if isinstance(x, Real) else np.nan for x in listed], float)
    if not (len(found) and np.isfinite(found).all() and (found >= 0 if zero else found > 0).all()):
        raise InputError(f"{option} must be {'0 or more' if zero else 'above 0'}; got {values}.")
    return found


def _doses(
    dose: float | Sequence[float],
    every: float | None,
    count: int | None,
    times: Sequence[float] | None,
    duration: float | None,
    steady: bool,
    compartment: int | str | None,
) -> pd.DataFrame:
    """The regimen as a cohort's table of doses."""
    amounts = _numbers("--dose", dose)
    interval = None if every is None else _numbers("--every", every)[0]
    if times is None:
        count = whole_number("--count", len(amounts) if count is None else count, 1, _MOST_DOSES)
        if interval is None and (count > 1 or steady):
            raise InputError("Say how far apart the doses are, with --every.")
        time = ((interval or 0.0) * np.arange(count)).round(10)
    else:
        time = _numbers("--times", times, zero=True)
        if every is not None or count is not None or steady:
            raise InputError("--times lists the doses itself. Leave out --every, --count and --steady.")
        if (np.diff(time) <= 0).any() or len(time) > _MOST_DOSES:
            raise InputError(f"--times takes up to {_MOST_DOSES} different times, in order.")
    if len(amounts) > len(time):
        raise InputError(f"--dose has {len(amounts)} amounts for {len(time)} dose(s). Give at most one for each.")
    doses = pd.DataFrame({"id": _ID, "time": time, "amount": np.pad(amounts, (0, len(time) - len(amounts)), "edge")})
    doses = doses.assign(rate=0.0, compartment=0)
    if duration is not None:
        doses = doses.assign(rate=doses["amount"] / _numbers("--duration", duration)[0], timed=True)
    if steady:
        doses = doses.assign(steady=(time == 0).astype(int), interval=(time == 0) * interval)
    if compartment is not None:
        doses["target" if isinstance(compartment, str) else "compartment"] = compartment
    return doses


def _cycles(given: Parameters, system: System, plan: Cohort, time_unit: str | None) -> np.ndarray:
    """The cycle of each of the plan's doses."""
    known = schema_of(given.model).time_unit or (given.fit._time_unit if given.fit else None)
    if time_unit is not None and time_unit not in DAYS_IN:
        raise unknown("unit of time", time_unit, DAYS_IN)
    if time_unit and known and time_unit != known:
        raise InputError(f"The model's rates are per {known}. Give the times in {known}s, and leave out --time-unit.")
    unit = time_unit or known
    if unit is None and len(plan.doses) > 1 and reads_cycles(system, plan):
        raise InputError(
            f"Model '{given.model.name}' needs the cycle of each dose. A gap of over 28 days opens a cycle, so give "
            "the unit of the times, with --time-unit."
        )
    return number_cycles(plan.doses["id"], plan.doses["time"] * DAYS_IN[unit or "day"])


def _window(times: np.ndarray, every: float | None, since: float | None, until: float | None) -> tuple[float, float]:
    if until is None:
        if every is None and len(times) == 1:
            raise InputError("Say for how long to follow the dose, with --until.")
        until = times[-1] + (every or times[-1] - times[-2])
    end = _numbers("--until", until)[0]
    start = max(times[times < end], default=0.0) if since is None else _numbers("--since", since, zero=True)[0]
    if start >= end * (1 - 1e-6):
        raise InputError(f"--since must come before --until, which is {end:g}; got {start:g}.")
    return float(f"{start:.12g}"), float(f"{end:.12g}")


def _levels(above: float | Mapping[str, float] | None, outputs: list[str]) -> dict[str, float]:
    levels = dict(above) if isinstance(above, Mapping) else {} if above is None else {outputs[0]: above}
    for name, level in levels.items():
        if name not in outputs:
            raise unknown("output for --above", name, outputs)
        if not (isinstance(level, Real) and np.isfinite(level)):
            raise InputError(f"--above takes a number; got {level}.")
    return levels


def _system(given: Parameters, chosen: dict[str, float | str]) -> tuple[System, dict[str, float | str]]:
    """The model with its covariate terms, and the value of each column that they read."""
    system = given.system() if given.fit else System(given.model, _declared_terms(given.model))
    factors = [factor for term in system.terms for factor in term.factors]
    columns = {factor.column: factor.reference for factor in factors if factor.parameter is not None}
    read = {factor.column.lower(): factor.column for factor in factors}
    for name, value in chosen.items():
        if name.lower() not in read:
            raise unknown("column for --covariate", name, read.values())
        columns[read[name.lower()]] = value
    if absent := [column for column in read.values() if column not in columns]:
        raise InputError(f"The model reads the column '{absent[0]}'. Give it a value: --covariate {absent[0]}=VALUE.")
    return system, columns


def _declared_terms(model: Model) -> tuple[Term, ...]:
    """The terms that need no cohort to settle their centres or levels."""
    covariates = covariates_of(model)
    shifts = [covariate for covariate in covariates if isinstance(covariate, Covariate)]
    for covariate in shifts:
        if covariate.times or not isinstance(covariate.reference, Real):
            raise InputError(
                f"The centre or the levels of the covariate '{covariate.column}' come from data. Give --params a fit, "
                f"or give the model a number for it, as in {covariate.parameter}~{covariate.column}=70."
            )
    row = pd.DataFrame({"id": [_ID], "time": 0.0})
    references = {covariate.column: covariate.reference for covariate in shifts}
    terms = resolve_terms(covariates, regressors_of(model), Cohort(row, row, row.assign(**references)))
    return with_occasions(model, terms, 1)


def _without_unused(given: Parameters, system: System, population: bool) -> Parameters:
    """The parameters, with stand-in values for those that cannot affect the curves and so need not be given."""
    unused = [system.names[index] for indices in system.errors for index in indices]
    stand_ins = {
        name: stand_in(system, name, 0.5) for name in [*unused, *([] if population else system.population.spreads)]
    }
    return replace(given, known=stand_ins | given.known)


def _knots(
    system: System,
    values: Mapping[str, float],
    doses: pd.DataFrame,
    window: tuple[float, float],
    duration: float | None,
) -> np.ndarray:
    """The times at which the typical patient's curves may bend or jump."""
    p = [values[name] for name in system.names]
    waits = np.array([0.0, *(system.total(timing, p) for dose in system.model.doses for timing in dose.timings)])
    lengths = [0.0, duration or 0.0]
    for dose in system.doses:
        if dose.rate is not None:
            arriving = system.total([dose.fraction], p) if dose.keep == "rate" else 1.0
            lengths += list(doses["amount"].unique() * arriving / system.total([dose.rate], p))
    waits = np.add.outer(waits, lengths).ravel()
    if "steady" in doses:
        waits = np.concatenate([waits, waits % doses["interval"].iloc[0]])
    knots = np.concatenate([[0.0, *window], np.add.outer(doses["time"].to_numpy(), waits).ravel()])
    return knots[knots <= window[1]]


def _cohort(mesh: Mesh, outputs: list[str], doses: pd.DataFrame, columns: Mapping[str, float | str]) -> Cohort:
    times = pd.DataFrame({"id": _ID, "time": mesh.time, "after_dose": mesh.opens})
    samples = times.merge(pd.DataFrame({"output": outputs}), how="cross")
    return Cohort(samples, doses, pd.DataFrame({"id": [_ID], "time": 0.0, **columns}))


def _table(found: Exposure, solved: np.ndarray, outputs: list[str], levels: dict[str, float]) -> pd.DataFrame:
    patients, tables = [_ID, *map(str, range(1, len(solved)))], []
    for number, name in enumerate(outputs):
        measures = {measure: np.where(solved, values[:, number], np.nan) for measure, values in found._asdict().items()}
        measures["peak_time"] = shown_times(measures["peak_time"])
        if name not in levels:
            del measures["time_above"]
        tables.append(pd.DataFrame({"patient": patients, "output": name} | measures))
    return pd.concat(tables, ignore_index=True)


def _curves(mesh: Mesh, true: np.ndarray, outputs: list[str], level: float) -> pd.DataFrame:
    tables = []
    for number, name in enumerate(outputs):
        table = pd.DataFrame({"output": name, "time": shown_times(mesh.time), "typical": true[:, number, 0]})
        if true.shape[-1] > 1:
            shares = [0.5, (1 - level) / 2, (1 + level) / 2]
            table[["median", "lower", "upper"]] = np.quantile(true[:, number, 1:], shares, axis=1).T
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
