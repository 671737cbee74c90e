"""`trial`: protocols compared in the same virtual patients, whose counts are measured with error."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.store import write_csv
from il7jax._errors import InputError
from il7jax._fitted.parameters import Params, resolve
from il7jax._model.model import Model
from il7jax._protocols import figures, summary
from il7jax._protocols.about import About, about, fit_warnings, is_uncertain
from il7jax._protocols.evidence import evidence_of, flag_protocols, with_safe_policies
from il7jax._protocols.population import simulate_population, system_for_protocols, untreated
from il7jax._protocols.protocol import MOST_SEED, Choice, Protocol, bounded, describe, some_protocols
from il7jax._protocols.simulator import CRITERIA
from il7jax._results.files import jsonable
from il7jax._results.result import Result

_MOST_PATIENTS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Trial(Result):
    """A comparison of protocols in virtual patients, as `il7jax.trial` returns it.

    The criteria are `injections`, `cycles`, `days_under` the target, `median_cd4` and `checks`, which counts monitoring
    visits.

    Attributes:
        table: a row for each protocol and criterion, with the `mean`, its Monte Carlo error (`mc_error`), and the `sd`
            and percentiles between patients.
        differences: the paired difference of each `protocol` minus each earlier one (`versus`), with the `mean`, its
            `mc_error` and its 95% posterior interval, from `lower` to `upper`. Where `resolved` is False, Monte Carlo
            error still widens that interval.
        patients: every virtual patient's criteria under every protocol.
        draws: the number of draws of the parameters, or 0 if they were held fixed.
        extrapolation: for each protocol, the features that lie outside the range of the fitted data, such as "dose".
    """

    kind = "trial"
    table: pd.DataFrame
    differences: pd.DataFrame
    patients: pd.DataFrame
    draws: int
    seed: int
    protocols: Sequence[Protocol]
    extrapolation: dict[str, list[str]]
    about: About
    warnings: Sequence[str]

    def plot(self, ax: Any = None) -> Any:
        """Draw the spread between patients under each protocol, with a panel for each criterion except the visits."""
        return figures.spreads(ax, self.patients, self.about.synthetic)

    def to_dict(self) -> dict[str, Any]:
        found = {
            "patients": len(self.patients) // len(self.protocols),
            "draws": self.draws,
            "seed": self.seed,
            "protocols": summary.nested(self.table),
            "differences": self.differences.reset_index().to_dict("records"),
            "rules": [asdict(protocol) for protocol in self.protocols],
            "extrapolation": self.extrapolation,
            "warnings": self.warnings,
        }
        return jsonable(self.about.to_dict() | found)

    def _heading(self) -> list[str]:
        return self.about.heading("Virtual trial")

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Means, and the spread between patients": self.table.round(2)}
        if self.draws:
            title, paired = "Mean paired differences, with 95% posterior intervals", self.differences
        else:
            title, paired = "Mean paired differences", self.differences[["mean", "mc_error"]]
        return tables | ({title: paired.round(2)} if len(paired) else {})

    def _notes(self) -> list[str]:
        notes = [*describe(self.protocols), self.about.uncertainty()]
        if self.draws and not self.differences["resolved"].all():
            notes.append("An interval that is not resolved is widened by Monte Carlo error. More patients narrow it.")
        return notes

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_csv(self.differences.reset_index(), folder / "differences.csv")
        write_csv(self.patients, folder / "patients.csv")


def trial(
    params: Params = "paper",
    model: str | Model | None = None,
    *,
    protocols: Choice = None,
    patients: int = 10_000,
    draws: int = 100,
    seed: int = 0,
    fix: Mapping[str, float] | None = None,
    device: str = "auto",
    **rules: Any,
) -> Trial:
    """Give every protocol to the same virtual patients, and compare the outcomes.

    Args:
        params: the parameter values: "paper", a fit or its folder, a JSON file or a dict. A fit, or a result of
            `posterior`, adds the uncertainty of the population parameters.
        model: the model. The default is that of the fit in `params`, or else "cycle".
        protocols: the protocols to compare, as for `il7jax.protocols`. Policies are allowed too: "adaptive", "planned",
            "yardstick" or any protocol with a `risk` or a `price`.
        patients: the total number of virtual patients.
        draws: the number of draws of the parameters from their posterior. The patients are shared out among the draws.
        seed: the same seed gives the same patients and the same errors in their counts.
        fix: values that replace those in `params`, and are not drawn.
        device: "auto", "cpu" or "gpu".
        rules: fields of `Protocol` to set in every protocol.
    """
    chosen, seed = some_protocols(protocols, rules), bounded("--seed", seed, 0, MOST_SEED)
    patients = bounded("--patients", patients, 2, _MOST_PATIENTS)
    draws = bounded("--draws", draws, 10, _MOST_PATIENTS)
    given = resolve(params, model, fix)
    system, evidence, drawn = system_for_protocols(given), evidence_of(given), is_uncertain(given)
    if drawn and patients < 2 * draws:
        raise InputError(f"Each of {draws} draws needs two patients at least. Raise --patients, or lower --draws.")
    chosen, draw = with_safe_policies(chosen, evidence), np.arange(patients) % (draws if drawn else 1)
    criteria, effective = simulate_population(given, system, chosen, draw, seed, device)
    kept, lost = summary.solved(criteria)
    criteria, groups = criteria[:, kept], draw[kept] if drawn else None
    flags, beyond = flag_protocols(evidence, chosen, untreated(system), criteria[..., 1].max(1))
    each = [
        pd.DataFrame({"protocol": protocol.name, "patient": np.flatnonzero(kept), "draw": draw[kept]}).join(
            pd.DataFrame(own, columns=CRITERIA).astype({"injections": int, "cycles": int, "checks": int})
        )
        for protocol, own in zip(chosen, criteria, strict=True)
    ]
    return Trial(
        summary.spread(chosen, criteria, groups),
        summary.differences(chosen, criteria, groups),
        pd.concat(each, ignore_index=True),
        draws * drawn,
        seed,
        chosen,
        flags,
        about(given, f"{kept.sum()} patients" + f" in {draws} draws of the parameters" * drawn, individual=False),
        [*fit_warnings(given), *lost, *summary.policy_warnings(effective), *beyond],
    )
