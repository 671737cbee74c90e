"""Opening a saved fit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._data.store import PathLike, load_cohort, read_csv
from il7jax._errors import InputError
from il7jax._fit import catalogue
from il7jax._fit.settings import Settings
from il7jax._fitted import format_1, format_2
from il7jax._fitted.data import Data, read
from il7jax._fitted.edits.check import change_in
from il7jax._fitted.origin import ORIGIN, Origin
from il7jax._fitted.result import SUMMARY, Fit
from il7jax._il7.priors import PAPER, PAPER_PRIORS
from il7jax._model.captions import Caption, Captions
from il7jax._model.compartments import STRUCTURES
from il7jax._model.covariates import Term
from il7jax._model.model import Model
from il7jax._model.priors import Prior
from il7jax._results.files import FIT_FILE, read_record
from il7jax._results.integrity import check_file, damaged
from il7jax._results.sharing import marked, vetted, vetted_again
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
        fit = _restored(folder, record, cohort)
        fit = _with_model(fit, catalogue.model(model)) if model else _with_packaged_model(fit)
        fit = _with_rows(fit, data, folder)
        return _warned_of_edits(fit) if model else fit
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
    if old:
        record = format_1.migrated(folder, record, cohort)
    if record["format_version"] <= 2:
        record = format_2.migrated(record, cohort)
    return record, cohort


def _restored(folder: Path, record: dict, cohort: Cohort | None) -> Fit:
    """The saved fit, without its model."""
    saved = record["origin"]
    priors = {name: tuple(prior) for name, prior in saved["priors"].items()}
    settings = _naming_the_papers_priors(Settings(**record["settings"]), priors)
    terms = tuple(Term.of_record(term) for term in saved["terms"])
    summary = {name: record[name] for name in SUMMARY}
    summary["warnings"] = vetted_again(record["warnings"], saved["shared_warnings"])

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
    return Fit(
        **summary,
        parameters=_frame(record["parameters"], "parameter"),
        covariance=table("covariance", "parameter").rename_axis(columns="parameter"),
        individuals=table("individuals", "id"),
        history=read_csv(folder / "history.csv", ["method"]),
        _scores=table("scores", "id").rename_axis(columns="parameter"),
        _origin=Origin(None, cohort, settings, terms, later=later, **made_from),
        ofv=record.get("ofv"),
        optima=_optima(record["optima"]) if "optima" in record else None,
    )


def _with_model(fit: Fit, model: Model) -> Fit:
    """Give a fit the model that its user names. An edited one is let in, since a refit may use it."""
    if model.name != fit.model:
        raise InputError(
            f"The fit is of model '{fit.model}', with {', '.join(fit.parameters.index)}. "
            f"Model '{model.name}' is another; name the one that was fitted."
        )
    if set(fit._fitted.system(model).shown) != set(fit.parameters.index):
        fit._refuse_changed(model)
    return replace(fit, _origin=replace(fit._origin, model=model))


def _warned_of_edits(fit: Fit) -> Fit:
    """Say at once that the model has changed. Another version's fit would always need a solve to tell, so it waits."""
    if not (fit._fitted.has_current_digest and change_in(fit._model, fit._fitted)):
        return fit
    warning = vetted(f"Model '{fit.model}' has changed since this fit was saved, so only a refit can use it.")
    return replace(fit, warnings=[*fit.warnings, warning])


def _with_packaged_model(fit: Fit) -> Fit:
    """Give a fit the package's model of the saved name, unless it was of a user's variant that kept the name."""
    # The saved name is only ever looked up, since `catalogue.model` would run one that looks like a file.
    if model := fit._fitted.packaged:
        return replace(fit, _origin=replace(fit._origin, model=model))
    if fit.model in STRUCTURES and _was_of(fit, STRUCTURES[fit.model]):
        return replace(fit, _origin=replace(fit._origin, model=STRUCTURES[fit.model], ready_made=True))
    return fit


def _was_of(fit: Fit, ready_made: Model) -> bool:
    """Whether a fit that does not say so was of this model. Before format 3 none did, so its rows must show it."""
    with suppress(InputError):
        if fit._fitted.system(ready_made).digest == fit._origin.digest:
            return True
    can_tell = fit._origin.digest_format <= 2 and fit._origin.cohort is not None
    return can_tell and change_in(ready_made, fit._fitted) is None


def _with_rows(fit: Fit, data: Data | None, folder: Path) -> Fit:
    """Give a fit the rows that its user brings, if any, and refuse rows that it was not made from."""
    origin = fit._origin
    if data is not None:
        if origin.model is None:
            raise InputError("The data cannot be read without the model. Name it with --model.")
        cohort = marked(fit._rows_used(read(data, origin.model), origin.model), "predictions" not in origin.later)
        fit = replace(fit, _origin=replace(origin, cohort=cohort))
    if fit._origin.cohort is not None and (differences := fit._differences(fit.cohort)):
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


def _optima(rows: list[dict]) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="optimum"), dtype=float).astype({"starts": int})


def _frame(rows: dict, index: str) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=index), None if rows else _NUMBERS[:4])
    return frame.astype({name: float for name in _NUMBERS if name in frame})
