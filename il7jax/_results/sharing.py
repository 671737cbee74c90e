"""What may be written into the folder of a fit that was saved without its data.

No measured value, visit time or text of a covariate may get there. So a warning or a kind of result is let in only if
it is known to hold none, and one that is added later stays out until someone vets it.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from il7jax._data.cohort import Cohort
from il7jax._data.findings import counted
from il7jax._data.store import PathLike
from il7jax._errors import InputError
from il7jax._results.files import FIT_FILE

WITHHELD = "(not saved)"
"""Stands for a condition of `--where` that quotes text, such as a name."""
_MARK = "without_data"
_STUDIES = ("profile", "compare", "covariate-search", "crossval", "bootstrap", "posterior", "recover", "refit_many")
_SIMULATIONS = ("protocols", "trial", "recommend", "regimen", "selftest")
_SELECTION = re.compile(r'^--where "(.*)"(?= left out )')
_RANGE_OF_THE_DATA = re.compile(r"against .* in the fitted data")


class Vetted(str):
    """A warning that may go where the data may not. There it reads as `shared`, which quotes nothing from them."""

    shared: str


def vetted(warning: str, shared: str | None = None) -> Vetted:
    """Mark a warning that quotes nothing from the data, or give it a `shared` wording that does not."""
    marked = Vetted(warning)
    marked.shared = str(warning) if shared is None else shared
    return marked


def prefixed(prefix: str, warning: str) -> str:
    """The warning after a prefix that quotes nothing from the data. It stays vetted if it was."""
    return vetted(prefix + warning, prefix + warning.shared) if isinstance(warning, Vetted) else prefix + warning


def shared_wordings(warnings: Iterable[str]) -> list[str | None]:
    """Each warning's shared wording, or None. JSON drops the marks, and `vetted_again` puts them back from these."""
    return [warning.shared if isinstance(warning, Vetted) else None for warning in warnings]


def vetted_again(warnings: Iterable[str], wordings: Iterable[str | None]) -> list[str]:
    return [text if shared is None else vetted(text, shared) for text, shared in zip(warnings, wordings, strict=True)]


def shared_warnings(warnings: Sequence[str]) -> list[str]:
    """The vetted warnings in their shared wordings, and a sentence that counts the others."""
    kept: list[str] = [vetted(shared) for shared in shared_wordings(warnings) if shared is not None]
    if withheld := len(warnings) - len(kept):
        kept.append(vetted(f"This leaves out {counted(withheld, 'warning')} that may quote the data."))
    return kept


def shared_warnings_of(kind: str, warnings: Sequence[str]) -> list[str]:
    """`shared_warnings` for a result. All that a simulation knows of the data is the range of their schedules."""
    if kind in _SIMULATIONS:
        return [_RANGE_OF_THE_DATA.sub("which is beyond the fitted data", warning) for warning in warnings]
    return shared_warnings(warnings)


def shared_condition(where: str | None) -> str | None:
    """A condition of `--where`, unless it compares with text, which it can do only in quotes."""
    return WITHHELD if where is not None and re.search("['\"]", where) else where


def shared_sentence(sentence: str) -> str:
    """A sentence that may be one of `Cohort.left_out`, with its `shared_condition`."""
    return _SELECTION.sub(lambda found: f'--where "{shared_condition(found[1])}"', sentence)


def shared_description(data: Mapping[str, Any]) -> dict[str, Any]:
    """What a result records of its rows, which is otherwise only counts and hashes."""
    return {**data, "left_out": [shared_sentence(sentence) for sentence in data["left_out"]]}


def shows_rows(kind: str, result: Mapping[str, Any]) -> bool:
    """Whether a result may show single rows or their times, as a diagnosis and a forecast do. `result` is its JSON."""
    if kind == "recommend":
        return bool(result["individual"])
    if kind == "design":
        return "schedule" in result
    return kind not in (*_STUDIES, *_SIMULATIONS)


def folder_without_data(path: PathLike) -> Path | None:
    """The folder of a fit that was saved without its data, if `path` is such a folder or lies inside one."""
    target = Path(path).resolve()
    for folder in (target, *target.parents):
        with suppress(OSError, ValueError, KeyError, TypeError):
            if json.loads((folder / FIT_FILE).read_bytes())["origin"]["data"] is False:
                return folder
    return None


def refuse_rows_at(path: PathLike | None, what: str) -> None:
    """Refuse to write `what`, which shows patients' rows, where there must be none."""
    if path is not None and (folder := folder_without_data(path)):
        raise InputError(
            f"The fit in {folder} was saved without its data, and {what} shows patients' values or times. "
            "Choose an --out outside that folder."
        )


def marked(cohort: Cohort, private: bool = True) -> Cohort:
    """The cohort with a mark that keeps its rows out of every fit and study that is made from it, or without one."""
    reading = {name: value for name, value in cohort.reading.items() if name != _MARK}
    return replace(cohort, reading=reading | ({_MARK: True} if private else {}))


def is_marked(cohort: Cohort) -> bool:
    return _MARK in cohort.reading
