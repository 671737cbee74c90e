"""Values that look like a slip of the decimal point, judged from the data alone.

A suspect stands far above, or far below, both of its neighbours in one patient's series. Steep curves and noisy
assays do that too, so its jump must also be an outlier among the jumps of the rest of the cohort.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from il7jax._data.cohort import Cohort
from il7jax._solve.design import Design

Rows = Float[np.ndarray, " rows"]
Places = Int[np.ndarray, " rows"]

_FROM_BOTH = np.log(5.0)  # ten times, less what noise may hide
_FROM_EACH = np.log(3.0)
_STEADY = np.log(2.5)
_OUTLYING_RATIO = 4.5  # robust sds
_OUTLYING_DIFFERENCE = 3.0
_FEWEST_PEERS = 5
_SD_PER_DEVIATION = 1.4826


def tenfold_suspects(cohort: Cohort, design: Design, doses_jump: bool) -> Places:
    """The positions of the suspect values among the observations.

    With `doses_jump`, a dose between two values excuses any difference between them.
    """
    samples = design.samples
    values = cohort.observations["value"].to_numpy()
    usable = (samples["low"] == samples["high"]) & (values > 0)
    suspects = [np.array([], int)]
    for output in np.unique(samples["output"][usable]):
        rows = np.flatnonzero(usable & (samples["output"] == output))
        found, neighbours = _suspects(samples["patient"][rows], np.log(values[rows]), samples["value"][rows])
        if doses_jump:
            found = found[~_dosed_between(design, rows[np.vstack([found, neighbours])])]
        suspects.append(rows[found])
    return np.sort(np.concatenate(suspects))


def _suspects(patient: Places, logs: Rows, transformed: Rows) -> tuple[Places, Int[np.ndarray, "2 rows"]]:
    """The suspects among one output's values, and their neighbours. `transformed` is on the scale of the errors."""
    rows, one, other, visit = _neighbours(patient)
    from_one = logs[rows] - logs[one]
    from_other = logs[rows] - logs[other]
    ratio = (from_one + from_other) / 2
    difference = transformed[rows] - (transformed[one] + transformed[other]) / 2
    apart = (from_one * from_other > 0) & (np.minimum(np.abs(from_one), np.abs(from_other)) > _FROM_EACH)
    # At either end of a series both neighbours lie on one side, and say nothing unless the curve is level there.
    judged = ((one < rows) & (rows < other)) | (np.abs(from_one - from_other) < _STEADY)
    found = np.flatnonzero(apart & judged & (np.abs(ratio) > _FROM_BOTH))
    outlying = np.zeros(len(found), bool)
    # A value's peers are the other patients' values at the same visit number. A few peers may agree by chance, so the
    # whole output's spread sets a floor.
    least = max(_OUTLYING_RATIO * _robust_sd(ratio[visit > 0]), _FROM_EACH) if len(found) else 0.0
    for turn in np.unique(visit[found]):
        own = visit[found] == turn
        peers = visit == turn
        if peers.sum() < _FEWEST_PEERS:
            if turn <= 0:
                continue  # a steep start or end cannot be told from a slip without other patients
            peers = visit > 0
        outlying[own] = _stands_out(ratio, found[own], peers, _OUTLYING_RATIO, least)
        outlying[own] &= _stands_out(difference, found[own], peers, _OUTLYING_DIFFERENCE, 0.0)
    found = found[outlying]
    return rows[found], np.vstack([one[found], other[found]])


def _neighbours(patient: Places) -> tuple[Places, Places, Places, Places]:
    """The rows in series of three or more, the two nearest rows to each, and each row's visit number.

    Visits count from 0, except that a patient's last is -1.
    """
    counts = np.bincount(patient)
    rows = np.flatnonzero(counts[patient] >= 3)
    visit = rows - (np.cumsum(counts) - counts)[patient[rows]]
    visit[visit == counts[patient[rows]] - 1] = -1
    one = np.where(visit == 0, rows + 1, rows - 1)
    other = rows + np.select([visit == 0, visit == -1], [2, -2], 1)
    return rows, one, other, visit


def _stands_out(
    jumps: Rows, found: Places, peers: Bool[np.ndarray, " rows"], sds: float, least: float
) -> Bool[np.ndarray, " found"]:
    """Whether the jumps at `found` are further from the peers' median than `sds` robust sds, and than `least`."""
    return np.abs(jumps[found] - np.median(jumps[peers])) > max(sds * _robust_sd(jumps[peers]), least)


def _robust_sd(values: Rows) -> float:
    return _SD_PER_DEVIATION * float(np.median(np.abs(values - np.median(values))))


def _dosed_between(design: Design, trios: Int[np.ndarray, "3 found"]) -> Bool[np.ndarray, " found"]:
    """Whether the patient had a dose within the times of a row and its two neighbours, or before a first row."""
    samples, doses = design.samples, design.doses
    dosed = np.zeros(trios.shape[1], bool)
    for place, trio in enumerate(trios.T):
        times = doses["time"][doses["patient"] == samples["patient"][trio[0]]]
        row, one, _ = trio
        since = -np.inf if row < one else samples["time"][trio].min()
        dosed[place] = np.any((since <= times) & (times <= samples["time"][trio].max()))
    return dosed
