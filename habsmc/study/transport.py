"""Transport between sites: as the study gives it, and as kernels take it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.calendar import Calendar, as_days
from habsmc.study.intervals import over_days
from habsmc.study.limits import MAX_LINKS, check_limit, check_steps


@dataclass(frozen=True, eq=False)
class Transport:
    """Sparse [source, destination] shares: one matrix, or a series with the date on which each takes over.

    `interval_days` is the time that a matrix covers, where the study says. `origin` is "file", "kernel"
    (made from distances, on the scale `kernel_km` if the study gives one) or "none" (unconnected sites).
    """

    matrices: tuple[sparse.csr_array, ...]
    dates: Array | None = None
    interval_days: float | None = None
    origin: str = "file"
    kernel_km: float | None = None

    def interval(self, step_days: int) -> float:
        """Return the days that a matrix covers: by default a step, or a series' usual gap if less."""
        if self.interval_days is not None:
            return self.interval_days
        if self.dates is None or len(self.dates) < 2:
            return step_days
        return min(step_days, float(np.median(np.diff(as_days(self.dates)).astype(np.int64))))

    def daily_choice(self, calendar: Calendar) -> Array:
        """Return the matrix in force on each [step, day], up to the first step wholly in the last."""
        if self.dates is None:
            return np.zeros((1, calendar.step_days), np.int64)
        steps = max(int(calendar.step_of(self.dates[-1])) + 2, 1)
        check_steps(
            steps, calendar.step_days, 1, f"From {calendar.start} to the transport of {self.dates[-1]}"
        )
        days = as_days(calendar.start) + np.arange(steps * calendar.step_days).reshape(steps, -1)
        return np.maximum(np.searchsorted(as_days(self.dates), days, "right") - 1, 0)

    def per_step(self, calendar: Calendar) -> tuple[list[sparse.csr_array], Array]:
        """Return the one-step matrices, and which of them each step uses; later steps use the last."""
        choices, schedule = np.unique(self.daily_choice(calendar), axis=0, return_inverse=True)
        interval, matrices, links = self.interval(calendar.step_days), [], 0
        for choice in choices:
            matrices.append(over_days(self.matrices, choice, interval))
            links += matrices[-1].nnz
            check_limit(links, MAX_LINKS, "The transport's links over all steps", "Use fewer matrices.")
        return matrices, schedule.ravel()


class Links(NamedTuple):
    """Stacked sparse rows: in matrix m, site i has the links `first[m, i]` up to `first[m, i + 1]`."""

    first: Array
    site: Array
    share: Array


class Flow(NamedTuple):
    """The one-step matrices for kernels, by destination (`inward`) and by source (`outward`).

    `nearest` [site, rank] is each site and then, where a model needs them, those that get most of its water.
    """

    inward: Links
    outward: Links
    schedule: Array
    nearest: Array

    def matrix(self, step: int) -> sparse.csr_array:
        """Return the [source, destination] shares that carry mass from `step - 1` into `step`."""
        first = self.outward.first[matrix_index(self.schedule, step)].astype(np.int64)
        links, count = slice(first[0], first[-1]), len(first) - 1
        columns = self.outward.site[links].astype(np.int64)
        return sparse.csr_array((self.outward.share[links], columns, first - first[0]), (count, count))


@inplace_kernel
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


@lru_cache(maxsize=2)  # a backtest asks for the same flow at every origin
def make_flow(transport: Transport, calendar: Calendar) -> Flow:
    matrices, schedule = transport.per_step(calendar)
    inward = _stack([sparse.csr_array(matrix.T) for matrix in matrices])
    return Flow(
        inward, _stack(matrices), schedule.astype(np.int64), np.arange(matrices[0].shape[0])[:, None].copy()
    )


def strongest(links: sparse.csr_array, count: int) -> sparse.csr_array:
    """Return each row's `count` largest entries."""
    row = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
    order = np.lexsort((links.indices, -links.data, row))
    kept = order[np.arange(len(order)) - links.indptr[row] < count]
    return sparse.csr_array((links.data[kept], (row[kept], links.indices[kept])), links.shape)
