"""Line up the doses of patients who are solved together, by letting some of them wait at blank rows.

The patients of a batch go through their rows in step, and each row takes as long as the slowest of them needs. An
adaptive solver needs most of its steps just after a dose, or the end of an infusion. If the patients have different
numbers of samples between their doses, nearly every row follows a dose of one of them.

So each patient's rows are cut into *stretches*, each of which begins with the row that follows a dose. Every patient of
a batch then begins their k-th stretch at the same row. This changes no patient's steps, except for some of no length.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Int

from il7jax._solve.design import Design, place_in_run, starts_of
from il7jax._solve.grid import Grid
from il7jax._solve.spec import SolveSpec

_EXTRA_AFTER_A_DOSE = 3.0  # what the row after a dose costs more than another, as a multiple of that other's cost


def with_doses_lined_up(
    spec: SolveSpec, design: Design, grid: Grid, batch_of: Int[np.ndarray, " patients"], room: Callable[[int], int]
) -> Grid:
    """The grid with gaps in its places, in each batch where that is expected to save time.

    `room(rows)` is the size to which that many rows are padded. No batch outgrows it, since that would need new code.
    """
    if not spec.stepper.is_adaptive or spec.moving or spec.features.restarts:
        return grid
    batch, first = batch_of[grid.patient], starts_of(grid.patient)
    after_dose = np.roll(_gives_a_dose(spec, grid), 1) & ~first
    stretch = np.cumsum(after_dose) - np.cumsum(after_dose)[first][grid.patient]
    within = place_in_run(first | after_dose)
    lengths = np.zeros((batch_of.max() + 1, stretch.max() + 1), int)
    np.maximum.at(lengths, (batch, stretch), within + 1)
    lined_up = (np.cumsum(lengths, 1) - lengths)[batch, stretch] + within

    (rows, cost), (new_rows, new_cost) = (_rows_and_cost(batch, place, after_dose) for place in (grid.place, lined_up))
    pays = (new_cost < cost) & (new_rows < np.array([room(count) for count in rows]))
    place = np.where(pays[batch], lined_up, grid.place)
    sample_rows = np.flatnonzero(first)[design.samples["patient"]] + grid.sample_place
    return grid._replace(place=place, sample_place=place[sample_rows])


def _gives_a_dose(spec: SolveSpec, grid: Grid) -> Bool[np.ndarray, " rows"]:
    """Whether an amount or a rate enters at each row, or an effect is set off."""
    row = spec.unpack(grid.fields.T)
    amounts = jax.tree.leaves((row.inflows, [trigger.amount for trigger in row.triggers]))
    return np.count_nonzero(np.reshape(amounts, (-1, len(grid.place))), axis=0) > 0


def _rows_and_cost(
    batch: Int[np.ndarray, " rows"], place: Int[np.ndarray, " rows"], after_dose: Bool[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " batches"], np.ndarray]:
    """How many rows each batch goes through with these places, and roughly what they cost."""
    rows = np.zeros(batch.max() + 1, int)
    np.maximum.at(rows, batch, place + 1)
    costly = np.unique(batch[after_dose] * rows.max() + place[after_dose]) // rows.max()
    return rows, rows + _EXTRA_AFTER_A_DOSE * np.bincount(costly, minlength=len(rows))
