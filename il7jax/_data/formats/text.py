"""Delimited text, with any usual separator."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from il7jax._data import limits
from il7jax._data.escape import unescape
from il7jax._data.findings import Findings, counted, some
from il7jax._data.formats.grid import HEAD_ROWS, Header, Row, find_header, make_columns
from il7jax._data.table import Column, Table
from il7jax._data.vocabulary import Vocabulary
from il7jax._errors import InputError

# Spaces come last, since they also split a header that has tabs.
_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")


def read_text(name: str, text: str, encoding: str, vocabulary: Vocabulary, findings: Findings) -> Table:
    """The table in a text file, which was written in `encoding`."""
    limits.check_limit(name, max(text.count("\n"), text.count("\r")) - HEAD_ROWS, limits.ROWS, "rows")
    lines = io.StringIO(text, newline=None).readlines()
    separator, header = _find_separator(lines[:HEAD_ROWS], vocabulary)
    if not header.names:
        raise InputError(f"{name} is empty: it has no header and no row of data.")
    if not header.complete and text.lstrip().startswith("<") and text.rstrip().endswith(">"):
        raise InputError(
            f"{name} is XML, such as GraphPad Prism writes, or a web page. Export its table as CSV or xlsx."
        )
    limits.check_limit(name, len(header.names), limits.COLUMNS, "columns")
    if separator != " ":
        limits.check_limit(name, text.count(separator), limits.CELLS, "cells")
    names = header.names[1:] if separator == " " and not header.names[0] else header.names
    body, skipped = _without_comments(name, lines[header.line :], header, separator, findings)
    numbers, rows = _split(name, body, separator, header.line)
    how = {"format": "text", "encoding": encoding, "separator": _SEPARATORS[separator]}
    names = ["", *names] if _has_row_names(rows, len(names)) else names
    table = Table(name, make_columns(name, names, rows), np.array(numbers, int), "line", how, skipped)
    if header.roles:
        _check_widths(table, np.fromiter(map(len, rows), int, len(rows)), len(names), findings)
    columns = table.columns[: len(names)]
    return replace(table, columns=[_unescaped(column) for column in columns] if "'" in text else columns)


def _unescaped(column: Column) -> Column:
    return replace(column, header=unescape(column.header), cells=[unescape(str(cell)) for cell in column.cells])


def _rows(lines: Iterable[str], separator: str, strict: bool) -> Iterator[tuple[int, Row]]:
    """Each row, with the number of the line on which it ends."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return ((reader.line_num, row) for row in reader)


def _find_separator(head: list[str], vocabulary: Vocabulary) -> tuple[str, Header]:
    """The separator under which some line reads best as a header, and that header.

    Choosing the most frequent separator instead would be misled by decimal commas.
    """
    found = {}
    for separator in _SEPARATORS:
        # The cut keeps the whole head under the csv module's limit for one cell, whatever its quotes.
        start = io.StringIO("".join(head)[: csv.field_size_limit()])
        header = find_header(_rows(start, separator, strict=False), vocabulary)
        if separator != " " or not _splits_names(head, header, vocabulary):
            found[separator] = header
        if header.certain:
            break
    return max(found.items(), key=lambda item: item[1].score)


def _splits_names(head: list[str], header: Header, vocabulary: Vocabulary) -> bool:
    """Whether spaces found a time only by splitting a name, as they do in 'id,day 0,day 7'."""
    if header.complete or "time" not in vocabulary.roles_in(header.names):
        return False
    return any(separator in head[header.line - 1] for separator in _SEPARATORS if separator != " ")


def _without_comments(
    name: str, body: list[str], header: Header, separator: str, findings: Findings
) -> tuple[list[str], int]:
    """The lines with each comment blanked, which keeps the line numbers, and the number of comments."""
    comments = [i for i, line in enumerate(body) if "#" in line and _COMMENT.match(line)]
    if not comments or len(comments) == sum(1 for line in body if line.strip()):
        return body, 0  # If every line starts with '#', that is how the ids are written.
    like_data = [header.line + i + 1 for i in comments if body[i].count(separator) == len(header.names) - 1]
    if like_data:
        findings.warnings.append(
            f"{name}: lines that start with '#' were skipped as comments, though these look like data: "
            f"{some(like_data, str)}. If '#' is part of an id, put the id in double quotes."
        )
    findings.notes.append(f"{name}: skipped {counted(len(comments), 'line')} marked as a comment by '#'.")
    blanked = set(comments)
    return ["" if i in blanked else line for i, line in enumerate(body)], len(comments)


def _split(name: str, body: list[str], separator: str, offset: int) -> tuple[list[int], list[Row]]:
    numbers: list[int] = []
    rows: list[Row] = []
    start, cells = offset + 1, 0
    try:
        for end, row in _rows(body, separator, strict=True):
            if any(row):
                numbers.append(start)
                # Shared strings in tuples take a tenth of the memory, and the garbage collector leaves them alone.
                rows.append(tuple(map(sys.intern, row)))
                cells += len(row)
                if cells > limits.CELLS:
                    break
            start = offset + end + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {start}: a quote is misplaced or never closed ({error}). Mend it.") from None
    limits.check_limit(name, cells, limits.CELLS, "cells")
    return numbers, rows


def _has_row_names(rows: list[Row], width: int) -> bool:
    """Whether each row starts with a row number that has no header, as R's write.table writes them."""
    numbered = all(len(row) == width + 1 and row[0].isdigit() for row in rows)
    return numbered and len({row[0] for row in rows}) == len(rows) > 1 and any(row[-1] for row in rows)


def _check_widths(table: Table, widths: np.ndarray, expected: int, findings: Findings) -> None:
    """Report the rows with too many or too few cells, whose values may be under the wrong headers."""
    wrong = np.zeros(len(table), bool)
    for column in table.columns[expected:]:
        wrong |= column.map(bool, bool)
    named = max(i for i, column in enumerate(table.columns) if column.header) + 1
    short = (widths < named) & (widths > 1)
    if table.how["separator"] == "space":
        wrong |= short
        cure = "Write '.' for an empty cell, and put quotes around text with spaces."
    else:
        cure = f"Put quotes around a cell that holds a {table.how['separator']}."
        if short.any():
            findings.warnings.append(
                f"{table.place(short)}: fewer cells than the header. The last columns were taken as empty."
            )
    findings.refuse_each(
        np.flatnonzero(wrong), lambda row: f"{table.place(row)}: {widths[row]} cells under {expected} headers. {cure}"
    )
