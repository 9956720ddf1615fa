"""The block filter's normal part: what the samples say about the effects that make up suitability.

A full covariance would grow with the square of the number of sites. Here each site's own effects are
independent of the other sites' once the shared effects z are given: own = mean + slope z + noise. A sample
keeps that form exactly. Drift (`block_drift.py`) does not quite.

A sample that is censored, or that several particles explain differently, leaves a distribution that is not
normal. It is replaced by the normal with its mean and variance: assumed density filtering, as in Boyen and
Koller (1998), "Tractable inference for complex stochastic processes", Uncertainty in Artificial Intelligence.

In kernels, every axis over the shared effects is padded with zeros to `SHARED`, so that it is one vector.
"""

from typing import NamedTuple

import numpy as np

from habsmc.engines.field.system import System
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel, summing_kernel
from habsmc.runtime.vectors import add, add_rows, aligned_zeros, copy, dot, multiply, scale

SHARED = 64  # `make_effects` gives at most 60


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
    """What `read_site` leaves for `correct_site`.

    own_weight, weight   how suitability depends on the site's own effects, and on z directly and through them
    own_gain, gain       its covariance with the own effects given z, and with z
    """

    own_weight: Array
    weight: Array
    own_gain: Array
    gain: Array


class Expected(NamedTuple):
    """The mean of each effect, [shared] and [row, own], which is all that a step without samples needs.

    `seasonal` is room for `shared` times its waves.
    """

    shared: Array
    own: Array
    seasonal: Array


def prior_belief(system: System) -> Belief:
    shared, own = len(system.shared.keep), len(system.own.keep)
    return Belief(
        np.zeros(shared), np.eye(shared), np.zeros((1, own)), np.zeros((1, own, shared)), np.eye(own)[None]
    )


def padded(belief: Belief, sampled: int) -> Belief:
    """Return a copy for kernels, with room for this many sampled sites."""
    rows, shared = np.minimum(np.arange(sampled + 1), len(belief.own_mean) - 1), len(belief.shared_mean)
    mean, covariance = aligned_zeros((SHARED,)), aligned_zeros((shared, SHARED))
    slope = aligned_zeros((len(rows), belief.own_mean.shape[1], SHARED))
    mean[:shared], covariance[:, :shared] = belief.shared_mean, belief.shared_covariance
    slope[..., :shared] = belief.own_slope[rows]
    own_mean, own_covariance = (part[rows].astype(float) for part in (belief.own_mean, belief.own_covariance))
    return Belief(mean, covariance, own_mean, slope, own_covariance)


def trimmed(belief: Belief) -> Belief:
    """Return the belief without the padding."""
    shared = len(belief.shared_covariance)
    return belief._replace(
        shared_mean=belief.shared_mean[:shared],
        shared_covariance=belief.shared_covariance[:, :shared],
        own_slope=belief.own_slope[..., :shared],
    )


def empty_reading(belief: Belief) -> Reading:
    return Reading(*(aligned_zeros((size,)) for size in (belief.own_mean.shape[1], SHARED) * 2))


@inplace_kernel
def read_expected(belief: Belief, rows: int, expected: Expected) -> None:
    """Fill `expected` with the mean of each effect. Only the first `rows` rows differ from the prior."""
    copy(SHARED, expected.shared, belief.shared_mean)
    for row in range(rows):
        for p in range(belief.own_mean.shape[1]):
            expected.own[row, p] = belief.own_mean[row, p] + dot(
                SHARED, belief.own_slope[row, p], belief.shared_mean
            )


@inplace_kernel
def fade_expected(system: System, expected: Expected) -> None:
    """Move the effects' means one step on."""
    for k in range(len(system.shared.keep)):
        expected.shared[k] *= system.shared.keep[k]
    for row in range(len(expected.own)):
        for p in range(len(system.own.keep)):
            expected.own[row, p] *= system.own.keep[p]


class Season(NamedTuple):
    """Each effect's wave at one step, [shared] and [own], and the sites' weights [site, shared], padded."""

    shared: Array
    own: Array
    weight: Array


