"""Groups of rows, for a predictive check in each."""

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort, first_doses, first_values
from il7jax._data.columns import OWN
from il7jax._data.findings import quoted
from il7jax._errors import InputError, unknown

_MOST_LEVELS = 8
_RANGES = 3
_DIGITS = range(6, 18)  # a label has the fewest of these significant digits that tell the groups apart


def groups_of(cohort: Cohort, by: str, carry: str = "forward") -> pd.Series:
    """The label of each observation's group, from the covariate `by` at its time, or from its patient's `first_dose`.

    `carry` is the model's rule for the value between two rows that have one.
    """
    values = _first_values(cohort, by)
    if by in cohort.covariates:
        _refuse_two_values_at_one_time(cohort, by)
        changes = _listed(cohort, by, carry)
        is_constant = changes.groupby("id")["value"].nunique().reindex(cohort.observations["id"]).to_numpy() == 1
        values = values.where(is_constant, _carried(cohort, changes, carry))
    return _labels(values, cohort.observations["id"], by)


def first_groups(cohort: Cohort, by: str) -> pd.Series:
    """The label of each observation's group, from its patient's first value of `by`."""
    return _labels(_first_values(cohort, by), cohort.observations["id"], by)


def _first_values(cohort: Cohort, by: str) -> pd.Series:
    """For each observation, its patient's first value."""
    known = first_values(cohort)
    if "first_dose" not in known:
        known["first_dose"] = first_doses(cohort).fillna(0.0)
    if by not in known:
        raise unknown("column for --by:", by, known.columns)
    return known.loc[cohort.observations["id"], by].reset_index(drop=True)


def _refuse_two_values_at_one_time(cohort: Cohort, by: str) -> None:
    """A cohort keeps one value for each patient and time. Only its warnings say that the table had others."""
    if any(f"{quoted(by)} differs between rows" in warning for warning in cohort.warnings):
        raise InputError(
            f"{quoted(by)} differs between rows with the same patient and time, so --by cannot tell their groups. "
            "Give those rows the same value, or different times."
        )


def _listed(cohort: Cohort, column: str, carry: str) -> pd.DataFrame:
    """The `id`, `time` and `value` wherever the table gives the column, with a `turn` that orders rows at one time.

    As in a solve, a value that is carried forward may also come from a dose's own row, but not from its ADDL copies.
    """
    covariates = cohort.covariates
    listed = covariates[["id", "time"]].assign(value=covariates[column], turn=-1.0 if carry == "forward" else np.inf)
    if carry == "forward" and OWN + column in cohort.doses:
        doses = cohort.doses.drop_duplicates(["id", "series"]) if "series" in cohort.doses else cohort.doses
        on_doses = doses[["id", "time"]].assign(value=doses[OWN + column], turn=doses.get("turn", 0) + 0.5)
        listed = pd.concat([listed, on_doses])
    return listed.dropna(subset="value")


def _carried(cohort: Cohort, listed: pd.DataFrame, carry: str) -> pd.Series:
    """The listed value that holds at each observation. The last one holds to the end under either rule."""
    seen = cohort.observations
    samples = seen[["id", "time"]].assign(turn=seen.get("turn", seen["after_dose"]).astype(float))
    rows = pd.concat([samples, listed], ignore_index=True).sort_values(["time", "turn"], kind="stable")
    values = rows.groupby("id")["value"].ffill()
    if carry == "backward":
        values = rows.groupby("id")["value"].bfill().combine_first(values)
    return values.sort_index().iloc[: len(seen)]


def _labels(values: pd.Series, ids: pd.Series, column: str) -> pd.Series:
    """Each value's group. Numbers with more than eight distinct values are cut at their tertiles.

    A value counts once for each patient who has it, however many of their rows repeat it.
    """
    numeric = pd.api.types.is_numeric_dtype(values)
    levels = values.nunique()
    if levels > _MOST_LEVELS and not numeric:
        raise InputError(f"'{column}' has {levels} levels, and --by takes {_MOST_LEVELS}. Merge some of them.")
    counted = pd.DataFrame({"id": ids.to_numpy(), "value": values}).drop_duplicates()["value"].dropna()
    keys = pd.qcut(counted, _RANGES, duplicates="drop") if levels > _MOST_LEVELS else counted
    members = [own for _, own in counted.groupby(keys, observed=True)]
    names = _numeric_names(column, members) if numeric else [f"{column} = {own.iloc[0]}" for own in members]
    name_of = {value: name for name, own in zip(names, members, strict=True) for value in own}
    labels = [name_of.get(value, f"{column} unknown") for value in values]
    return pd.Series(pd.Categorical(labels, list(dict.fromkeys([*names, *labels]))))


def _numeric_names(column: str, members: list[pd.Series]) -> list[str]:
    ends = {end for own in members for end in (own.min(), own.max())}
    style = next(f".{digits}g" for digits in _DIGITS if len({f"{end:.{digits}g}" for end in ends}) == len(ends))
    return [
        f"{column} {own.min():{style}} to {own.max():{style}}"
        if own.nunique() > 1
        else f"{column} = {own.min():{style}}"
        for own in members
    ]
