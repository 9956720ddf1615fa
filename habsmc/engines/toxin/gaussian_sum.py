"""A smooth approximation to the likelihood, which the fit climbs.

In each step the anomaly is split into a sum of narrow normals at Gauss-Hermite nodes. Each goes through the
linearised dynamics and is weighed on the results, and then they are merged by their moments. Alspach and
Sorenson (1972), "Nonlinear Bayesian estimation using Gaussian sum approximations", IEEE Transactions on
Automatic Control 17.
"""

import math

import numpy as np

from habsmc.engines.toxin.effects import (
    EffectBelief,
    add_uptake,
    first_effects,
    learn_effects,
    result_mean,
    share_news,
    step_effects,
)
from habsmc.engines.toxin.system import FIRST_MEAN, FIRST_SD, ToxinResults, ToxinSystem
from habsmc.model.batch_terms import Terms, batch_terms, empty_terms
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.elementary import exp_of_negative

WITHIN = 0.2  # the share of the anomaly's variance that lies within a component
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
NODES, NODE_WEIGHTS = NODES * math.sqrt(1 - WITHIN), NODE_WEIGHTS / NODE_WEIGHTS.sum()

# The columns of a normal belief about log toxin and the anomaly's standard score.
COLUMNS = 6
WEIGHT, TOXIN, SCORE, TOXIN_VARIANCE, SCORE_VARIANCE, COVARIANCE = range(COLUMNS)
SECOND_MOMENTS = ((TOXIN_VARIANCE, TOXIN, TOXIN), (SCORE_VARIANCE, SCORE, SCORE), (COVARIANCE, TOXIN, SCORE))
# A step's move: the mean and SD of its log uptake, and the slope of the carried toxin on the new score.
CENTRE, SD, SLOPE = range(3)


@inplace_kernel
def _split(system: ToxinSystem, node: int, moves: Array, beliefs: Array, part: Array) -> None:
    """Fill `part` [column, stock] with the beliefs a step on, at one node."""
    at, weight, carry_variance = NODES[node], NODE_WEIGHTS[node], system.carry_sd**2
    centres, sds, slopes, carried_variances = moves[CENTRE], moves[SD], moves[SLOPE], beliefs[TOXIN_VARIANCE]
    means, log_kept, toxins, shares = beliefs[TOXIN], system.log_kept, part[TOXIN], part[COVARIANCE]
    # There are several short loops, since numba vectorises none that touches many arrays.
    for i in range(len(sds)):
        toxins[i], shares[i] = add_uptake(means[i] + slopes[i] * at + log_kept[i], centres[i] + sds[i] * at)
    variances = part[TOXIN_VARIANCE]
    for i in range(len(sds)):
        sd, slope, new, old = sds[i], slopes[i], shares[i], 1.0 - shares[i]
        carried_variance = carried_variances[i] - slope * slope * (1 - WITHIN) + carry_variance
        gap_variance = carried_variance + WITHIN * sd * (sd - 2 * slope)
        # The mean gains half the curvature times the variance, which is damped where that is large.
        toxins[i] += 0.5 * old * new * gap_variance / math.sqrt(1 + 0.25 * gap_variance)
        variances[i] = old * old * carried_variance + WITHIN * new * sd * (new * sd + 2 * old * slope)
        shares[i] = WITHIN * (old * slope + new * sd)
    for i in range(len(sds)):
        part[WEIGHT, i], part[SCORE, i], part[SCORE_VARIANCE, i] = weight, at, WITHIN


