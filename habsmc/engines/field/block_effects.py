"""The block filter's normal part: what the samples say about the effects that make up suitability.

A full covariance would grow with the square of the number of sites. Here each site's own effects are
independent of the other sites' once the shared effects z are given: own = mean + slope z + noise. A sample
keeps that form exactly. Drift does not quite, and the small dependence that it creates is dropped.

A sample that is censored, or that several particles explain differently, leaves a distribution that is not
normal. It is replaced by the normal with its mean and variance: assumed density filtering, as in Boyen and
Koller (1998), "Tractable inference for complex stochastic processes", Uncertainty in Artificial Intelligence.
"""

from typing import NamedTuple

import numpy as np

from habsmc.engines.field.system import System
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel, summing_kernel

# Matrix products stay this small, so that the BLAS library does not start threads of its own.
SITES_AT_ONCE = 16


class Belief(NamedTuple):
    """Sampled sites have a row each, in order of first sample. A last row holds the prior, for all others.

    shared_mean, shared_covariance  [shared], [shared, shared]
    own_mean, own_slope, own_covariance  [row, own], [row, own, shared], [row, own, own]
    """

    shared_mean: Array
    shared_covariance: Array
    own_mean: Array
    own_slope: Array
    own_covariance: Array


class Reading(NamedTuple):
    """What `read_mean` and `read_variance` leave for `correct_site`.

    own_weight, weight   how suitability depends on the site's own effects, and on z directly and through them
    own_gain, gain       its covariance with the own effects given z, and with z
    """

    own_weight: Array
    weight: Array
    own_gain: Array
    gain: Array


def prior_belief(system: System) -> Belief:
    shared, own = len(system.shared.keep), len(system.own.keep)
    return Belief(
        np.zeros(shared), np.eye(shared), np.zeros((1, own)), np.zeros((1, own, shared)), np.eye(own)[None]
    )


def with_rows(belief: Belief, sampled: int) -> Belief:
    """A copy with room for this many sampled sites."""
    rows = np.minimum(np.arange(sampled + 1), len(belief.own_mean) - 1)
    shared = (np.array(part, np.float64) for part in belief[:2])
    return Belief(*shared, *(part[rows].astype(np.float64, copy=False) for part in belief[2:]))


@kernel
def _drift_shared(keep: Array, moving: int, mean: Array, covariance: Array) -> Array:
    """Move z to z', and return [moving, shared + moving + 1]: J, V and c in z | z' ~ Normal(J z' + c, V)."""
    shared = len(keep)
    cross, back = np.empty((shared, moving)), np.empty((moving, shared + moving + 1))
    for k in range(moving):
        back[k, -1] = mean[k]
        for i in range(shared):
            cross[i, k] = keep[i] * covariance[i, k]
        for i in range(moving):
            back[k, shared + i] = covariance[k, i]
    for i in range(shared):
        mean[i] *= keep[i]
        for k in range(shared):
            covariance[i, k] *= keep[i] * keep[k]
        covariance[i, i] += 1.0 - keep[i] ** 2
    slope = np.linalg.solve(covariance, cross)
    for k in range(moving):
        for i in range(shared):
            back[k, i] = slope[i, k]
            back[k, -1] -= slope[i, k] * mean[i]
            for other in range(moving):
                back[k, shared + other] -= slope[i, k] * cross[i, other]
    return back


@summing_kernel
def _substitute(belief: Belief, row: int, old_slope: Array, through: Array) -> None:
    """Rewrite one site's own effects in terms of z'. `through` is `old_slope` times (J, V, c)."""
    own, moving = old_slope.shape
    shared = len(belief.shared_mean)
    for p in range(own):
        slope = belief.own_slope[row, p]
        for k in range(moving):
            slope[k] = 0.0
        for k in range(shared):
            slope[k] += through[p, k]
        belief.own_mean[row, p] += through[p, -1]
        spread = through[p, shared:]
        for q in range(p + 1):
            total = belief.own_covariance[row, p, q]
            for k in range(moving):
                total += spread[k] * old_slope[q, k]
            belief.own_covariance[row, p, q] = belief.own_covariance[row, q, p] = total


