"""Fits saved in format 2, which does not record which of its warnings quote the data."""

import re
from typing import Any

import numpy as np

from il7jax._data.cohort import Cohort

_ABOUT_THE_FIT = (
    "The fit did not converge: ",
    "The untreated equations have no equilibrium at the start",
    "The model has a jump whose movement",
    "The numerical error in L is about ",
    "Finer settings would move the estimates ",
    "At the maximum, ",
    "Some patients' data allow two distant sets",
    "These data say little about ",
    "Nothing in these data depends on ",
)
"""How the warnings open that quote nothing from the data, apart from those that open with a parameter's name."""
_ABOUT_A_PARAMETER = re.compile(
    r"(\w+) (is at |is not estimated: |has its prior's |has run away, |= \S+ is \S+ prior )"
)


def migrated(record: dict[str, Any], cohort: Cohort | None) -> dict[str, Any]:
    """The record converted to format 3. `cohort` is the saved cohort, if it has been loaded."""
    added = {
        "ready_made": False,
        "made_up": None,
        "normal": _is_normal(record, cohort),
        "shared_warnings": [text if _quotes_nothing(text, record) else None for text in record["warnings"]],
    }
    return record | {"origin": record["origin"] | added}


def _quotes_nothing(warning: str, record: dict[str, Any]) -> bool:
    found = _ABOUT_A_PARAMETER.match(warning)
    return warning.startswith(_ABOUT_THE_FIT) or bool(found and found[1] in record["parameters"])


def _is_normal(record: dict[str, Any], cohort: Cohort | None) -> bool:
    """Whether the constant that `ofv` leaves out of -2 L counts every uncensored value."""
    if record.get("ofv") is None:
        return False
    censored = 0 if cohort is None else int(cohort.observations["censor"].ne(0).sum())
    normal = round((-2 * record["loglik"] - record["ofv"]) / np.log(2 * np.pi))
    return normal == sum(record["data"]["observations"].values()) - censored
