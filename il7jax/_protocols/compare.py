"""`protocols`: the comparison of Jarne et al. (2017), for one patient with known rates and no measurement error."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._fitted.parameters import Params, resolve
from il7jax._model.model import Model
from il7jax._protocols import figures
from il7jax._protocols.about import About, about, fit_warnings
from il7jax._protocols.evidence import evidence_of, flag_protocols
from il7jax._protocols.kernels import Outcome
from il7jax._protocols.population import one_patient, system_for_protocols, untreated
from il7jax._protocols.protocol import Choice, Protocol, describe, is_policy, some_protocols
from il7jax._protocols.simulator import OF_A_COURSE, Simulator
from il7jax._results.files import jsonable
from il7jax._results.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class ProtocolComparison(Result):
    """The course of one patient under each protocol, as `il7jax.protocols` returns it.

    Attributes:
        table: a row for each protocol, with the numbers of `injections` and `cycles`, the days spent under the target
            (`days_under`) and the median count (`median_cd4`).
        trajectories: the count over time, in the columns `protocol`, `day` and `cd4`. The column `check` marks the days
            of monitoring visits, and `injection` the days of injections.
        protocols: the protocols that were compared.
        extrapolation: for each protocol, the features that lie outside the range of the fitted data, such as "dose".
    """

    kind = "protocols"
    table: pd.DataFrame
    trajectories: pd.DataFrame
    protocols: Sequence[Protocol]
    extrapolation: dict[str, list[str]]
    about: About
    warnings: Sequence[str]

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each protocol: the count, with its visits, injections, threshold and target."""
        return figures.courses(ax, self.trajectories, self.protocols, self.about.synthetic)

    def to_dict(self) -> dict[str, Any]:
        rows, given = self.table.to_dict("index"), self.trajectories[self.trajectories["injection"]]
        for protocol in self.protocols:
            days = given.loc[given["protocol"] == protocol.name, "day"].tolist()
            flags = self.extrapolation[protocol.name]
            rows[protocol.name] |= {"injection_days": days, "extrapolation": flags, "rule": asdict(protocol)}
        return jsonable(self.about.to_dict() | {"protocols": rows, "warnings": self.warnings})

    def _heading(self) -> list[str]:
        return self.about.heading("Protocols")

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"": self.table.round(1)}

    def _notes(self) -> list[str]:
        return [
            *describe(self.protocols),
            "At each visit the count is taken to be measured without error.",
            *self.about.caution(),
        ]


def protocols(
    params: Params = "paper",
    model: str | Model | None = None,
    *,
    protocols: Choice = None,
    fix: Mapping[str, float] | None = None,
    patient: str | None = None,
    device: str = "auto",
    **rules: Any,
) -> ProtocolComparison:
    """Compare protocols in one patient, whose rates are known and whose counts are measured without error.

    Args:
        params: the parameter values, on the natural scale: "paper", a fit or its folder, a JSON file or a dict.
        model: the model. The default is that of the fit in `params`, or else "cycle".
        protocols: the protocols to compare. Each is a `Protocol`, a name ("A" to "D", or "none") or text such as
            "mine:first=2,later=1". The default is A to D.
        fix: values that replace those in `params`, such as a patient's `lambda` and `rho`.
        patient: the id of a patient in the fit. That patient's own rates are used, starting from the untreated state.
            The default is the typical patient.
        device: "auto", "cpu" or "gpu".
        rules: fields of `Protocol` to set in every protocol, such as `threshold=600` or `every=60`.

    Returns:
        The injections, cycles, days under the target and median CD4 count under each protocol.
    """
    chosen = some_protocols(protocols, rules)
    if any(map(is_policy, chosen)):
        raise InputError("An adaptive policy or its yardstick is for a population with noisy counts. Use `trial`.")
    given = resolve(params, model, fix)
    system = system_for_protocols(given)
    history = untreated(system)

    def solve(values: dict[str, float]) -> list[Outcome]:
        simulator = Simulator(given, system, history, device)
        person = one_patient(given, system, values, patient)
        return [simulator.trace(protocol, person) for protocol in chosen]

    outcomes = given.using(system, solve)
    names = pd.Index([protocol.name for protocol in chosen], name="protocol")
    table = pd.DataFrame([outcome.criteria[:, 0] for outcome in outcomes], names, OF_A_COURSE)
    if table.isna().any(axis=None):
        raise InputError(
            "At these values the patient has no equilibrium, as when cells divide faster than they die, or the count "
            "overflows. Check the values and their units."
        )
    flags, warnings = flag_protocols(evidence_of(given), chosen, history, table["cycles"])
    curves = [_trajectory(*pair, history.today) for pair in zip(chosen, outcomes, strict=True)]
    subject = "the average patient" if patient is None else f"patient {patient}"
    subject += f" with {', '.join(f'{name} = {value}' for name, value in fix.items())}" if fix else ""
    return ProtocolComparison(
        table.astype({"injections": int, "cycles": int}),
        pd.concat(curves, ignore_index=True),
        chosen,
        flags,
        about(given, subject, patient is not None or bool(set(fix or ()) & set(system.random_effects)), drawn=False),
        [*fit_warnings(given), *warnings],
    )


def _trajectory(protocol: Protocol, outcome: Outcome, today: float) -> pd.DataFrame:
    """Tabulate the count at the start of each solved piece, and at the end of the last piece."""
    fields = np.asarray(outcome.trace)[..., 0]
    length, start, _, end, injections = fields[:, fields[0] > 0]
    days = np.append(0.0, np.cumsum(length)).round(8)
    checks = np.arange(protocol.every, protocol.horizon, protocol.every).round(8)
    return pd.DataFrame(
        {
            "protocol": protocol.name,
            "day": today + days,
            "cd4": np.append(start, end[-1]),
            "check": np.isin(days, checks) & (protocol.dates is None and protocol.later > 0),
            "injection": np.append(np.diff(injections, prepend=0) > 0, False),
        }
    )
