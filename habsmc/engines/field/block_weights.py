"""Weighs one site's candidates on its samples, with suitability integrated out.

Given a candidate, suitability s is normal, and a result's mean is log(delta + exp(s) * algae). Nearly always
one of the two terms swamps the other. Then the mean is linear in s, or does not depend on it, and the
integral is exact. The other candidates need `block_gaussian_sum.py`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.field.block_gaussian_sum import GaussianSum, add_up, empty_gaussian_sum
from habsmc.engines.field.block_particles import Candidates
from habsmc.model.batch_terms import Terms, batch_terms, empty_terms
from habsmc.model.observation import ObservationModel
from habsmc.runtime.compiling import inline_kernel, inplace_kernel, summing_kernel
from habsmc.runtime.elementary import exp_of_negative, log_of_finite
from habsmc.study.samples import Observations

LEAST_FREE_VARIANCE = 0.1  # the share of suitability's variance that the particles' offsets must leave

# One term swamps the other if its log is this much larger, even with suitability this many SDs against it.
SWAMPING_GAP, SWAMPING_SDS = 5.0, 4.0


class Weighing(NamedTuple):
    """The observation model, the samples as its `as_levels` gives them, and room for their `Terms`."""

    model: ObservationModel
    levels: Observations
    by_candidate: Terms
    sums: GaussianSum


def make_weighing(model: ObservationModel, levels: Observations, candidates: int) -> Weighing:
    return Weighing(model, levels, empty_terms(candidates), empty_gaussian_sum(candidates))


@inline_kernel
def _both_matter(level: float, variance: float, log_delta: float) -> bool:
    lead = abs(level - log_delta) - SWAMPING_GAP
    return (lead < 0) | (lead * lead < SWAMPING_SDS**2 * variance)


@inplace_kernel
def _by_gaussian_sum(weighing: Weighing, sample: int, count: int, new: Candidates) -> None:
    """Replace the terms of the candidates for which both delta and the algae matter."""
    model, levels, terms, sums = weighing
    cases: Any = np.int64(0)  # a literal would have numba compile the callees twice
    log_delta = math.log(model.delta)
    for i in range(count):
        level, variance = new.level[i] + new.offset[i], new.variance[i]
        if _both_matter(level, variance, log_delta):
            sums.candidate[cases], sums.level[cases] = i, level
            sums.sd[cases] = math.sqrt(max(variance, 1e-100))
            cases += 1
    add_up(model, levels, sample, cases, sums)
    for case in range(cases):
        i, sd, total = sums.candidate[case], sums.sd[case], sums.total[case]
        terms.scale[i], terms.factor[i], terms.spread[i] = sums.scale[case], total, new.variance[i]
        terms.slope[i], terms.bend[i] = sums.first[case] / total / sd, (sums.second[case] / total - 1) / sd**2


@summing_kernel
def _weigh(weighing: Weighing, sample: int, count: int, new: Candidates) -> float:
    """Take in one sample, and return its log-likelihood given the earlier ones."""
    terms, log_delta, mixed = weighing.by_candidate, math.log(weighing.model.delta), False
    for i in range(count):
        level, variance = new.level[i] + new.offset[i], new.variance[i]
        terms.mean[i], terms.spread[i] = max(level, log_delta), variance if level > log_delta else 0.0
        mixed |= _both_matter(level, variance, log_delta)
    batch_terms(weighing.model, weighing.levels, sample, count, terms)
    if mixed:
        _by_gaussian_sum(weighing, sample, count, new)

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
