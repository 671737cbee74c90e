"""From the way a user gives data to a cohort."""

from dataclasses import replace
from importlib.resources import as_file, files
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.reader import read_cohort
from il7jax._data.select import select
from il7jax._errors import InputError
from il7jax._il7.schema import SCHEMA
from il7jax._results.check import DataCheck

if TYPE_CHECKING:
    from il7jax._model.model import Model

Data: TypeAlias = Cohort | pd.DataFrame | str | PathLike
SYNTHETIC = "synthetic"
"""Simulated patients' ids start with this, so that a file of them is still called synthetic when it is read."""


def read(source: Data, model: "str | Model | None" = None, **options: Any) -> Cohort:
    """Read a cohort from a visit table or an event table, in a file or a DataFrame.

    Args:
        source: the file or DataFrame.
        model: the model whose outputs the table holds. By default the outputs are the IL-7 models' CD4 and Ki67.
        options: `columns`, `sheet`, `time_unit`, `date_order`, `decimal`, `dose_time`, `injections`, `codes`,
            `ignore`, `as_covariate`, `missing`, `drop_rows`, `lloq`, `uloq` and `wide`, as in docs/data.md.
    """
    if isinstance(source, Cohort):
        if any(value is not None for value in options.values()):
            raise InputError("This cohort has been read already. Give reading options with its file instead.")
        return source
    schema = SCHEMA
    if model is not None:
        from il7jax._model.model import schema_of

        chosen = _model(model)
        schema = replace(schema_of(chosen), covariates=_columns_read_by(chosen))
    cohort = read_cohort(source, schema, **options)
    return replace(cohort, synthetic=all(patient.startswith(SYNTHETIC) for patient in cohort.patients))


def example() -> Cohort:
    """A synthetic cohort of 128 patients: `simulate("cycle", "paper", seed=1)`. No real patient is in it."""
    with as_file(files("il7jax._il7") / "example.csv") as path:
        return read(path)


def check(
    source: Data,
    model: "str | Model | None" = None,
    *,
    first_cycle: bool | None = None,
    from_first_injection: bool = False,
    where: str | None = None,
    **options: Any,
) -> DataCheck:
    """Report how a table is read, and what in it looks like a mistake.

    Args:
        source: the file or DataFrame.
        model: the model whose outputs the table holds, as for `read`.
        first_cycle: keep only each patient's first cycle.
        from_first_injection: leave out screening values and untreated patients.
        where: keep the patients who meet a condition, as for `fit`.
        options: the reading options of `read`.
    """
    chosen = None if model is None else _model(model)
    cohort = read(source, chosen, **options)
    cohort = select(cohort, first_cycle=bool(first_cycle), from_first_injection=from_first_injection, where=where)
    return DataCheck(cohort if chosen is None else _checked_for(cohort, chosen))


def _model(name: "str | Model") -> "Model":
    # Imported late, so that reading and checking IL-7 data do not wait for JAX.
    from il7jax._fit import catalogue

    return catalogue.model(name)


def _columns_read_by(model: "Model") -> tuple[str, ...]:
    from il7jax._model.model import covariates_of, regressors_of

    return (*regressors_of(model), *(covariate.column for covariate in covariates_of(model)))


def _checked_for(cohort: Cohort, model: "Model") -> Cohort:
    """Refuse missing-value codes in the covariates that the model reads, and record the model's `carry` rule."""
    from il7jax._model.covariates import find_header, refuse_codes

    for column in _columns_read_by(model):
        if header := find_header(cohort, column):
            refuse_codes(cohort, header)
    return replace(cohort, reading=cohort.reading | {"carry": model.carry})
