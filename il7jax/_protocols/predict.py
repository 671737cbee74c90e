"""`predict`: one patient's posterior, their forecast, and the protocols from today on."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.findings import counted
from il7jax._data.store import write_csv
from il7jax._errors import InputError, unknown
from il7jax._fitted.data import Data
from il7jax._fitted.parameters import Parameters, Params, resolve
from il7jax._marginal.draws import Predictions
from il7jax._model.captions import Captions, captions_of
from il7jax._model.model import Model
from il7jax._model.outputs import Output, error_parameters
from il7jax._model.system import System
from il7jax._protocols import figures, forecast, summary
from il7jax._protocols.about import About, about, fit_warnings
from il7jax._protocols.evidence import Evidence, asked_by, evidence_of, flag, flag_protocols, with_safe_policies
from il7jax._protocols.posterior import PatientPosterior, sampling_warnings
from il7jax._protocols.protocol import MOST_SEED, Choice, Protocol, bounded, choose, describe, known_rules
from il7jax._protocols.simulator import has_protocols, refuse_other_models
from il7jax._protocols.visits import MOST_DRAWS, Visits, simulate_patient, visits_of
from il7jax._results.files import jsonable
from il7jax._results.result import Result

_STEPS, _SHOWN_STEPS, _MOST_TIMES = 120, 12, 1000
_IL7_AHEAD, _MAX_RISK = 360.0, 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """The forecast for one patient, as `il7jax.predict` returns it.

    Attributes:
        table: the forecast, with a row for each `output` and `time`. `median`, `lower` and `upper` are the median and
            band of the true value, and the columns that start with `measured_` are those of a measured value. `p_under`
            is the chance that the true value is below the level in `under` at that time, `p_under_by` the chance that
            it has been below at some time since today, and `p_measured_under` the chance that a measured value is
            below. For an event, `p_event` is the chance that it happens between today and that time, and the band shows
            the uncertainty of that chance.
        curves: the same columns as `table` at many more times, including the past.
        posterior: the patient's own value of each parameter that has a random effect, with its interval.
        protocols: each protocol's outcomes from today on, with their spread over the posterior. The table is empty if
            no protocol was simulated.
        classes: in a mixture model, the patient's chance of belonging to each class.
        level: the probability in each band.
        under: the level that the chances refer to, by output.
        measure_by: for each output in `under`, the last time at which `p_under_by` is still within `max_risk`. It is
            today if the risk is higher already, and None if the risk stays lower for as far as the forecast goes.
        effective_draws: the effective size of the importance sample from the patient's posterior.
    """

    kind = "predict"
    table: pd.DataFrame
    curves: pd.DataFrame
    posterior: pd.DataFrame
    protocols: pd.DataFrame
    today: float
    level: float
    under: dict[str, float]
    effective_draws: float
    seed: int
    rules: Sequence[Protocol]
    extrapolation: dict[str, list[str]]
    about: About
    warnings: Sequence[str]
    _cohort: Cohort
    _units: dict[str, str]
    classes: dict[str, float] = field(default_factory=dict)
    max_risk: float = _MAX_RISK
    _captions: Captions = field(default_factory=Captions)

    @property
    def measure_by(self) -> dict[str, float | None]:
        return {name: forecast.last_safe_time(self.curves, name, self.max_risk) for name in self.under}

    def plot(self, ax: Any = None) -> Any:
        """Draw each output's measured values and bands, with its chance of being under its level in a panel below."""
        shown = self.curves, self.under, self.today, self.level, self._cohort, self._units, self.about.synthetic
        return figures.forecasts(ax, figures.Forecast(*shown, self._captions))

    def to_dict(self) -> dict[str, Any]:
        found = {name: getattr(self, name) for name in ("today", "level", "under", "effective_draws", "seed")} | {
            "measure_by": self.measure_by,
            "max_risk": self.max_risk,
            "posterior": self.posterior.to_dict("index"),
            "forecast": self.table.to_dict("records"),
            "protocols": summary.nested(self.protocols),
            "rules": [asdict(protocol) for protocol in self.rules],
            "extrapolation": self.extrapolation,
            "warnings": self.warnings,
        }
        found |= {"classes": self.classes} if self.classes else {}
        return jsonable(self.about.to_dict() | found)

    def _heading(self) -> list[str]:
        return self.about.heading("Prediction")

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = (
            {f"The patient's own values, with {self.level:.0%} intervals": self.posterior}
            if len(self.posterior)
            else {}
        )
        planned = int((self._cohort.doses["time"] > self.today).sum())
        doses = f"the table's {counted(planned, 'later dose')}" if planned else "no further dose"
        for name, rows in self.table.groupby("output", sort=False):
            chances = f" and chances of being under {self.under[name]:g}" if name in self.under else ""
            shown = rows.drop(columns=["output", "measured_median"], errors="ignore").dropna(axis=1, how="all")
            shown = shown.round(dict.fromkeys(shown.filter(like="p_"), 3))
            tables[f"Forecast of {name} with {doses}: {self.level:.0%} bands{chances}"] = shown
        return tables | ({"Protocols from today on": self.protocols.round(2)} if len(self.protocols) else {})

    def _notes(self) -> list[str]:
        chances = ", ".join(f"{name} {chance:.0%}" for name, chance in self.classes.items())
        return [
            *([f"The chance of each class: {chances}."] if chances else []),
            *map(self._when_to_measure, self.under),
            *describe(self.rules),
            self.about.uncertainty(),
            *self.about.caution(),
        ]

    def _when_to_measure(self, name: str) -> str:
        time, unit = self.measure_by[name], self._units["time"] or "time"
        chance = f"the chance that {name} has been under {self.under[name]:g}"
        if time is None:
            end = f"{unit} {self.curves['time'].max():g}, where this forecast ends"
            return f"Measure again by {end}. Until then, {chance} stays within {self.max_risk:.0%}."
        if time == self.today:
            return f"Do not wait to measure or to treat: {chance} is over {self.max_risk:.0%} at once."
        return f"Measure again by {unit} {time:g}. After that, {chance} passes {self.max_risk:.0%}."

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.posterior.reset_index(), folder / "posterior.csv")
        if len(self.protocols):
            write_csv(self.protocols.reset_index(), folder / "protocols.csv")


