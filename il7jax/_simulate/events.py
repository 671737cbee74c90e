"""When each simulated patient has an event. It ends their follow-up, so the first of several events hides the rest."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from il7jax._data.cohort import Cohort
from il7jax._marginal.draws import predict
from il7jax._simulate.patients import PatientSampler

_POINTS, _ROUNDS = 32, 5  # each round of the search for an event's time narrows its logarithm by a factor of _POINTS
_EARLIEST = 1e-60  # as a share of the follow-up; a hazard that falls steeply has events in every power of ten


def with_events(sampler: PatientSampler, cohort: Cohort, z: Float[np.ndarray, "patients z"]) -> Cohort:
    """The cohort, cut at each patient's first event. A patient is at risk until their last row of that event."""
    system, seen, ids = sampler.system, cohort.observations, pd.Index(cohort.patients, name="id")
    if not system.events:
        return cohort
    names = [system.outputs[output].name for output in system.events]
    ends = pd.DataFrame({name: seen[seen["output"] == name].groupby("id")["time"].max() for name in names}, ids)
    times = pd.DataFrame(np.nan, ids, names)
    for output, name in zip(system.events, names, strict=True):
        times[name] = _event_times(sampler, cohort, z, output, ends[name].to_numpy())
    first = times.min(axis=1)
    at_risk = ends.ge(first, axis=0).stack()
    closing = (times.eq(first, axis=0) * 1.0).stack()[at_risk].rename_axis(["id", "output"]).reset_index(name="value")
    closing = closing.assign(time=closing["id"].map(first), censor=0, limit=np.nan, after_dose=False)
    closing = closing.assign(turn=0) if "turn" in seen else closing

    def before(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[~(rows["time"].to_numpy(float) >= first.reindex(rows["id"]).to_numpy())].reset_index(drop=True)

    seen = pd.concat([before(seen.assign(value=seen["value"].mask(seen["output"].isin(names), 0.0))), closing])
    seen = seen.iloc[np.lexsort((seen["time"], ids.get_indexer(pd.Index(seen["id"]))))].reset_index(drop=True)
    covariates = _covariates_until(cohort.covariates, first, system.carry)
    return replace(cohort, observations=seen, doses=before(cohort.doses), covariates=covariates)


def _covariates_until(table: pd.DataFrame, events: pd.Series, carry: str) -> pd.DataFrame:
    """The covariates, cut at each patient's event.

    A value on a row after the event may have applied before it. Such a value moves to the event's own time.
    """
    late = table["time"].to_numpy(float) >= events.reindex(table["id"]).to_numpy()
    kept, following = table[~late], table[late].drop(columns="time").groupby("id").first()
    if carry == "forward":
        following = following.mask(kept.groupby("id").first().reindex_like(following).notna())
    moved = following.dropna(how="all").assign(time=lambda rows: events.reindex(rows.index)).reset_index()
    table = pd.concat([kept, moved]).astype(table.dtypes)
    return table.iloc[np.lexsort((table["time"], events.index.get_indexer(pd.Index(table["id"]))))].reset_index(
        drop=True
    )


def _event_times(
    sampler: PatientSampler, cohort: Cohort, z: np.ndarray, output: int, ends: Float[np.ndarray, " patients"]
) -> Float[np.ndarray, " patients"]:
    """Each patient's event time: when the cumulative hazard reaches a standard exponential draw.

    It is NaN if that does not happen by the patient's time in `ends`.
    """
    packed, rows = sampler.packed(cohort), np.arange(len(ends))
    design, wanted = packed.design, sampler.rng.exponential(size=len(ends))
    origin, happens = design.origin, np.zeros(len(ends), bool)
    follow_up = np.fmax(ends - origin, 0.0)
    low, high = np.full(len(ends), _EARLIEST), np.ones(len(ends))
    for _ in range(_ROUNDS):
        shares = np.geomspace(low, high, _POINTS + 1, axis=1)
        times = origin[:, None] + follow_up[:, None] * shares
        dense = design.sampled_at(np.repeat(rows, _POINTS + 1), times.ravel(), np.full(times.size, output))
        found = predict(packed.with_design(dense), sampler.x, z[:, None], sampler.level).true.reshape(times.shape)
        happens |= found[:, -1] >= wanted
        last = np.clip((found < wanted[:, None]).sum(1) - 1, 0, _POINTS - 1)
        low, high = shares[rows, last], shares[rows, last + 1]
    with np.errstate(all="ignore"):
        share = (wanted - found[rows, last]) / (found[rows, last + 1] - found[rows, last])
    times = origin + follow_up * (low + np.clip(np.nan_to_num(share), 1e-6, 1) * (high - low))
    return np.where(happens, np.maximum(times, np.nextafter(origin, np.inf)), np.nan)
