"""`Fit`, the result that users see, and the functions that run a maximisation and build that result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort, describe_counts
from il7jax._data.store import PathLike, save_cohort
from il7jax._errors import InputError, whole_number
from il7jax._fit import catalogue
from il7jax._fit.climb import Iteration, Progress
from il7jax._fit.coverage import evaluate_afresh
from il7jax._fit.maximize import maximize
from il7jax._fit.multistart import MOST_STARTS, best_of_starts
from il7jax._fit.problem import Problem, selectors
from il7jax._fit.resuming import reached_by
from il7jax._fit.solution import Interrupted, Solution
from il7jax._fitted import derived as quantities
from il7jax._fitted.cautions import cautions
from il7jax._fitted.conditional import objective_value
from il7jax._fitted.data import Data, read
from il7jax._fitted.edits.check import Fitted, change_in
from il7jax._fitted.edits.made_up import made_up_values
from il7jax._fitted.origin import ORIGIN, Origin, covariate_digests, origin_of
from il7jax._fitted.posing import Earlier, is_same_table, problem_after, rows_used
from il7jax._fitted.tables import individual_table, natural_nap, parameter_table, prediction_table, shrinkage
from il7jax._fitted.unfinished import refuse_to_replace_finished
from il7jax._fitted.verdict import describe_numerics, describe_ofv, fit_warnings, name_of_objective, numerics
from il7jax._marginal.evaluate import evaluate
from il7jax._model.captions import Captions, captions_of
from il7jax._model.covariates import describe_terms
from il7jax._model.model import Model
from il7jax._model.system import System
from il7jax._results import sharing
from il7jax._results.files import (
    FIT_FILE,
    check_destination,
    jsonable,
    new_path,
    versions,
    write_record,
    write_table,
)
from il7jax._results.heartbeat import heartbeat, is_watched
from il7jax._results.integrity import checksums
from il7jax._results.result import Shown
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
_OPTIMA_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """The result of `il7jax.fit` or `il7jax.load`. Every value is on the natural scale.

    Attributes:
        stop_reason: "converged", "iteration_limit", "stalled", "not_a_maximum", "not_identifiable" or "interrupted".
        rdm: the relative distance to the maximum.
        ofv: NONMEM's objective function value, -2 L - N log 2π, where N counts the uncensored values with a normal
            error. It is printed only if every output is normal, and is None for a fit that was saved without it.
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
        """Each row's population and individual prediction and residual, and its CWRES, which is NONMEM's CWRESI."""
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
        return run(*self._refitting(data, model, **options), progress, **starts)

    def save(self, path: PathLike, *, overwrite: bool = False, data: bool | None = None) -> None:
        """Save the fit as a folder of JSON and CSV files, which `il7jax.load` opens.

        Args:
            path: the folder. It appears only once it is complete.
            overwrite: replace an earlier result at that path. A fit that did not converge replaces no finished result.
            data: whether to save the fitted rows, their predictions and the warnings that quote them. By default they
                are saved, unless this fit comes from one that was saved without them, or goes to such a fit's folder.
        """
        if overwrite and not self.converged:
            refuse_to_replace_finished(path)
        if data and self._origin.cohort is not None:
            sharing.refuse_rows_at(Path(path).resolve().parent, "a fit with its data")
        check_destination(path, overwrite, folder=True)
        if data is None:
            data = not (self._origin.is_private or sharing.folder_without_data(path))
        (self if data and self._origin.cohort is not None else self._to_share())._write(path, overwrite)

    def _write(self, path: PathLike, overwrite: bool) -> None:
        origin = self._origin
        tables = {"parameters": self.parameters, "covariance": self.covariance, "individuals": self.individuals}
        tables |= {"scores": self._scores, "derived": self.derived}
        tables = {name: table.reset_index() for name, table in tables.items()} | {"history": self.history}
        if data := origin.cohort is not None:
            tables["predictions"] = self.predictions
        made_from = {name: getattr(origin, name) for name in ORIGIN}
        made_from |= {"terms": [asdict(term) for term in origin.terms], "data": data, "captions": self._captions.known}
        made_from["shared_warnings"] = sharing.shared_wordings(self.warnings)
        with new_path(path, overwrite, folder=True) as folder:
            for name, table in tables.items():
                write_table(table, folder / f"{name}.csv")
            if data:
                save_cohort(sharing.marked(self.cohort, private=False), folder / "data")
            files = checksums(folder, "**/*.*")
            write_record(self.to_dict() | {"origin": made_from, "files": files}, folder / FIT_FILE)

    def to_dict(self) -> dict[str, Any]:
        tables = {"parameters": self.parameters.to_dict("index"), "derived": self.derived.to_dict("index")}
        summary = {name: getattr(self, name) for name in (*SUMMARY, "ofv")}
        summary |= {} if self.optima is None else {"optima": self.optima.to_dict("records")}
        return jsonable(summary | tables | {"settings": self._origin.settings.to_dict()})

    def _without_data(self) -> "Fit":
        """This fit less its rows, and less all that quotes them."""
        origin = self._origin
        settings = replace(origin.settings, where=sharing.shared_condition(origin.settings.where))
        bare = replace(origin, cohort=None, settings=settings, later={"derived": origin.later["derived"]})
        warnings, data = sharing.shared_warnings(self.warnings), sharing.shared_description(self.data)
        return replace(self, warnings=warnings, data=data, _origin=bare)

    def _to_share(self) -> "Fit":
        """`_without_data`, with the model's values on a made-up design to stand in for the predictions."""
        origin, fitted, bare = self._origin, self._fitted, self._without_data()
        if origin.made_up or origin.model is None or origin.cohort is None or fitted.packaged:
            return bare
        if origin.problem is None:
            self._refuse_changed()
        made_up = made_up_values(self._system, origin.cohort, self._values, fitted.solver(origin.model), fitted.level)
        return replace(bare, _origin=replace(bare._origin, made_up=made_up))

    def _next(self, data: Data | None, model: str | Model | None, **options: Any) -> tuple[Problem, dict[str, float]]:
        """`_refitting`, for a study or a density of this fit. A model of the fitted one's name must still be it."""
        chosen = catalogue.model(model) if model else self._model
        if chosen.name == self.model:
            self._refuse_changed(chosen)
        return self._refitting(data, chosen, **options)

    def _refitting(
        self, data: Data | None, model: str | Model | None, **options: Any
    ) -> tuple[Problem, dict[str, float]]:
        """A problem that takes from this fit whatever is not given, and its starts."""
        origin, status = self._origin, self.parameters["status"]
        chosen = catalogue.model(model) if model else self._model
        selected = selectors(origin.model, origin.settings) if origin.model else None
        on_bound = set(status.index[status == "on bound"])
        earlier = Earlier(
            name=self.model,
            settings=origin.settings,
            selectors=selected,
            left_out=self.data["left_out"],
            values=self._values,
            on_bound=on_bound,
            digest=origin.digest,
            priors=origin.priors,
            reached=self.numerics.get("reached"),
        )
        if data is None:
            return problem_after(earlier, self.cohort, chosen, True, **options)
        cohort = sharing.marked(read(data, chosen), origin.is_private)
        own = None if options.get("where") else self._rows_by_ids(cohort, chosen)
        return problem_after(earlier, own or cohort, chosen, own is not None, **options)

    def _rows_used(self, cohort: Cohort, model: Model) -> Cohort:
        return rows_used(cohort, selectors(model, self._origin.settings), self.individuals.index, self.data["left_out"])

    def _rows_by_ids(self, cohort: Cohort, model: Model) -> Cohort | None:
        """The fitted rows, if the condition that chose them was not saved and `cohort` is the table that had them."""
        if self._origin.settings.where != sharing.WITHHELD or not is_same_table(cohort, self.data):
            return None
        own = self._rows_used(cohort, model)
        return None if self._differences(own) else own

    def _refuse_changed(self, model: Model | None = None) -> None:
        """Refuse to use the estimates with a model that no longer gives what it gave. The default is the fit's own."""
        if change := change_in(model or self._model, self._fitted):
            upgraded = "" if self._fitted.has_current_digest else ", or an upgrade of il7jax has corrected its results"
            refit = either("`il7jax fit --from`", "fit.refit()")
            raise InputError(
                f"Model '{self.model}' has changed since this fit{upgraded}: {change}. The estimates are not of this "
                f"model. Undo the edit, or fit again from them with {refit}."
            )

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

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self.model, self._origin, self.parameters, self.individuals, self.numerics, self.versions)

    @cached_property
    def _system(self) -> System:
        return self._origin.problem.system if self._origin.problem else self._fitted.system(self._model)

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
        return self._fitted.values

    @cached_property
    def _problem(self) -> Problem:
        """The fitted problem again, starting at the estimates."""
        model, _ = self._model, self.cohort  # each says what to give if it is missing
        self._refuse_changed()
        return self._fitted.problem(model)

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
            *([describe_ofv(self.ofv)] if self.ofv is not None and self._origin.normal else []),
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


