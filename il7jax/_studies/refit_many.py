"""`refit_many`: one fit again and again, each time with other fixed values, starts, priors, weights or data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.findings import some
from il7jax._data.store import PathLike
from il7jax._errors import InputError, unknown
from il7jax._fit.batch.running import group_sizes
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem
from il7jax._fit.solution import Solution
from il7jax._fit.starts import checked_values
from il7jax._fitted.data import read
from il7jax._fitted.driver import build_problem
from il7jax._fitted.posing import usable_starts
from il7jax._fitted.result import Fit
from il7jax._results import style
from il7jax._runtime.fingerprint import fingerprint
from il7jax._studies.baseline import Baseline, Posed, failure, fit_baseline
from il7jax._studies.refits import Refitted, Variation, checked, outcome, refit_together
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import MOST_REFITS, Running
from il7jax._studies.study import Study, failures

_KEYS = ("fix", "start", "priors", "weights", "data")
_HEIGHTS = ["loglik", "penalized_loglik"]


@dataclass(frozen=True, eq=False, repr=False)
class Refits(Study):
    """Many refits of one model, as `il7jax.refit_many` returns them.

    Attributes:
        table: a row for each change, in order, with `converged`, `loglik`, `penalized_loglik`, every parameter on the
            natural scale, and the `stop_reason`. A refit that did not converge has no values.
    """

    kind = "refit_many"

    def to_dict(self) -> dict[str, Any]:
        return self._record(refits=self.table.to_dict("records"))

    def plot(self, ax: Any = None) -> Any:
        axes = style.panels(ax)
        axes[0].plot(self.table.index, self.table["penalized_loglik"], "o", color=style.BLUE, markersize=4)
        style.label(axes[0], "Refit", "Penalized log-likelihood")
        return self._marked(axes)

    def _heading(self) -> list[str]:
        failed = int((~self.table["converged"]).sum())
        return self._headed(f"{len(self.table)} refits of model {self.about.model}, {failed} failed")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        numbers = self.table.drop(columns=["converged", "stop_reason"])
        return {"": numbers.agg(["min", "median", "max"]).T.rename_axis("over the refits")}


def refit_many(
    fit: Fit,
    changes: Iterable[Mapping[str, Any]],
    *,
    device: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Refits:
    """Refit many times in compiled batches. A refit that fails is marked, and spoils no other.

    Args:
        fit: the fit that supplies the data, the model, the options and the values to start from.
        changes: a dict for each refit, with any of `fix`, `start`, `priors` and `data`, as for `Fit.refit`, and
            `weights`. The weights say how often each patient counts. Give a number for each patient, in the order of
            `cohort.patients`, or a dict or Series by id, in which a patient who is not named counts once.
        device: "auto", "cpu" or "gpu". The default is the fit's.
        checkpoint: a folder that keeps each finished refit. A later call with the same fit and folder does only the
            changes that it lacks.
        progress: whether to show a bar on a terminal, or a line now and then in a log.

    Raises:
        InputError: before any refit, for a change that names something unknown or gives a value out of its range.
    """
    if not isinstance(fit, Fit):
        raise InputError("`refit_many` starts from a fit. Give the result of `il7jax.fit` or `il7jax.load`.")
    if isinstance(changes, Mapping | str) or not isinstance(changes, Iterable):
        raise InputError('`changes` must be a list of dicts, such as [{"fix": {"rho": 1.0}}, {"fix": {"rho": 2.0}}].')
    listed = list(islice(changes, MOST_REFITS + 1))
    if len(listed) > MOST_REFITS:
        raise InputError(f"`changes` may list at most {MOST_REFITS} refits.")
    posed = Posed(*build_problem(fit, None, device=device))
    given = [_checked_change(posed.problem, change, number) for number, change in enumerate(listed)]
    keys = [_key(change) for change in given]
    with Running(None, None, checkpoint, progress).start("refit_many", posed.identity()) as runner:
        base = fit_baseline(posed, must_converge=False)
        context, jobs = (base, dict(zip(keys, given, strict=True))), [(key,) for key in keys]
        records = runner.map_groups("refit", _refit_group, context, jobs, group_sizes(base.problem))
    reasons = [record["stop_reason"] for record in records]
    table = pd.DataFrame([_row(record) for record in records], dtype=float)
    table = table.reindex(columns=list(dict.fromkeys([*_HEIGHTS, *posed.problem.system.shown, *table.columns])))
    table.insert(0, "converged", np.array(reasons, object) == "converged")
    table = table.assign(stop_reason=reasons).rename_axis("refit")
    warnings = failures(reasons, "refits", "The table marks them.")
    warnings += [f"Refit {k}: {record['error']}" for k, record in enumerate(records) if "error" in record][:1]
    return Refits(base.about(), table, bool(table["converged"].all()), warnings)


def _checked_change(problem: Problem, change: Any, number: int) -> dict[str, Any]:
    """Validate one change, and return it with its data read and its values converted to numbers."""
    try:
        if not isinstance(change, Mapping):
            raise InputError(f"It must be a dict with any of {', '.join(_KEYS)}; got {change!r}.")
        for key in change.keys() - set(_KEYS):
            raise unknown("key", key, _KEYS)
        own = {key: value for key, value in change.items() if value is not None}
        problem.settings.changed(**{key: own[key] for key in ("fix", "start", "priors") if key in own})
        own |= {key: checked_values(problem.system, own.get(key, {})) for key in ("fix", "start")}
        for name in own["start"].keys() - set(problem.free):
            raise InputError(f"'{name}' is fixed in this fit, so it has no start. Give its value in `fix`.")
        problem.with_priors(own.get("priors", {}))
        if "data" in own:
            own["data"] = read(own["data"], problem.declared)
        if "weights" in own:
            own["weights"] = _weights(own["weights"], own.get("data", problem.cohort).patients)
        return own
    except InputError as error:
        raise InputError(f"In changes[{number}]: {error.message}") from error


def _key(change: Mapping[str, Any]) -> str:
    """What a checkpoint knows a checked change by, wherever it stands in the list."""
    return fingerprint({key: change[key].digest if key == "data" else change[key] for key in sorted(change)})


def _weights(given: Any, patients: Sequence[str]) -> Float[np.ndarray, " patients"]:
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)):
        by_id = {str(patient): weight for patient, weight in given.items()}
        if strangers := sorted(by_id.keys() - set(patients)):
            raise InputError(f"`weights` names patients who are not in the data: {some(strangers)}.")
        given = [by_id.get(patient, 1.0) for patient in patients]
    weights = np.asarray(pd.to_numeric(np.ravel(given), errors="coerce"), float)
    if np.shape(given) != (len(patients),):
        raise InputError(f"`weights` needs one number for each of the {len(patients)} patients, or a dict by id.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise InputError("`weights` must be finite numbers, none negative and at least one above zero.")
    return weights


def _variation(base: Baseline, change: Mapping[str, Any]) -> Variation:
    problem, weights = base.problem, change.get("weights")
    if "data" in change:
        problem = Problem(problem.declared, change["data"], problem.settings)
        if weights is not None:
            weights = pd.Series(weights, change["data"].patients)[list(problem.cohort.patients)].to_numpy()
    start = change["start"]
    if "priors" in change:
        problem, estimates = problem.with_priors(change["priors"]), base.solution.values
        on_bound = {name for name, status in base.solution.status.items() if status == "on bound"}
        ruled_out = estimates.keys() & set(problem.free) - usable_starts(problem, estimates, on_bound).keys()
        if ruled_out:
            defaults = problem.changed().values
            start = {name: defaults[name] for name in ruled_out} | start
    variation = Variation(problem, start, change["fix"], weights)
    if weights is not None and not weights.any():
        raise InputError("The fit's selectors leave no patient with any weight.")
    problem.refuse_outside_priors(base.solution.values | problem.values | _starts(base, variation) | change["fix"])
    return variation


def _starts(base: Baseline, variation: Variation) -> dict[str, float]:
    estimates = base.solution.values
    return {name: estimates[name] for name in variation.problem.free if name in estimates} | dict(variation.start)


def _refit_group(context: tuple[Baseline, dict[str, dict]], jobs: Sequence[Sequence[str]]) -> list[Record]:
    (base, changes), variations, records = context, {}, {}
    for (key,) in jobs:
        try:
            variations[key] = _variation(base, changes[key])
        except InputError as error:
            records[key] = failure(error)
    together = checked(base, refit_together(base, list(variations.values())))
    for (key, variation), found in zip(variations.items(), together, strict=True):
        records[key] = _record(found) if found else _alone(base, variation)
    return [records[key] for (key,) in jobs]


def _alone(base: Baseline, variation: Variation) -> Record:
    """Refit one variation outside any batch, as a whole fit with its Hessian and self-check."""
    start = _starts(base, variation)
    try:
        return _record(maximize(variation.problem, start=start, fix=variation.fix, weights=variation.weights))
    except InputError as error:
        return failure(error)


def _record(found: Refitted | Solution) -> Record:
    return outcome(found) | {"loglik": found.loglik, "penalized_loglik": found.penalized_loglik}


def _row(record: Record) -> dict[str, float]:
    if record["stop_reason"] != "converged":
        return {}
    estimates = {name: value for name, value in record["values"].items() if record["status"][name] != "not estimated"}
    return {name: record[name] for name in _HEIGHTS} | estimates
