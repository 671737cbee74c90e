"""The figures of protocols, trials, forecasts and searches."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from il7jax._errors import InputError
from il7jax._protocols.protocol import Protocol
from il7jax._results import style

_CD4 = "CD4 (cells/µL)"


def _panels(ax: Any, count: int, columns: int, size: tuple[float, float], **share: Any) -> np.ndarray:
    if ax is not None and np.size(ax) < count:
        raise InputError(f"This figure has {count} panels. Give that many Axes, or none.")
    columns = min(count, columns)
    axes = style.panels(ax, -(-count // columns), columns, size, **share)
    for spare in axes[count:] if ax is None else ():
        spare.set_visible(False)
    return axes[:count]


def _legend(axes: np.ndarray, own_figure: bool) -> None:
    entries = {name: mark for panel in axes for mark, name in zip(*panel.get_legend_handles_labels(), strict=True)}
    place = {"loc": "outside upper center", "ncols": min(len(entries), 3 * min(len(axes), 2))} if own_figure else {}
    (axes[0].figure if own_figure else axes[0]).legend(entries.values(), entries, fontsize=8, frameon=False, **place)


def _injections(panel: Any, days: Any, name: str = "Injection") -> None:
    if len(days):
        place = panel.get_xaxis_transform()
        panel.plot(days, np.full(len(days), 0.03), "|", color=style.GREEN, markersize=9, transform=place, label=name)


def courses(ax: Any, trajectories: pd.DataFrame, protocols: Sequence[Protocol], synthetic: bool) -> np.ndarray:
    axes = _panels(ax, len(protocols), 2, (5.2, 3.0), sharey=True)
    for panel, protocol in zip(axes, protocols, strict=True):
        own = trajectories[trajectories["protocol"] == protocol.name]
        checks, given = own[own["check"]], own.loc[own["injection"], "day"]
        panel.plot(own["day"], own["cd4"], color=style.BLUE, linewidth=1.3, label="CD4 count")
        panel.axhline(protocol.target, color=style.VERMILION, linewidth=1, label="Target")
        if len(checks):
            panel.axhline(protocol.threshold, color=style.GREY, linewidth=1, linestyle="--", label="Threshold")
            panel.plot(checks["day"], checks["cd4"], "o", color="black", markersize=3, label="Check")
        _injections(panel, given)
        panel.set_ylim(0, 1.05 * max(trajectories["cd4"].max(), protocol.target, protocol.threshold))
        style.label(panel, "Day", _CD4, f"{protocol.name}: {len(given)} injections")
    _legend(axes, ax is None)
    style.mark_synthetic(axes[0], synthetic)
    return axes
