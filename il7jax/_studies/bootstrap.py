"""`bootstrap`: refits of patients drawn with replacement. A patient who is drawn twice has weight two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from il7jax._data.store import PathLike, write_csv
from il7jax._errors import InputError, whole_number
from il7jax._fit.batch.running import group_sizes
from il7jax._fitted.data import Data
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._results.sharing import vetted
from il7jax._studies.baseline import Baseline, Posed, fit_baseline
from il7jax._studies.refits import refit_weighted
from il7jax._studies.running.journal import Record
from il7jax._studies.running.runner import MOST_REFITS, Running
from il7jax._studies.strata import Strata, describe_strata, members, stratify
from il7jax._studies.study import INTERVAL_HEADERS, Study, beside_nap, estimates_table, failures, histograms

_FEWEST_FOR_PERCENTILES = 100


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Study):
    """Bootstrap sds and intervals, as `il7jax.bootstrap` returns them.

    Attributes:
        table: a row for each estimated parameter, with the `estimate`, the replicates' `sd` and their 95% percentile
            interval, from `lower` to `upper`. The columns that start with `nap_` are the same by the normal
            approximation (NAP). `used` counts the replicates that gave an estimate.
        replicates: a row for each replicate, with its estimates and `stop_reason`. A failed one has no estimates.
        strata: the names that define the strata.
        sizes: the number of patients in each stratum.
    """

    kind = "bootstrap"
    replicates: pd.DataFrame
    seed: int
    strata: Sequence[str]
    sizes: Sequence[int]

    @property
    def failed(self) -> int:
        return int((self.replicates["stop_reason"] != "converged").sum())

    def to_dict(self) -> dict[str, Any]:
        counts = {"replicates": len(self.replicates), "failed": self.failed, "seed": self.seed}
        return self._record(**counts, strata=self.strata, parameters=self.table.to_dict("index"))

    def plot(self, ax: Any = None) -> Any:
        return self._marked(histograms(ax, self.replicates, self.table, "95% percentile", self.about.captions))

    def _heading(self) -> list[str]:
        counts = f"{len(self.replicates)} replicates, {self.failed} failed"
        return self._headed(f"Bootstrap of model {self.about.model}: {counts}")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"": self.table.rename(columns=INTERVAL_HEADERS)}

    def _notes(self) -> list[str]:
        return [f"{describe_strata(self.strata, self.sizes)} Seed {self.seed}."]

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.replicates.reset_index(), folder / "replicates.csv")


def bootstrap(
    data: Data | Fit,
    model: str | Model | None = None,
    *,
    replicates: int = 200,
    seed: int = 0,
    strata: Strata = None,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Bootstrap:
    """Resample patients and refit, for percentile intervals.

    Args:
        data, model, workers, client, checkpoint, progress, options: as for `profile`.
        replicates: the number of resamples. With the same seed, a larger number keeps the earlier ones and adds more.
        seed: the same seed gives the same replicates, wherever they run.
        strata: the names that define groups within which patients are resampled: covariates, "first_dose" or
            "has_<output>". The IL-7 models' default is "first_dose" and "has_ki67", which the trials' design fixed. An
            empty list means no strata.
    """
    running, posed = Running(workers, client, checkpoint, progress), Posed(*build_problem(data, model, **options))
    count, seed = whole_number("--replicates", replicates, 2, MOST_REFITS), whole_number("--seed", seed, 0)
    names, groups = stratify(posed.problem, strata)
    sizes = np.bincount(groups)
    if sizes.max() == 1:
        raise InputError("Every patient is alone in a stratum, so nothing can be resampled. Use coarser --strata.")
    with running.start("bootstrap", posed.identity() | {"seed": seed, "strata": groups}) as runner:
        base, jobs = fit_baseline(posed), [(seed, number) for number in range(count)]
        records = runner.map_groups("refit_resample", refit_resamples, (base, groups), jobs, group_sizes(base.problem))
    found = estimates_table(records, base.estimated(), "replicate")
    draws = found.drop(columns="stop_reason")
    table = beside_nap(base.parameters(), draws).assign(used=draws.count())
    converged = found["stop_reason"] == "converged"
    warnings = failures(found["stop_reason"], "replicates", "The intervals are those of the rest, and may be narrow.")
    warnings += [
        f"{lost} resample(s) hold nothing on {name}. Choose --strata that keep the patients who inform it."
        for name, lost in (converged.sum() - table["used"]).items()
        if lost
    ]
    if alone := int((sizes == 1).sum()):
        warnings.append(f"{alone} patient(s) are alone in a stratum, so they never vary. Use coarser --strata.")
    if count < _FEWEST_FOR_PERCENTILES:
        warnings.append(
            f"{count} replicates are too few for a 95% interval. Use {2 * _FEWEST_FOR_PERCENTILES} or more."
        )
    warnings = [*map(vetted, warnings), *base.warnings]
    return Bootstrap(base.about(), table, bool(converged.all()), warnings, found, seed, names, sizes.tolist())


def resample(groups: Int[np.ndarray, " patients"], seed: int, number: int) -> Float[np.ndarray, " patients"]:
    """Count how often each patient is drawn in one replicate. Each replicate has a random stream of its own."""
    rng = np.random.default_rng([seed, number])
    drawn = np.concatenate([rng.choice(own, len(own)) for own in members(groups)])
    return np.bincount(drawn, minlength=len(groups)).astype(float)


def refit_resamples(context: tuple[Baseline, np.ndarray], jobs: Sequence[Sequence[int]]) -> list[Record]:
    base, groups = context
    return refit_weighted(base, [resample(groups, seed, number) for seed, number in jobs])
