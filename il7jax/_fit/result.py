"""`Fit`, the result that users see, and the functions that run a maximisation and build that result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort, describe_counts
from il7jax._data.store import PathLike, save_cohort
from il7jax._errors import InputError, whole_number
from il7jax._fit import catalogue
from il7jax._fit import derived as quantities
from il7jax._fit.ascent import Iteration, Progress
from il7jax._fit.catalogue import is_built_in
from il7jax._fit.cautions import cautions
from il7jax._fit.conditional import objective_value
from il7jax._fit.data import Data
from il7jax._fit.highest_modes import evaluate_afresh
from il7jax._fit.maximize import maximize
from il7jax._fit.multistart import MOST_STARTS, best_of_starts
from il7jax._fit.posing import Earlier, problem_after
from il7jax._fit.problem import Problem, selectors, variant
from il7jax._fit.settings import Settings
from il7jax._fit.solution import Interrupted, Solution
from il7jax._fit.tables import individual_table, natural_nap, parameter_table, prediction_table, shrinkage
from il7jax._fit.verdict import describe_numerics, describe_ofv, fit_warnings, name_of_objective, numerics
from il7jax._il7.models import built_in_model
from il7jax._marginal.evaluate import evaluate
from il7jax._model.captions import Captions, captions_of
from il7jax._model.covariates import Term, describe_terms
from il7jax._model.model import Model
from il7jax._model.priors import Prior
from il7jax._model.system import System
from il7jax._results.files import FIT_FILE, FORMAT_VERSION, jsonable, new_path, versions, write_record, write_table
from il7jax._results.heartbeat import heartbeat, is_watched
from il7jax._results.integrity import checksums
from il7jax._results.result import Shown
from il7jax._runtime.devices import where_possible
from il7jax._wording import either, for_caller

SUMMARY = (
    "model",
    "converged",
    "stop_reason",
    "iterations",
    "rdm",
    "loglik",
    "penalized_loglik",
    "lcva",
    "effective_parameters",
    "shrinkage",
    "numerics",
    "data",
    "warnings",
    "versions",
)
"""The fields of `Fit` that go into JSON as they are."""
ORIGIN = ("built_in", "digest", "digest_format", "covariates", "priors", "powers")
"""The fields of `Origin` that go into JSON as they are."""
_OPTIMA_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Origin:
    """What a fit was made from. A loaded fit lacks `model` unless that is built in or named, and may lack `cohort`.

    Attributes:
        built_in: whether the model is one of the package's own.
        digest: the model's hash, `System.digest`. It may change with the version of JAX.
        digest_format: the saved format that was current when the fit was made. Format 1 computed `digest` otherwise.
        covariates: the digest of each column that the model reads, by its name in lower case.
        priors: the priors that applied.
        powers: the power of each output's transform.
        later: functions that make, on demand, the tables that not every caller needs.
        captions: the saved captions, which are used when `model` is None.
    """

    model: Model | None
    cohort: Cohort | None
    settings: Settings
    terms: tuple[Term, ...]
    built_in: bool
    digest: str
    digest_format: int
    covariates: Mapping[str, str]
    priors: Mapping[str, Prior]
    powers: Mapping[str, float]
    later: Mapping[str, Callable[[], pd.DataFrame]] = field(repr=False)
    captions: Captions = field(default_factory=Captions)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the tables in place of the functions that make them. A model's lambdas need cloudpickle."""
        tables = {name: make() for name, make in self.later.items()}
        model = self.model.name if self.model and is_built_in(self.model) else self.model
        return vars(self) | {"later": tables, "model": cloudpickle.dumps(model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = {name: table.copy for name, table in state["later"].items()}
        model = cloudpickle.loads(state["model"])
        vars(self).update(state, later=later, model=built_in_model(model) if isinstance(model, str) else model)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """The result of `il7jax.fit` or `il7jax.load`. Every value is on the natural scale.

    Attributes:
        stop_reason: "converged", "iteration_limit", "stalled", "not_a_maximum", "not_identifiable" or "interrupted".
        rdm: the relative distance to the maximum.
        ofv: NONMEM's objective function value, -2 L - N log 2π, where N counts the uncensored values with a normal
            error. It is None for a fit that was saved without it.
        lcva: the approximate cross-validation criterion, where smaller is better. It is None unless the fit converged.
        effective_parameters: the number of parameters that LCVa charges for, which priors reduce. It is None unless the
            fit converged.
        parameters: a row for each parameter, with its `estimate`, `sd`, the 95% interval `lower` to `upper`, `fixed`,
            `status`, `scale` and `unit`.
        covariance: the covariance of the estimated parameters. It is empty unless the fit converged.
        individuals: each patient's own parameter values and random effects, their sds, and the patient's
            log-likelihood.
        shrinkage: 1 - sd(modes) / sigma, for each random effect.
        history: the penalized log-likelihood after each iteration, and the RDM before it.
        optima: after `multistart`, the maxima that were found, the highest first, and how many `starts` led to each.
        numerics: the method, the device and the self-check's result.
        data: a description of the rows used: their counts, what was left out, their `hash`, and an `observations_hash`
            that ignores the covariates.
    """

    model: str
    converged: bool
    stop_reason: str
    iterations: int
    rdm: float | None
    loglik: float
    penalized_loglik: float
    lcva: float | None
    effective_parameters: float | None
    shrinkage: dict[str, float | None]
    numerics: dict[str, Any]
    data: dict[str, Any]
    warnings: Sequence[str]
    versions: dict[str, str]
    parameters: pd.DataFrame
    covariance: pd.DataFrame
    individuals: pd.DataFrame
    history: pd.DataFrame
    _scores: pd.DataFrame
    _origin: Origin
    ofv: float | None = None
    optima: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached problem and system, which hold compiled code and are made again when needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_problem", "_system")}

    @property
    def cohort(self) -> Cohort:
        """The rows that were fitted."""
        if self._origin.cohort is None:
            raise InputError("This fit was saved without its data. Name the file too: --data FILE.")
        return self._origin.cohort

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The model's derived quantities, less those that need a parameter that was not estimated."""
        return self._origin.later["derived"]()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each row's population and individual prediction and residual, and its CWRES."""
        if "predictions" in self._origin.later:
            return self._origin.later["predictions"]()
        problem = self._problem
        x = problem.system.working(self._values)
        resolution = problem.resolution._replace(level=self.numerics["solver_level"])
        return prediction_table(problem, evaluate_afresh(problem, x, resolution))

    def derive(self, **functions: Callable[[Any], Any] | str) -> pd.DataFrame:
        """Estimate functions of the parameters, with sds and 95% intervals by the delta method.

        Each keyword names a quantity, as in `derive(half_life="log(2) / mu_q")`. Its value is an expression, or a
        function of the parameters `p` that is written with `jax.numpy`.
        """
        if not functions:
            raise InputError('Name a quantity to derive, such as derive(half_life="log(2) / mu_q").')
        table = quantities.derive(functions, self.parameters, self.covariance)
        for name, needs in table["needs"][table["needs"] != ""].items():
            raise InputError(f"'{name}' needs {needs}, which this fit did not estimate. Fix it to a value and refit.")
        return table.drop(columns="needs")

    def refit(self, data: Data | None = None, model: str | Model | None = None, **options: Any) -> "Fit":
        """Fit again from these estimates, with other data, another model or other options of `il7jax.fit`."""
        progress = options.pop("progress", None)
        starts = {name: options.pop(name) for name in ("multistart", "seed") if name in options}
        return run(*self._next(data, model, **options), progress, **starts)

    def save(self, path: PathLike, *, overwrite: bool = False, data: bool = True) -> None:
        """Save the fit as a folder of JSON and CSV files, which `il7jax.load` opens.

        Args:
            path: the folder. It appears only once it is complete.
            overwrite: replace an earlier result at that path.
            data: whether to save the fitted rows and their predictions. If False, only the rows' hash is kept.
        """
        origin = self._origin
        tables = {"parameters": self.parameters, "covariance": self.covariance, "individuals": self.individuals}
        tables |= {"scores": self._scores, "derived": self.derived}
        tables = {name: table.reset_index() for name, table in tables.items()} | {"history": self.history}
        if data := data and origin.cohort is not None:
            tables["predictions"] = self.predictions
        made_from = {name: getattr(origin, name) for name in ORIGIN}
        made_from |= {"terms": [asdict(term) for term in origin.terms], "data": data, "captions": self._captions.known}
        with new_path(path, overwrite, folder=True) as folder:
            for name, table in tables.items():
                write_table(table, folder / f"{name}.csv")
            if data:
                save_cohort(self.cohort, folder / "data")
            files = checksums(folder, "**/*.*")
            write_record(self.to_dict() | {"origin": made_from, "files": files}, folder / FIT_FILE)

    def to_dict(self) -> dict[str, Any]:
        tables = {"parameters": self.parameters.to_dict("index"), "derived": self.derived.to_dict("index")}
        summary = {name: getattr(self, name) for name in (*SUMMARY, "ofv")}
        summary |= {} if self.optima is None else {"optima": self.optima.to_dict("records")}
        return jsonable(summary | tables | {"settings": self._origin.settings.to_dict()})

    def _next(self, data: Data | None, model: str | Model | None, **options: Any) -> tuple[Problem, dict[str, float]]:
        """A problem that takes from this fit whatever is not given, and its starts."""
        origin, status = self._origin, self.parameters["status"]
        chosen = catalogue.model(model) if model else self._model
        selected = selectors(origin.model, origin.settings) if origin.model else None
        on_bound = set(status.index[status == "on bound"])
        earlier = Earlier(self.model, origin.settings, selected, self.data["left_out"], self._values, on_bound)
        return problem_after(earlier, self.cohort if data is None else data, chosen, data is None, **options)

    def _differences(self, cohort: Cohort) -> list[str]:
        """What in a cohort is not as it was in this fit. Columns that the model does not read may differ."""
        now = covariate_digests(cohort, self._origin.terms)
        found = ["the observations or doses"] * (cohort.observations_digest != self.data["observations_hash"])
        return found or [f"column '{name}'" for name, was in self._origin.covariates.items() if now.get(name) != was]

    @property
    def _model(self) -> Model:
        if self._origin.model is None:
            raise InputError(
                f"This fit is of your own model '{self.model}', and opening a fit never runs code. "
                f"Name the model too: {either('--model FILE.py:NAME', '--model MODEL')}."
            )
        return self._origin.model

    @cached_property
    def _system(self) -> System:
        return System(variant(self._model, self._origin.settings), self._origin.terms)

    @cached_property
    def _captions(self) -> Captions:
        return self._origin.captions if self._origin.model is None else captions_of(self._system)

    @property
    def _time_unit(self) -> str | None:
        """The unit of the fitted times, if their table named one."""
        cohort = self._origin.cohort
        return self.data.get("time_unit") if cohort is None else cohort.reading.get("units", {}).get("time")

    @property
    def _values(self) -> dict[str, float]:
        """The estimates and fixed values, without the parameters that were not estimated."""
        return self.parameters["estimate"].dropna().to_dict()

    @cached_property
    def _problem(self) -> Problem:
        """The fitted problem again, starting at the estimates. Its cohort has been through the selectors already."""
        settings = self._origin.settings
        start = {name: value for name, value in self._values.items() if not self.parameters.loc[name, "fixed"]}
        settings = settings.changed(start=start, device=where_possible(settings.device))
        problem = Problem(self._model, self.cohort, settings, self._origin.terms, selected=True)
        if problem.priors == self._origin.priors:
            return problem
        # The model declares other priors now, and the estimates belong to those of their day.
        return problem.with_priors({**dict.fromkeys(problem.priors), **self._origin.priors})

    def _heading(self) -> list[str]:
        verdict = "converged" if self.converged else f"DID NOT CONVERGE ({self.stop_reason.replace('_', ' ')})"
        rdm = "" if self.rdm is None else f", RDM {self.rdm:.0e}"
        counts = describe_counts(self.data, self.data["synthetic"])
        return [
            f"Model {self.model}: {verdict} after {self.iterations} iterations{rdm}",
            counts,
            *self.data["left_out"],
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = {"lower": "2.5%", "upper": "97.5%", "status": ""}
        shown = self.parameters.drop(columns=["fixed", "scale"]).replace({"status": {"estimated": ""}})
        words = ["unit", "status"]
        order = [name for name in shown if name not in words] + [name for name in words if (shown[name] != "").any()]
        tables = {"": shown[order].rename(columns=names)}
        if len(self.derived):
            tables["Derived"] = self.derived.rename(columns=names)
        if self.optima is not None:
            tables["The maxima that the starts led to"] = _shown_optima(self.optima, bool(self._origin.priors))
        return tables

    def _notes(self) -> list[str]:
        criteria = f"L = {self.loglik:.3f}"
        if self._origin.priors:
            criteria += f", penalized L = {self.penalized_loglik:.3f}"
        shrunk = [f"{name} {share:.0%}" for name, share in self.shrinkage.items() if share is not None]
        return [
            criteria + ("" if self.lcva is None else f", LCVa = {self.lcva:.4f}"),
            *([] if self.ofv is None else [describe_ofv(self.ofv)]),
            *([f"Shrinkage: {', '.join(shrunk)}"] if shrunk else []),
            *describe_terms(self._origin.terms),
            describe_numerics(self.numerics),
        ]


def _shown_optima(optima: pd.DataFrame, priors: bool) -> pd.DataFrame:
    """The first few maxima, with a column for each, since there may be more parameters than a line holds."""
    failed = optima["penalized_loglik"].isna()
    shown = pd.concat([optima[~failed].head(_OPTIMA_SHOWN), optima[failed].set_axis(["failed"] * failed.sum())])
    return shown.rename(index=str, columns={"penalized_loglik": name_of_objective(priors)}).T.rename_axis("optimum")


def describe_data(cohort: Cohort) -> dict[str, Any]:
    """What every result records of its rows."""
    hashes = {"hash": cohort.digest, "observations_hash": cohort.observations_digest}
    about = {"synthetic": cohort.synthetic, "left_out": list(cohort.left_out)}
    return cohort.counts | hashes | about | {"time_unit": cohort.reading.get("units", {}).get("time")}


def covariate_digests(cohort: Cohort, terms: Sequence[Term]) -> dict[str, str]:
    """The hash of each column that the terms read. Headers match exactly if they can, and else in any case."""
    exact = cohort.covariate_digests
    any_case = {name.lower(): digest for name, digest in exact.items()}
    columns = [factor.column for term in terms for factor in term.factors]
    return {column.lower(): exact.get(column) or any_case.get(column.lower(), "") for column in columns}


def run(
    problem: Problem,
    start: Mapping[str, float],
    progress: Progress | None,
    multistart: int | None = None,
    seed: int = 0,
) -> Fit:
    seed = whole_number("--seed", seed, 0)
    if problem.settings.derive:
        # A mistake in a formula is refused before the fit.
        quantities.trace(problem.settings.derive, list(problem.system.shown))
    try:
        with heartbeat(is_watched()):
            if multistart is None:
                result = fit_of(problem, maximize(problem, start=start, progress=progress))
            else:
                count = whole_number("--multistart", multistart, 1, MOST_STARTS)
                best, optima = best_of_starts(problem, start, count, seed, progress)
                result = replace(fit_of(problem, best), optima=optima)
    except Interrupted as interruption:
        interruption.fit = fit_of(problem, interruption.solution)
        raise
    if not result.converged:
        warnings.warn(for_caller(result.warnings[0]), RuntimeWarning, stacklevel=3)
    return result


def fit_of(problem: Problem, solution: Solution) -> Fit:
    system, nap = problem.system, solution.nap
    last = solution.evaluation
    centred = solution.accuracy.centred if solution.accuracy else last
    estimator = last.resolution.estimator
    if not np.array_equal(centred.adapted_at, last.x):
        # Only the patients' posteriors are needed, at the last step's end.
        rough = last.resolution._replace(estimator=estimator.without_interpolation().rougher())
        centred = evaluate(problem.packed, last.x, rough, 0, last)
    parameters, individuals = parameter_table(problem, solution), individual_table(problem, centred, solution.logliks)
    covariance, scores = natural_nap(problem, solution)

    def derived() -> pd.DataFrame:
        asked = problem.settings.derive
        table = quantities.derive(
            {**quantities.built_in(problem.system, problem.spec), **asked}, parameters, covariance
        )
        known = table.pop("needs") == ""
        return table.where(known, axis=0)[known | table.index.isin(list(asked))]

    origin = Origin(
        problem.declared,
        problem.cohort,
        problem.settings,
        system.terms,
        is_built_in(problem.declared),
        system.digest,
        FORMAT_VERSION,
        covariate_digests(problem.cohort, system.terms),
        problem.priors,
        {output.name: output.power for output in system.outputs},
        {"derived": derived, "predictions": lambda: prediction_table(problem, centred)},
    )
    return Fit(
        model=problem.declared.name,
        converged=solution.converged,
        stop_reason=solution.stop_reason,
        iterations=len(solution.path),
        rdm=jsonable(solution.rdm),
        loglik=solution.loglik,
        penalized_loglik=solution.penalized_loglik,
        lcva=solution.lcva,
        effective_parameters=nap.effective_parameters if nap else None,
        shrinkage=shrinkage(problem, solution, individuals),
        numerics=numerics(problem, solution.accuracy, solution.remarks.shift),
        data=describe_data(problem.cohort),
        warnings=[*fit_warnings(problem, solution), *cautions(problem, solution), *problem.cohort.warnings],
        versions=dict(versions()),
        parameters=parameters,
        covariance=covariance,
        individuals=individuals,
        history=pd.DataFrame(solution.path, columns=Iteration._fields),
        _scores=scores,
        _origin=origin,
        ofv=objective_value(problem, solution.loglik),
    )
