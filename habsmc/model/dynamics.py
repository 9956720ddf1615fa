"""The mass equation, and the forward model built on it."""

import numpy as np

from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel
from habsmc.study.transport import Flow, Links, matrix_index

# Runaway growth stops here, far above any real mass, so that no sum overflows and nothing becomes NaN.
MASS_CEILING = 1e250


@inplace_kernel
def next_mass(alpha: float, beta: float, growing: bool, before: float, inflow: float, seeded: float) -> float:
    """M[t, j] = alpha * A[t, j] * M[t-1, j] + beta * sum_i P[i, j] * M[t-1, i] + B[t, j].

    `growing` is A[t, j], `before` is M[t-1, j], `inflow` is the sum over i, and `seeded` is B[t, j].
    """
    return min((alpha if growing else 0.0) * before + beta * inflow + seeded, MASS_CEILING)


@inplace_kernel
def inflow_to(inward: Links, matrix: int, site: int, before: Array) -> float:
    """sum_i P[i, site] * before[i]."""
    total = 0.0
    for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
        total += inward.share[link] * before[inward.site[link]]
    return total


@inplace_kernel
def lay_out(events: Array, first: int, growing: Array, seeded: Array) -> None:
    """Fill A (as a count of events) and B, both [step - first, site], from an event list."""
    growing.fill(0)
    seeded.fill(0.0)
    for k in range(len(events)):
        if events[k, ONSET] < first + len(growing):  # false for padding
            site, onset = int(events[k, SITE]), int(events[k, ONSET]) - first
            if onset >= 0:
                seeded[onset, site] += events[k, SIZE]
            for row in range(max(onset, 0), min(onset + int(events[k, DURATION]) + 1, len(growing))):
                growing[row, site] += 1


@inplace_kernel
def propagate(
    flow: Flow, alpha: float, beta: float, first: int, growing: Array, seeded: Array, mass: Array
) -> None:
    """Given the mass at step `first - 1` in row 0 of `mass`, fill in the rows after it."""
    for row in range(len(growing)):
        matrix, before = matrix_index(flow.schedule, first + row), mass[row]
        for site in range(len(before)):
            inflow = inflow_to(flow.inward, matrix, site, before)
            grows = growing[row, site] > 0
            mass[row + 1, site] = next_mass(alpha, beta, grows, before[site], inflow, seeded[row, site])


@kernel
def forward_from(
    flow: Flow, alpha: float, beta: float, events: Array, before: Array, first: int, steps: int
) -> Array:
    """Mass [step - first + 1, site] in cells, up to step `steps - 1`. Row 0 is the given `before`."""
    shape = (steps - first, len(before))
    growing, seeded, mass = np.empty(shape, np.int32), np.empty(shape), np.empty((shape[0] + 1, shape[1]))
    for site in range(len(before)):
        mass[0, site] = before[site]
    lay_out(events, first, growing, seeded)
    propagate(flow, alpha, beta, first, growing, seeded, mass)
    return mass


@kernel
def forward(flow: Flow, alpha: float, beta: float, events: Array, steps: int) -> Array:
    """Mass [step, site] in cells, from zero, for an event list."""
    return forward_from(flow, alpha, beta, events, np.zeros(flow.inward.first.shape[1] - 1), 0, steps)[1:]
