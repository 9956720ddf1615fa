"""The mass equation, and the forward model built on it."""

import numpy as np

from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.transport import Flow, Links, matrix_index
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel, lean_kernel

# Runaway growth stops here, far above any real mass, so that no sum overflows and nothing becomes NaN.
MASS_CEILING = 1e250


@lean_kernel
def next_mass(alpha: float, beta: float, growing: bool, before: float, inflow: float, seeded: float) -> float:
    """M[t, j] = alpha * A[t, j] * M[t-1, j] + beta * sum_i P[i, j] * M[t-1, i] + B[t, j].

    `growing` is A[t, j], `before` is M[t-1, j], `inflow` is the sum over i, and `seeded` is B[t, j].
    """
    return min((alpha if growing else 0.0) * before + beta * inflow + seeded, MASS_CEILING)


@lean_kernel
def inflow_to(inward: Links, matrix: int, site: int, before: Array) -> float:
    """sum_i P[i, site] * before[i]."""
    total = 0.0
    for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
        total += inward.share[link] * before[inward.site[link]]
    return total


@kernel
def forward(flow: Flow, alpha: float, beta: float, events: Array, steps: int) -> Array:
    """Mass [step, site] in cells, from zero, for an event list."""
    sites = flow.inward.first.shape[1] - 1
    mass = np.zeros((steps + 1, sites))  # row t + 1 holds B[t] until it is overwritten with M[t]
    growing = np.zeros((steps, sites), np.bool_)
    for event in events:
        if event[ONSET] < steps:  # false for padding
            site, onset = int(event[SITE]), int(event[ONSET])
            mass[onset + 1, site] += event[SIZE]
            for step in range(onset, min(onset + int(event[DURATION]) + 1, steps)):
                growing[step, site] = True
    for step in range(steps):
        matrix, before, after = matrix_index(flow.schedule, step), mass[step], mass[step + 1]
        for site in range(sites):
            inflow = inflow_to(flow.inward, matrix, site, before)
            after[site] = next_mass(alpha, beta, growing[step, site], before[site], inflow, after[site])
    return mass[1:]
