"""What a fit was made from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._fit.catalogue import is_built_in
from il7jax._fit.problem import Problem
from il7jax._fit.settings import Settings
from il7jax._fitted.conditional import has_normal_errors
from il7jax._il7.models import built_in_model
from il7jax._model.captions import Captions
from il7jax._model.compartments import STRUCTURES
from il7jax._model.covariates import Term
from il7jax._model.model import Model
from il7jax._model.priors import Prior
from il7jax._results.files import FORMAT_VERSION
from il7jax._results.sharing import is_marked

ORIGIN = ("built_in", "ready_made", "digest", "digest_format", "covariates", "priors", "powers", "normal", "made_up")
"""The fields of `Origin` that go into JSON as they are."""


@dataclass(frozen=True, eq=False)
class Origin:
    """What a fit was made from. A loaded fit lacks `model` unless that is built in or named, and may lack `cohort`.

    Attributes:
        built_in, ready_made: whether the model is one of the package's IL-7 models, or of its pharmacokinetic ones.
        digest: the model's hash, `System.digest`. It may change with the version of il7jax or JAX.
        digest_format: the saved format that was current when the fit was made. Format 1 computed `digest` otherwise.
        covariates: the digest of each column that the model reads, by its name in lower case.
        priors: the priors that applied.
        powers: the power of each output's transform.
        normal: whether every output has a normal error.
        later: functions that make, on demand, the tables that not every caller needs.
        made_up: the model's values on a made-up design, which a fit that was saved without its data has.
        captions: the saved captions, which are used when `model` is None.
        problem: the problem that was fitted, in the process that fitted it. Its model is traced, so no edit reaches it.
        unchanged: further digests of models that were found to give what the fitted one gave.
    """

    model: Model | None
    cohort: Cohort | None
    settings: Settings
    terms: tuple[Term, ...]
    built_in: bool
    ready_made: bool
    digest: str
    digest_format: int
    covariates: Mapping[str, str]
    priors: Mapping[str, Prior]
    powers: Mapping[str, float]
    normal: bool
    later: Mapping[str, Callable[[], pd.DataFrame]] = field(repr=False)
    made_up: Mapping[str, Any] | None = None
    captions: Captions = field(default_factory=Captions)
    problem: Problem | None = None
    unchanged: set[str] = field(default_factory=set)

    @property
    def is_private(self) -> bool:
        """Whether the fit was saved without its data, or comes from one that was."""
        return self.cohort is None or is_marked(self.cohort)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the tables in place of the functions that make them. A model's lambdas need cloudpickle."""
        tables = {name: make() for name, make in self.later.items()}
        model = self.model.name if self.model and is_built_in(self.model) else self.model
        return vars(self) | {"later": tables, "model": cloudpickle.dumps(model), "problem": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = {name: table.copy for name, table in state["later"].items()}
        model = cloudpickle.loads(state["model"])
        vars(self).update(state, later=later, model=built_in_model(model) if isinstance(model, str) else model)


def origin_of(problem: Problem, later: Mapping[str, Callable[[], pd.DataFrame]]) -> Origin:
    system = problem.system
    return Origin(
        model=problem.declared,
        cohort=problem.cohort,
        settings=problem.settings,
        terms=system.terms,
        built_in=is_built_in(problem.declared),
        ready_made=STRUCTURES.get(problem.declared.name) is problem.declared,
        digest=system.digest,
        digest_format=FORMAT_VERSION,
        covariates=covariate_digests(problem.cohort, system.terms),
        priors=problem.priors,
        powers={output.name: output.power for output in system.outputs},
        normal=has_normal_errors(problem),
        later=later,
        problem=problem,
    )


def covariate_digests(cohort: Cohort, terms: Sequence[Term]) -> dict[str, str]:
    """The hash of each column that the terms read. Headers match exactly if they can, and else in any case."""
    exact = cohort.covariate_digests
    any_case = {name.lower(): digest for name, digest in exact.items()}
    columns = [factor.column for term in terms for factor in term.factors]
    return {column.lower(): exact.get(column) or any_case.get(column.lower(), "") for column in columns}