def run(
    problem: Problem,
    start: Mapping[str, float],
    progress: Progress | None,
    multistart: int | None = None,
    seed: int = 0,
) -> Fit:
    seed = whole_number("--seed", seed, 0)
    quantities.refuse_mistakes(problem.settings.derive, problem.system)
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
    nap = solution.nap
    last = solution.evaluation
    centred = solution.accuracy.centred if solution.accuracy else last
    estimator = last.resolution.estimator
    if last.local:
        centred = last
    elif not np.array_equal(centred.adapted_at, last.x):
        # Only the patients' posteriors are needed, at the last step's end.
        rough = last.resolution._replace(estimator=estimator.without_interpolation().rougher())
        centred = evaluate(problem.packed, last.x, rough, 0, last)
    parameters, individuals = parameter_table(problem, solution), individual_table(problem, centred, solution.logliks)
    covariance, scores = natural_nap(problem, solution)
    declared = quantities.declared(problem.declared, problem.system)
    later: dict[str, Callable[[], pd.DataFrame]] = {
        "derived": lambda: quantities.reported(problem, declared, parameters, covariance),
        "predictions": lambda: prediction_table(problem, centred),
    }
    reached = reached_by(problem, last)._asdict() if solution.remarks.explored else None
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
        numerics=numerics(problem, solution.accuracy, solution.remarks.shift) | {"reached": reached},
        data=describe_data(problem.cohort),
        warnings=[*fit_warnings(problem, solution), *cautions(problem, solution), *problem.cohort.warnings],
        versions=dict(versions()),
        parameters=parameters,
        covariance=covariance,
        individuals=individuals,
        history=pd.DataFrame(solution.path, columns=Iteration._fields),
        _scores=scores,
        _origin=origin_of(problem, later),
        ofv=objective_value(problem, solution.loglik),
    )
