"""Which cycle a dose belongs to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

CYCLE_GAP = 28.0


def number_cycles(ids: pd.Series, times: pd.Series) -> np.ndarray:
    """Each dose's cycle, from 1: a dose more than 28 days after the one before it opens a new one.

    The doses must be sorted by patient and time. The slack keeps a gap of exactly 28 days in its cycle when a change
    of units or of clock has rounded it.
    """
    opens = ~(times.groupby(ids, sort=False).diff() <= CYCLE_GAP + 1e-6)
    return opens.groupby(ids, sort=False).cumsum().to_numpy(np.int64)


def has_cycle_column(reading: Mapping[str, Any]) -> bool:
    """Whether the table that was read in this way gave the cycles itself."""
    return any("cycle" in table.get("columns", {}) for table in (reading, reading.get("injections", {})))
