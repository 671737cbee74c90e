"""Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from il7jax._data import limits
from il7jax._data.findings import Findings, quoted, some
from il7jax._data.formats.grid import Row, find_header, make_columns
from il7jax._data.table import Table
from il7jax._data.vocabulary import Vocabulary
from il7jax._errors import InputError

_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_LITERALS = re.compile(r'"[^"]*"|\\.')
_LONGEST_DURATION_DAYS = 3650
"""A cell with a larger number is a date and time, of which the format shows only the time."""


def read_workbook(name: str, path: Path, sheet: str | int | None, vocabulary: Vocabulary, findings: Findings) -> Table:
    """The table on the given sheet, or on the only one that has a table."""
    import openpyxl  # It takes longer to import than a CSV takes to read.

    _inspect_archive(name, path, findings)
    # Given a path, openpyxl would judge the file by its extension. It warns of styles, which we do not read.
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore", category=UserWarning),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        sheets = {page.title: page for page in book.worksheets}
        title = _only_table(name, sheets, vocabulary) if sheet is None else _named(name, list(sheets), sheet)
        return _read_sheet(f"{name}, sheet {quoted(title)}", sheets[title], vocabulary)


def _inspect_archive(name: str, path: Path, findings: Findings) -> None:
    with zipfile.ZipFile(path) as archive:
        # zipfile never unpacks more than the size that an entry declares, so the sum can be trusted.
        limits.check_limit(
            name, sum(part.file_size for part in archive.infolist()), limits.FILE_BYTES, "bytes unpacked"
        )
        pages = (archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/"))
        cells = [cell.decode() for page in pages if b"</f>" in page for cell in _UNCOMPUTED.findall(page)]
    if cells:
        findings.warnings.append(
            f"{name} has formulas that were never computed, which read as empty cells: {some(cells, str)}. "
            "Open it in a spreadsheet and save it again."
        )


def _named(name: str, titles: list[str], sheet: str | int) -> str:
    known = {str(number): title for number, title in enumerate(titles, 1)} | {t.casefold(): t for t in titles}
    if str(sheet).casefold() not in known:
        raise InputError(f"{name} has no sheet {quoted(sheet)}. Its sheets are {some(titles, most=20)}.")
    return known[str(sheet).casefold()]


def _only_table(name: str, sheets: dict[str, Any], vocabulary: Vocabulary) -> str:
    headers = {title: find_header(_rows(name, page), vocabulary) for title, page in sheets.items()}
    tables = [title for title, header in headers.items() if header.complete]
    if not tables:  # A wide table's header is never complete.
        most = max(header.roles for header in headers.values())
        tables = [title for title, header in headers.items() if header.roles == most > 0]
    if len(tables) > 1:
        cure = (
            "Keep one of them." if vocabulary.for_doses else f'Choose one, as in --sheet "{quoted(tables[0])[1:-1]}".'
        )
        raise InputError(f"{name} has data on several sheets: {some(tables)}. {cure}")
    return max(headers, key=lambda title: headers[title].score)


def _read_sheet(name: str, page: Any, vocabulary: Vocabulary) -> Table:
    header = find_header(_rows(name, page), vocabulary)
    if not header.names:
        raise InputError(f"{name} is empty: it has no header and no row of data.")
    body = {line: row for line, row in _rows(name, page) if line > header.line}
    columns = make_columns(name, header.names, list(body.values()))
    return Table(name, columns, np.array(list(body), int), how={"format": "xlsx", "sheet": page.title})


def _rows(name: str, page: Any) -> Iterator[tuple[int, Row]]:
    """The rows that have a value, without their empty ends."""
    page.reset_dimensions()  # Some programs record a wrong size, and openpyxl would stop at it.
    cells = 0
    for line, row in enumerate(page.iter_rows(), 1):
        limits.check_limit(name, line, limits.ROWS, "rows")
        limits.check_limit(name, cells := cells + len(row), limits.CELLS, "cells")
        values = [None if cell.value is None else _shown(cell, page.parent.epoch) for cell in row]
        while values and values[-1] is None:
            values.pop()
        if values:
            limits.check_limit(name, len(values), limits.COLUMNS, "columns")
            yield line, tuple(values)


def _shown(cell: Any, epoch: datetime.datetime) -> Any:
    """A cell's value, with a percentage as the text that the spreadsheet shows: '3.5%' for a stored 0.035.

    Three decimals are padded to four, so that the point in 1.234% cannot be taken for a thousands separator.
    """
    if cell.data_type == "n" and "%" in cell.number_format and "%" in _LITERALS.sub("", cell.number_format):
        return re.sub(r"(\.\d{3})%", r"\g<1>0%", f"{cell.value * 100:.15g}%")
    if isinstance(cell.value, datetime.datetime) and not re.search("[dy]", cell.number_format, re.IGNORECASE):
        return _duration(cell.value, epoch)
    return cell.value


def _duration(stamp: datetime.datetime, epoch: datetime.datetime) -> datetime.timedelta | datetime.datetime:
    """The time of 24 hours or more in a cell with the format h:mm, which openpyxl gives as a date in 1900."""
    from openpyxl.utils.datetime import to_excel

    days = to_excel(stamp, epoch)
    return datetime.timedelta(seconds=round(days * 86_400, 3)) if days < _LONGEST_DURATION_DAYS else stamp
