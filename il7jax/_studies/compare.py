"""`compare`: several models on the same rows.

    AIC = -2 L + 2 k        BIC = -2 L + k log n

for k estimated parameters and n patients. The standard error of a difference in LCVa is the sd of the patients'
differences in log-likelihood over √n (Commenges, Proust-Lima, Samieri and Liquet, 2015).
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._data.store import PathLike
from il7jax._errors import InputError, whole_number
from il7jax._fit import catalogue
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fitted.data import Data
from il7jax._fitted.derived import Z95
from il7jax._fitted.edits.check import change_in
from il7jax._fitted.posing import new_problem
from il7jax._fitted.result import Fit, describe_data, fit_of
from il7jax._marginal.tolerances import allowed_error
from il7jax._model.model import Model
from il7jax._results import sharing, style
from il7jax._results.typesetting import in_figure
from il7jax._studies.baseline import Posed
from il7jax._studies.nested import Fitted, NullTrial, nestings, remarks_on, table_of, under_the_null
from il7jax._studies.ranking import Candidate, ranks
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import MOST_REFITS, Runner, Running
from il7jax._studies.study import Study, Subject

Models = Sequence[str | Model] | Mapping[str, str | Model]
_BY_PARAMETER = ("fix", "start", "priors", "free")
_BY_SCORES = ["effective_by_scores", "lcva_by_scores"]
_HEADERS = {
    "loglik": "L",
    "penalized_loglik": "penalized L",
    "parameters": "k",
    "effective_parameters": "effective",
    "aic": "AIC",
    "bic": "BIC",
    "lcva": "LCVa",
    "lcva_difference": "from least",
    "lcva_difference_se": "se",
    "jacobian": "Jacobian",
    "effective_by_scores": "effective",
    "lcva_by_scores": "LCVa",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Study):
    """A comparison of models that were fitted to the same data, as `il7jax.compare` returns it.

    Attributes:
        table: a row for each model, in the order given, with its log-likelihood, AIC, BIC and LCVa. `jacobian` is what
            was added to `loglik` and `penalized_loglik`, if the models transform an output differently.
        best: the simplest of the models that have the least LCVa or are tied with it, among those that converged.
        tied: the models that are tied for the least LCVa, the simplest first. It is empty if one model wins outright.
        ranking: every model that converged, the best first. Of two tied models the simpler comes first.
        tests: a likelihood-ratio test for each pair of nested models, with the `null` distribution that gives its `p`.
        remarks: cautions to read before quoting the tests.
        untransformed: the outputs that the models transform differently. Their likelihoods are compared on the scale of
            the data.
    """

    kind = "compare"
    best: str | None
    untransformed: Sequence[str]
    tied: Sequence[str]
    ranking: Sequence[str]
    tests: pd.DataFrame
    remarks: Sequence[str]

    def to_dict(self) -> dict[str, Any]:
        verdict = {name: getattr(self, name) for name in ("best", "tied", "ranking", "untransformed")}
        return self._record(
            models=self.table.to_dict("index"), **verdict, tests=self.tests.to_dict("records"), remarks=self.remarks
        )

    def plot(self, ax: Any = None) -> Any:
        axes, table = style.panels(ax, size=(6.4, 1.4 + 0.45 * len(self.table))), self.table
        places, reach = np.arange(len(table)), Z95 * table["lcva_difference_se"].fillna(0)
        axes[0].errorbar(table["lcva_difference"], places, xerr=reach, fmt="o", capsize=3, color=style.BLUE)
        axes[0].axvline(0, color=style.GREY, linewidth=1)
        axes[0].set_yticks(places, map(in_figure, table.index))
        axes[0].set_ylim(len(table) - 0.5, -0.5)
        style.label(axes[0], "LCVa above the least, with its 95% interval")
        return self._marked(axes)

    def _heading(self) -> list[str]:
        if self.tied:
            names = f"{', '.join(self.tied[:-1])} and {self.tied[-1]}"
            return self._headed(f"By LCVa {names} are tied. Prefer {self.best}, since none of them is simpler")
        return self._headed(f"By LCVa the best model is {self.best}" if self.best else "No model converged")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        hidden = ["converged"] if self.converged else []
        if not self.untransformed:
            hidden.append("jacobian")
        if self.table["loglik"].equals(self.table["penalized_loglik"]):
            hidden.append("penalized_loglik")
        tables = {"": self.table.drop(columns=[*hidden, *_BY_SCORES]).rename(columns=_HEADERS)}
        tables["By the scores' variance, which holds for a wrong model too"] = self.table[_BY_SCORES].rename(
            columns=_HEADERS
        )
        return tables | ({"Likelihood-ratio tests": self.tests} if len(self.tests) else {})

    def _notes(self) -> list[str]:
        notes = ["Smaller is better. AIC and BIC count the k estimated parameters, and BIC counts patients."]
        if self.tied:
            notes.append("Models are tied if their LCVa differ by less than numerical error, or two standard errors.")
        if len(self.ranking) > 2:
            notes.append(f"Ranking, with the simpler first in a tie: {', '.join(self.ranking)}.")
        if self.untransformed:
            outputs = ", ".join(self.untransformed)
            notes.append(f"The models transform {outputs} differently, so each likelihood includes its Jacobian.")
        return [*notes, *self.remarks]


def compare(
    data: Data | Fit | Sequence[Fit] | Mapping[str, Fit],
    model: Models | None = None,
    *,
    simulate: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Set models side by side: `compare(data, ["basic", "three-beta"])`, or `compare([fit1, fit2])`.

    Args:
        data: the data to fit the models to, as for `profile`; or finished fits, in a list or in a dict by label.
        model: the models, in a list or in a dict by label.
        simulate: the number of cohorts to simulate under the smaller model of each nested pair. They give each
            likelihood-ratio test a simulated p-value too.
        seed: the same seed gives the same cohorts.
        workers, client, checkpoint, progress: as for `profile`.
        options: the options of `fit`. An option that names a parameter applies to the models that have it.

    Raises:
        InputError: if the fits are not of the same rows.
    """
    running, seed = Running(workers, client, checkpoint, progress), whole_number("--seed", seed, 0)
    cohorts = None if simulate is None else whole_number("--simulate", simulate, 1, MOST_REFITS)
    if isinstance(data, Mapping | list | tuple):
        if model is not None or any(value not in (None, {}, []) for value in options.values()):
            raise InputError("Finished fits are compared as they are. To fit other models or options, give the data.")
        return _of_fits(data, running, cohorts, seed)
    if not isinstance(model, Mapping | list | tuple):
        raise InputError('Name the models to compare, such as ["basic", "three-beta"], or give a list of fits.')
    models = _labelled(model, catalogue.model, lambda one: one.name)
    posed = _posed(data, models, options)  # type: ignore[arg-type]
    problems = {label: one.problem for label, one in posed.items()}
    described = _same_rows({label: describe_data(problem.cohort) for label, problem in problems.items()})
    powers = {label: {o.name: o.power for o in one.problem.system.outputs} for label, one in posed.items()}
    jacobians, untransformed = _jacobians(powers, described, next(iter(problems.values())).cohort)
    with running.start("compare", _identity(problems)) as runner:
        found = runner.map(fit_model, list(posed.values()), [(number,) for number in range(len(posed))])
        # Records from a checkpoint in format 1 lack these fields, so they get defaults.
        records = {
            label: {"declared": len(problem.system.shown), "error": 0.0, "effective_by_scores": np.nan} | record
            for (label, problem), record in zip(problems.items(), found, strict=True)
        }
        tests = _tests(problems, records, runner, cohorts, seed)
    private = any(sharing.is_marked(problem.cohort) for problem in problems.values())
    return _comparison(records, described, private, jacobians, untransformed, *tests)


