"""Smooths suitability, given a normal factor in place of each visit's likelihood.

This is the two-filter smoother of Fraser and Potter (1969), "The optimum linear smoother as a combination of
two optimum linear filters", IEEE Transactions on Automatic Control 14. The effects drift in the same way
whether time runs forward or back, so one Kalman filter serves for both.

Beliefs have the block filter's form, in which sites are independent given the shared effects z, and drift
makes the same approximation (`block_drift.py`). Here the two means have a last axis, the member: members
differ in their factors' means, and so can share all the work on covariances.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_effects import Belief, prior_belief
from habsmc.engines.field.system import Forcing, System
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

KEPT_BYTES = 50_000_000  # of forward beliefs; where there are more, they are worked out twice


class Visits(NamedTuple):
    """[visit] each `step` and `site` with samples, in order, and the range [visit, 2] of its `samples`."""

    step: Array
    site: Array
    samples: Array

    def at(self, step: int) -> slice:
        return slice(*np.searchsorted(self.step, [step, step + 1]))


class Factors(NamedTuple):
    """exp(information s - precision s^2 / 2) in a visit's suitability s. `information` is [visit, member]."""

    precision: Array
    information: Array


def with_members(belief: Belief, rows: Array) -> Belief:
    """Return a block filter's belief with one member, and these `rows`.

    Its last stands for any that it lacks.
    """
    rows = np.minimum(rows, len(belief.own_mean) - 1)
    mean, slope, covariance = (part[rows].astype(float) for part in belief[2:])
    return Belief(belief.shared_mean[:, None], belief.shared_covariance, mean[..., None], slope, covariance)


def _stacked(rows: Array) -> Array:
    """Return [row, own, any] as [row * own, any]."""
    return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


@inplace_kernel
def _invert_each(matrices: Array) -> None:
    """Invert each matrix by Gauss-Jordan elimination. They are positive definite, and so need no pivoting."""
    size = matrices.shape[1]
    for matrix in matrices:
        for pivot in range(size):
            scale, matrix[pivot, pivot] = 1.0 / matrix[pivot, pivot], 1.0
            for column in range(size):
                matrix[pivot, column] *= scale
            for row in range(size):
                if row != pivot:
                    share, matrix[row, pivot] = matrix[row, pivot], 0.0
                    for column in range(size):
                        matrix[row, column] -= share * matrix[pivot, column]


def _own_inverses(matrices: Array) -> Array:
    """Return the inverses of [row, own, own].

    For matrices so small, numpy's time would go on calling LAPACK.
    """
    inverses = np.array(matrices, order="C")
    _invert_each(inverses)
    return inverses


def _drifted(system: System, belief: Belief, steps: int) -> Belief:
    """Return the belief a step on.

    z becomes z', and z | z' ~ Normal(back z' + centre, spread) takes its place in the own effects.

    Only the first `moving` of the shared effects need that, since the others equal their z'.
    """
    keep, own_keep = (effects.keep[:, None] ** steps for effects in (system.shared, system.own))
    moving = np.count_nonzero(system.shared.keep < 1)
    mean, covariance = keep * belief.shared_mean, keep * belief.shared_covariance
    cross, covariance = covariance[:, :moving], covariance * keep.T + np.diagflat(1 - keep**2)
    back = np.linalg.solve(covariance, cross).T
    centre = belief.shared_mean[:moving] - back @ mean
    spread = belief.shared_covariance[:moving, :moving] - back @ cross
    slope = np.ascontiguousarray(belief.own_slope[..., :moving])

    def times(matrix: Array) -> Array:  # one large product is far quicker than one for each row
        return (_stacked(slope) @ matrix).reshape(*slope.shape[:2], matrix.shape[1])

    own_slope = times(back)
    own_slope[..., moving:] += belief.own_slope[..., moving:]
    own_covariance = belief.own_covariance + times(spread) @ slope.swapaxes(1, 2)
    return Belief(
        mean,
        covariance,
        own_keep * (belief.own_mean + times(centre)),
        own_keep * own_slope,
        own_keep * own_covariance * own_keep.T + np.diagflat(1 - own_keep**2),
    )


def _combined(past: Belief, future: Belief) -> Belief:
    """Return the product of two beliefs over the prior, a standard normal that each has counted.

    So their precisions add.

    The `future` may lack the last rows, if it knows nothing of them. Those stay as the `past` has them.
    """
    rows, own, shared = future.own_slope.shape
    terms = []
    for belief in (Belief(*past[:2], *(part[:rows] for part in past[2:])), future):
        precision = np.linalg.inv(belief.shared_covariance)
        own_precision = _own_inverses(belief.own_covariance)
        link, own_information = own_precision @ belief.own_slope, own_precision @ belief.own_mean
        information = precision @ belief.shared_mean - _stacked(link).T @ _stacked(belief.own_mean)
        precision += _stacked(link).T @ _stacked(belief.own_slope)
        terms.append((precision, information, own_precision, own_information, link))
    precision, information, own_precision, own_information, link = map(np.add, *terms)
    own_covariance = _own_inverses(own_precision - np.eye(own))
    own_mean, own_slope = own_covariance @ own_information, own_covariance @ link
    covariance = np.linalg.inv(precision - np.eye(shared) - _stacked(link).T @ _stacked(own_slope))
    mean = covariance @ (information + _stacked(link).T @ _stacked(own_mean))
    parts = zip((own_mean, own_slope, own_covariance), past[2:], strict=True)
    return Belief(mean, covariance, *(np.concatenate([new, old[rows:]]) for new, old in parts))