def empty_season(system: System) -> Season:
    sites, shared = system.shared.weight.shape
    weight = aligned_zeros((sites, SHARED))
    weight[:, :shared] = system.shared.weight
    return Season(aligned_zeros((SHARED,)), np.zeros(len(system.own.keep)), weight)


@inplace_kernel
def set_season(system: System, waves: Array, season: Season) -> None:
    for k in range(len(system.shared.wave)):
        season.shared[k] = waves[system.shared.wave[k]]
    for p in range(len(system.own.wave)):
        season.own[p] = waves[system.own.wave[p]]


@inplace_kernel
def expected_sums(system: System, season: Season, expected: Expected, row_of: Array, sums: Array) -> None:
    """Fill `sums` [site] the mean of the effects' sum."""
    copy(SHARED, expected.seasonal, expected.shared)
    multiply(SHARED, expected.seasonal, season.shared)
    for site in range(len(sums)):
        total, own = dot(SHARED, season.weight[site], expected.seasonal), expected.own[row_of[site]]
        for p in range(len(own)):
            total += system.own.weight[site, p] * season.own[p] * own[p]
        sums[site] = total


@inline_kernel
def read_site(
    system: System, season: Season, belief: Belief, site: int, row: int, reading: Reading
) -> tuple[float, float]:
    """Return the mean and variance of the effects' sum at a site."""
    own_weight, weight, own_gain, gain = reading
    mean = variance = 0.0
    copy(SHARED, weight, season.weight[site])
    multiply(SHARED, weight, season.shared)
    scale(SHARED, gain, 0.0)
    for p in range(len(own_weight)):
        own_weight[p] = system.own.weight[site, p] * season.own[p]
    for p in range(len(own_weight)):
        total = 0.0
        for q in range(len(own_weight)):
            total += belief.own_covariance[row, p, q] * own_weight[q]
        own_gain[p] = total
        mean += own_weight[p] * belief.own_mean[row, p]
        variance += own_weight[p] * total
    add_rows(SHARED, weight, own_weight, belief.own_slope[row], 0, len(own_weight))
    add_rows(SHARED, gain, weight, belief.shared_covariance, 0, len(belief.shared_covariance))
    return mean + dot(SHARED, weight, belief.shared_mean), variance + dot(SHARED, weight, gain)


@summing_kernel
def persistence(shared_keep: Array, own_keep: Array, reading: Reading, variance: float) -> float:
    """Return about what share of a surprise in the site's suitability is left a step later."""
    kept = 0.0
    for k in range(len(shared_keep)):
        kept += shared_keep[k] * reading.weight[k] * reading.gain[k]
    for p in range(len(own_keep)):
        kept += own_keep[p] * reading.own_weight[p] * reading.own_gain[p]
    return min(max(kept / variance, 0.0), 1.0)


@inplace_kernel
def correct_site(
    belief: Belief, row: int, reading: Reading, variance: float, move: float, after: float
) -> None:
    """Give the site's suitability a mean `move` higher and the variance `after`; all else follows linearly.

    That is a factor exp(information d - precision d^2 / 2) in d, its departure from the old mean.
    Given z, d has mean weight . (z - old shared mean) and variance own_weight . own_gain.
    """
    own_weight, weight, own_gain, gain = reading
    information, precision, own_variance = move / after, 1.0 / after - 1.0 / variance, 0.0
    centre = dot(SHARED, weight, belief.shared_mean)
    for p in range(len(own_gain)):
        own_variance += own_weight[p] * own_gain[p]
    for p in range(len(own_gain)):
        share = own_gain[p] / (1.0 + precision * own_variance)
        belief.own_mean[row, p] += share * (information + precision * centre)
        add(SHARED, belief.own_slope[row, p], -share * precision, weight)
        for q in range(len(own_gain)):
            belief.own_covariance[row, p, q] -= share * precision * own_gain[q]
    add(SHARED, belief.shared_mean, move / variance, gain)
    change = (after - variance) / variance**2
    for i in range(len(belief.shared_covariance)):
        add(SHARED, belief.shared_covariance[i], change * gain[i], gain)
