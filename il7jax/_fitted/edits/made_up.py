"""A model's values on a small made-up design, by which a fit without data can tell later whether the model changed.

The design must reach the parts of the model that the data did. So it takes the routes of their doses, and the rough
sizes of their times, amounts and covariates. It takes no row, and nothing from the measured values.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._fitted.edits import replay
from il7jax._marginal.draws import Predictions, per_sample
from il7jax._marginal.packed import PackedCohort
from il7jax._model.covariates import Term, find_header
from il7jax._model.solvers import Solver
from il7jax._model.system import System
from il7jax._results.files import jsonable
from il7jax._runtime.devices import host
from il7jax._solve.design import design_of

_IDS = ["low", "middle", "high"]
_DOSE_SIZES = [0.5, 1.0, 2.0]  # for each patient, as multiples of the usual amount
_VISITS = 8
_DOSES = ((0.003, 1), (0.213, 1), (0.587, 2))  # when, as a share of the follow-up, and in which cycle
_MOST_ROUTES = 8
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over 0 to 1, and fall on no round number


def made_up_values(
    system: System, cohort: Cohort, estimates: Mapping[str, float], solver: Solver, level: int
) -> dict[str, Any] | None:
    """Make up a design like `cohort`, and record it in JSON with the model's values on it, if the model has any."""
    design, values = _design(system, cohort), _completed(system, estimates)
    individuals = _individuals(system, values)
    try:
        packed, predictions = _solved(system, design, values, individuals, solver, level)
    except InputError:
        return None
    rows = design.observations.copy()
    rows[replay.PREDICTED] = replay.centres(packed, predictions)
    if not np.isfinite(rows["individual"]).any():
        return None
    discrete = [one.name for one, family in zip(system.outputs, system.observations, strict=True) if family.is_discrete]
    rows["value"] = (1.1 * rows["individual"]).mask(rows["output"].isin(discrete), rows["individual"].round())
    rows["log_density"] = _log_densities(packed, rows, predictions)
    tables = {"rows": rows, "doses": design.doses, "covariates": design.covariates, "individuals": individuals}
    return jsonable({name: table.to_dict("list") for name, table in tables.items()} | {"values": values})


def difference_on(
    record: Mapping[str, Any], system: System, solver: Solver, level: int, tolerance: float
) -> str | None:
    """How a model differs from the one whose `made_up_values` are in `record`, in words, if it does."""
    numbers = ["value", "limit", "log_density", *replay.PREDICTED]
    rows = pd.DataFrame(record["rows"]).astype(dict.fromkeys(numbers, float))
    design = Cohort(rows, pd.DataFrame(record["doses"]), pd.DataFrame(record["covariates"]))
    individuals = pd.DataFrame(record["individuals"], _IDS)
    packed, predictions = _solved(system, design, _completed(system, record["values"]), individuals, solver, level)
    scores = _log_densities(packed, rows, predictions)
    return replay.difference(rows, replay.centres(packed, predictions), "log_density", scores, tolerance)


def stand_in(system: System, name: str, share: float) -> float:
    """A value that the parameter can take, for a `share` between 0.1 and 1."""
    return share if system.scales[system.index[name]].allows(share) else 10 * share


def _completed(system: System, values: Mapping[str, float]) -> dict[str, float]:
    """A value for every parameter. The hidden ones are the means of the effects by occasion."""
    shown = {name: values.get(name, stand_in(system, name, 0.3)) for name in system.shown}
    return dict.fromkeys(system.names, 0.0) | shown


def _solved(
    system: System, cohort: Cohort, values: Mapping[str, float], individuals: pd.DataFrame, solver: Solver, level: int
) -> tuple[PackedCohort, Predictions]:
    packed = PackedCohort(system, design_of(system, cohort, measured=False), values, (), solver, host())
    return packed, replay.predicted(packed, system.working(values), individuals, level)


def _log_densities(packed: PackedCohort, rows: pd.DataFrame, predictions: Predictions) -> replay.Rows:
    def log_density(family: Any, value: Any, *given: Any) -> Any:
        return family.log_prob(family.transform(value), *given)

    return per_sample(packed, log_density, rows["value"].to_numpy(), predictions.at(slice(None), 1))


