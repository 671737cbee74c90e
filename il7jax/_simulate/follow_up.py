"""The follow-up that was planned for patients whose events cut it short.

A study's own table is no design as it stands: a patient who had an event would be followed only until then, and so
would seldom have it again. Each such patient goes on with the later rows of another, who is drawn from those that were
followed for longer. If that one had an event too, a third is drawn, and so on. The ends of follow-up then have the
distribution of the reverse Kaplan-Meier estimate (Efron's redistribution to the right).
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from il7jax._data.cohort import Cohort
from il7jax._errors import InputError
from il7jax._model.system import System


def refuse_unknown_doses(system: System, study: Cohort) -> None:
    """Refuse a study in which events may have cut off doses, since other patients' doses are no guide to those."""
    ends, cut = _ends(system, study)
    given = study.doses["time"].to_numpy(float) - _origins(system, study).reindex(study.doses["id"]).to_numpy(float)
    if given.max(initial=-np.inf) > ends[cut].min(initial=np.inf):
        patient = np.array(study.patients)[cut][ends[cut].argmin()]
        raise InputError(
            f"Patient {patient} had an event while others were still being dosed, so this table lacks the doses that "
            "were planned for them. Give the planned doses and follow-up, with 0 in place of each event."
        )


def as_planned(system: System, study: Cohort, rng: np.random.Generator) -> Cohort:
    """The study, with rows after each event as if it had not happened. A study without events is returned as it is."""
    ends, cut = _ends(system, study)
    if not cut.any():
        return study
    seen, ids = study.observations.reset_index(drop=True), pd.Index(study.patients)
    origins = _origins(system, study).to_numpy()
    owners = ids.get_indexer(pd.Index(seen["id"]))
    since_origin = seen["time"].to_numpy(float) - origins[owners]
    rows_of = pd.Series(owners).groupby(owners).indices
    # Those who left without an event at the very time of one were at risk of it too.
    lengths = ends + 1j * ~cut  # complex numbers sort by their real part and then their imaginary part
    by_length = np.argsort(lengths, kind="stable")
    first_longer = np.searchsorted(lengths[by_length], lengths, side="right")
    takers, borrowed = [], []
    for patient in np.flatnonzero(cut):
        latest = patient
        while cut[latest] and first_longer[latest] < len(ids):
            donor = by_length[rng.integers(first_longer[latest], len(ids))]
            later = rows_of[donor][since_origin[rows_of[donor]] > ends[latest]]
            takers += [patient] * len(later)
            borrowed += later.tolist()
            latest = donor
    added = seen.iloc[borrowed].assign(id=ids[takers], time=since_origin[borrowed] + origins[takers])
    rows = pd.concat([seen, added])
    rows = rows.iloc[np.lexsort((rows["time"], ids.get_indexer(pd.Index(rows["id"]))))]
    # The rows that closed a patient's time at risk early are no longer needed. The index is still that of `seen`.
    closed_early = _of_events(system, seen).to_numpy() & cut[owners] & (since_origin == ends[owners])
    rows = rows[~(closed_early[rows.index] & rows.duplicated(["id", "output"], keep="last"))].reset_index(drop=True)
    return replace(study, observations=rows.assign(value=rows["value"].mask(_of_events(system, rows), 0.0)))


def _origins(system: System, study: Cohort) -> pd.Series:
    return study.first_times if system.origin == "first" else pd.Series(system.origin, study.patients)


def _of_events(system: System, rows: pd.DataFrame) -> pd.Series:
    return rows["output"].isin([system.outputs[number].name for number in system.events])


def _ends(system: System, study: Cohort) -> tuple[Float[np.ndarray, " patients"], Bool[np.ndarray, " patients"]]:
    """For how long from their origin each patient was at risk, and whether an event ended that."""
    rows = study.observations[_of_events(system, study.observations)]
    last = rows.groupby("id")["time"].max().reindex(study.patients) - _origins(system, study)
    happened = (rows["value"] == 1).groupby(rows["id"]).any() if len(rows) else pd.Series([], dtype=bool)
    return last.fillna(-np.inf).to_numpy(float), happened.reindex(study.patients, fill_value=False).to_numpy(bool)
