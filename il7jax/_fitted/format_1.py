"""Fits saved in format 1, which has no checksums, and whose hash leaves out the covariates."""

import csv
import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from il7jax._data.cohort import Cohort
from il7jax._data.columns import DOSE_COLUMNS, OBSERVATION_COLUMNS
from il7jax._data.store import load_cohort
from il7jax._errors import InputError
from il7jax._fitted.origin import covariate_digests
from il7jax._model.covariates import Term
from il7jax._results.integrity import contents, damaged

_TEXT = {
    "parameters.csv": ("fixed", "status", "scale", "unit"),
    "history.csv": ("method",),
    "predictions.csv": ("output",),
    "data/observations.csv": ("output", "after_dose"),
}
"""The columns, after a table's first, that do not hold numbers."""
_COVARIATES = "data/covariates.csv"


def check_file(folder: Path, name: str, record: dict[str, Any]) -> None:
    """Refuse a table that is cut short or damaged, as far as `record`, the contents of fit.json, can tell."""
    if not name.endswith(".csv"):
        return
    path = folder / name
    header, *rows = _lines(path)
    count, columns = _expected(record)[name]
    if count is not None and len(rows) != count:
        raise damaged(path, f"it has {len(rows)} rows, and should have {count}")
    if missing := [column for column in columns if column not in header]:
        raise damaged(path, f"it has no column '{missing[0]}'")
    numeric = (
        ["time"] if name == _COVARIATES else [column for column in header[1:] if column not in _TEXT.get(name, ())]
    )
    numbers = {column: _numbers(path, rows, header.index(column)) for column in numeric}
    if name == "individuals.csv" and not _agree(numbers["loglik"].sum(), record["loglik"]):
        raise damaged(path, "its log-likelihoods do not add up to the fit's")
    if name in ("covariance.csv", "scores.csv") and any(np.isnan(values).any() for values in numbers.values()):
        raise damaged(path, "it has an empty cell")
    if name == "covariance.csv":
        variances = [values[place] for place, values in enumerate(numbers.values())]
        sds = [record["parameters"][column]["sd"] for column in columns[1:]]
        if len(variances) != len(sds) or not all(map(_agree, np.sqrt(np.abs(variances)), sds)):
            raise damaged(path, "its variances are not those of the fit's sds")


def check_covariates(folder: Path, cohort: Cohort) -> None:
    """Refuse a table of covariates that is cut short.

    Format 1 did not record its number of rows. But a cohort that was read or simulated has a row for every visit.
    """
    listed = set(zip(cohort.covariates["id"], cohort.covariates["time"], strict=True))
    visits = zip(cohort.observations["id"], cohort.observations["time"], strict=True)
    found = [visit in listed for visit in visits]
    stops_early = not found[-1] and found == sorted(found, reverse=True)
    if stops_early and cohort.reading:
        raise damaged(folder / _COVARIATES, "it ends before the last visit")


def migrated(folder: Path, record: dict[str, Any], cohort: Cohort | None) -> dict[str, Any]:
    """The record converted to format 2. `cohort` is the saved cohort, if it has been loaded."""
    origin = record["origin"]
    if cohort is None and origin["data"]:
        # The caller has brought the rows, perhaps because the saved ones are damaged.
        with suppress(InputError):
            saved = load_cohort(folder / "data")
            check_covariates(folder, saved)
            cohort = saved
    data = record["data"] | {"observations_hash": record["data"]["hash"]}
    covariates = {}
    if cohort is not None:
        data["hash"] = cohort.digest
        covariates = covariate_digests(cohort, [Term(**term) for term in origin["terms"]])
    return record | {"data": data, "origin": origin | {"covariates": covariates, "digest_format": 1}}


def _expected(record: dict[str, Any]) -> dict[str, tuple[int | None, list[str]]]:
    """Each table's number of rows, and columns that it must have."""
    counts = record["data"]
    values = sum(counts["observations"].values())
    estimated = [name for name, row in record["parameters"].items() if row["status"] == "estimated"]
    if record["effective_parameters"] is None:
        estimated = []
    predicted = ["population", "individual", "population_residual", "individual_residual"]
    return {
        "parameters.csv": (len(record["parameters"]), ["parameter", "estimate"]),
        "derived.csv": (len(record["derived"]), []),
        "covariance.csv": (len(estimated), ["parameter", *estimated]),
        "scores.csv": (counts["patients"], ["id", *estimated]),
        "individuals.csv": (counts["patients"], ["id", "loglik"]),
        "history.csv": (record["iterations"], ["iteration", "penalized_loglik", "rdm", "method"]),
        "predictions.csv": (values, ["id", "time", "output", "value", "censor", *predicted]),
        "data/observations.csv": (values, list(OBSERVATION_COLUMNS)),
        "data/doses.csv": (counts["injections"], list(DOSE_COLUMNS)),
        _COVARIATES: (None, ["id", "time"]),
    }


def _lines(path: Path) -> list[list[str]]:
    content = contents(path)
    if not content.endswith(b"\n"):
        raise damaged(path, "its last line is cut short")
    try:
        lines = [line for line in csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")) if line]
    except (UnicodeDecodeError, csv.Error) as error:
        raise damaged(path, "it is not a CSV table") from error
    if len({len(line) for line in lines}) != 1:
        raise damaged(path, "its lines do not all have the same number of cells")
    return lines


def _numbers(path: Path, rows: list[list[str]], place: int) -> np.ndarray:
    try:
        return np.array([float(row[place] or "nan") for row in rows])
    except ValueError as error:
        raise damaged(path, f"column {place + 1} has text in place of a number") from error


def _agree(found: float, recorded: float | None) -> bool:
    return recorded is None or bool(np.isclose(found, recorded, rtol=1e-8, atol=0))
