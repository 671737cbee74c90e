"""A cohort as one table again, which reads back as the same cohort."""

from typing import Any, NamedTuple

import pandas as pd

from il7jax._data.cycles import number_cycles
from il7jax._data.table import as_text


class Tables(NamedTuple):
    """Those of a `Cohort`, and how it was read."""

    observations: pd.DataFrame
    doses: pd.DataFrame
    covariates: pd.DataFrame
    reading: dict[str, Any]


def as_frame(cohort: Tables) -> pd.DataFrame:
    """A visit table if that can hold the cohort, and otherwise an event table."""
    seen, doses = cohort.observations, cohort.doses
    if seen["after_dose"].any() or seen["limit"].notna().any() or doses["rate"].any() or doses["compartment"].any():
        return _event_table(cohort)
    return visit_table(cohort, cohort.reading.get("units", {}).get("time") or "time")


def _event_table(cohort: Tables) -> pd.DataFrame:
    seen, doses = cohort.observations, cohort.doses
    samples = seen.assign(EVID=0, turn=2 * seen["after_dose"]).drop(columns="after_dose")
    given = doses.assign(EVID=1, turn=1)
    if (doses["cycle"] == number_cycles(doses["id"], doses["time"])).all():
        given = given.drop(columns="cycle")
    table = pd.concat([samples, given]).merge(cohort.covariates, "outer", ["id", "time"], suffixes=("", "_covariate"))
    table = table.sort_values(["id", "time", "turn"], kind="stable", ignore_index=True).drop(columns="turn")
    names = {"output": "DVID", "value": "DV", "censor": "CENS", "limit": "LIMIT", "amount": "AMT", "rate": "RATE"}
    table = table.rename(columns=names | {"id": "ID", "time": "TIME", "compartment": "CMT"})
    return table.assign(EVID=table["EVID"].fillna(2).astype(int))


def visit_table(cohort: Tables, time_header: str = "time") -> pd.DataFrame:
    """The cohort with one row for each patient and time: `id`, the time, the outputs, `dose` and the covariates.

    Replicates take further rows, and a censored value is text such as '<20'. The columns `rate`, `cmt` and `cycle`
    appear only where they add something. The order of a sample and a dose at one time, and LIMIT, are not shown.
    """
    seen, doses = cohort.observations, cohort.doses
    keys = ["id", "time", "replicate"]
    seen = seen.assign(replicate=seen.groupby(["id", "time", "output"]).cumcount(), value=_with_signs(seen))
    outputs = dict.fromkeys([*cohort.reading.get("outputs", []), *sorted(seen["output"].unique())])
    values = seen.pivot(index=keys, columns="output", values="value").reindex(columns=list(outputs)).infer_objects()
    extras = {
        "rate": doses["rate"].any(),
        "compartment": doses["compartment"].any(),
        "cycle": (doses["cycle"] != number_cycles(doses["id"], doses["time"])).any(),
    }
    given = doses.assign(replicate=doses.groupby(["id", "time"]).cumcount())
    given = given[[*keys, "amount", *(name for name, shown in extras.items() if shown)]]
    table = values.reset_index().merge(given.rename(columns={"amount": "dose", "compartment": "cmt"}), "outer", keys)
    covariates = cohort.covariates.dropna(how="all", subset=cohort.covariates.columns[2:])
    table = table.merge(covariates, "outer", ["id", "time"], suffixes=("", "_covariate"))
    table = table.sort_values(keys, ignore_index=True).drop(columns="replicate")
    return table.rename(columns={"time": time_header}).rename_axis(columns=None)


def _with_signs(seen: pd.DataFrame) -> pd.Series:
    censored = seen[seen["censor"] != 0]
    if censored.empty:
        return seen["value"]
    text = censored["censor"].map({1: "<", -1: ">"}) + censored["value"].map(as_text)
    return seen["value"].astype(object).mask(seen["censor"] != 0, text)
