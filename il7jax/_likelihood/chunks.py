"""Patients in chunks of one shape, so that a cohort's size never causes a compilation."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from il7jax._runtime.devices import Placement
from il7jax._solve.grid import Grid
from il7jax._solve.rows import Scheme


class Chunk(NamedTuple):
    """Padding costs memory only: a kernel stops after `steps` rows."""

    rows: Float[Array, "devices streams rows fields lanes"]
    steps: Int[Array, " devices"]


class Seating:
    """Which lane of which chunk each patient has. Patients of similar length sit together, the longest first."""

    def __init__(self, lengths: Int[np.ndarray, " patients"], lanes: int, devices: int) -> None:
        order = np.argsort(-lengths, kind="stable")
        # Spare lanes repeat the last patient, so that they solve something harmless.
        seated = np.concatenate([order, np.full(-len(order) % (lanes * devices), order[-1])])
        self.patients = seated.reshape(-1, devices, lanes)
        self.real = (np.arange(len(seated)) < len(order)).reshape(self.patients.shape)
        self.seat = np.argsort(order)

    def __len__(self) -> int:
        return len(self.patients)

    def split(self, each: np.ndarray) -> np.ndarray:
        """From [patients, ...] to [chunks, devices, lanes, ...]."""
        return each[self.patients]

    def join(self, chunks: list[Any]) -> np.ndarray:
        """The reverse of `split`."""
        joined = np.stack([np.asarray(chunk) for chunk in chunks])
        return joined.reshape(self.patients.size, *joined.shape[3:])[self.seat]

    def pack(self, scheme: Scheme, grid: Grid, placement: Placement) -> list[Chunk]:
        lengths = np.bincount(grid.patient)
        first, blank, chunks = np.cumsum(lengths) - lengths, np.array(jax.tree.leaves(scheme.blank)), []
        for patients in self.patients:
            counts, (devices, lanes) = lengths[patients], patients.shape
            # One patient with a thousand visits lengthens their own chunk alone. One row is always left blank.
            size = 512 if scheme.stepwise else 128
            while size <= counts.max():
                size *= 4
            rows = np.empty((devices, 1 + len(scheme.moving), size, len(blank), lanes))
            rows[...] = blank[:, None]
            seat = np.repeat(np.arange(patients.size), counts.ravel())
            taken = np.arange(len(seat)) + (first[patients].ravel() - np.cumsum(counts) + counts.ravel())[seat]
            rows[seat // lanes, grid.stream[taken], grid.place[taken], :, seat % lanes] = grid.fields[taken]
            chunks.append(Chunk(*placement.put((rows, counts.max(1)))))
        return chunks
