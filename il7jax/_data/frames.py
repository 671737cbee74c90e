"""A cohort as one table again, which reads back as the same cohort."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.columns import DOSE_COLUMNS, OWN
from il7jax._data.cycles import has_cycle_column, number_cycles
from il7jax._data.table import as_text


class Tables(NamedTuple):
    """The three tables of a `Cohort`, and its record of how the source was read."""

    observations: pd.DataFrame
    doses: pd.DataFrame
    covariates: pd.DataFrame
    reading: dict[str, Any]


def as_frame(cohort: Tables) -> pd.DataFrame:
    """A visit table if that can hold the cohort, and otherwise an event table."""
    seen, doses = cohort.observations, cohort.doses
    routed = doses["rate"].any() or doses["compartment"].any() or len(doses.columns) > len(DOSE_COLUMNS)
    if routed or seen["after_dose"].any() or seen["limit"].notna().any() or doses.duplicated(["id", "time"]).any():
        return _event_table(cohort)
    return visit_table(cohort, cohort.reading.get("units", {}).get("time") or "time")


def _needs_cycles(cohort: Tables) -> bool:
    """Whether the cycles would not follow from the times alone. They never do if the times have no unit."""
    doses, has_unit = cohort.doses, cohort.reading.get("units", {}).get("time")
    differ = (doses["cycle"] != number_cycles(doses["id"], doses["time"])).any()
    return bool(differ or (has_cycle_column(cohort.reading) and not has_unit))


def _event_table(cohort: Tables) -> pd.DataFrame:
    seen, doses = cohort.observations, cohort.doses
    # Sorted by these turns, a sample comes after the doses that it follows and before the rest.
    turns = 2 * seen["turn"] if "turn" in seen else 2 * seen["after_dose"]
    samples = seen.assign(EVID=0, turn=turns).drop(columns="after_dose")
    given = _dose_rows(doses.assign(turn=2 * doses.get("turn", 0) + 1))
    given = given if _needs_cycles(cohort) else given.drop(columns="cycle")
    table = pd.concat([samples, given]).merge(cohort.covariates, "outer", ["id", "time"], suffixes=("", "_covariate"))
    table = table.sort_values(["id", "time", "turn"], kind="stable", ignore_index=True).drop(columns="turn")
    for name in [name for name in doses.columns if name.startswith(OWN)]:
        covariate = name.removeprefix(OWN)
        covariate += "_covariate" * (f"{covariate}_covariate" in table)
        table = _with_own_values(table, covariate, table.pop(name))
    if "shift" in table:
        shifts = table.pop("shift").where(table["EVID"] > 2).groupby(table["id"]).ffill().fillna(0.0)
        table["time"] = table["time"].mask(shifts > 0, (table["time"] - shifts).round(10))
    names = {"output": "DVID", "value": "DV", "censor": "CENS", "limit": "LIMIT", "amount": "AMT", "rate": "RATE"}
    table = table.rename(columns=names | {"id": "ID", "time": "TIME", "compartment": "CMT"})
    return table.assign(EVID=table["EVID"].fillna(2).astype(int))


def _dose_rows(doses: pd.DataFrame) -> pd.DataFrame:
    """The doses in NONMEM's terms."""
    rows = doses.assign(EVID=1).rename(columns={"steady": "SS", "interval": "II"})
    if "reset" in rows:
        dosed = (doses["amount"] > 0) | (doses.get("steady", 0) > 0)
        rows["EVID"] = np.where(rows.pop("reset"), np.where(dosed, 4, 3), 1)
    if "timed" in rows:
        timed = rows.pop("timed")
        rows["TINF"] = (doses["amount"] / doses["rate"]).where(timed)
        rows["rate"] = doses["rate"].mask(timed, 0.0)
    if "modelled" in rows:
        rows["rate"] -= rows.pop("modelled")
    if "target" in rows:
        rows["compartment"] = rows.pop("target").astype(object).where(doses["target"].notna(), doses["compartment"])
    if "series" in rows:
        # Repeated doses are folded back into ADDL. On separate rows, their covariates would be read as changes.
        times = rows.groupby(["id", rows.pop("series")])["time"]
        rows["ADDL"] = times.transform("size") - 1
        spacing = ((times.transform("max") - rows["time"]) / rows["ADDL"]).round(10)
        rows["II"] = spacing.where(rows["ADDL"] > 0, rows.get("II", 0.0))
        rows = rows[~doses.duplicated(["id", "series"])]
    return rows


def _with_own_values(table: pd.DataFrame, covariate: str, own: pd.Series) -> pd.DataFrame:
    """Put each dose's own value of a covariate on the dose's row.

    The samples that follow the dose at the same time get an empty cell, so that they do not contradict it.
    """
    follows = own.notna().groupby([table["id"], table["time"]]).cummax() & (table["EVID"] == 0)
    return table.assign(**{covariate: table[covariate].mask(own.notna(), own).mask(follows)})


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
        "cycle": _needs_cycles(cohort),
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
