"""Weighs one site's candidates on its samples, with suitability integrated out.

Given a candidate, suitability s is normal, and a result's mean is log(delta + exp(s) * algae). Nearly always
one of the two terms swamps the other. Then the mean is linear in s, or does not depend on it, and the
integral is exact. Otherwise the normal is split into narrow ones, on each of which the mean is nearly linear:
Alspach and Sorenson (1972), "Nonlinear Bayesian estimation using Gaussian sum approximations", IEEE
Transactions on Automatic Control 17.
"""

import math

import numpy as np

from habsmc.engines.field.block_particles import Candidates
from habsmc.engines.field.system import System
from habsmc.model.observation import ObservationModel, density_terms
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.samples import Observations

LEAST_FREE_VARIANCE = 0.1  # the share of suitability's variance that the particles' offsets must leave

# One term swamps the other if its log is this much larger, even with suitability this many SDs against it.
SWAMPING_GAP, SWAMPING_SDS = 5.0, 4.0

# The narrow normals each have this share of the variance, and stand at Gauss-Hermite nodes.
PIECE_VARIANCE = 0.1
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


@inplace_kernel
def _gaussian_sum(
    model: ObservationModel, levels: Observations, sample: int, level: float, variance: float
) -> tuple[float, float, float]:
    """As `_update`, where both delta and the algae matter."""
    pieces = len(NODES) if variance > 0 else 1
    narrow, largest = PIECE_VARIANCE * variance, -math.inf
    total = first = second = 0.0
    for node in range(pieces):
        shift = NODES[node] * math.sqrt(variance - narrow)
        expected = model.delta + math.exp(min(level + shift, 600.0))
        share = 1.0 - model.delta / expected  # the slope of the mean in s; its curvature is share (1 - share)
        mean = math.log(expected) + 0.5 * share * (1.0 - share) * narrow
        log_likelihood, slope, bend = density_terms(model, levels, sample, mean, share**2 * narrow)
        if log_likelihood > largest:
            rescale, largest = math.exp(largest - log_likelihood), log_likelihood
            total, first, second = total * rescale, first * rescale, second * rescale
        weight = (NODE_WEIGHTS[node] if pieces > 1 else 1.0) * math.exp(log_likelihood - largest)
        gain = share * narrow
        total += weight
        first += weight * (shift + gain * slope)
        second += weight * (shift**2 + 2.0 * shift * gain * slope + narrow + gain**2 * bend)
    return largest + math.log(total), first / total, second / total - (first / total) ** 2


@inplace_kernel
def _update(
    model: ObservationModel,
    levels: Observations,
    sample: int,
    level: float,
    variance: float,
    log_delta: float,
) -> tuple[float, float, float]:
    """A sample's log-likelihood, the move of suitability's mean, and its new variance.

    `level` is the log of the algae's concentration at the old mean.
    """
    lead = abs(level - log_delta) - SWAMPING_GAP
    if lead < 0 or lead * lead < SWAMPING_SDS**2 * variance:
        return _gaussian_sum(model, levels, sample, level, variance)
    spread = variance if level > log_delta else 0.0
    log_likelihood, slope, bend = density_terms(model, levels, sample, max(level, log_delta), spread)
    return log_likelihood, spread * slope, variance + spread**2 * (bend - slope**2)


@inplace_kernel
def _weigh(model: ObservationModel, levels: Observations, sample: int, count: int, new: Candidates) -> float:
    """Take in one sample, and return its log-likelihood given the earlier ones."""
    largest, total, log_delta = -math.inf, 0.0, math.log(model.delta)
    for i in range(count):
        if new.weight[i] > 0.0:
            level, variance = new.level[i] + new.offset[i], new.variance[i]
            new.log_likelihood[i], move, after = _update(model, levels, sample, level, variance, log_delta)
            new.offset[i] += move
            new.variance[i], largest = max(after, 1e-6 * variance), max(largest, new.log_likelihood[i])
    for i in range(count):
        if new.weight[i] > 0.0:
            new.weight[i] *= math.exp(new.log_likelihood[i] - largest)
            total += new.weight[i]
    for i in range(count):
        new.weight[i] /= total
    return largest + math.log(total)


@inplace_kernel
def take_in(
    system: System,
    model: ObservationModel,
    levels: Observations,
    samples: tuple[int, int],
    site: int,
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
    spread = max(square - centre**2, 1e-300)
    shrink = math.sqrt(min(1.0, (1.0 - LEAST_FREE_VARIANCE) * variance / spread))
    for i in range(count):
        new.level[i] = mean + math.log(system.rates.background + new.mass[i] / system.volume[site])
        new.offset[i], new.variance[i] = (new.offset[i] - centre) * shrink, variance - shrink**2 * spread
    log_likelihood = 0.0
    for sample in range(samples[0], samples[1]):
        log_likelihood += _weigh(model, levels, sample, count, new)
    move = square = weight_square = 0.0
    for i in range(count):
        move += new.weight[i] * new.offset[i]
        weight_square += new.weight[i] ** 2
    for i in range(count):
        new.offset[i] -= move
        square += new.weight[i] * (new.offset[i] ** 2 + new.variance[i])
    return log_likelihood, move, square, 1.0 / weight_square
