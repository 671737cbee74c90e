"""The result of `profile`, with its tables and figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from il7jax._fitted.verdict import name_of_objective
from il7jax._model.scales import SCALES
from il7jax._results import style
from il7jax._results.files import jsonable
from il7jax._studies.profile.axis import Axis
from il7jax._studies.profile.line import DROP, Interval
from il7jax._studies.profile.region import Region
from il7jax._studies.study import Study

_HEADERS = {"loglik": "L*", "penalized_loglik": "penalized L", "lcva": "LCVa", "inside": "in 95%"}


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Study):
    """A profile of the penalized likelihood over one parameter or two, as `il7jax.profile` returns it.

    Attributes:
        table: a row for each point of the grid. `loglik` is L at the penalized optimum, and `drop` is how far the
            penalized L lies under its maximum. `confirmed` marks the points that had their own Hessian and self-check.
        top: one row like those of `table`, for the maximum, which need not be on the grid.
        estimates: the parameters' values at the maximum.
        searched: rows like those of `table` for every refit along a single parameter, including those off the grid.
        pieces: the connected pieces of the 95% interval, if one parameter was profiled.
        region: the joint 95% region, if two parameters were profiled.
        nap: each profiled parameter's sd and interval by the normal approximation (NAP) at the maximum. A parameter in
            which the likelihood is not smooth, such as a lag, has none.
        refitted: whether the profile found a higher point than the original fit, so that the model was fitted again.
        priors: whether any prior applied.
    """

    kind = "profile"
    axes: Sequence[Axis]
    top: pd.DataFrame
    searched: pd.DataFrame
    pieces: Sequence[Interval]
    region: Region | None
    nap: pd.DataFrame
    estimates: dict[str, float]
    refitted: bool
    priors: bool

    @property
    def points(self) -> list[dict[str, Any]]:
        return self._points(self.table)

    @property
    def best(self) -> dict[str, Any]:
        """The highest point of the grid."""
        return self._points(self.table.sort_values("penalized_loglik", ascending=False, kind="stable")[:1])[0]

    @property
    def maximum(self) -> dict[str, Any]:
        return self._points(self.top)[0]

    @property
    def interval(self) -> dict[str, Any] | None:
        """The outer ends of the 95% interval, whether they are open, and its pieces.

        It is None if no interval was found, and for a grid of two parameters, which has a `region` instead.
        """
        if not self.pieces:
            return None
        first, last = self.pieces[0], self.pieces[-1]
        whole = Interval(first.lower, last.upper, first.open_below, last.open_above)._asdict()
        return whole | {
            "open": whole["open_below"] or whole["open_above"],
            "pieces": [p._asdict() for p in self.pieces],
        }

    def to_dict(self) -> dict[str, Any]:
        return self._record(
            **{name: getattr(self, name) for name in ("points", "best", "maximum", "interval")},
            region=self.region._asdict() if self.region else None,
            nap={name: None if np.isnan(row["sd"]) else row for name, row in self.nap.to_dict("index").items()},
            **{name: getattr(self, name) for name in ("estimates", "refitted", "priors")},
        )

    def plot(self, ax: Any = None) -> Any:
        axes = style.panels(ax)
        (self._draw_region if self.region else self._draw_line)(axes[0])
        axes[0].legend(frameon=False, fontsize=8, ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1.0))
        return self._marked(axes)

    def _to_share(self) -> Self:
        """The search for a timing visits its kinks, which lie at the times of the data. So only the grid is drawn."""
        return replace(super()._to_share(), searched=self.table)

    @property
    def _names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    def _points(self, table: pd.DataFrame) -> list[dict[str, Any]]:
        rows = table.to_dict("records")
        return jsonable([{"at": {name: row.pop(name) for name in self._names}, **row} for row in rows])

    def _heading(self) -> list[str]:
        what = "penalized likelihood" if self.priors else "likelihood (no priors)"
        return self._headed(f"Profile {what} of model {self.about.model} over {' and '.join(self._names)}")

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        shown = self.table[[*self._names, "loglik", "penalized_loglik", "drop", "lcva", "inside"]].round({"drop": 3})
        if not self.table["converged"].all():
            shown["failed"] = self.table["stop_reason"].replace("converged", "").str.replace("_", " ")
        if not self.priors:
            shown = shown.drop(columns="penalized_loglik").rename(columns={"loglik": "L"})
        return {"": shown.rename(columns=_HEADERS)}

    def _notes(self) -> list[str]:
        def place(point: dict[str, Any]) -> str:
            at = ", ".join(f"{name} = {value:.4g}" for name, value in point["at"].items())
            height = point["penalized_loglik"]
            return at if height is None else f"{at} ({name_of_objective(self.priors)} {height:.3f})"

        notes = [f"Best grid point: {place(self.best)}", f"Maximum: {place(self.maximum)}"]
        if self.region:
            notes.append(f"Joint 95% region: {self.region.points} of the {len(self.table)} points")
        else:
            notes.append(f"95% profile interval: {' and '.join(map(self._describe, self.pieces)) or 'not found'}")
        for name, row in self.nap.iterrows():
            ends = "none" if np.isnan(row["sd"]) else f"{row['lower']:.4g} to {row['upper']:.4g}"
            notes.append(f"95% NAP interval of {name}: {ends}")
        if self.priors:
            notes.append("* L is taken at the penalized optimum.")
        if lent := int((~self.table["confirmed"]).sum()):
            notes.append(
                f"At {lent} points LCVa's trace term is interpolated. Use --confirm-all to compute it at each."
            )
        return notes

    def _draw_line(self, ax: Any) -> None:
        [axis], nap = self.axes, self.nap.iloc[0]
        x, peak = self.searched[axis.name], self.top[axis.name].iloc[0]
        ax.plot(x, -self.searched["drop"], color=style.BLUE, label="Profile")
        ax.plot(self.table[axis.name], -self.table["drop"], "o", color=style.BLUE, markersize=4, label="Grid")
        ax.plot(peak, 0, "*", color=style.VERMILION, markersize=11, label="Maximum")
        ax.axhline(-DROP, color=style.GREY, linestyle=":", linewidth=1)
        for number, piece in enumerate(self.pieces):
            is_open = " (open)" * any(self._open_ends(piece))
            ax.axvspan(*piece[:2], color=style.SKY, alpha=0.25, label=None if number else f"95% interval{is_open}")
        if np.isfinite(nap[["lower", "upper"]]).all():
            ends = np.clip(nap[["lower", "upper"]].to_numpy(float), x.min(), x.max())
            ax.plot(ends, [-DROP] * 2, "|-", color=style.ORANGE, markersize=9, label="95% NAP interval")
        if x.min() > 0 and x.max() > 50 * x.min():
            ax.set_xscale("log")
        style.label(ax, self._axis_label(axis), f"{name_of_objective(self.priors)}, from its maximum")

    def _draw_region(self, ax: Any) -> None:
        assert self.region is not None
        drop = self.table.pivot(index=self._names[1], columns=self._names[0], values="drop")
        mesh = ax.pcolormesh(drop.columns, drop.index, drop.to_numpy(), cmap="Blues_r", shading="nearest", vmin=0)
        ax.figure.colorbar(mesh, ax=ax, label=f"drop in {name_of_objective(self.priors)}")
        for number, outline in enumerate(self.region.outlines):
            ax.plot(*np.transpose(outline), color=style.ORANGE, label=None if number else "Joint 95% region")
        ax.plot(*self.top[self._names].iloc[0], "*", color=style.VERMILION, markersize=11, label="Maximum")
        ax.grid(False)
        style.label(ax, *map(self._axis_label, self.axes))

    def _axis_label(self, axis: Axis) -> str:
        return style.with_unit(self.about.captions.short(axis.name), axis.unit)

    def _open_ends(self, piece: Interval) -> tuple[bool, bool]:
        """Say at which ends of a piece the search gave up. An end at a parameter's bound, such as 0, is a true end."""
        [axis] = self.axes
        low, high = axis.limits if axis.scale is SCALES["plain"] else (-np.inf, np.inf)
        return piece.open_below and piece.lower > low, piece.open_above and piece.upper < high

    def _describe(self, piece: Interval) -> str:
        lower, upper = (" (open)" * bool(is_open) for is_open in self._open_ends(piece))
        return f"{piece.lower:.4g}{lower} to {piece.upper:.4g}{upper}"
