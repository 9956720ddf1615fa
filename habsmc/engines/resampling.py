"""Weights and resampling. Every kernel writes into arrays that it is given, so a loop need not allocate.

Systematic resampling: Kitagawa (1996), "Monte Carlo filter and smoother for non-Gaussian nonlinear state
space models", Journal of Computational and Graphical Statistics 5.
"""

import math

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.elementary import exp_of_negative


@inplace_kernel
def _largest(values: Array) -> float:
    largest = -math.inf
    for value in values:
        largest = max(largest, value)
    return largest


@inplace_kernel
def log_mean_exp(values: Array) -> float:
    largest = _largest(values)
    if largest == -math.inf:
        return largest
    total = 0.0
    for value in values:
        total += math.exp(value - largest)
    return largest + math.log(total / len(values))


@inplace_kernel
def normalise(log_weight: Array, weight: Array) -> float:
    """Fill `weight` so that it sums to 1, and return `log_mean_exp(log_weight)`.

    If every particle is impossible, the weights are equal and the result is minus infinity.
    """
    largest, total = _largest(log_weight), 0.0
    for particle in range(len(log_weight)):
        weight[particle] = exp_of_negative(log_weight[particle] - largest) if largest > -math.inf else 1.0
    for particle in range(len(log_weight)):
        total += weight[particle]
    for particle in range(len(log_weight)):
        weight[particle] /= total
    return largest + math.log(total / len(log_weight))


@inplace_kernel
def effective_size(weight: Array) -> float:
    """Return the effective sample size of weights on any scale."""
    total = squares = 0.0
    for value in weight:
        total += value
        squares += value * value
    return total * total / squares


@inplace_kernel
def _last_possible(weight: Array) -> int:
    """Return the last particle that has any weight.

    Rounding can leave the last point beyond the summed weights. It then goes to this particle.
    """
    last = len(weight) - 1
    while last > 0 and not weight[last] > 0:
        last -= 1
    return last


@inline_kernel
def quantile_at(skew: float, share: float) -> float:
    """Return the quantile that a share stands for.

    With a `skew` from 0 to 1, evenly spaced shares become quantiles that crowd towards the top.
    """
    return share + skew * share * (1.0 - share)


@inplace_kernel
def systematic(weight: Array, skew: float, uniform: float, ancestors: Array) -> None:
    """Fill `ancestors`, of any length, in ascending order from weights that sum to 1 and a draw in [0, 1).

    With a `skew` above 0 the later particles get more children, which then need weights.
    """
    particle, reached, last = 0, weight[0], _last_possible(weight)
    for child in range(len(ancestors)):
        point = quantile_at(skew, (child + uniform) / len(ancestors))
        while reached <= point and particle < last:
            particle += 1
            reached += weight[particle]
        ancestors[child] = particle


@inplace_kernel
def systematic_counts(weight: Array, uniform: float, children: int, counts: Array) -> None:
    """Resample as `systematic` does, but fill `counts` with each particle's number of children."""
    given, reached, last = 0, 0.0, _last_possible(weight)
    for particle in range(len(weight)):
        reached += weight[particle]
        upto = min(math.ceil(reached * children - uniform), children) if particle < last else children
        counts[particle] = upto - given
        given = upto


@inplace_kernel
def draw_index(cumulative: Array, rng: np.random.Generator) -> int:
    """Return an index drawn in proportion to the weights whose running sum is `cumulative`."""
    share, low, high = rng.random(), 0, len(cumulative) - 1
    point, guess = share * cumulative[-1], int(share * len(cumulative))  # right if the weights are equal
    if point < cumulative[guess] and (guess == 0 or cumulative[guess - 1] <= point):
        return guess
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] > point:
            high = middle
        else:
            low = middle + 1
    return low
