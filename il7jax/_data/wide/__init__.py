"""Wide tables, which have a column for each animal or for each visit. They are turned into a row for each value."""

from il7jax._data.findings import Findings
from il7jax._data.table import Table
from il7jax._data.vocabulary import Vocabulary
from il7jax._data.wide.animals import stack_animals
from il7jax._data.wide.visits import stack_visits
from il7jax._errors import InputError, unknown


def as_long(table: Table, vocabulary: Vocabulary, findings: Findings) -> Table:
    """The table with a row for each patient and visit. One that is not wide comes back as it is."""
    wanted = vocabulary.options.wide
    if wanted is not None and wanted not in (*vocabulary.schema.outputs, *vocabulary.outputs):
        raise unknown("output for --wide", wanted, vocabulary.schema.outputs)
    roles = vocabulary.roles_in(column.label for column in table.columns)
    roles |= vocabulary.roles_in(column.header for column in table.columns)
    has_values = bool(roles & {"dv", *vocabulary.outputs})
    has_times = bool(roles & {"time", "date"})
    long = None
    if "id" not in roles and (wanted or not has_values):
        long = stack_animals(table, vocabulary, findings)
    if long is None and not (has_values and (has_times or vocabulary.schema.timeless)):
        long = stack_visits(table, vocabulary, findings)
    if long is None and wanted:
        raise InputError(
            f"{table.name} is not a wide table, so leave out --wide. A wide table has a column of times and a column "
            "for each animal, or a column of ids and a column for each visit, with a header such as 'day 7'."
        )
    return table if long is None else long
