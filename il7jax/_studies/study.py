"""What the results of all studies share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from il7jax._data.cohort import describe_counts
from il7jax._results import style
from il7jax._results.files import jsonable
from il7jax._results.result import Result

INTERVAL_HEADERS = {"lower": "2.5%", "upper": "97.5%", "nap_lower": "NAP 2.5%", "nap_upper": "NAP 97.5%"}


class About(NamedTuple):
    """The model's name, and the rows as `Fit.data` describes them."""

    model: str
    data: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """Attribute `converged` says whether every refit did. Those that did not stay in the tables."""

    about: About
    table: pd.DataFrame
    converged: bool
    warnings: Sequence[str]

    def _record(self, **own: Any) -> dict[str, Any]:
        return jsonable({**self.about._asdict(), "converged": self.converged, **own, "warnings": self.warnings})

    def _headed(self, verdict: str) -> list[str]:
        data = self.about.data
        return [verdict, describe_counts(data, data["synthetic"]), *data["left_out"]]

    def _marked(self, axes: np.ndarray) -> Any:
        style.mark_synthetic(axes[0], self.about.data["synthetic"])
        return axes[0] if len(axes) == 1 else axes


def failures(reasons: Iterable[str], what: str, consequence: str) -> list[str]:
    """A sentence that counts the refits that did not converge, if there are any."""
    counts = Counter(reasons)
    total, _ = counts.total(), counts.pop("converged", 0)
    kinds = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in sorted(counts.items()))
    return [f"{counts.total()} of {total} {what} failed ({kinds}). {consequence}"] if counts else []
