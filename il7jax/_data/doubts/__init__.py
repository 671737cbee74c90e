"""Evidence against the way a table was read.

A column without a role is taken for a covariate, and the other columns are read as if it were not there. That is a
guess. Each module here looks for one kind of column that would make it wrong, by its header or by its cells.
"""

from collections.abc import Sequence

from il7jax._data.doubts.censoring import refuse_hidden_censoring
from il7jax._data.doubts.dosing import refuse_hidden_dosing
from il7jax._data.doubts.exclusion import refuse_hidden_exclusions
from il7jax._data.doubts.origin import refuse_another_origin
from il7jax._data.doubts.outputs import refuse_merged_outputs
from il7jax._data.doubts.units import refuse_other_units
from il7jax._data.fields import Fields
from il7jax._data.records import Records


def refuse_doubtful_columns(
    tables: Sequence[Fields], samples: Records, doses: Records, visits: Records, unit: str | None
) -> None:
    """Report each column that seems to change the meaning of others. The doses are those of the last table."""
    main = tables[0]
    refuse_hidden_censoring(main, samples)
    refuse_merged_outputs(main, samples, doses)
    refuse_another_origin(main, visits, unit)
    refuse_hidden_exclusions(main)
    refuse_other_units(main, samples, tables[-1], doses)
    refuse_hidden_dosing(tables[-1], doses)
