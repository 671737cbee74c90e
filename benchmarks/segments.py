"""The IL-7 schedule cut into segments by a plain loop, as the peers need it. It shares no code with the package."""

import numpy as np
import pandas as pd


def segments(visits: pd.DataFrame) -> pd.DataFrame:
    """One row for each cut of one patient's time line, with the counts there and the treatment until the next cut.

    FIRST, SECOND and THIRD are the size of the injection that acts, by rank; LATER marks a window of a repeat cycle;
    and s f(t) = LEVEL + SLOPE t.
    """
    shots = visits[visits["dose"] > 0]
    days, sizes = shots["day"].to_numpy(float), (shots["dose"].to_numpy() / 10) ** 0.25
    cycle = np.cumsum(np.diff(days, prepend=-np.inf) > 28)
    first = np.flatnonzero(np.diff(cycle, prepend=0))
    cuts = np.unique(np.concatenate([visits["day"], days + 7, *(days[first] + wait for wait in (2, 360, 720))]))
    rows = []
    for time in cuts[cuts <= visits["day"].max()]:
        row = {"TIME": time, **dict.fromkeys(["FIRST", "SECOND", "THIRD", "LATER", "LEVEL", "SLOPE"], 0.0)}
        for shot in np.flatnonzero((days <= time) & (time < days + 7))[-1:]:
            row[("FIRST", "SECOND", "THIRD")[min(shot - first[cycle[shot] - 1], 2)]] = sizes[shot]
            row["LATER"] = float(cycle[shot] > 1)
        for shot in first[days[first] + 2 <= time][-1:]:
            if time < days[shot] + 360:
                row["LEVEL"] = sizes[shot]
            elif time < days[shot] + 720:
                row["LEVEL"], row["SLOPE"] = sizes[shot] * (2 + days[shot] / 360), -sizes[shot] / 360
        rows.append(row)
    counts = visits.set_index("day")[["cd4", "ki67"]] ** 0.25
    return pd.DataFrame(rows).join(counts, on="TIME")


def event_table(cohort: pd.DataFrame) -> pd.DataFrame:
    """The cohort for nlmixr2. A dose of next to nothing at each switch makes its solver restart there."""
    events = []
    for number, (_, visits) in enumerate(cohort.groupby("id"), 1):
        before = None
        for row in segments(visits).to_dict("records"):
            counts = {name: row.pop(name) for name in ("cd4", "ki67")}
            for name, value in counts.items():
                if not np.isnan(value):
                    events.append({"ID": number, **row, "EVID": 0, "AMT": 0.0, "CMT": name, "DV": value})
            treatment = {**row, "TIME": None}
            if treatment != before:
                events.append({"ID": number, **row, "EVID": 1, "AMT": 1e-9, "CMT": "q", "DV": np.nan})
            before = treatment
    return pd.DataFrame(events)
