"""A report's tables and sentences, with labels and symbols in place of code names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from il7jax._fitted.result import Fit
from il7jax._il7.captions import DERIVED
from il7jax._il7.formulas import parts_of
from il7jax._model.captions import Captions
from il7jax._results.display import flat
from il7jax._wording import for_report

_GREEK_NAMES = "alpha|beta|gamma|delta|kappa|lambda|mu|nu|pi|rho|sigma|tau|omega"
_HEADERS = {
    "id": "patient",
    "inside_90": "inside the 90% interval",
    "loglik": "log-likelihood",
    "mc_error": "Monte Carlo error",
    "days_under": "days under the target",
    "median_cd4": "median CD4",
    "checks": "visits",
    "p5": "5%",
    "p50": "median",
    "p95": "95%",
}
# The columns that are made from a parameter's name.
_PATTERNS = {
    "u_(.+)_sd": "sd of the effect on {}",
    "u_(.+)": "effect on {}",
    "(.+)_sd": "sd of {}",
    "shift_(.+)": "shift in {}",
    "loading_(.+)": "weight of {}",
    "baseline_(.+)": "{} without treatment",
}
_OF_NAMES = ("parameter", "quantity", "output", "criterion")


@dataclass(frozen=True)
class Names:
    """Translates the names in a fit's code into the labels and symbols that a report shows.

    `derived` maps the name of each derived quantity to its label.
    """

    captions: Captions
    parameters: Iterable[str]
    derived: dict[str, str]

    @staticmethod
    def of(fit: Fit) -> "Names":
        return Names(fit._captions, tuple(fit.parameters.index), DERIVED if parts_of(fit._origin.model) else {})

    @cached_property
    def _known(self) -> set[str]:
        return {*self.parameters, *self.captions.known}

    def name(self, code: Any) -> Any:
        """The label for a column's header, or for a cell that holds a name. An unknown name is returned as it is."""
        if not isinstance(code, str):
            return code
        if code in self._known:
            return self.captions.short(code)
        for pattern, words in _PATTERNS.items():
            if (found := re.fullmatch(pattern, code)) and found[1] in self._known:
                return words.format(self.captions.short(found[1]))
        return self.derived.get(code) or _HEADERS.get(code, code)

    def sentence(self, message: str) -> str:
        """Reword a message for a report: drop its advice on what to type, and replace code names by their labels.

        A name that is also an ordinary word, such as `window`, is not replaced.
        """

        def renamed(found: re.Match) -> str:
            return self.captions.short(found[0]) if found[0] in self._known else found[0]

        code_name = rf"(?<![\w'\"/-])(?:{_GREEK_NAMES}|[a-z]\w*[\d_]\w*)(?![\w'\"/-])"
        return re.sub(code_name, renamed, for_report(message))

    def table(self, frame: pd.DataFrame) -> pd.DataFrame:
        def header(code: Any) -> Any:
            name = self.name(code)
            return (
                name.replace("_", " ") if name == code and isinstance(code, str) and code not in self._known else name
            )

        shown = flat(frame)
        names = {column: shown[column].map(self.name) for column in _OF_NAMES if column in shown}
        if "direction" in shown:
            names["direction"] = shown["direction"].str.replace(r"[^\W\d]\w*", lambda x: self.name(x[0]), regex=True)
        return shown.assign(**names).rename(columns=header)
