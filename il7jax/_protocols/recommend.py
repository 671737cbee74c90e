"""`recommend`: the protocol with the fewest expected injections that keeps the time under the target within a limit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fitted.data import Data
from il7jax._fitted.parameters import Params, resolve
from il7jax._model.model import Model
from il7jax._protocols import figures, summary
from il7jax._protocols.about import About, about, fit_warnings
from il7jax._protocols.evidence import evidence_of, flag_protocols, spaced
from il7jax._protocols.population import simulate_population, system_for_protocols, untreated
from il7jax._protocols.posterior import PatientPosterior, sampling_warnings
from il7jax._protocols.protocol import MOST_SEED, Choice, Protocol, bounded, choose, describe, known_rules
from il7jax._protocols.schedule import History
from il7jax._protocols.simulator import refuse_other_models
from il7jax._protocols.visits import MOST_DRAWS, simulate_patient, visits_of
from il7jax._results.files import jsonable
from il7jax._results.result import Result

_GRID = {"first": (1, 2, 3), "later": (1, 2, 3), "every": (30, 90)}
_MARGINS = (0, 50, 100, 150, 200, 300)  # how far above the target the grid's thresholds lie, in cells/µL
_SEARCHED = ("first", "later", "threshold", "every", "dose", "spacing")
_MOST_CANDIDATES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation(Result):
    """The outcome of a search for a protocol, as `il7jax.recommend` returns it.

    Attributes:
        best: the chosen protocol, or None if no candidate meets the limit.
        table: a row for each candidate, sorted by expected `injections`. `cycles`, `days_under` and `checks`
            (monitoring visits) are expected values too. The days under the target stay within `days_bound` with the
            stated probability. `chance` is the probability that they stay within `max_days`, and `mc_error` is its
            Monte Carlo error. `meets` marks the candidates that satisfy the limits. `front` marks those that no other
            beats on both injections and `days_bound`, and `front_with_checks` those that no other beats when visits
            count too.
        extrapolation: for each candidate, the features that lie outside the range of the fitted data, such as "dose".
    """

    kind = "recommend"
    best: Protocol | None
    table: pd.DataFrame
    max_days: float
    probability: float
    seed: int
    candidates: Sequence[Protocol]
    extrapolation: dict[str, list[str]]
    about: About
    warnings: Sequence[str]
    max_checks: float | None = None

    def plot(self, ax: Any = None) -> Any:
        """Draw each candidate's bound on the days under the target against its expected injections."""
        shown = self.table, self.best, self.max_days, self.probability, self.about.synthetic
        return figures.trade_off(ax, figures.TradeOff(*shown))

    def to_dict(self) -> dict[str, Any]:
        rows = self.table.to_dict("index")
        for protocol in self.candidates:
            rows[protocol.name] |= {"extrapolation": self.extrapolation[protocol.name], "rule": asdict(protocol)}
        found = {name: getattr(self, name) for name in ("max_days", "max_checks", "probability", "seed", "warnings")}
        return jsonable(self.about.to_dict() | {"best": self.best and self.best.name, **found, "protocols": rows})

    def _heading(self) -> list[str]:
        goal = f"at most {self.max_days:g} days under the target with probability {self.probability:g}"
        goal += "" if self.max_checks is None else f", in {self.max_checks:g} visits or fewer"
        name = self.best.name if self.best else _nearest(self.table, self.max_checks)
        row = self.table.loc[name]
        outcome = f"{name}, with {row['injections']:.1f} expected injections, {row['checks']:.0f} visits"
        outcome += f" and a chance of {row['chance']:.2f}"
        verdict = f"Fewest injections for {goal}: " if self.best else f"NO PROTOCOL gives {goal}. The nearest is "
        return [verdict + outcome, *self.about.heading(f"Search of {len(self.table)} protocols")]

    def _tables(self) -> dict[str, pd.DataFrame]:
        shown = self.table["front_with_checks"] | (self.table.index == (self.best and self.best.name))
        digits = dict.fromkeys(self.table, 1) | {"chance": 3, "mc_error": 3}
        rows = self.table[shown | (len(self.table) <= 12)].drop(columns=["front", "front_with_checks"]).round(digits)
        return {"The trade-off between injections, days under the target and visits": rows}

    def _notes(self) -> list[str]:
        bound = f"The days under the target stay within days_bound with probability {self.probability:g}."
        return [*describe([self.best] if self.best else []), bound, self.about.uncertainty(), *self.about.caution()]


