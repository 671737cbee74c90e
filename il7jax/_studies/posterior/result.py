"""The result that both methods of drawing from the posterior return."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from il7jax._data.store import write_csv
from il7jax._errors import InputError
from il7jax._fitted.draws import DRAWS_FILE, PosteriorDraws
from il7jax._studies.baseline import Baseline
from il7jax._studies.study import INTERVAL_HEADERS, Study, beside_nap, histograms


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(PosteriorDraws, Study):
    """The result of `il7jax.posterior`. Forecasts and virtual trials take it as `params`, and then use its draws.

    Attributes:
        table: a row for each parameter, with the fit's `estimate` and the posterior's `mean`, `sd` and 95% interval.
            The columns that start with `nap_` are the sd and interval by the normal approximation (NAP).
        draws: a column for each parameter, on the natural scale.
        reliable: whether the method's own diagnostics say that the table can be trusted.
        ess: the effective sample size.
    """

    kind = "posterior"
    ess: float
    seed: int

    def plot(self, ax: Any = None) -> Any:
        return self._marked(histograms(ax, self.draws, self.table, "95% posterior", self.about.captions))

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        return {"": self.table.rename(columns=INTERVAL_HEADERS)}

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.draws, folder / DRAWS_FILE)

    def _as_arviz(self, groups: dict[str, Any], **attributes: Any) -> Any:
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ. Install it with `pip install arviz`.") from None
        found = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
        found.posterior.attrs.update(attributes, synthetic=int(self.about.data["synthetic"]))
        return found


def summary_table(base: Baseline, draws: pd.DataFrame) -> pd.DataFrame:
    table = beside_nap(base.parameters(), draws)
    table.insert(1, "mean", draws.mean())
    return table
