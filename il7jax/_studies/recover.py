"""`recover`: simulate cohorts from known parameters, and fit each as a user would, from the default starts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.copies import sized
from il7jax._data.limits import ROWS
from il7jax._data.store import PathLike, write_csv
from il7jax._errors import InputError, unknown, whole_number
from il7jax._fit.batch.from_afar import Near, get_near
from il7jax._fit.batch.running import group_sizes
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem, variant
from il7jax._fit.settings import Settings
from il7jax._fitted.data import Data, read
from il7jax._fitted.driver import build_problem
from il7jax._fitted.parameters import Parameters, Params, resolve
from il7jax._fitted.result import Fit
from il7jax._fitted.tables import parameter_table
from il7jax._il7 import trials
from il7jax._model.model import Model
from il7jax._results import style
from il7jax._results.typesetting import in_figure
from il7jax._simulate.simulate import simulate
from il7jax._studies.baseline import Posed, failure
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import MOST_REFITS, Running
from il7jax._studies.study import Study, Subject, failures

_COLUMNS = ["estimate", "sd", "lower", "upper"]
_MOST_PATIENTS = 200_000
_SHOWN = {"bias": "bias", "rmse": "RMSE", "coverage": "coverage", "power": "power"}


@dataclass(frozen=True, eq=False, repr=False)
class Recovery(Study):
    """How well fits recover known parameters from simulated cohorts, as `il7jax.recover` returns it.

    Attributes:
        table: a row for each trial size and parameter, on the natural scale. `sd` is the standard deviation of the
            estimates, and `nap_sd` is the root mean square of the sds that the fits reported. `coverage` is the share
            of the fits' 95% intervals that hold the truth, and `power` is the share that exclude `null`. An estimate on
            its bound counts as an interval of no width. Each column that ends in `_se` is a Monte Carlo error.
        replicates: every cohort's estimates and intervals, and the `seed` with which `simulate` makes it again.
        source: where the true values came from, in words.
        cohorts: the number of cohorts of each size.
        failed: the number of fits that did not converge.
    """

    kind = "recover"
    replicates: pd.DataFrame
    source: str
    seed: int
    cohorts: int
    failed: int

    def to_dict(self) -> dict[str, Any]:
        sizes = [
            {"patients": size, "parameters": rows.droplevel(0).to_dict("index")}
            for size, rows in self.table.groupby(level=0)
        ]
        return self._record(truth=self.source, replicates=self.cohorts, failed=self.failed, seed=self.seed, sizes=sizes)

    def plot(self, ax: Any = None) -> Any:
        names, sizes = (self.table.index.unique(level) for level in ("parameter", "patients"))
        count = 3 if self.table["power"].notna().any() else 2
        axes = style.panels(ax, 1, count, size=(3.1, 1.6 + 0.16 * len(names) * (1 + len(sizes))), sharey=True)
        for number, size in enumerate(sizes):
            rows, y = (
                self.table.loc[size].reindex(names),
                np.arange(len(names)) + 0.6 * (number + 0.5) / len(sizes) - 0.3,
            )
            bias = rows["bias"] / rows["sd"], 2 * rows["bias_se"] / rows["sd"]
            shares = [(rows[name], _reach_of_share(rows[name], rows["used"])) for name in ("coverage", "power")]
            for panel, (x, reach) in zip(axes, [bias, *shares], strict=False):
                panel.errorbar(x, y, xerr=reach, fmt="o", markersize=4, label=f"{size} patients")
        titles = "Bias, in sds of the estimate", "Coverage of the 95% interval", "Power"
        for panel, title, goal in zip(axes, titles, (0, 0.95, 0.8), strict=False):
            panel.axvline(goal, color=style.GREY, linewidth=1)
            style.label(panel, title)
        axes[0].set_yticks(range(len(names)), [in_figure(self.about.captions.short(name)) for name in names])
        axes[0].set_ylim(len(names) - 0.5, -0.5)
        legend = {"loc": "outside upper center", "ncols": 4, "title": "Bars are 95% Monte Carlo intervals"}
        axes[0].figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, **legend)
        return self._marked(axes)

    def _heading(self) -> list[str]:
        return [
            f"Recovery of model {self.about.model}: {self.cohorts} synthetic cohorts a size, {self.failed} failed",
            f"The truth is {self.source}.",
            *(f"In the first cohort, {sentence}" for sentence in self.about.data["left_out"]),
        ]

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        shown = self.table[["truth", "mean", "sd", "nap_sd", "used"]].rename(columns={"nap_sd": "NAP sd"})
        for name, header in _SHOWN.items():
            pairs = zip(self.table[name], self.table[f"{name}_se"], strict=True)
            shown[header] = [f"{value:.3g} ± {error:.2g}" if np.isfinite(value) else "-" for value, error in pairs]
        return {f"{size} patients": rows.droplevel(0) for size, rows in shown.groupby(level=0)}

    def _notes(self) -> list[str]:
        nulls = self.table["null"].dropna().droplevel(0)
        own = "".join(f"; {value:g} for {name}" for name, value in nulls[nulls != 0].to_dict().items())
        return [
            f"± is a Monte Carlo standard error. Seed {self.seed}.",
            f"Power is the share of 95% intervals that exclude the null value (0{own}).",
        ]

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.replicates, folder / "replicates.csv")


def _reach_of_share(share: pd.Series, count: pd.Series) -> np.ndarray:
    """How far Wilson's 95% interval reaches below and above a share p of n. It has a width even where p is 0 or 1.

    Its ends are (p + z² / 2n ± z √(p (1 - p) / n + z² / 4n²)) / (1 + z² / n), with z = 2.
    """
    centre = (share + 2 / count) / (1 + 4 / count)
    half = 2 * np.sqrt(share * (1 - share) / count + 1 / count**2) / (1 + 4 / count)
    return np.maximum([share - centre + half, centre + half - share], 0.0)


@dataclass(frozen=True, eq=False)
class Experiment:
    """What is simulated, and how it is fitted. If `design` is None, the design of the IL-7 trials is used."""

    simulated: Model
    truth: dict[str, float]
    design: Cohort | None
    fitted: Model
    settings: Settings

    def problem(self, patients: int, seed: int) -> Problem:
        size: dict[str, Any] = (
            {"patients": patients} if self.design is None else {"design": sized(self.design, patients)}
        )
        cohort = simulate(self.simulated, self.truth, seed=seed, device=self.settings.device, **size)
        return Problem(self.fitted, cohort, self.settings)


def recover(
    data: Data | Fit | None = None,
    model: str | Model | None = None,
    *,
    params: Params | None = None,
    truth: Mapping[str, float] | None = None,
    patients: int | Sequence[int] | None = None,
    null: Mapping[str, float] | None = None,
    replicates: int = 100,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Recovery:
    """Simulate and refit many cohorts, to estimate bias, RMSE, power and the coverage of the fits' intervals.

    Args:
        data: a table whose times, doses and covariates give the design; or a fit, which brings its data, estimates and
            options. The default is the design of the IL-7 trials, with their retreatment rule.
        model, workers, client, checkpoint, progress, options: as for `profile`.
        params: the true values, as for `simulate`. The default is the fit in `data`, or else "paper".
        truth: values that replace those in `params`. The fits hold a fixed parameter at its true value, unless `fix`
            says otherwise.
        patients: one trial size or several. A table's patients are repeated, or thinned evenly, to make the number. A
            cohort may have 200,000 patients, and one on a table's design 2,000,000 rows.
        null: the value that means no effect, by parameter, for computing power. The default is 0 for each parameter
            that may be 0, such as the betas.
        replicates: the number of cohorts of each size.
        seed: the same seed gives the same cohorts, wherever they run.
    """
    running = Running(workers, client, checkpoint, progress)
    count, seed = whole_number("--replicates", replicates, 2, MOST_REFITS), whole_number("--seed", seed, 0)
    earlier = options.pop("earlier", data if isinstance(data, Fit) else None)
    given = resolve((earlier or "paper") if params is None else params, model, truth)
    design = None if data is None else data.cohort if isinstance(data, Fit) else read(data, given.model)
    sizes = _sizes(patients, design, count)
    experiment = _experiment(given, design, earlier or given.fit, options)
    jobs = [(size, _seed_of(seed, size, number)) for size in sizes for number in range(count)]
    first = experiment.problem(*jobs[0])
    if not first.free:
        raise InputError("No parameter is estimated, so there is nothing to recover. Fix fewer.")
    nulls = null_values(first, null or {})
    identity = Posed(first, {}).identity() | {"seed": seed, "truth": experiment.truth}
    with running.start("recover", identity) as runner:
        records = runner.map_groups("fit_simulated", fit_simulated, experiment, jobs, group_sizes(first))
    found = _replicates(jobs, records, first.free)
    table = _summarise(found, experiment.truth, nulls)
    reasons = [record["stop_reason"] for record in records]
    failed = len(reasons) - reasons.count("converged")
    warnings = failures(reasons, "fits", "The table is of the rest, and may flatter the method.")
    warnings += list(dict.fromkeys(record["error"] for record in records if "error" in record))[:1]
    source = given.source + "".join(f", with {name} = {value:g}" for name, value in (truth or {}).items())
    about = Subject.of(first)
    return Recovery(about, table, not failed, warnings, found, source, seed, count, failed)


def _sizes(patients: Any, design: Cohort | None, replicates: int) -> list[int]:
    """The trial sizes to simulate. A cohort may have no more rows than a table that is read."""
    usual = len(design.patients) if design else trials.PATIENTS
    most = _MOST_PATIENTS
    if design is not None:
        rows = len(design.observations.drop_duplicates(["id", "time"])) + len(design.doses)
        most = max(min(most, ROWS * usual // rows), usual)
    asked = [] if patients is None else list(patients) if isinstance(patients, Iterable) else [patients]
    sizes = sorted({whole_number("--patients", size, 2, most) for size in asked or [usual]})
    if len(sizes) * replicates > MOST_REFITS:
        raise InputError(f"That makes over {MOST_REFITS} cohorts in all. Give fewer --replicates or --patients.")
    return sizes


def fit_simulated(experiment: Experiment, jobs: Sequence[Sequence[int]]) -> list[Record]:
    """Simulate and fit a cohort for each job, which is a number of patients and a seed."""
    problems, records = {}, {}
    for number, job in enumerate(jobs):
        try:
            problems[number] = experiment.problem(*job)
        except InputError as error:
            records[number] = failure(error)
    nears = get_near([(problem, {}) for problem in problems.values()])
    for (number, problem), near in zip(problems.items(), nears, strict=True):
        records[number] = _finished(problem, near)
    return [records[number] for number in range(len(jobs))]


def _finished(problem: Problem, near: Near | None) -> Record:
    """Finish a fit from the rough estimates in `near`, with the exact Hessian and the self-check.

    If that does not converge, the fit is tried again from the default starts.
    """
    try:
        found = maximize(problem, warm_start=near.warm_start if near else None)
        found = maximize(problem) if near and not found.converged else found
    except InputError as error:
        return failure(error)
    table = parameter_table(problem, found)
    for end in ("lower", "upper"):
        table[end] = table[end].mask(table["status"] == "on bound", table["estimate"])
    return {"stop_reason": found.stop_reason, "parameters": table[_COLUMNS].to_dict("index") if found.converged else {}}


def _experiment(given: Parameters, design: Cohort | None, earlier: Fit | None, options: dict[str, Any]) -> Experiment:
    # Simulate once from the given values, so that a problem such as a parameter that a fit lacks is reported at once.
    source = given.fit or dict.fromkeys(given.blank, np.nan) | given.known
    trial = simulate(given.model, source, seed=0, design=design, fix=given.known)
    posed = build_problem(trial, given.model, earlier, **options)[0]
    simulated, system = variant(given.model, given.settings()), given.problem(trial, first_cycle=False).system
    if given.solver != simulated.solver:
        simulated = replace(simulated, solver=given.solver)
    values = {name: given.known.get(name, posed.values.get(name, 0.0)) for name in system.shown}
    values |= {
        p.name: p.start
        for p in system.parameters
        if p.fixed and p.start is not None and p.name in values.keys() - given.known
    }
    held = {name: values[name] for name in posed.system.shown if name in values and name not in posed.free}
    settings = posed.settings.changed(fix=held | dict(options.get("fix") or {}))
    return Experiment(simulated, values, design, given.model, settings)


def _seed_of(seed: int, patients: int, number: int) -> int:
    """Derive the seed of one cohort. It has at most 14 digits, so that a spreadsheet keeps them all."""
    return int(np.random.default_rng([seed, patients, number]).integers(10**14))


def null_values(problem: Problem, given: Mapping[str, float]) -> dict[str, float]:
    parameters = {p.name: p for p in problem.system.parameters if p.name in problem.free}
    for name in given.keys() - parameters.keys():
        raise unknown("estimated parameter for --null:", name, parameters)
    zeros = {name: 0.0 for name, p in parameters.items() if p.scale in ("plain", "nonnegative", "correlation")}
    return zeros | {name: parameters[name].checked(value) for name, value in given.items()}


def _replicates(jobs: list[tuple[int, int]], records: list[Record], names: Sequence[str]) -> pd.DataFrame:
    rows = [
        {"patients": size, "seed": seed, "stop_reason": record["stop_reason"], "parameter": name}
        | record.get("parameters", {}).get(name, dict.fromkeys(_COLUMNS, np.nan))
        for (size, seed), record in zip(jobs, records, strict=True)
        for name in names
    ]
    return pd.DataFrame(rows, columns=["patients", "seed", "stop_reason", "parameter", *_COLUMNS])


def _summarise(found: pd.DataFrame, truth: Mapping[str, float], nulls: Mapping[str, float]) -> pd.DataFrame:
    """The performance measures of Morris, White and Crowther (2019), with their Monte Carlo errors."""
    rows = {}
    for (size, name), own in found.groupby(["patients", "parameter"], sort=False):
        # A parameter that the simulated model lacks, such as an added covariate's, is truly zero.
        own, true, null = own.dropna(subset="estimate"), truth.get(name, 0.0), nulls.get(name, np.nan)
        error, used = own["estimate"] - true, len(own)
        rmse = np.sqrt((error**2).mean())
        row = {"truth": true, "mean": own["estimate"].mean(), "bias": error.mean(), "bias_se": error.sem()}
        row |= {"rmse": rmse, "rmse_se": (error**2).sem() / (2 * rmse) if rmse else 0.0}
        row |= {"sd": error.std(), "nap_sd": np.sqrt((own["sd"] ** 2).mean())}
        coverage = ((own["lower"] <= true) & (true <= own["upper"])).mean()
        power = np.nan if np.isnan(null) else ((null < own["lower"]) | (own["upper"] < null)).mean()
        for measure, share in (("coverage", coverage), ("power", power)):
            row |= {measure: share, f"{measure}_se": np.sqrt(share * (1 - share) / max(used, 1))}
        rows[size, name] = row | {"null": null, "used": used}
    return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["patients", "parameter"]))