def predict(
    data: Data | None = None,
    params: Params = "paper",
    model: str | Model | None = None,
    *,
    patient: str | None = None,
    today: float | None = None,
    ahead: float | None = None,
    times: Sequence[float] | None = None,
    level: float = 0.9,
    under: float | Mapping[str, float] | None = None,
    max_risk: float = _MAX_RISK,
    protocols: Choice = None,
    draws: int = 2048,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    device: str = "auto",
    **rules: Any,
) -> Prediction:
    """Forecast one patient from their visits so far, under any model. For an IL-7 model, compare protocols too.

    Args:
        data: the patient's visits. Without it, `patient` is looked for in the fit's own data.
        params: the parameter values: "paper", a fit or its folder, a JSON file or a dict. A fit, or a result of
            `posterior`, adds the uncertainty of the population parameters.
        model: the model. The default is that of the fit in `params`, or else "cycle".
        patient: the patient's id, if the table has several patients.
        today: the time from which to forecast, by default that of the last row. Later values are left out. Later doses
            count as planned doses in the forecast, and each protocol replaces them with its own.
        ahead: how far to forecast. The default is 360 days for an IL-7 model, and otherwise the longest follow-up in
            the patient's rows or the fitted data.
        times: the times to forecast, in place of `ahead`.
        level: the probability in each band.
        under: a level of an output. The forecast gives the chance of being below it. Give one number for the first
            output, or a dict by output. In an IL-7 model one number refers to CD4, and the default is the target.
        max_risk: the highest acceptable chance of having been below `under`. The patient should be measured again
            before the chance exceeds this.
        protocols: the protocols to compare from today on, as for `trial`. Give an empty list for none.
        draws: the number of draws from the patient's posterior.
        seed: the same seed gives the same result.
        fix: values that replace those in `params`.
        device: "auto", "cpu" or "gpu".
        rules: fields of `Protocol` to set in every protocol.
    """
    seed, draws = bounded("--seed", seed, 0, MOST_SEED), bounded("--draws", draws, 100, MOST_DRAWS)
    level, chosen = bounded("--level", level, 0.5, 0.999, "a probability"), choose(protocols, rules)
    max_risk = bounded("--max-risk", max_risk, 0.001, 0.999, "a probability")
    given = resolve(params, model, fix)
    visits = visits_of(given, data, patient, today, device)
    system, history, evidence = visits.problem.system, visits.history, evidence_of(given)
    if chosen and (protocols is not None or known_rules(rules)):
        refuse_other_models(system)
    chosen = with_safe_policies(chosen, evidence) if has_protocols(system) else []
    outputs = _forecast_outputs(given, visits)
    levels = _levels(outputs, under, choose("none", rules)[0].target if has_protocols(system) else None)
    asked, grid = _times(given, visits, ahead, times)

    def compute(values: dict[str, float]) -> tuple:
        posterior = PatientPosterior(given, visits.problem, values)
        sample = posterior.sample(draws, np.random.default_rng(seed))
        curves, people = posterior.outputs(sample, grid), posterior.patients(sample)
        columns = {
            output.name: _columns(system, output, curves, grid >= history.today, level, levels) for output in outputs
        }
        simulated = simulate_patient(given, visits, chosen, people, seed, device) if chosen else None
        return (
            forecast.own_values(system, values, people, level),
            columns,
            sample.effective,
            simulated,
            posterior.classes(sample),
        )

    own, columns, effective, simulated, classes = given.using(system, compute)
    table, flags, doubts = _judged(evidence, visits, asked[-1], chosen, simulated)
    warnings = [*fit_warnings(given), *visits.warnings, *sampling_warnings(effective, draws), *doubts]
    curves = forecast.tidy(grid, columns)
    return Prediction(
        curves[curves["time"].isin(asked)].reset_index(drop=True),
        curves,
        pd.DataFrame(own, pd.Index(forecast.varying(system), name="parameter")),
        table,
        history.today,
        level,
        levels,
        effective,
        seed,
        chosen,
        flags,
        about(given, visits.subject, individual=True, synthetic=visits.problem.cohort.synthetic),
        list(dict.fromkeys(warnings)),
        visits.problem.cohort,
        {output.name: output.unit for output in outputs} | {"time": visits.time_unit},
        classes,
        max_risk,
        captions_of(system),
    )