@kernel
def drift(system: System, belief: Belief, rows: int) -> None:
    """One step on. Only the first `rows` rows differ from the prior, which drift leaves as it is."""
    keep, own, moving = system.own.keep, len(system.own.keep), 0
    for kept in system.shared.keep:
        moving += kept < 1.0
    if moving:
        back = _drift_shared(system.shared.keep, moving, belief.shared_mean, belief.shared_covariance)
        for first in range(0, rows if own else 0, SITES_AT_ONCE):
            count = min(SITES_AT_ONCE, rows - first)
            old = np.empty((count * own, moving))
            for row in range(count):
                for p in range(own):
                    for k in range(moving):
                        old[row * own + p, k] = belief.own_slope[first + row, p, k]
            through = np.dot(old, back)
            for row in range(count):
                part = slice(row * own, (row + 1) * own)
                _substitute(belief, first + row, old[part], through[part])
    for row in range(rows):
        for p in range(own):
            kept = keep[p]
            for q in range(own):
                belief.own_covariance[row, p, q] *= kept * keep[q]
            if kept < 1.0:
                belief.own_covariance[row, p, p] += 1.0 - kept**2
                belief.own_mean[row, p] *= kept
                for k in range(len(belief.shared_mean)):
                    belief.own_slope[row, p, k] *= kept


@summing_kernel
def read_mean(system: System, belief: Belief, waves: Array, site: int, row: int, reading: Reading) -> float:
    """The mean of the effects' sum at a site."""
    own_weight, weight, mean = reading.own_weight, reading.weight, 0.0
    for k in range(len(weight)):
        weight[k] = system.shared.weight[site, k] * waves[np.uint64(system.shared.wave[k])]
    for p in range(len(own_weight)):
        own_weight[p] = factor = system.own.weight[site, p] * waves[system.own.wave[p]]
        mean += factor * belief.own_mean[row, p]
        for k in range(len(weight)):
            weight[k] += factor * belief.own_slope[row, p, k]
    for k in range(len(weight)):
        mean += weight[k] * belief.shared_mean[k]
    return mean


@summing_kernel
def read_variance(belief: Belief, row: int, reading: Reading) -> float:
    """The variance of the sum whose mean was just read."""
    own_weight, weight, own_gain, gain = reading
    variance = 0.0
    for p in range(len(own_weight)):
        total = 0.0
        for q in range(len(own_weight)):
            total += belief.own_covariance[row, p, q] * own_weight[q]
        own_gain[p] = total
        variance += total * own_weight[p]
    for i in range(len(weight)):
        total = 0.0
        for k in range(len(weight)):
            total += belief.shared_covariance[i, k] * weight[k]
        gain[i] = total
        variance += weight[i] * total
    return variance


@summing_kernel
def persistence(system: System, reading: Reading, variance: float) -> float:
    """About what share of a surprise in the site's suitability is left a step later."""
    kept = 0.0
    for k in range(len(reading.gain)):
        kept += system.shared.keep[k] * reading.weight[k] * reading.gain[k]
    for p in range(len(reading.own_gain)):
        kept += system.own.keep[p] * reading.own_weight[p] * reading.own_gain[p]
    return min(max(kept / variance, 0.0), 1.0)


@summing_kernel
def correct_site(
    belief: Belief, row: int, reading: Reading, variance: float, move: float, after: float
) -> None:
    """Give the site's suitability a mean `move` higher and the variance `after`; all else follows linearly.

    That is a factor exp(pull d - precision d^2 / 2) in d, its departure from the old mean. Given z, d has
    mean weight . (z - old shared mean) and variance own_weight . own_gain.
    """
    own_weight, weight, own_gain, gain = reading
    pull, precision, own_variance, centre = move / after, 1.0 / after - 1.0 / variance, 0.0, 0.0
    for p in range(len(own_gain)):
        own_variance += own_weight[p] * own_gain[p]
    for k in range(len(gain)):
        centre += weight[k] * belief.shared_mean[k]
    for p in range(len(own_gain)):
        share = own_gain[p] / (1.0 + precision * own_variance)
        belief.own_mean[row, p] += share * (pull + precision * centre)
        for k in range(len(gain)):
            belief.own_slope[row, p, k] -= share * precision * weight[k]
        for q in range(len(own_gain)):
            belief.own_covariance[row, p, q] -= share * precision * own_gain[q]
    for i in range(len(gain)):
        belief.shared_mean[i] += gain[i] * move / variance
        factor = gain[i] * (after - variance) / variance**2
        for k in range(len(gain)):
            belief.shared_covariance[i, k] += factor * gain[k]