@inplace_kernel
def _weigh(system: ToxinSystem, observed: ToxinResults, result: int, parts: Array, terms: Terms) -> float:
    """Update each of a stock's `parts` [node, column] on a result, and return its log-likelihood."""
    for node in range(len(NODES)):
        terms.mean[node], slope = result_mean(system, parts[node, TOXIN])
        terms.spread[node] = slope * slope * parts[node, TOXIN_VARIANCE]
    batch_terms(observed.observation, observed.levels, result, len(terms.mean), terms)
    total = 0.0
    for node in range(len(NODES)):
        part, first = parts[node], terms.slope[node]
        slope, variance, covariance = (
            result_mean(system, part[TOXIN])[1],
            part[TOXIN_VARIANCE],
            part[COVARIANCE],
        )
        first, second = first * slope, (terms.bend[node] - first * first) * slope * slope
        part[WEIGHT] *= exp_of_negative(terms.scale[node]) * terms.factor[node] + 1e-200
        part[TOXIN] += variance * first
        part[SCORE] += covariance * first
        part[TOXIN_VARIANCE] += variance * variance * second
        part[SCORE_VARIANCE] += covariance * covariance * second
        part[COVARIANCE] += covariance * variance * second
        total += part[WEIGHT]
    for node in range(len(NODES)):
        parts[node, WEIGHT] /= total
    return math.log(total) + observed.log_slopes[result]


@inplace_kernel
def _add_moment(parts: Array, beliefs: Array, column: int, one: int, other: int) -> None:
    """Sum the parts' covariance of two columns, within them and between them, into `column`."""
    total, mean, other_mean = beliefs[column], beliefs[one], beliefs[other]
    for node in range(len(NODES)):
        weight, within, value, other_value = (
            parts[node, WEIGHT],
            parts[node, column],
            parts[node, one],
            parts[node, other],
        )
        for i in range(len(total)):
            total[i] += weight[i] * (within[i] + (value[i] - mean[i]) * (other_value[i] - other_mean[i]))


@inplace_kernel
def _merge(parts: Array, beliefs: Array) -> None:
    """Merge the parts by their moments. The covariance is with the score as it is once standardised anew."""
    for column in range(COLUMNS):
        total = beliefs[column]
        for i in range(len(total)):
            total[i] = 0.0
        for node in range(len(NODES) if column in (TOXIN, SCORE) else 0):
            weight, value = parts[node, WEIGHT], parts[node, column]
            for i in range(len(total)):
                total[i] += weight[i] * value[i]
    for column, one, other in SECOND_MOMENTS:
        _add_moment(parts, beliefs, column, one, other)
    for i in range(beliefs.shape[1]):
        beliefs[COVARIANCE, i] /= math.sqrt(beliefs[SCORE_VARIANCE, i])


@inplace_kernel
def _run(
    system: ToxinSystem,
    observed: ToxinResults,
    effects: EffectBelief,
    beliefs: Array,
    parts: Array,
    moves: Array,
    terms: Terms,
    found: Array,
) -> None:
    levels = observed.levels
    for step in range(len(system.drive)):
        share_news(system, effects, moves)
        for stock in range(beliefs.shape[1]):
            centre, moves[SD, stock], correlation = step_effects(system, effects, stock, step)
            moves[CENTRE, stock] = centre + system.drive[step, stock]
            moves[SLOPE, stock] = beliefs[COVARIANCE, stock] * correlation
        for node in range(len(NODES)):
            _split(system, node, moves, beliefs, parts[node])
        low, high = levels.first[step], levels.first[step + 1]
        for result in range(low, high):
            found[result] = _weigh(system, observed, result, parts[:, :, levels.site[result]], terms)
        _merge(parts, beliefs)
        for result in range(low, high):
            stock = int(levels.site[result])
            if result == low or stock != levels.site[result - 1]:
                shift, variance = beliefs[SCORE, stock], beliefs[SCORE_VARIANCE, stock]
                learn_effects(system, effects, stock, step, moves[SD, stock], shift, variance)


def smooth_log_likelihood(system: ToxinSystem, observed: ToxinResults) -> Array:
    """Return [result] the log density of each, given those before it."""
    stocks, found = len(system.log_kept), np.zeros(len(observed.log_slopes))
    beliefs, parts = np.zeros((COLUMNS, stocks)), np.zeros((len(NODES), COLUMNS, stocks))
    beliefs[TOXIN], beliefs[TOXIN_VARIANCE] = FIRST_MEAN, FIRST_SD**2
    _run(
        system,
        observed,
        first_effects(system),
        beliefs,
        parts,
        np.zeros((4, stocks)),
        empty_terms(len(NODES)),
        found,
    )
    return found
