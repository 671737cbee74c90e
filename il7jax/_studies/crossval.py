"""`crossval`: how well a model predicts patients whom it was not fitted to.

    CV = -(1/n) Σ Lᵢ(θ̃ without patient i's fold)

LCVa is the first-order approximation of this for folds of one patient.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from il7jax._data.store import PathLike
from il7jax._errors import InputError, whole_number
from il7jax._fit.batch.packing import Job
from il7jax._fit.batch.running import evaluate_together, group_sizes
from il7jax._fitted.data import Data
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._results import style
from il7jax._studies.baseline import Baseline, Posed, fit_baseline
from il7jax._studies.refits import refit_weighted
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import Running
from il7jax._studies.strata import Strata, describe_strata, members, stratify
from il7jax._studies.study import Study, failures

_WORST_SHOWN = 5
_NO_LIKELIHOOD = {"stop_reason": "no_likelihood"}


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Study):
    """How well a model predicts patients who were left out of its fit, as `il7jax.crossval` returns it.

    Attributes:
        table: a row for each patient, with their `fold` and the refit's `stop_reason`. `fitted` is the patient's
            log-likelihood in the fit to all patients, and `held_out` is that in the fit without their fold.
            `approximate` is the first-order approximation to leaving out that patient alone.
        lcva: the LCVa of the fit to all patients.
        strata, sizes, seed: the names that define the strata, the number of patients in each, and the seed that
            assigned patients to folds. They play no part if each fold has one patient.
    """

    kind = "crossval"
    lcva: float
    folds: int
    seed: int
    strata: Sequence[str]
    sizes: Sequence[int]

    @property
    def cv(self) -> float:
        """The criterion: minus the mean held-out log-likelihood. Smaller is better.

        It is NaN if a fold failed, since a mean over the other patients would not compare with anything.
        """
        return -float(self.table["held_out"].mean(skipna=False))

    @property
    def cv_se(self) -> float:
        return float(self.table["held_out"].sem(skipna=False))

    @property
    def in_sample(self) -> float:
        """Minus the mean log-likelihood, -L/n, of the fit to all n patients."""
        return -float(self.table["fitted"].mean())

    def to_dict(self) -> dict[str, Any]:
        summary = {
            name: getattr(self, name) for name in ("cv", "cv_se", "lcva", "in_sample", "folds", "seed", "strata")
        }
        return self._record(**summary, patients=self.table.to_dict("index"))

    def plot(self, ax: Any = None) -> Any:
        axes = style.panels(ax, size=(6.4, 4.4))
        x, y = (self.table["fitted"] - self.table[name] for name in ("approximate", "held_out"))
        axes[0].axline((0, 0), slope=1, color=style.GREY, linewidth=1)
        axes[0].plot(x, y, "o", color=style.BLUE, markersize=4, alpha=0.7)
        title = f"Each patient's loss in L when left out: CV {self.cv:.4f}, LCVa {self.lcva:.4f}"
        style.label(axes[0], "First-order approximation, as in LCVa", f"By refitting ({self._scheme})", title)
        return self._marked(axes)

    @property
    def _scheme(self) -> str:
        return "leave-one-patient-out" if self.folds == len(self.table) else f"{self.folds}-fold"

    def _heading(self) -> list[str]:
        return self._headed(f"Cross-validation of model {self.about.model}: {self._scheme}")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        names = pd.Index(["-L/n, in sample", "LCVa", "CV, by refitting"], name="criterion")
        values = np.array([self.in_sample, self.lcva, self.cv])
        loss = (self.table["fitted"] - self.table["held_out"]).sort_values(ascending=False, na_position="first")
        worst = self.table.loc[loss.index[:_WORST_SHOWN]].drop(columns=["stop_reason"] if self.converged else [])
        return {
            "": pd.DataFrame({"value": values, "above -L/n": values - self.in_sample}, names),
            "The patients whose log-likelihood falls most when they are left out": worst,
        }

    def _notes(self) -> list[str]:
        dealt = [f"{describe_strata(self.strata, self.sizes)} Seed {self.seed}."] * (self.folds < len(self.table))
        return [*[f"Smaller is better. The standard error of CV is {self.cv_se:.2g}."] * self.converged, *dealt]


def crossval(
    data: Data | Fit,
    model: str | Model | None = None,
    *,
    folds: int | None = None,
    seed: int = 0,
    strata: Strata = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Cross-validate over patients by refitting, and set the result beside LCVa.

    Args:
        data, model, workers, client, checkpoint, progress, options: as for `profile`.
        folds: the number of folds. By default each patient is left out in turn.
        seed: the same seed assigns patients to the same folds.
        strata: the names that define groups of patients, as for `bootstrap`. Each group is spread evenly over the
            folds.
    """
    running, posed = Running(workers, client, checkpoint, progress), Posed(*build_problem(data, model, **options))
    patients, seed = posed.problem.cohort.patients, whole_number("--seed", seed, 0)
    if len(patients) < 2:
        raise InputError("Cross-validation needs two patients or more.")
    count = whole_number("--folds", len(patients) if folds is None else folds, 2, len(patients))
    names, groups = stratify(posed.problem, strata)
    fold = np.arange(count) if count == len(patients) else deal(groups, count, seed)
    with running.start("crossval", posed.identity() | {"folds": fold}) as runner:
        base, jobs = fit_baseline(posed), [(own.tolist(),) for own in members(fold)]
        records = runner.map_groups("refit_without", refit_without, base, jobs, group_sizes(base.problem))
    nap, held_out = base.solution.nap, np.full(len(patients), np.nan)
    assert nap is not None and base.solution.lcva is not None
    for own, record in zip(members(fold), records, strict=True):
        held_out[own] = record.get("held_out", np.nan)
    reasons = np.array([record["stop_reason"] for record in records])
    table = pd.DataFrame(
        {
            "fold": fold + 1,
            "fitted": base.solution.logliks,
            "held_out": held_out,
            "approximate": base.solution.logliks - np.einsum("ij,jk,ik->i", nap.scores, nap.covariance, nap.scores),
            "stop_reason": reasons[fold],
        },
        pd.Index(patients, name="id"),
    )
    failed = failures(reasons.tolist(), "folds", "Their patients have no prediction, so there is no CV.")
    sizes, warnings = np.bincount(groups).tolist(), [*failed, *base.warnings]
    return CrossValidation(base.about(), table, not failed, warnings, base.solution.lcva, count, seed, names, sizes)


