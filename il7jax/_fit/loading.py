"""Opening a saved fit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.select import select
from il7jax._data.store import PathLike, load_cohort, read_csv
from il7jax._errors import InputError
from il7jax._fit import catalogue, format_1
from il7jax._fit.data import Data, read
from il7jax._fit.problem import selectors, variant
from il7jax._fit.result import ORIGIN, SUMMARY, Fit, Origin
from il7jax._fit.settings import Settings
from il7jax._il7.models import built_in_model
from il7jax._il7.priors import PAPER, PAPER_PRIORS
from il7jax._model.captions import Caption, Captions
from il7jax._model.compartments import STRUCTURES
from il7jax._model.covariates import Term
from il7jax._model.model import Model
from il7jax._model.priors import Prior
from il7jax._model.system import System
from il7jax._results.files import FIT_FILE, read_record, versions
from il7jax._results.integrity import check_file, damaged
from il7jax._wording import either

_NUMBERS = ["estimate", "sd", "lower", "upper", "sandwich_sd"]
_TABLES = ("parameters.csv", "derived.csv", "covariance.csv", "scores.csv", "individuals.csv", "history.csv")
_COHORT = ("data/cohort.json", "data/observations.csv", "data/doses.csv", "data/covariates.csv")


def load(path: PathLike, model: str | Model | None = None, data: Data | None = None) -> Fit:
    """Open a folder that `Fit.save` or `fit --out` wrote. No code in it, or named by it, is run.

    Args:
        path: the folder.
        model: the model that was fitted, if it is your own. Without it, only the fit's tables can be used.
        data: the fitted rows, if the fit was saved without them. Only columns that the model does not read may differ.

    Raises:
        InputError: if a file is missing, cut short or changed. The message names it.
    """
    folder = Path(path)
    record = read_record(folder / FIT_FILE)
    try:
        record, cohort = _checked(folder, record, with_cohort=data is None)
        return _restored(folder, record, cohort, model, data)
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(folder / FIT_FILE, f"it lacks something that a fit has ({error!r})") from error


def as_fit(source: Fit | PathLike, model: str | Model | None = None) -> Fit:
    return source if isinstance(source, Fit) else load(source, model)


def _checked(folder: Path, record: dict, with_cohort: bool) -> tuple[dict, Cohort | None]:
    """Check that no needed file is damaged. Returns the record in the current format, and the saved cohort."""
    old = record["format_version"] == 1
    has_data = record["origin"]["data"]
    with_cohort = with_cohort and has_data
    for name in (*_TABLES, *("predictions.csv",) * has_data, *_COHORT * with_cohort):
        if old:
            format_1.check_file(folder, name, record)
        else:
            check_file(folder / name, record["files"][name])
    cohort = load_cohort(folder / "data") if with_cohort else None
    if old and cohort is not None:
        format_1.check_covariates(folder, cohort)
    return format_1.migrated(folder, record, cohort) if old else record, cohort


def _restored(folder: Path, record: dict, cohort: Cohort | None, model: str | Model | None, data: Data | None) -> Fit:
    saved = record["origin"]
    priors = {name: tuple(prior) for name, prior in saved["priors"].items()}
    settings = _naming_the_papers_priors(Settings(**record["settings"]), priors)
    terms = tuple(Term.of_record(term) for term in saved["terms"])
    # The saved name is only ever looked up, since `catalogue.model` would run one that looks like a file.
    chosen = catalogue.model(model) if model else built_in_model(record["model"]) if saved["built_in"] else None
    chosen = chosen or _ready_made(record, settings, terms)
    summary = {name: record[name] for name in SUMMARY}
    if model is not None and chosen is not None:
        summary["warnings"] = [*summary["warnings"], *_check_model(chosen, settings, terms, record)]
    if data is not None:
        if chosen is None:
            raise InputError("The data cannot be read without the model. Name it with --model.")
        cohort = select(read(data, chosen), **selectors(chosen, settings))

    def table(name: str, index: str) -> pd.DataFrame:
        return read_csv(folder / f"{name}.csv", [index]).set_index(index).astype(float)

    derived = _frame(record["derived"], "quantity")
    later = {"derived": lambda: derived}
    if saved["data"]:
        predictions = read_csv(folder / "predictions.csv", ["id", "output"])
        later["predictions"] = lambda: predictions
    made_from = {name: saved[name] for name in ORIGIN}
    made_from["priors"] = priors
    made_from["captions"] = Captions({name: Caption(*parts) for name, parts in saved.get("captions", {}).items()})
    fit = Fit(
        **summary,
        parameters=_frame(record["parameters"], "parameter"),
        covariance=table("covariance", "parameter").rename_axis(columns="parameter"),
        individuals=table("individuals", "id"),
        history=read_csv(folder / "history.csv", ["method"]),
        _scores=table("scores", "id").rename_axis(columns="parameter"),
        _origin=Origin(chosen, cohort, settings, terms, later=later, **made_from),
        ofv=record.get("ofv"),
        optima=_optima(record["optima"]) if "optima" in record else None,
    )
    if cohort is not None and (differences := fit._differences(cohort)):
        raise InputError(
            f"These are not the rows that the fit in {folder} used: they differ in {', '.join(differences)}. "
            f"To fit them, use {either(f'--from {folder}', 'il7jax.load(path).refit(data)')}."
        )
    return fit


def _naming_the_papers_priors(settings: Settings, priors: Mapping[str, Prior]) -> Settings:
    """Migrate the settings of version 0.1.0, in which the default priors of the IL-7 models were the paper's."""
    by_default = [rate for rate in PAPER_PRIORS if rate not in settings.priors]
    were_the_papers = by_default and all(priors.get(rate) == PAPER_PRIORS[rate] for rate in by_default)
    return replace(settings, default_priors=PAPER) if were_the_papers else settings


def _ready_made(record: dict, settings: Settings, terms: tuple[Term, ...]) -> Model | None:
    """The ready-made model of the saved name, unless the fit was of a user's variant that kept the name."""
    model = STRUCTURES.get(record["model"])
    with suppress(InputError):
        if model is not None and System(variant(model, settings), terms).digest == record["origin"]["digest"]:
            return model
    return None


def _optima(rows: list[dict]) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="optimum"), dtype=float).astype({"starts": int})


def _frame(rows: dict, index: str) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index), None if rows else _NUMBERS[:4])
    return frame.astype({name: float for name in _NUMBERS if name in frame})


def _check_model(model: Model, settings: Settings, terms: tuple[Term, ...], record: dict) -> list[str]:
    system = System(variant(model, settings), terms)
    if model.name != record["model"] or list(system.shown) != list(record["parameters"]):
        raise InputError(
            f"The fit is of model '{record['model']}', with {', '.join(record['parameters'])}. "
            f"Model '{model.name}' is another; name the one that was fitted."
        )
    same_versions = all(record["versions"][name] == versions()[name] for name in ("il7jax", "jax"))
    comparable = same_versions and record["origin"]["digest_format"] >= 2
    if comparable and not record["origin"]["built_in"] and system.digest != record["origin"]["digest"]:
        return [f"The code of model '{model.name}' has changed since this fit was saved. Refit if its equations have."]
    return []
