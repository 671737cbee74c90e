"""`search_covariates`: score tests point to the candidates, and refits confirm them one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from il7jax._data.store import PathLike, write_csv
from il7jax._errors import InputError
from il7jax._fit.maximize import maximize
from il7jax._fit.problem import Problem, variant
from il7jax._fitted.data import Data
from il7jax._fitted.derived import refuse_mistakes
from il7jax._fitted.driver import build_problem
from il7jax._fitted.result import Fit, fit_of
from il7jax._model.model import Model
from il7jax._results import style
from il7jax._results.sharing import vetted
from il7jax._results.typesetting import in_figure
from il7jax._studies.baseline import Posed
from il7jax._studies.running.runner import Running
from il7jax._studies.search.screening import Candidate, candidate_of
from il7jax._studies.search.stepwise import Stepwise
from il7jax._studies.study import Study, Subject

_MOST_SHOWN = 25
_SELECTION = (
    "These covariates were chosen because they stood out in the same data. So their effects tend to be too large, "
    "their intervals too narrow and their p too small. Confirm them on other patients."
)


@dataclass(frozen=True, eq=False, repr=False)
class CovariateSearch(Study):
    """The outcome of a stepwise search for covariates, as `il7jax.search_covariates` returns it.

    Attributes:
        table: each candidate's score test in the starting model, the strongest first, and whether it was `selected`. A
            covariate that changes over time, or acts on a fixed parameter, has no score test and is tried by a refit.
        steps: a row for each refit. `statistic` is twice the gain in the penalized L from having the candidate, and
            `threshold` is the value that it must reach.
        selected: the covariates that the search added to the model.
        level: the significance level of the tests, or None if BIC decided.
        fit: the fit of the final model.
    """

    kind = "covariate-search"
    steps: pd.DataFrame
    selected: Sequence[str]
    level: float | None
    fit: Fit

    def to_dict(self) -> dict[str, Any]:
        tables = {"candidates": self.table.to_dict("index"), "steps": self.steps.to_dict("records")}
        return self._record(selected=self.selected, level=self.level, **tables, fit=self.fit.to_dict())

    def plot(self, ax: Any = None) -> Any:
        table = self.table.head(_MOST_SHOWN)
        axes, places = style.panels(ax, size=(6.4, 1.2 + 0.25 * len(table))), np.arange(len(table))
        axes[0].barh(places, table["statistic"].fillna(0), color=np.where(table["selected"], style.ORANGE, style.SKY))
        axes[0].set_yticks(places, map(in_figure, table.index))
        axes[0].set_ylim(len(table) - 0.5, -0.5)
        style.label(axes[0], "Score statistic in the starting model; the selected ones are orange")
        return self._marked(axes)

    def _heading(self) -> list[str]:
        rule = "BIC" if self.level is None else f"tests at the level {self.level:g}"
        return self._headed(
            f"By {rule}, of {len(self.table)} candidates: {', '.join(self.selected) or 'none is needed'}"
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Score tests in the starting model": self.table, "Refits": self.steps}
        tables["The final model"] = self.fit._tables()[""]
        return {title: table for title, table in tables.items() if len(table)}

    def _to_share(self) -> Self:
        return replace(super()._to_share(), fit=self.fit._to_share())

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.steps, folder / "steps.csv")
        self.fit.save(folder / "fit")


def search_covariates(
    data: Data | Fit,
    model: str | Model | None = None,
    *,
    candidates: Sequence[str] | None = None,
    level: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> CovariateSearch:
    """Screen covariates by score tests from one fit, and confirm them stepwise.

    Args:
        data, model, checkpoint, progress, options: as for `profile`. The `covariates` among the options stay in every
            model.
        candidates: the covariates to try, such as "lambda~age". By default each usable column is tried on each
            parameter that has a random effect.
        level: the significance level of the likelihood-ratio test that a covariate must pass. By default a covariate
            must lower BIC instead.
    """
    if level is not None and not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"--level must lie between 0 and 1; got {level}.")
    problem, start = build_problem(data, model, **options)
    tried, skipped = _candidates(problem, [candidates] if isinstance(candidates, str) else candidates)
    refuse_mistakes(problem.settings.derive, problem.system)
    identity = Posed(problem, start).identity()
    identity |= {"data": problem.cohort.digest, "candidates": [one.text for one in tried]}
    with Running(None, None, checkpoint, progress).start("search-covariates", identity) as runner:
        first = maximize(problem, start=start)
        if not first.converged:
            raise InputError(f"This starts from a fit, which must converge. {fit_of(problem, first).warnings[0]}")
        search = Stepwise(problem, first, tried, level, runner)
        while search.add_one():
            pass
        while search.drop_one():
            pass
        selected, fit = [tried[number].text for number in search.now.added], search.final_fit()
    table = pd.DataFrame(index=pd.Index([one.text for one in tried], name="candidate"))
    table["statistic"] = search.first.record["scores"]
    table["df"] = [len(one.coefficients) for one in tried]
    table = table.assign(p=chdtrc(table["df"], table["statistic"]), selected=table.index.isin(selected)).sort_values(
        "p"
    )
    steps = pd.DataFrame(search.steps, columns=["candidate", "statistic", "df", "p", "threshold", "outcome"])
    failed = steps.loc[steps["outcome"] == "did not converge", "candidate"].unique()
    warnings = [_SELECTION] if selected else []
    warnings += [f"A refit for {text} did not converge, so it is untested." for text in failed]
    about = Subject.of(problem)
    return CovariateSearch(
        about, table, not len(failed), [*map(vetted, warnings), *skipped, *fit.warnings], steps, selected, level, fit
    )


def _candidates(problem: Problem, texts: Sequence[str] | None) -> tuple[list[Candidate], list[str]]:
    """Return the candidates that are not in the model yet, and a warning for each column that could not be tried."""
    system, found = problem.system, []
    skipped: list[str] = []
    if texts is not None:
        variant(problem.declared, replace(problem.settings, covariates=texts))  # which checks their parameters
        found = [candidate_of(problem, text) for text in dict.fromkeys(texts)]
    else:
        for column in problem.cohort.covariates.columns[2:]:
            try:
                own = [candidate_of(problem, f"{name}~{column}") for name in system.population.between_patients]
                _refuse_names(own, len(problem.cohort.patients))
                found += own
            except InputError as error:
                skipped.append(vetted(f"'{column}' was not tried. {error.message}", f"'{column}' was not tried."))
    found = [one for one in found if not set(one.coefficients).intersection(system.names)]
    if not found:
        raise InputError("There is no covariate to try. Name some with --candidate PARAMETER~COLUMN.")
    return found, skipped


def _refuse_names(candidates: Sequence[Candidate], patients: int) -> None:
    """In a small cohort a column of names passes for categories, and the names would become those of parameters."""
    if any(one.terms[0].level is not None and len(one.terms) + 1 >= patients for one in candidates):
        raise InputError("It has as many categories as there are patients.")
