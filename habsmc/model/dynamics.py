"""The mass equation, and the forward model built on it."""

from typing import Any

import numpy as np

from habsmc.model.events import DURATION, EXTENT, EXTENTS, GROWTH, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel
from habsmc.study.transport import Flow, Links, matrix_index

# Runaway growth stops here, far above any real mass, so that no sum overflows and nothing becomes NaN.
MASS_CEILING = 1e250


@inplace_kernel
def next_mass(alpha: float, beta: float, growth: float, before: float, inflow: float, seeded: float) -> float:
    """Return M[t, j] = alpha * A[t, j] * M[t-1, j] + beta * sum_i P[i, j] * M[t-1, i] + B[t, j].

    `growth` is A[t, j], `before` is M[t-1, j], `inflow` is the sum over i, and `seeded` is B[t, j].
    """
    return min(alpha * growth * before + beta * inflow + seeded, MASS_CEILING)


@inplace_kernel
def inflow_to(inward: Links, matrix: int, site: int, before: Array) -> float:
    """Return sum_i P[i, site] * before[i]."""
    total = 0.0
    for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
        total += inward.share[link] * before[inward.site[link]]
    return total


@inplace_kernel
def marks_at(events: Array, position: int) -> tuple[float, int]:
    """Return an event's factor on alpha, and the index of its extent."""
    return (events[position, GROWTH], int(events[position, EXTENT])) if events.shape[1] > GROWTH else (1.0, 0)


@inplace_kernel
def enter_growth(events: Array, position: int, site: int, first: int, growth: Array) -> None:
    """Raise A [step - first, site] to an event's factor while it grows. The largest factor holds."""
    onset, factor = int(events[position, ONSET]) - first, marks_at(events, position)[0]
    for row in range(max(onset, 0), min(onset + int(events[position, DURATION]) + 1, len(growth))):
        growth[row, site] = max(growth[row, site], factor)


@inplace_kernel
def lay_out(flow: Flow, events: Array, first: int, growth: Array, seeded: Array) -> None:
    """Fill A and B, both [step - first, site], from an event list."""
    for row in range(len(growth)):
        for site in range(growth.shape[1]):
            growth[row, site] = seeded[row, site] = 0.0
    for k in range(len(events)):
        if events[k, ONSET] < first + len(growth):  # false for padding
            source = int(events[k, SITE])
            if events[k, ONSET] >= first:
                seeded[int(events[k, ONSET]) - first, source] += events[k, SIZE]
            for site in flow.nearest[source, : EXTENTS[marks_at(events, k)[1]]]:
                enter_growth(events, k, site, first, growth)


@inplace_kernel
def propagate(
    flow: Flow, alpha: float, beta: float, first: int, growth: Array, seeded: Array, mass: Array
) -> None:
    """Given the mass at step `first - 1` in row 0 of `mass`, fill in the rows after it."""
    for row in range(len(growth)):
        matrix, before = matrix_index(flow.schedule, first + row), mass[row]
        for site in range(len(before)):
            inflow = inflow_to(flow.inward, matrix, site, before)
            mass[row + 1, site] = next_mass(
                alpha, beta, growth[row, site], before[site], inflow, seeded[row, site]
            )


@kernel
def forward_from(
    flow: Flow, alpha: float, beta: float, events: Array, before: Array, first: int, steps: int
) -> Array:
    """Return mass [step - first + 1, site] in cells, up to step `steps - 1`. Row 0 is the given `before`."""
    shape = (steps - first, len(before))
    growth, seeded, mass = np.empty(shape, np.float32), np.empty(shape), np.empty((shape[0] + 1, shape[1]))
    for site in range(len(before)):
        mass[0, site] = before[site]
    lay_out(flow, events, first, growth, seeded)
    propagate(flow, alpha, beta, first, growth, seeded, mass)
    return mass


@kernel
def forward(flow: Flow, alpha: float, beta: float, events: Array, steps: int) -> Array:
    """Return mass [step, site] in cells, from zero, for an event list."""
    first: Any = np.int64(0)  # a literal would have numba compile the callees twice
    return forward_from(flow, alpha, beta, events, np.zeros(flow.inward.first.shape[1] - 1), first, steps)[1:]
