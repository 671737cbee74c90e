"""Putting the columns of a wide table one under another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from il7jax._data import limits
from il7jax._data.table import Cell, Column, Table, make_column
from il7jax._data.vocabulary import Vocabulary, key
from il7jax._errors import InputError


def free_columns(table: Table, vocabulary: Vocabulary) -> list[Column]:
    """The columns that no option names."""
    options = vocabulary.options
    named = {key(header) for header in (*options.ignore, *options.as_covariate, *options.columns.values())}
    return [column for column in table.columns if key(column.header) not in named]


def output_held(table: Table, vocabulary: Vocabulary, each: str) -> str:
    """The output in columns whose headers do not name one. `each` is what a column stands for."""
    outputs = vocabulary.schema.outputs
    if vocabulary.options.wide is None and len(outputs) > 1:
        raise InputError(
            f"{table.name} looks like a wide table, with a column for each {each}, but does not say which output it "
            f'holds. Name it, as in --wide "{outputs[0]}".'
        )
    return vocabulary.options.wide or outputs[0]


def stack(
    table: Table, label: tuple[str, Sequence[Cell]] | None, groups: Mapping[str, Sequence[Column | None]]
) -> Table:
    """A table in which each row has become several, one for each place in the groups.

    Args:
        table: the wide table. Its columns that are in no group are repeated.
        label: the header of a new column, and its cell for each place.
        groups: for each stacked column's header, the column at each place, or None if it has none there.
    """
    places = len(next(iter(groups.values())))
    stacked = [column for group in groups.values() for column in group]
    shared = [column for column in table.columns if column not in stacked]
    limits.check_shape(table.name, len(table) * places, len(shared) + len(groups) + 1)
    columns = [replace(column, codes=np.repeat(column.codes, places)) for column in shared]
    if label is not None:
        columns.append(make_column(label[0], np.tile(np.array(label[1], object), len(table))))
    columns += [_stacked(header, group, len(table)) for header, group in groups.items()]
    return replace(table, columns=columns, lines=np.repeat(table.lines, places))


def _stacked(header: str, group: Sequence[Column | None], rows: int) -> Column:
    units = {column.unit for column in group if column} - {""}
    if len(units) > 1:
        raise InputError(f"The columns of {header} have different units: {', '.join(sorted(units))}. Convert them.")
    cells = [column.map(lambda cell: cell, object) if column else np.full(rows, "", object) for column in group]
    origins = np.array([column.header if column else header for column in group], object)
    column = make_column(header, pd.Series(np.column_stack(cells).ravel(), dtype=object))
    return replace(column, unit=min(units, default=""), origins=np.tile(origins, rows))
