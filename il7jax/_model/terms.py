"""All that a model has to learn from a cohort before it can be traced."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._model.covariates import Term, known_values, occasions, resolve_terms
from il7jax._model.model import Model, covariates_of, effect_of, random_blocks, regressors_of
from il7jax._model.outputs import MOST_LEVELS, Output

_MOST_OCCASIONS = 40
_FEW_MOVERS = 0.1  # the share of patients who may change their group, as in a transfer between sites


def terms_of(model: Model, cohort: Cohort, earlier: Sequence[Term] | None = None) -> tuple[Term, ...]:
    """The terms that the model needs on this cohort: its covariates, regressors, ordinal levels and occasions.

    If a fit's `earlier` terms are given, they keep their centres and levels. The occasions always come from this
    cohort.
    """
    if earlier is None:
        unlisted = (output for output in model.outputs if output.error == "ordinal" and output.levels is None)
        earlier = (
            *resolve_terms(covariates_of(model), regressors_of(model), cohort),
            *(_levels(o, cohort) for o in unlisted),
        )
        for parameter, column in _by_occasion(model):
            _refuse_groups(cohort, parameter, column)
    columns = {column for _, column in _by_occasion(model)}
    return with_occasions(model, earlier, {column: _most_occasions(cohort, column) for column in columns})


def with_occasions(model: Model, terms: Sequence[Term], counts: dict[str, int] | int) -> tuple[Term, ...]:
    """Replace the occasions among the terms by `counts` new ones, which is one number or a number for each column."""
    numbered = (
        Term(parameter, column, occasion=number + 1)
        for parameter, column in _by_occasion(model)
        for number in range(counts if isinstance(counts, int) else counts[column])
    )
    return *(term for term in terms if not term.occasion), *numbered


def _by_occasion(model: Model) -> list[tuple[str, str]]:
    return [(parameter, column) for parameter, column in map(effect_of, chain(*random_blocks(model))) if column]


def _refuse_groups(cohort: Cohort, parameter: str, column: str) -> None:
    """Refuse a column that sorts the patients into groups, and does not tell a patient's occasions apart."""
    values = known_values(cohort, column).groupby("id")["value"]
    if values.first().nunique() > 1 and (values.nunique() > 1).mean() <= _FEW_MOVERS:
        raise InputError(
            f"'{parameter}|{column}' draws an effect anew at each of a patient's occasions, but '{column}' differs "
            "between patients and hardly within them. One effect for a whole group of patients, such as a site, is not "
            f"supported: use the covariate {parameter}~factor({column}). If these are occasions, number each patient's "
            "from 1."
        )


def _most_occasions(cohort: Cohort, column: str) -> int:
    most = int(max(rows["value"].to_numpy().max(initial=1) for rows in occasions(cohort, column)))
    if most > _MOST_OCCASIONS:
        raise InputError(
            f"A patient has {most} different values of '{column}', and an effect can be drawn for {_MOST_OCCASIONS} "
            "occasions at most. Name a column that groups the rows, such as a cycle or a period."
        )
    return most


def _levels(output: Output, cohort: Cohort) -> Term:
    seen = cohort.observations
    levels = np.unique(seen.loc[seen["output"] == output.name, "value"].dropna())
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(
            f"The ordinal output '{output.name}' has {len(levels)} different value(s) here, and needs 2 to "
            f"{MOST_LEVELS}. Check its column, or list them with `levels`."
        )
    return Term(None, output.name, levels=tuple(levels.tolist()))
