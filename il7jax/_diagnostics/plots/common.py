"""Helpers that the figures share: opening their source, laying out panels, and drawing scatter plots."""

from typing import TYPE_CHECKING, Any

import numpy as np

from il7jax._data.store import PathLike
from il7jax._diagnostics.case import Case, case_of
from il7jax._diagnostics.findings import Findings, examine
from il7jax._errors import InputError
from il7jax._fitted.loading import as_fit
from il7jax._fitted.result import Fit
from il7jax._model.outputs import Output
from il7jax._results import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Source = Fit | Findings | PathLike
_WIDTH = 9.0
_MOST_AS_VECTORS = 500
_LONGEST_LABEL = 24


def fit_in(source: Source) -> Fit:
    fit = source._case.fit if isinstance(source, Findings) else as_fit(source)
    if fit is None:
        raise InputError("This figure is of a fit, and the diagnosis is of other values or rows. Give the fit itself.")
    return fit


def case_in(source: Source) -> Case:
    return source._case if isinstance(source, Findings) else case_of(source)


def diagnosis_in(source: Source) -> Findings:
    return source if isinstance(source, Findings) else examine(case_of(source))


def grid(ax: Any, count: int, columns: int, height: float, synthetic: bool) -> np.ndarray:
    """`count` styled Axes: the caller's, or new ones in rows of `columns`, each `height` inches high."""
    if not count:
        raise InputError("The model has nothing for this figure to show.")
    if ax is not None and (np.size(ax) < count or not all(hasattr(one, "plot") for one in np.ravel(ax))):
        raise InputError(f"This figure has {count} panel(s), so ax must hold as many matplotlib Axes.")
    columns = min(columns, count)
    axes = style.panels(ax, -(-count // columns), columns, (_WIDTH / max(columns, 1.5), height))
    if ax is None:
        axes[0].figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
        for spare in axes[count:]:
            spare.remove()
    for panel in axes[:count]:
        panel.tick_params(labelsize=9)
    style.mark_synthetic(axes[0], synthetic)
    return axes[:count]


def legend(axes: np.ndarray, own_figure: bool) -> None:
    """Draw one legend for all the panels: above them in a new figure, or inside the first of the caller's Axes."""
    entries = {text: handle for ax in axes for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)}
    above = {"loc": "outside upper center", "ncols": min(len(entries), 4 if len(axes) > 1 else 2)}
    holder, place = (axes[0].figure, above) if own_figure else (axes[0], {})
    holder.legend(entries.values(), entries.keys(), frameon=False, fontsize=9, **place)


def cloud(ax: "Axes", x: Any, y: Any) -> None:
    """Points that fade as they crowd, and become one image when there are many, which keeps an SVG small."""
    alpha = float(np.clip(12 / np.sqrt(len(x) + 1), 0.1, 0.8))
    ax.plot(x, y, "o", color=style.BLUE, markersize=3, mew=0, alpha=alpha, rasterized=len(x) > _MOST_AS_VECTORS)


def measured(output: Output, word: str = "") -> str:
    return style.with_unit(f"{word} {output.label or output.name}".strip(), output.unit)


def shortened(text: object) -> str:
    """A user's id or header, short enough to leave room for the panel."""
    text = str(text)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 9]}…{text[-8:]}"
