"""Moves the block filter's normal part on in time.

The shared effects z become z'. Each site's own effects were a regression on z, and become one on z' by way of
z | z' ~ Normal(J z' + c, V): the backward step of Rauch, Tung and Striebel (1965), "Maximum likelihood
estimates of linear dynamic systems", AIAA Journal 3. The noise V is common to all sites, and the small
dependence between them that this creates is dropped.

Only the first few shared effects move. Axes over those are padded with zeros to `MOVING`.
"""

from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_effects import SHARED, Belief
from habsmc.engines.field.system import System
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.vectors import add, add_rows, aligned_zeros, copy, dot, multiply, scale

MOVING = 24  # `make_effects` gives at most 22

# Most of a filter's work is to multiply each site's slopes by J, V and c, so that has single precision.
# The three lie side by side in one row of length `BACK`. V and c begin at these columns.
SPREAD, CENTRE, BACK = SHARED, SHARED + MOVING, SHARED + 32


class Drift(NamedTuple):
    """The number of shared effects that move, and the working arrays of one drift.

    keep, own_keep     [shared], [own] over the steps that it spans
    factor, multiples  [shared, shared] the elimination's triangle, and the multiples of rows that made it
    cross              [shared, moving] the covariance of z' and z, which is then solved for J
    scaled             [moving, shared] `cross` after the elimination, over minus the pivots
    spread, centre     V [moving, moving] and c [moving]
    back               [moving, BACK] J - I, V and c
    old, through       [own, moving] one site's slopes on z, and [own, BACK] those times `back`
    """

    moving: int
    keep: Array
    own_keep: Array
    factor: Array
    multiples: Array
    cross: Array
    scaled: Array
    spread: Array
    centre: Array
    back: Array
    old: Array
    through: Array


def empty_drift(system: System) -> Drift:
    own, square = len(system.own.keep), (SHARED, SHARED)
    double = [
        (SHARED,),
        (own,),
        square,
        square,
        (SHARED, MOVING),
        (MOVING, SHARED),
        (MOVING, MOVING),
        (MOVING,),
    ]
    single = [aligned_zeros(shape, np.float32) for shape in ((MOVING, BACK), (own, MOVING), (own, BACK))]
    return Drift(int((system.shared.keep < 1).sum()), *map(aligned_zeros, double), *single)


@inplace_kernel
def _drift_shared(mean: Array, covariance: Array, work: Drift) -> None:
    """Move z to z', and note what `_solve_back` needs of z."""
    copy(MOVING, work.centre, mean)
    for k in range(work.moving):
        copy(MOVING, work.spread[k], covariance[k])
    multiply(SHARED, mean, work.keep)
    for i in range(len(covariance)):
        scale(SHARED, covariance[i], work.keep[i])
        copy(MOVING, work.cross[i], covariance[i])
        multiply(SHARED, covariance[i], work.keep)
        covariance[i, i] += 1.0 - work.keep[i] ** 2


@inplace_kernel
def _solve_back(mean: Array, covariance: Array, work: Drift) -> None:
    """Find J, V and c from the distribution of z', by Gaussian elimination."""
    shared, moving = len(covariance), work.moving
    cross, factor, multiples = work.cross, work.factor, work.multiples
    for i in range(shared):
        copy(SHARED, factor[i], covariance[i])
        add_rows(SHARED, factor[i], multiples[i], factor, 0, i)
        add_rows(MOVING, cross[i], multiples[i], cross, 0, i)
        inverse = -1.0 / factor[i, i]
        for later in range(i + 1, shared):
            multiples[later, i] = inverse * factor[i, later]
        for k in range(moving):
            work.scaled[k, i] = inverse * cross[i, k]
    for k in range(moving):
        add_rows(MOVING, work.spread[k], work.scaled[k], cross, 0, shared)
    for i in range(shared - 1, -1, -1):  # this leaves minus the solution, so that all sums add
        add_rows(MOVING, cross[i], factor[i], cross, i + 1, shared)
        scale(MOVING, cross[i], -1.0 / factor[i, i])
    add_rows(MOVING, work.centre, mean, cross, 0, shared)

    for k in range(moving):
        back = work.back[k]
        for i in range(shared):
            back[i] = -cross[i, k]
        for i in range(moving):
            back[SPREAD + i] = work.spread[k, i]
        back[k], back[CENTRE] = -cross[k, k] - 1.0, work.centre[k]


@inplace_kernel
def _substitute(belief: Belief, rows: int, work: Drift) -> None:
    """Rewrite each site's own effects in terms of z'. J - I adds the new slopes, and takes away the old."""
    old, through, own = work.old, work.through, len(work.old)
    for row in range(rows):
        slopes, covariance = belief.own_slope[row], belief.own_covariance[row]
        for p in range(own):
            copy(MOVING, old[p], slopes[p])
            scale(BACK, through[p], 0.0)
        for p in range(own):
            add_rows(BACK, through[p], old[p], work.back, 0, work.moving)
        for p in range(own):
            add(SHARED, slopes[p], 1.0, through[p])
            belief.own_mean[row, p] += through[p, CENTRE]
            for q in range(p + 1):
                total = covariance[p, q] + dot(MOVING, through[p, SPREAD:], old[q])
                covariance[p, q] = covariance[q, p] = total


@inplace_kernel
def drift(system: System, belief: Belief, rows: int, steps: int, work: Drift) -> None:
    """Move the belief some steps on.

    Only the first `rows` rows differ from the prior, which drift leaves as it is.
    """
    keep = work.own_keep
    for k in range(len(system.shared.keep)):
        work.keep[k] = system.shared.keep[k] ** steps
    for p in range(len(keep)):
        keep[p] = system.own.keep[p] ** steps
    if work.moving:
        _drift_shared(belief.shared_mean, belief.shared_covariance, work)
        _solve_back(belief.shared_mean, belief.shared_covariance, work)
        _substitute(belief, rows, work)
    for row in range(rows):
        for p in range(len(keep)):
            kept = keep[p]
            for q in range(len(keep)):
                belief.own_covariance[row, p, q] *= kept * keep[q]
            if kept < 1.0:
                belief.own_covariance[row, p, p] += 1.0 - kept**2
                belief.own_mean[row, p] *= kept
                scale(SHARED, belief.own_slope[row, p], kept)
