"""Draws from a fit's exact posterior, which forecasts and virtual trials can use in place of its NAP."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from il7jax._data.store import read_csv
from il7jax._errors import InputError
from il7jax._fitted.loading import load
from il7jax._fitted.result import Fit
from il7jax._model.model import Model
from il7jax._results.files import RESULT_FILE, read_record
from il7jax._results.integrity import check_file

DRAWS_FILE, FIT_FOLDER = "draws.csv", "fit"


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorDraws:
    """Draws from a fit's exact posterior.

    Attributes:
        draws: a column of natural values for each parameter.
        reliable: whether the draws passed the sampler's diagnostics.
    """

    draws: pd.DataFrame
    reliable: bool
    _fit: Fit


def holds_draws(folder: Path) -> bool:
    return (folder / DRAWS_FILE).is_file() and (folder / RESULT_FILE).is_file()


def load_draws(folder: Path, model: str | Model | None) -> PosteriorDraws:
    if not (folder / FIT_FOLDER).is_dir():
        raise InputError(
            f"The posterior in {folder} was saved without its fit. Give the fit's own folder, or save the draws with "
            "`posterior`, with --method nuts."
        )
    record = read_record(folder / RESULT_FILE)
    check_file(folder / DRAWS_FILE, record.get("files", {}).get(DRAWS_FILE, ""))
    return PosteriorDraws(read_csv(folder / DRAWS_FILE), record["result"]["reliable"], load(folder / FIT_FOLDER, model))