def recommend(
    data: Data | None = None,
    params: Params = "paper",
    model: str | Model | None = None,
    *,
    patient: str | None = None,
    today: float | None = None,
    max_days: float = 60.0,
    probability: float = 0.9,
    max_checks: float | None = None,
    protocols: Choice = None,
    draws: int = 1024,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    device: str = "auto",
    **rules: Any,
) -> Recommendation:
    """Find the protocol with the fewest expected injections that meets a limit on the days under the target.

    Args:
        data, params, model, patient, today: as for `predict`. With no visits the search is for a new patient, of whom
            only the population is known.
        max_days: the most days that the patient may spend under the target, over the whole horizon.
        probability: the probability with which the patient must stay within `max_days`.
        max_checks: a limit on the expected number of monitoring visits. By default visits only break ties.
        protocols: the candidates, in place of the default grid.
        draws: how many times the patient is simulated. Every candidate gets the same draws.
        seed: the same seed gives the same result.
        fix: values that replace those in `params`.
        device: "auto", "cpu" or "gpu".
        rules: fields of `Protocol`. Give a list for `first`, `later`, `threshold`, `every`, `dose` or `spacing` to
            search over its values. The default grid has cycles of 1 to 3 injections, visits every 30 or 90 days, and
            thresholds up to 300 above the target. Cycles are no closer than in the fitted data unless `min_gap` allows
            it.
    """
    seed, draws = bounded("--seed", seed, 0, MOST_SEED), bounded("--draws", draws, 100, MOST_DRAWS)
    max_days = bounded("--max-days", max_days, 0, 7300, "a number of days")
    probability = bounded("--probability", probability, 0.01, 0.999, "a probability")
    max_checks = None if max_checks is None else bounded("--max-checks", max_checks, 0, 7300, "a number")
    given, new = resolve(params, model, fix), data is None and patient is None and today is None
    visits, evidence = None if new else visits_of(given, data, patient, today, device), evidence_of(given)
    system = system_for_protocols(given) if visits is None else visits.problem.system
    refuse_other_models(system)
    history = untreated(system) if visits is None else visits.history
    chosen = [spaced(protocol, evidence) for protocol in _candidates(protocols, known_rules(rules), history)]
    if visits is None:
        criteria, particles = simulate_population(given, system, chosen, np.arange(draws), seed, device)
        warnings, subject = [], about(given, "a new patient", individual=False)
    else:

        def compute(values: dict[str, float]) -> tuple:
            posterior = PatientPosterior(given, visits.problem, values)
            sample = posterior.sample(draws, np.random.default_rng(seed))
            people = posterior.patients(sample)
            return *simulate_patient(given, visits, chosen, people, seed, device), sample.effective

        criteria, particles, effective = given.using(system, compute)
        warnings = [*visits.warnings, *sampling_warnings(effective, draws)]
        subject = about(given, visits.subject, individual=True, synthetic=visits.problem.cohort.synthetic)
    kept, lost = summary.solved(criteria)
    table, cycles = _ranked(chosen, criteria[:, kept], max_days, probability, max_checks), criteria[:, kept, 1].max(1)
    best = next((p for name in table.index[table["meets"]] for p in chosen if p.name == name), None)
    shown = [chosen.index(best)] if best else [[p.name for p in chosen].index(_nearest(table, max_checks))]
    warnings += [*lost, *summary.policy_warnings(particles), *_close_call(table, best, probability)]
    warnings += flag_protocols(evidence, [chosen[n] for n in shown], history, cycles[shown])[1]
    flags = flag_protocols(evidence, chosen, history, cycles)[0]
    warnings = [*fit_warnings(given), *warnings]
    return Recommendation(best, table, max_days, probability, seed, chosen, flags, subject, warnings, max_checks)


