"""How large a study may be. Each limit is checked before the work that it would make slow."""

from il7jax._errors import InputError

FILE_BYTES = 500_000_000
ROWS = 2_000_000
COLUMNS = 2_000
CELLS = 50_000_000
TIMES_PER_PATIENT = 20_000
SPAN_DAYS = 36_525
SPAN_WITHOUT_UNIT = 10_000_000


def check_limit(source: str, count: float, limit: int, things: str) -> None:
    """Refuse a source that has more than `limit` of something."""
    if count > limit:
        raise InputError(f"{source} is over the limit of {limit:,} {things}. Keep only what the model needs.")


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is too long, too wide or both."""
    check_limit(source, rows, ROWS, "rows")
    check_limit(source, columns, COLUMNS, "columns")
    check_limit(source, rows * columns, CELLS, "cells")
