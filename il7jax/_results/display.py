"""Tables and sentences for the terminal and for notebooks. Text from a user's file is never read as markup."""

import html
import io
import math
import re
import sys
import unicodedata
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
from il7jax._results.typesetting import DIGIT_SPACE, POINT_SPACE, aligned

_MOST_ROWS = 60
_STAND_INS = {"─": "-", "−": "-", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "µ": "u", "₍": "_", "₎": ""}
_PLAIN_SPACES = str.maketrans(DIGIT_SPACE + POINT_SPACE, "  ")


def cell(value: Any) -> str:
    """Format a value for a table. A float gets four significant digits, or two decimals from 100 up; NaN is a dash."""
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
    """The table with a named index turned into its first column. An unnamed index is dropped."""
    return frame.reset_index(drop=frame.index.names == [None])


def cells(frame: pd.DataFrame) -> pd.DataFrame:
    """The flat table as text, with each column's decimal points in line."""
    values = flat(frame)
    text = values.astype(object).map(cell).rename(columns=cell)
    for place in range(text.shape[1]):
        if is_numeric(values.iloc[:, place]):
            text.isetitem(place, aligned(text.iloc[:, place].tolist()))
    return text


def is_numeric(column: pd.Series) -> bool:
    return all(isinstance(value, Real) for value in column.dropna())


def _shortened(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    more = len(frame) - _MOST_ROWS
    return cells(frame.head(_MOST_ROWS)), [f"... and {more} more rows"] if more > 0 else []


def _padded(header: str, column: pd.Series) -> list[str]:
    """A column's header and cells, padded to align right if they are numbers and left as they are if they are words.

    rich's own justification would strip the trailing spaces that line up the decimal points.
    """
    texts = [header, *(text.translate(_PLAIN_SPACES) for text in column)]
    width = 0 if any(re.search("[A-Za-z_]{2}", text) for text in texts[1:]) else max(map(len, texts))
    return [text.rjust(width) for text in texts]


def as_text(heading: Sequence[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    """Lay out a result as plain text. No line is wrapped or cut, so that a narrow terminal hides no digit."""
    console = Console(file=(text := io.StringIO()), width=10_000, color_system=None, force_jupyter=False)
    for line in heading:
        console.print(Text(printable(line)))
    for title, frame in tables.items():
        shown, rest = _shortened(frame)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        columns = [_padded(str(name), column) for name, column in shown.items()]
        for column in columns:
            table.add_column(Text(column[0]))
        for row in zip(*(column[1:] for column in columns), strict=True):
            table.add_row(*map(Text, row))
        console.print(Text(f"\n{printable(title)}" if title else ""), table, *rest, sep="\n")
    if notes:
        console.print(Text("".join(f"\n{printable(note)}" for note in notes)))
    return for_stdout("\n".join(line.rstrip() for line in text.getvalue().splitlines()))


def for_stdout(text: str) -> str:
    """The text with a stand-in for each character that standard output cannot encode, as in a Windows code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    lacking = {sign for sign in set(text) if not sign.encode(encoding, "ignore")}
    return text.translate({ord(sign): _stand_in(sign) for sign in lacking})


def _stand_in(sign: str) -> str:
    if sign in _STAND_INS:
        return _STAND_INS[sign]
    if (name := unicodedata.name(sign, "")).startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    return unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode() or "?"


def _html_table(shown: pd.DataFrame) -> str:
    """The table as HTML. The spaces that line up decimal points are written as entities, or pandas strips them."""

    def text(value: str) -> str:
        return html.escape(value).replace(DIGIT_SPACE, "&numsp;").replace(POINT_SPACE, "&puncsp;")

    with pd.option_context("display.max_colwidth", None):
        return shown.map(text).rename(columns=text).to_html(index=False, border=0, escape=False)


def as_html(heading: Sequence[str], tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> str:
    def paragraph(lines: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" if lines else ""

    parts = [f"<strong>{html.escape(heading[0])}</strong>", paragraph(heading[1:])]
    for title, frame in tables.items():
        shown, rest = _shortened(frame)
        parts += [paragraph([title] if title else []), _html_table(shown), paragraph(rest)]
    # Jupyter would typeset whatever stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}{paragraph(notes)}</div>'
