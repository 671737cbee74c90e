"""Columns that say that some rows are not to be used."""

import re

from il7jax._data.doubts.evidence import MOST_LEVELS, doubt
from il7jax._data.fields import Fields
from il7jax._data.numerals import is_set
from il7jax._data.table import as_text
from il7jax._data.vocabulary import key

_EXCLUDED = re.compile(
    r"(is|to)?(excl|exclude|excluded|exclusion|omit|omitted|ignore|ignored|discard)(flag|fl|fn|row)?"
)


def refuse_hidden_exclusions(fields: Fields) -> None:
    """Refuse a flag of exclusion whose rows would be used all the same."""
    used = ~fields["mdv"].map(is_set, bool) if "mdv" in fields else True
    for column in fields.unexplained:
        if len(column.cells) > MOST_LEVELS or not _EXCLUDED.fullmatch(key(column.header)):
            continue
        if (column.map(is_set, bool) & used).any():
            marks = [as_text(cell) for cell in column.cells if is_set(cell)]
            cure = f'To skip them, use --drop-rows "`{column.header}` in {marks}".'
            doubt(fields, column, "seems to mark rows that are not to be used", cure)