def _judged(
    evidence: Evidence, visits: Visits, until: float, chosen: list[Protocol], simulated: tuple | None
) -> tuple[pd.DataFrame, dict[str, list[str]], list[str]]:
    """Return the table of the protocols' outcomes, the extrapolations of protocols and forecast, and the warnings."""
    if not has_protocols(visits.problem.system):
        return pd.DataFrame(), {}, []
    flags, warnings = flag(evidence, {"the forecast": asked_by(visits.problem.cohort, until)})
    if simulated is None:
        return pd.DataFrame(), flags, warnings
    criteria, particles = simulated
    kept, lost = summary.solved(criteria)
    more, beyond = flag_protocols(evidence, chosen, visits.history, criteria[:, kept, 1].max(1))
    warnings += [*lost, *summary.policy_warnings(particles), *beyond]
    return summary.spread(chosen, criteria[:, kept]), flags | more, warnings


def _columns(
    system: System,
    output: Output,
    every: list[Predictions],
    ahead: np.ndarray,
    level: float,
    levels: Mapping[str, float],
) -> forecast.Columns:
    number = system.outputs.index(output)
    family, curves = system.observations[number], every[number]
    if not np.isfinite(curves.true).all():
        raise InputError(f"The model has no solution for {output.name} that far ahead. Forecast a shorter time.")
    if number in system.events:
        return forecast.event_chances(curves, ahead, level)
    under = forecast.chances(family, curves, ahead, levels[output.name]) if output.name in levels else {}
    return forecast.bands(family, curves, level) | under


def _forecast_outputs(given: Parameters, visits: Visits) -> list[Output]:
    """Choose the outputs to forecast.

    An event that has already happened is left out. So is an output that the patient has no value of, if the fit could
    not estimate its error.
    """
    seen = visits.problem.cohort.counts["observations"]
    rows = visits.problem.cohort.observations
    over = set(rows.loc[rows["value"] == 1, "output"])
    outputs = [o for o in visits.problem.system.outputs if not (o.error == "event" and o.name in over)]
    if not outputs:
        raise InputError(
            f"Patient {visits.id} has had the event, so there is nothing to forecast. Give an earlier --today."
        )
    return [o for o in outputs if o.name in seen or given.fit is None or set(error_parameters(o)) <= set(given.known)]


def _levels(outputs: list[Output], under: Any, target: float | None) -> dict[str, float]:
    outputs = [output for output in outputs if output.error != "event"]
    names = [output.name for output in outputs]
    if under is not None and not names:
        raise InputError("An event has no level to be under. Leave out --under.")
    if not isinstance(under, Mapping):
        under = {} if under is None else {names[0] if target is None else "cd4": under}
    levels = {} if target is None else {"cd4": target}
    for name, value in under.items():
        if name not in names:
            raise unknown("output", name, names)
        lowest = -1e300 if outputs[names.index(name)].power == 1 else 1e-300
        levels[name] = bounded(f"--under {name}", value, lowest, 1e300, "a value of that output")
    return levels


def _times(given: Parameters, visits: Visits, ahead: Any, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the times that were asked for, and a finer grid that also covers the past and the times of the doses."""
    history, doses = visits.history, visits.problem.design.doses["time"]
    today, usual = history.today, _usual_span(given, visits)
    if times is None:
        span = usual if ahead is None else bounded("--ahead", ahead, usual / 1e6, 20 * usual, "a time")
        asked = np.linspace(today, today + span, _SHOWN_STEPS + 1)
    elif ahead is not None or not 0 < np.size(times) <= _MOST_TIMES:
        raise InputError(f"Give from 1 to {_MOST_TIMES} times to forecast, or --ahead, and not both.")
    else:
        asked = np.unique([bounded("--times", t, today, today + 20 * usual, "a time") for t in np.ravel(times)])
    past, future = np.linspace(history.origin, today, _STEPS // 2), np.linspace(today, asked[-1], _STEPS + 1)
    return asked, np.unique(np.concatenate([past, future, asked, doses[doses <= asked[-1]]]))


def _usual_span(given: Parameters, visits: Visits) -> float:
    if has_protocols(visits.problem.system):
        return _IL7_AHEAD
    spans = [max([visits.history.today, *visits.planned]) - visits.history.origin]
    if given.fit is not None and given.fit._origin.cohort is not None:
        spans += given.fit.cohort.observations.groupby("id")["time"].agg(np.ptp).tolist()
    return max(spans) or 1.0