def _identity(problems: Mapping[str, Problem]) -> dict[str, Any]:
    identities = [Posed(problem, {}).identity() for problem in problems.values()]
    return {key: [one[key] for one in identities] for key in identities[0]} if identities else {}


def _tests(
    problems: Mapping[str, Problem],
    records: Mapping[str, Record],
    runner: Runner | None,
    cohorts: int | None,
    seed: int,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of the tests, and the remarks on them."""
    fitted = {
        label: Fitted(problem, *(records[label][name] for name in Fitted._fields[1:]))
        for label, problem in problems.items()
        if records[label]["converged"] and "values" in records[label]
    }
    pairs, simulated = nestings(fitted), None
    if cohorts and runner:
        trials, jobs = list(map(NullTrial.of, pairs)), list(product(range(len(pairs)), [seed], range(cohorts)))
        found = runner.map(under_the_null, trials, jobs)
        simulated = [found[first : first + cohorts] for first in range(0, len(found), cohorts)]
    table = table_of(pairs, simulated)
    remarks = remarks_on(pairs, table)
    if absent := [label for label in records if label not in problems]:
        remarks.append(f"A test needs the model and the data, which {', '.join(absent)} lack. Give them to `load`.")
    if cohorts and not pairs:
        remarks.append("No model that converged is nested in another, so nothing was simulated.")
    return table, remarks


def fit_model(posed: list[Posed], number: int) -> Record:
    return _record(fit_of(posed[number].problem, maximize(posed[number].problem, start=posed[number].start)))


def _record(fit: Fit) -> Record:
    return {name: getattr(fit, name) for name in ("converged", "loglik", "penalized_loglik")} | {
        "parameters": int(fit.parameters["status"].isin(["estimated", "on bound"]).sum()),
        "effective_parameters": np.nan if fit.effective_parameters is None else fit.effective_parameters,
        "effective_by_scores": _effective_by_scores(fit),
        "values": fit._values,
        "idle": fit.parameters.index[fit.parameters["status"] == "not estimated"].tolist(),
        "declared": len(fit.parameters),
        "error": fit.numerics["error"] or 0.0,
        "each": fit.individuals["loglik"].tolist(),
        "warnings": [str(warning) for warning in fit.warnings],
        "shared_warnings": sharing.shared_wordings(fit.warnings),
    }


def _effective_by_scores(fit: Fit) -> float:
    """Return the effective number of parameters as trace(H_LP⁻¹ K), where K is the scatter of the patients' scores.

    H_LP is the negative Hessian of the penalized L. Jarne et al. (2017) have that of L, H_L, in place of K.
    """
    centred = fit._scores - fit._scores.mean()
    return float((centred @ fit.covariance * centred).to_numpy().sum()) if fit.converged else np.nan


def _labelled(given: Any, convert: Any, name_of: Any) -> dict[str, Any]:
    if len(given) < 2:
        raise InputError("There is nothing to compare. Give two models or more, or two fits or more.")
    if isinstance(given, Mapping):
        return {str(label): convert(one) for label, one in given.items()}
    items = [convert(one) for one in given]
    names = [name_of(item) for item in items]
    labels = [
        f"{name} ({names[: k + 1].count(name)})" if names.count(name) > 1 else name for k, name in enumerate(names)
    ]
    return dict(zip(labels, items, strict=True))


def _checked_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"A list to compare holds fits, from `fit` or `load`; got {fit!r}.")
    return fit


def _of_fits(given: Any, running: Running, cohorts: int | None, seed: int) -> Comparison:
    fits = _labelled(given, _checked_fit, lambda fit: fit.model)
    described = _same_rows({label: fit.data for label, fit in fits.items()})
    cohort = next((fit._origin.cohort for fit in fits.values() if fit._origin.cohort is not None), None)
    jacobians = _jacobians({label: fit._origin.powers for label, fit in fits.items()}, described, cohort)
    records = {label: _record(fit) for label, fit in fits.items()}
    complete = {label: fit for label, fit in fits.items() if fit._origin.model and fit._origin.cohort}
    # The table needs no model, so an edit spoils only the tests.
    edited = [label for label, fit in complete.items() if change_in(fit._model, fit._fitted)]
    if edited and cohorts:
        complete[edited[0]]._refuse_changed()
    problems = {label: fit._problem for label, fit in complete.items() if label not in edited}
    tested = {label: record for label, record in records.items() if label not in edited}
    with running.start("compare", _identity(problems)) if cohorts else nullcontext() as runner:
        tests, remarks = _tests(problems, tested, runner, cohorts, seed)
    remarks += [f"The model of {label} has changed since its fit, so it is in no test." for label in edited]
    private = any(fit._origin.is_private for fit in fits.values())
    return _comparison(records, described, private, *jacobians, tests, remarks)


def _posed(data: Data | Fit, models: dict[str, Model], options: dict[str, Any]) -> dict[str, Posed]:
    earlier = data if isinstance(data, Fit) else options.get("earlier")

    def problem_of(model: Model, **own: Any) -> tuple[Problem, dict[str, float]]:
        """Each model is fitted as it is now, so an earlier fit gives only its data, options and starts."""
        rows = None if isinstance(data, Fit) else data
        return earlier._refitting(rows, model, **own) if earlier else (new_problem(rows, model, **own), {})

    shared = {key: value for key, value in options.items() if key not in (*_BY_PARAMETER, "earlier")}
    names = {label: set(problem_of(one, **shared)[0].system.names) for label, one in models.items()}
    anywhere, posed = set().union(*names.values()), {}
    for label, one in models.items():
        # A name that no model has is left in, to be refused.
        foreign = anywhere - names[label]
        own: dict[str, Any] = {}
        for key in _BY_PARAMETER:
            value = options.get(key)
            if isinstance(value, Mapping):
                own[key] = {name: item for name, item in value.items() if name not in foreign}
            elif value is not None:
                own[key] = [name for name in np.atleast_1d(value).tolist() if name not in foreign]
        posed[label] = Posed(*problem_of(one, **shared, **own))
    return posed


def _same_rows(described: dict[str, dict[str, Any]]) -> dict[str, Any]:
    if len({data["observations_hash"] for data in described.values()}) > 1:
        counts = "; ".join(
            f"{label} has {sum(data['observations'].values())} values of {data['patients']} patients"
            for label, data in described.items()
        )
        raise InputError(
            f"These fits are on different rows, so their likelihoods cannot be ranked: {counts}. Fit all to the same "
            "data with the same selectors. Models differ in the cycles they use, so add --first-cycle or --all-cycles."
        )
    return next(iter(described.values()))


def _jacobians(
    powers: Mapping[str, Mapping[str, float]], described: dict[str, Any], cohort: Cohort | None
) -> tuple[dict[str, Float[np.ndarray, " patients"]], list[str]]:
    """Return Σ log g'(y) for each model and patient, and the names of the outputs that the sum covers.

    g is the model's transform of an output, and only outputs that the models transform differently count. A censored
    value contributes a probability, which no transform changes.
    """
    differing = [name for name in described["observations"] if len({own[name] for own in powers.values()}) > 1]
    if not differing:
        return dict.fromkeys(powers, np.zeros(described["patients"])), []
    if cohort is None:
        raise InputError("These fits transform their outputs differently, and the Jacobians need the data. Load them.")
    rows = cohort.observations[cohort.observations["output"].isin(differing) & (cohort.observations["censor"] == 0)]
    for row in rows[rows["value"] <= 0].head(1).itertuples():
        raise InputError(
            f"Patient {row.id}, time {row.time:g}: {row.output} = {row.value:g} has no finite Jacobian, so models that "
            "transform it differently cannot be compared. Write it as censored, such as <1."
        )
    patient, found = pd.Index(cohort.patients).get_indexer(rows["id"]), {}
    for label, own in powers.items():
        power = rows["output"].map(own).to_numpy(float)
        logs = np.log(np.where(power == 0, 1.0, power)) + (power - 1) * np.log(rows["value"].to_numpy())
        found[label] = np.bincount(patient, logs, len(cohort.patients))
    return found, differing


def _comparison(
    records: dict[str, Record],
    described: dict[str, Any],
    private: bool,
    jacobians: dict[str, np.ndarray],
    untransformed: list[str],
    tests: pd.DataFrame,
    remarks: list[str],
) -> Comparison:
    n, table = described["patients"], pd.DataFrame(list(records.values()), pd.Index(list(records), name="model"))
    each = pd.DataFrame({label: record["each"] + jacobians[label] for label, record in records.items()})
    table["jacobian"] = [jacobians[label].sum() for label in records]
    table["loglik"] += table["jacobian"]
    table["penalized_loglik"] += table["jacobian"]
    deviance = (-2 * table["loglik"]).where(table["converged"])
    table["aic"], table["bic"] = (deviance + cost * table["parameters"] for cost in (2, np.log(n)))
    table["lcva"] = (deviance / 2 + table["effective_parameters"]) / n
    table["lcva_by_scores"] = (deviance / 2 + table["effective_by_scores"].astype(float)) / n
    least = table["lcva"].idxmin() if table["converged"].any() else None
    table["lcva_difference"] = table["lcva"] - table["lcva"].min()
    spread = each.sub(each[least], axis=0).std() if least is not None else np.nan
    table["lcva_difference_se"] = spread / np.sqrt(n)
    table["lcva_difference_se"] = table["lcva_difference_se"].where(table["converged"])
    groups = ranks(_candidates(table, each))
    ranking = [label for group in groups for label in group]
    return Comparison(
        Subject(", ".join(records), described, private=private),
        table[[*_HEADERS, "converged"]],
        bool(table["converged"].all()),
        _warnings(records),
        ranking[0] if ranking else None,
        untransformed,
        groups[0] if groups and len(groups[0]) > 1 else [],
        ranking,
        tests,
        remarks,
    )


def _warnings(records: Mapping[str, Record]) -> list[str]:
    """Each model's warnings under its label, and then those that all the models have."""
    own = {
        label: sharing.vetted_again(record["warnings"], record.get("shared_warnings", [None] * len(record["warnings"])))
        for label, record in records.items()
    }
    everywhere = [text for text in next(iter(own.values())) if all(text in texts for texts in own.values())]
    labelled = [sharing.prefixed(f"{label}: ", text) for label in own for text in own[label] if text not in everywhere]
    return [*labelled, *everywhere]


def _candidates(table: pd.DataFrame, each: pd.DataFrame) -> list[Candidate]:
    """List the models that converged, for ranking.

    A fit's numerical error counts as no less than the self-check allows, since the optimiser and the Hessian add errors
    of their own.
    """
    goal = allowed_error(len(each))
    return [
        Candidate(
            label, row["lcva"], each[label].to_numpy(), max(row["error"], goal), row["parameters"], row["declared"]
        )
        for label, row in table[table["converged"]].iterrows()
    ]
