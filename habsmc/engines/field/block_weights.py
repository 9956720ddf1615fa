"""Weighs one site's candidates on its samples, with suitability integrated out.

Given a candidate, suitability s is normal, and a result's mean is log(delta + exp(s) * algae). Nearly always
one of the two terms swamps the other. Then the mean is linear in s, or does not depend on it, and the
integral is exact. Otherwise the normal is split into narrow ones, on each of which the mean is nearly linear:
Alspach and Sorenson (1972), "Nonlinear Bayesian estimation using Gaussian sum approximations", IEEE
Transactions on Automatic Control 17.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_particles import Candidates
from habsmc.model.batch_terms import Terms, batch_terms
from habsmc.model.observation import ObservationModel
from habsmc.runtime.compiling import inline_kernel, inplace_kernel, summing_kernel
from habsmc.runtime.elementary import exp_of_negative, log_of_finite
from habsmc.study.samples import Observations

LEAST_FREE_VARIANCE = 0.1  # the share of suitability's variance that the particles' offsets must leave

# One term swamps the other if its log is this much larger, even with suitability this many SDs against it.
SWAMPING_GAP, SWAMPING_SDS = 5.0, 4.0

# The narrow normals each have this share of the variance, and stand at Gauss-Hermite nodes.
PIECE_VARIANCE = 0.1
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


class Weighing(NamedTuple):
    """The observation model, the samples as its `as_levels` gives them, and room for their `Terms`."""

    model: ObservationModel
    levels: Observations
    by_candidate: Terms
    by_node: Terms


@inplace_kernel
def _gaussian_sum(
    weighing: Weighing, sample: int, level: float, variance: float
) -> tuple[float, float, float]:
    """A candidate's log-likelihood, slope and bend in suitability, where both delta and the algae matter.

    `level` is the log of the algae's concentration at suitability's mean.
    """
    terms, delta, narrow = weighing.by_node, weighing.model.delta, PIECE_VARIANCE * variance
    pieces, wide = len(NODES), math.sqrt(variance - narrow)
    for node in range(pieces):
        expected = delta + math.exp(min(level + NODES[node] * wide, 600.0))
        share = 1.0 - delta / expected  # the slope of the mean in s; its curvature is share (1 - share)
        terms.mean[node] = math.log(expected) + 0.5 * share * (1.0 - share) * narrow
        terms.spread[node] = share**2 * narrow
    batch_terms(weighing.model, weighing.levels, sample, pieces, terms)
    largest, total, first, second = -math.inf, 0.0, 0.0, 0.0
    for node in range(pieces):
        largest = max(largest, terms.scale[node])
    for node in range(pieces):
        weight = NODE_WEIGHTS[node] * terms.factor[node] * exp_of_negative(terms.scale[node] - largest)
        shift, gain, slope = NODES[node] * wide, math.sqrt(terms.spread[node] * narrow), terms.slope[node]
        total += weight
        first += weight * (shift + gain * slope)
        second += weight * (shift**2 + 2.0 * shift * gain * slope + narrow + gain**2 * terms.bend[node])
    variance = max(variance, 1e-100)
    return largest + math.log(total), first / total / variance, (second / total - variance) / variance**2


@inline_kernel
def _both_matter(level: float, variance: float, log_delta: float) -> bool:
    lead = abs(level - log_delta) - SWAMPING_GAP
    return (lead < 0) | (lead * lead < SWAMPING_SDS**2 * variance)


@summing_kernel
def _weigh(weighing: Weighing, sample: int, count: int, new: Candidates) -> float:
    """Take in one sample, and return its log-likelihood given the earlier ones."""
    terms, log_delta, mixed = weighing.by_candidate, math.log(weighing.model.delta), False
    for i in range(count):
        level, variance = new.level[i] + new.offset[i], new.variance[i]
        terms.mean[i], terms.spread[i] = max(level, log_delta), variance if level > log_delta else 0.0
        mixed |= _both_matter(level, variance, log_delta)
    batch_terms(weighing.model, weighing.levels, sample, count, terms)
    for i in range(count if mixed else 0):
        level, variance = new.level[i] + new.offset[i], new.variance[i]
        if _both_matter(level, variance, log_delta):
            terms.scale[i], terms.slope[i], terms.bend[i] = _gaussian_sum(weighing, sample, level, variance)
            terms.factor[i], terms.spread[i] = 1.0, variance

    largest, total = -math.inf, 0.0
    for i in range(count):
        largest = max(largest, terms.scale[i] if new.weight[i] > 0.0 else -math.inf)
    for i in range(count):
        spread, slope, variance = terms.spread[i], terms.slope[i], new.variance[i]
        new.offset[i] += spread * slope
        new.variance[i] = max(variance + spread**2 * (terms.bend[i] - slope**2), 1e-6 * variance)
    for i in range(count):
        new.weight[i] *= terms.factor[i] * exp_of_negative(min(terms.scale[i] - largest, 0.0))
        total += new.weight[i]
    inverse = 1.0 / total
    for i in range(count):
        new.weight[i] *= inverse
    return largest + math.log(total)


@summing_kernel
def take_in(
    weighing: Weighing,
    samples: tuple[int, int],
    background: float,
    volume: float,
    mean: float,
    variance: float,
    count: int,
    new: Candidates,
) -> tuple[float, float, float, float]:
    """Weigh a site's `count` candidates on a range of samples, given suitability's mean and variance.

    Returns the log-likelihood, the move of suitability's mean, its new variance, and the ESS.
    """
    centre = square = 0.0
    for i in range(count):
        centre += new.weight[i] * new.offset[i]
        square += new.weight[i] * new.offset[i] ** 2
    spread, per_litre = max(square - centre**2, 1e-300), 1.0 / volume
    shrink = math.sqrt(min(1.0, (1.0 - LEAST_FREE_VARIANCE) * variance / spread))
    for i in range(count):
        new.level[i] = mean + log_of_finite(background + new.mass[i] * per_litre)
        new.offset[i], new.variance[i] = (new.offset[i] - centre) * shrink, variance - shrink**2 * spread
    log_likelihood = 0.0
    for sample in range(samples[0], samples[1]):
        log_likelihood += _weigh(weighing, sample, count, new)
    move = square = weight_square = 0.0
    for i in range(count):
        move += new.weight[i] * new.offset[i]
        weight_square += new.weight[i] ** 2
    for i in range(count):
        new.offset[i] -= move
        square += new.weight[i] * (new.offset[i] ** 2 + new.variance[i])
    return log_likelihood, move, square, 1.0 / weight_square