def _last_first(
    advance: Callable[[Belief, int], Belief], start: Belief, count: int, kept: int
) -> Iterator[Belief]:
    """Yield the beliefs after `count` advances, in reverse order.

    It keeps one in `kept`, and redoes the others.
    """
    runs, starts = [range(count)[first : first + kept] for first in range(0, count, kept)], [start]
    for run in runs[:-1]:
        starts.append(reduce(advance, run, starts[-1]))
    for run in reversed(runs):
        yield from list(accumulate(run, advance, initial=starts.pop()))[:0:-1]


@dataclass(frozen=True, eq=False)
class SuitabilitySmoother:
    """Over the steps of the `forcing`. `start` is the belief just before them; `row_of` is [site].

    It is quickest if the visited sites have the first rows, since the backward filter needs no others.
    """

    system: System
    forcing: Forcing
    visits: Visits
    row_of: Array
    start: Belief

    def _weights(self, belief: Belief, step: int, sites: Array) -> tuple[Array, Array, Array]:
        """Return `own_weight` [site, 1, own], `weight` [site, shared] and the mean given z = 0."""
        waves, shift = (part[step - self.forcing.first] for part in (self.forcing.waves, self.forcing.shift))
        shared, own, rows = self.system.shared, self.system.own, self.row_of[sites]
        own_weight = (own.weight[sites] * waves[own.wave])[:, None]
        weight = shared.weight[sites] * waves[shared.wave] + (own_weight @ belief.own_slope[rows])[:, 0]
        return own_weight, weight, shift[sites, None] + (own_weight @ belief.own_mean[rows])[:, 0]

    def read(self, belief: Belief, step: int, sites: Array) -> tuple[Array, Array]:
        """Return suitability's mean [site, member] and variance [site]."""
        own_weight, weight, centre = self._weights(belief, step, sites)
        own = own_weight @ belief.own_covariance[self.row_of[sites]] @ own_weight.swapaxes(1, 2)
        variance = own[:, 0, 0] + (weight @ belief.shared_covariance * weight).sum(axis=1)
        return centre + weight @ belief.shared_mean, np.maximum(variance, 0.0)

    def _corrected(self, belief: Belief, step: int, factors: Factors) -> Belief:
        """Return the belief as corrected by all of a step's visits at once.

        Given z, each corrects only its own site, as `correct_site`.
        """
        visits = self.visits.at(step)
        sites, precision, information = self.visits.site[visits], *(part[visits] for part in factors)
        if not len(sites):
            return belief
        rows, (own_weight, weight, centre) = self.row_of[sites], self._weights(belief, step, sites)
        gain = belief.own_covariance[rows] @ own_weight.swapaxes(1, 2)

        # The factors on weight . z that are left once the own effects are integrated out.
        share = 1 / (1 + precision[:, None] * (own_weight @ gain)[:, 0])
        information, precision = (
            share * (information - precision[:, None] * centre),
            share * precision[:, None],
        )
        before, added = belief.shared_covariance, weight.T @ (precision * weight)
        covariance = np.linalg.solve(np.eye(len(before)) + before @ added, before)
        mean = belief.shared_mean + covariance @ (weight.T @ information - added @ belief.shared_mean)

        own_mean = belief.own_mean + np.zeros(information.shape[1])
        own_slope, own_covariance = belief.own_slope.copy(), belief.own_covariance.copy()
        own_mean[rows] += gain * information[:, None]
        own_slope[rows] -= gain * (precision * weight)[:, None]
        own_covariance[rows] -= precision[:, None] * gain * gain.swapaxes(1, 2)
        return Belief(mean, (covariance + covariance.T) / 2, own_mean, own_slope, own_covariance)

    def smoothed(self, factors: Factors, wanted: Sequence[int] | Array) -> Iterator[tuple[int, Belief]]:
        """Yield each of the `wanted` steps and its belief given all the factors, the last first."""
        steps = np.union1d(self.visits.step, np.array(wanted, int))
        gaps, is_wanted = np.diff(steps, prepend=self.forcing.first - 1), np.isin(steps, wanted)

        def advance(belief: Belief, k: int) -> Belief:
            return self._corrected(_drifted(self.system, belief, gaps[k]), steps[k], factors)

        start = self.start._replace(own_mean=self.start.own_mean + np.zeros(factors.information.shape[1]))
        kept = max(KEPT_BYTES // (sum(part.nbytes for part in start) + 1), math.isqrt(len(steps)), 1)
        visited = self.row_of[self.visits.site].max(initial=-1) + 1
        future = with_members(prior_belief(self.system), np.arange(visited))
        forward = _last_first(advance, start, len(steps), kept)
        for k, past in zip(reversed(range(len(steps))), forward, strict=True):
            if k < len(steps) - 1:
                future = _drifted(self.system, self._corrected(future, steps[k + 1], factors), gaps[k + 1])
            if is_wanted[k]:
                yield int(steps[k]), _combined(past, future) if k < len(steps) - 1 else past