def _individuals(system: System, values: Mapping[str, float]) -> pd.DataFrame:
    """Effects of up to 1.5 sds for each patient, and a class."""
    factors = replay.factors(system, system.working(values))
    classes = np.arange(len(_IDS)) % len(factors)
    z = 3 * _spread(len(_IDS), len(system.random_effects)) - 1.5
    table = pd.DataFrame((factors[classes] @ z[..., None])[..., 0], _IDS, system.random_effects).add_prefix("u_")
    for number, name in enumerate(system.classes.names if system.classes else ()):
        table[f"chance_{name}"] = 1.0 * (classes == number)
    return table


def _spread(*shape: int) -> np.ndarray:
    return (_GOLDEN * np.arange(1, np.prod(shape) + 1) % 1).reshape(shape)


def _design(system: System, cohort: Cohort) -> Cohort:
    start, span = _follow_up(system, cohort)
    # Squaring puts more visits early, where curves move fastest.
    times = start + span * np.sort(_spread(len(_IDS), _VISITS)) ** 2
    visits = pd.DataFrame({"id": np.repeat(_IDS, _VISITS), "time": times.ravel()})
    rows = visits.merge(pd.DataFrame({"output": list(cohort.counts["observations"])}), how="cross")
    rows = rows.assign(value=0.0, censor=0, limit=np.nan, after_dose=False)
    first = start + span * _DOSES[0][0] * _GOLDEN**8
    covariates = pd.DataFrame({"id": _IDS, "time": first} | _covariates(system, cohort, first))
    return Cohort(rows, _doses(cohort, start, span), covariates)


def _follow_up(system: System, cohort: Cohort) -> tuple[float, float]:
    """The start and length of the data's follow-up, widened to whole eighths of a power of 2."""
    times = np.concatenate([cohort.observations["time"], cohort.doses["time"]]).astype(float)
    unit = 2 ** np.ceil(np.log2(np.ptp(times) or 1.0)) / 8
    start = max(unit * np.floor(times.min() / unit), -np.inf if system.origin == "first" else float(system.origin))
    return start, max(unit * np.ceil(times.max() / unit) - start, unit)


def _doses(cohort: Cohort, start: float, span: float) -> pd.DataFrame:
    """Three doses for each patient by each of the data's routes."""
    given = cohort.doses[cohort.doses["amount"] > 0]
    route = [name for name in ("compartment", "target", "timed", "modelled") if name in given]
    usual = given.groupby([*route, (given["rate"] > 0).rename("infused")], dropna=False)[["amount", "rate"]].median()
    routes = usual.map(_rough).reset_index().drop(columns="infused").head(_MOST_ROUTES).to_dict("records")
    rows = [
        {"id": patient, "time": start + span * share * (1 + _GOLDEN * number / _MOST_ROUTES), "cycle": cycle}
        | one
        | {"amount": size * one["amount"]}
        for patient, size in zip(_IDS, _DOSE_SIZES, strict=True)
        for share, cycle in _DOSES
        for number, one in enumerate(routes)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "cycle", "amount", "rate", *route])


def _covariates(system: System, cohort: Cohort, first: float) -> dict[str, Any]:
    """Each patient's value of each column that the model reads, apart from those that follow from the doses."""
    factors = [factor for term in system.terms for factor in term.factors]
    entries = {output.entry for output in system.outputs}
    found: dict[str, Any] = {}
    for column in dict.fromkeys(factor.column for factor in factors):
        if header := find_header(cohort, column):
            own = [factor for factor in factors if factor.column == column]
            found[header] = first if column in entries else _column(own, cohort.covariates[header])
    return found


def _column(factors: list[Term], values: pd.Series) -> Any:
    if categories := [factor for factor in factors if factor.level is not None]:
        levels = list(dict.fromkeys([str(categories[0].reference), *(str(factor.level) for factor in categories)]))
        return np.resize(levels, len(_IDS))
    numbers = pd.to_numeric(values, errors="coerce").dropna()
    if numbers.empty or all(factor.occasion for factor in factors):
        return 1.0
    return numbers.quantile([0.05, 0.5, 0.95], interpolation="nearest").map(_rough).to_numpy()


def _rough(value: float) -> float:
    """One significant digit, which keeps a flag a flag and a count whole."""
    return float(f"{value:.0e}")
