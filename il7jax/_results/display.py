"""Tables and sentences for the terminal and for notebooks. Text from a user's file is never read as markup."""

import html
import io
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from il7jax._data.findings import printable

_MOST_ROWS = 60


def cell(value: Any) -> str:
    """Four significant digits but two decimals at least, and a dash where there is no number."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if value is None or value is pd.NA or (isinstance(value, Real) and not math.isfinite(value)):
        return "-"
    if isinstance(value, Real):
        return f"{value:.2f}".removesuffix(".00") if 100 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return printable(str(value))


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index becomes the first column."""
    return frame.reset_index(drop=frame.index.names == [None])


def cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The flat table as text."""
    return flat(frame).astype(object).map(cell).rename(columns=cell)


def _shortened(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    more = len(frame) - _MOST_ROWS
    return cells(frame.head(_MOST_ROWS)), [f"... and {more} more rows"] * (more > 0)


def as_text(heading: Sequence[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    """No line is wrapped or cut, so that a narrow terminal hides no digit."""
    console = Console(file=(text := io.StringIO()), width=10_000, color_system=None, force_jupyter=False)
    for line in heading:
        console.print(Text(printable(line)))
    for title, frame in tables.items():
        shown, rest = _shortened(frame)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for name, column in shown.items():
            words = column.str.contains("[A-Za-z_]{2}").any()
            table.add_column(Text(str(name)), justify="left" if words else "right")
        for row in shown.itertuples(index=False):
            table.add_row(*map(Text, row))
        console.print(Text(f"\n{printable(title)}" if title else ""), table, *rest, sep="\n")
    if notes:
        console.print(Text("".join(f"\n{printable(note)}" for note in notes)))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def as_html(heading: Sequence[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    def paragraph(lines: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

    parts = [f"<strong>{html.escape(heading[0])}</strong>", paragraph(heading[1:])]
    for title, frame in tables.items():
        shown, rest = _shortened(frame)
        parts += [paragraph([title] if title else []), shown.to_html(index=False, border=0), paragraph(rest)]
    # Jupyter would typeset whatever stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{paragraph(notes)}</div>'
