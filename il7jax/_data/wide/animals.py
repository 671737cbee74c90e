"""A table with a row for each time and a column for each animal."""

import re
from dataclasses import replace

from il7jax._data.findings import Findings, quoted, some
from il7jax._data.layout import column_option
from il7jax._data.marks import side_named, without_sign
from il7jax._data.numerals import is_missing, readings, without_percent
from il7jax._data.table import Column, Table
from il7jax._data.vocabulary import Vocabulary, bare_key, time_unit_in, words
from il7jax._data.wide.stacking import free_columns, output_held, stack
from il7jax._errors import InputError

_SUMMARIES = {"mean", "average", "avg", "median", "geomean", "gmt", "sd", "stdev", "std", "sem", "se", "total", "sum"}
_MEASUREMENT = re.compile(r"(cd|il|ki|ccl|cxcl|ig[agm]|log|hba)\d.*")
"""Headers with a digit that name something measured, and not an animal."""


def stack_animals(table: Table, vocabulary: Vocabulary, findings: Findings) -> Table | None:
    """The long form of a table that has no column of ids, or None if it has no column for each animal either."""
    table = _with_time_named(table, vocabulary)
    if not vocabulary.roles_in(column.label for column in table.columns) & {"time", "date"}:
        return None
    shared = {"time", "date", "dose", "injection", "cycle", "lloq", "uloq"}
    animals = [c for c in free_columns(table, vocabulary) if not vocabulary.roles_in([c.label]) & shared]
    texts = [column for column in animals if not _holds_values(column)]
    if len(animals) - len(texts) < (1 if vocabulary.options.wide else 2):
        return None
    if texts:
        header = texts[0].header
        raise InputError(
            f"{_no_ids(table)} If the table is wide, with a column for each animal, keep {quoted(header)} apart with "
            f'--as-covariate "{header}".'
        )
    _check_headers(table, animals, vocabulary)
    output = output_held(table, vocabulary, "animal")
    ids = [column.header for column in animals]
    findings.notes.append(f"{table.name} is a wide table, with a column of {output} for each of {some(ids, most=20)}.")
    return stack(table, ("id", ids), {output: animals})


def _with_time_named(table: Table, vocabulary: Vocabulary) -> Table:
    """The table with a first header such as 'Days post infection' cut down to its unit, if nothing else is a time."""
    first, *rest = table.columns
    unit = time_unit_in(first.label)
    if (
        unit is None
        or re.search(r"\d", first.header)
        or vocabulary.roles_in(column.label for column in table.columns) & {"time", "date"}
    ):
        return table
    return replace(table, columns=[replace(first, header=unit, unit=""), *rest])


def _holds_values(column: Column) -> bool:
    """Whether at least half of the filled cells are results. The others are reported when they are read."""
    filled = [cell for cell in column.cells if not is_missing(cell)]
    results = sum(bool(side_named(cell) or readings(without_percent(without_sign(cell)))) for cell in filled)
    return 2 * results >= len(filled)


def _check_headers(table: Table, animals: list[Column], vocabulary: Vocabulary) -> None:
    """Refuse headers that cannot be ids, and those that may not be unless the user has said that the table is wide."""
    headers = [column.header for column in animals]
    start = f"{table.name} has no column of ids, and looks like a wide table, with a column for each animal."
    if summaries := [header for header in headers if _SUMMARIES & set(words(header)) or header.lower() == "n"]:
        cure = " ".join(f'--ignore "{header}"' for header in summaries[:5])
        raise InputError(f"{start} But {quoted(summaries[0])} is a summary. Leave it out, with {cure}.")
    if "" in headers or len(set(headers)) < len(headers):
        raise InputError(f"{start} But some have the same header, or none. Give each animal's column its own.")
    doubtful = [h for h in headers if not re.search(r"\d", bare_key(h)) or _MEASUREMENT.fullmatch(bare_key(h))]
    if doubtful and vocabulary.options.wide is None:
        raise InputError(
            f"{_no_ids(table)} If the table is wide, and {quoted(doubtful[0])} is one animal, "
            f'use --wide "{vocabulary.schema.outputs[0]}".'
        )


def _no_ids(table: Table) -> str:
    headers = some([column.header for column in table.columns], most=20)
    return (
        f"{table.name} has no column for id. The columns are {headers}. Name it with {column_option('id', 'HEADER')}."
    )