def deal(groups: Int[np.ndarray, " patients"], folds: int, seed: int) -> Int[np.ndarray, " patients"]:
    """Assign each patient to a fold.

    Each stratum is shuffled, and the strata are dealt out one after another like cards, which keeps the folds even too.
    """
    rng = np.random.default_rng(seed)
    return np.argsort(np.concatenate([rng.permutation(own) for own in members(groups)])) % folds


def refit_without(base: Baseline, jobs: Sequence[Sequence[list[int]]]) -> list[Record]:
    """Refit without each fold, and evaluate the patients who were left out. A job lists the patients of one fold."""
    problem = base.problem
    folds = [np.isin(np.arange(len(base.correction)), left_out) for (left_out,) in jobs]
    records: list[Record] = []
    predicting = {}
    for fold, found in zip(folds, refit_weighted(base, [1.0 - fold for fold in folds]), strict=True):
        reason = found["stop_reason"]
        if reason == "converged" and any(found["status"][name] == "not estimated" for name in base.estimated()):
            reason = "a_parameter_rests_on_the_fold"
        if reason == "converged":
            x = problem.system.working(found["values"])
            predicting[len(records)] = Job(problem, x, problem.objective((), fold), base.evaluation.all_nodes)
        records.append({"stop_reason": reason})
    for number, value in zip(predicting, evaluate_together(list(predicting.values()), base.resolution), strict=True):
        held_out = (value.logliks + base.correction)[folds[number]]
        records[number] |= {"held_out": held_out.tolist()} if np.isfinite(held_out).all() else _NO_LIKELIHOOD
    return records
