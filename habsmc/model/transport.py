"""Transport between sites: as the study gives it, and as kernels take it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.model.calendar import Calendar
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import lean_kernel


@dataclass(frozen=True, eq=False)
class Transport:
    """Sparse [source, destination] shares: one matrix, or a series with the date on which each takes over.

    `interval_days` is the time that a matrix covers, if not one step. `origin` is "file", "kernel" (made
    from distances) or "none" (unconnected sites).
    """

    matrices: tuple[sparse.csr_array, ...]
    dates: Array | None = None
    interval_days: float | None = None
    origin: str = "file"

    def per_step(self, calendar: Calendar) -> tuple[list[sparse.csr_array], Array]:
        """The one-step matrices, and which of them each step uses; later steps use the last."""
        if self.dates is None:
            return list(self.matrices), np.zeros(1, np.int64)
        days = calendar.date_of(np.arange(max(int(calendar.step_of(self.dates[-1])) + 2, 1)))
        return list(self.matrices), np.maximum(np.searchsorted(self.dates, days, "right") - 1, 0)


class Links(NamedTuple):
    """Stacked sparse rows: in matrix m, site i has the links `first[m, i]` up to `first[m, i + 1]`."""

    first: Array
    site: Array
    share: Array


class Flow(NamedTuple):
    """The one-step matrices for kernels, by destination (`inward`) and by source (`outward`)."""

    inward: Links
    outward: Links
    schedule: Array

    def matrix(self, step: int) -> sparse.csr_array:
        """The [source, destination] shares that carry mass from `step - 1` into `step`."""
        first = self.outward.first[matrix_index(self.schedule, step)].astype(np.int64)
        links, count = slice(first[0], first[-1]), len(first) - 1
        columns = self.outward.site[links].astype(np.int64)
        return sparse.csr_array((self.outward.share[links], columns, first - first[0]), (count, count))


@lean_kernel
def matrix_index(schedule: Array, step: int) -> int:
    return schedule[min(step, len(schedule) - 1)]


def _stack(matrices: list[sparse.csr_array]) -> Links:
    matrices = [matrix.sorted_indices() for matrix in matrices]
    offsets = np.cumsum([0] + [matrix.nnz for matrix in matrices])
    # Unsigned indices spare numba a test for negative ones in the innermost loops.
    return Links(
        np.array([matrix.indptr + offsets[m] for m, matrix in enumerate(matrices)], dtype=np.uint32),
        np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32),
        np.concatenate([matrix.data for matrix in matrices]).astype(np.float64),
    )


def make_flow(transport: Transport, calendar: Calendar) -> Flow:
    matrices, schedule = transport.per_step(calendar)
    inward = _stack([sparse.csr_array(matrix.T) for matrix in matrices])
    return Flow(inward, _stack(matrices), schedule.astype(np.int64))