def _candidates(protocols: Choice, rules: dict[str, Any], history: History) -> list[Protocol]:
    chosen = _grid(rules, history) if protocols is None else choose(protocols, rules)
    if len({(protocol.target, protocol.horizon) for protocol in chosen}) != 1:
        raise InputError("The search needs candidates, all with one target and one horizon.")
    return chosen


def _grid(rules: dict[str, Any], history: History) -> list[Protocol]:
    if {"risk", "price", "dates"} & set(rules):
        raise InputError("The grid has rules with thresholds. Give policies and lists of dates as candidates instead.")
    shared = {name: value for name, value in rules.items() if name not in _SEARCHED}
    nothing = choose("none", shared)[0]
    axes: dict[str, Any] = _GRID | {"threshold": [nothing.target + margin for margin in _MARGINS]}
    if len(history.doses):
        axes["first"] = [Protocol.first]  # in a treated patient, `first` only matters to a cycle under way
    axes |= {name: np.ravel(rules[name]).tolist() for name in _SEARCHED if name in rules}
    if not 0 < np.prod([len(values) for values in axes.values()]) <= _MOST_CANDIDATES:
        raise InputError(f"The grid must have from 1 to {_MOST_CANDIDATES} protocols. List other values.")
    named = {}
    for point in product(*axes.values()):
        options = dict(zip(axes, point, strict=True))
        p = Protocol(**shared, **options)
        name = f"{p.first}+" * (not len(history.doses) or len(axes["first"]) > 1)
        name += f"{p.later} under {p.threshold:g} every {p.every:g}"
        name += "".join(f" {key} {getattr(p, key):g}" for key in ("dose", "spacing") if len(axes.get(key, ())) > 1)
        named[name] = Protocol(name, **shared, **options)
    return [nothing, *named.values()]


def _ranked(
    chosen: list[Protocol], criteria: summary.Criteria, max_days: float, probability: float, max_checks: float | None
) -> pd.DataFrame:
    injections, cycles, days, _, checks = criteria.transpose(2, 0, 1)
    chance = (days <= max_days + 1e-6).mean(1)
    columns = {
        "injections": injections.mean(1),
        "cycles": cycles.mean(1),
        "days_under": days.mean(1),
        "days_bound": np.quantile(days, probability, axis=1, method="inverted_cdf"),
        "chance": chance,
        "mc_error": np.sqrt(chance * (1 - chance) / days.shape[1]),
        "meets": (chance >= probability) & (checks.mean(1) <= (np.inf if max_checks is None else max_checks)),
        "checks": checks.mean(1),
    }
    table = pd.DataFrame(columns, pd.Index([protocol.name for protocol in chosen], name="protocol"))
    table = table.sort_values(["injections", "days_bound", "checks"], kind="stable")
    return table.assign(
        front=_unbeaten(table, "days_bound"), front_with_checks=_unbeaten(table, "days_bound", "checks")
    )


def _unbeaten(table: pd.DataFrame, *criteria: str) -> np.ndarray:
    """Mark the rows that no earlier row equals or beats in all of the `criteria`, where lower is better."""
    values = table[list(criteria)].to_numpy()
    return ~np.tril((values[None] <= values[:, None] + 1e-6).all(-1), -1).any(1)


def _nearest(table: pd.DataFrame, max_checks: float | None) -> str:
    """Name the candidate with the best chance, among those within `max_checks` or else with the fewest visits."""
    within = table if max_checks is None else table[table["checks"] <= max(max_checks, table["checks"].min())]
    return str(within["chance"].idxmax())


def _close_call(table: pd.DataFrame, best: Protocol | None, probability: float) -> list[str]:
    """Warn if Monte Carlo error could change the choice. Only the winner and cheaper candidates could do that."""
    deciding = table if best is None else table.loc[: best.name]
    close = deciding.index[(deciding["chance"] - probability).abs() < 2 * deciding["mc_error"]]
    doubt = f"The chance of {', '.join(close[:3])} is within Monte Carlo error of {probability:g}. Raise --draws."
    return [doubt] if len(close) else []
