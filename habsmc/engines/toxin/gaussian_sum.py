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
from habsmc.engines.toxin.system import FIRST_MEAN, FIRST_SD, Seen, ToxinSystem
from habsmc.model.observation import density_terms
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

WITHIN = 0.2  # the share of the anomaly's variance that lies within a component
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
NODES, NODE_WEIGHTS = NODES * math.sqrt(1 - WITHIN), NODE_WEIGHTS / NODE_WEIGHTS.sum()

# The columns of a normal belief about log toxin and the anomaly's standard score.
WEIGHT, TOXIN, SCORE, TOXIN_VARIANCE, SCORE_VARIANCE, COVARIANCE = range(6)


@inplace_kernel
def _split(
    system: ToxinSystem, effects: EffectBelief, stock: int, step: int, belief: Array, parts: Array
) -> float:
    """Fill `parts` [node, column] with the stock's belief a step on, and return the anomaly's SD."""
    centre, sd, correlation = step_effects(system, effects, stock, step)
    slope = belief[COVARIANCE] * correlation
    carried_variance = belief[TOXIN_VARIANCE] - slope * slope * (1 - WITHIN) + system.carry_sd**2
    gap_variance = carried_variance + WITHIN * sd * (sd - 2 * slope)
    for node in range(len(NODES)):
        carried = belief[TOXIN] + slope * NODES[node] + system.log_kept[stock]
        toxin, new = add_uptake(carried, system.drive[step, stock] + centre + sd * NODES[node])
        old, part = 1.0 - new, parts[node]
        part[WEIGHT], part[SCORE], part[SCORE_VARIANCE] = NODE_WEIGHTS[node], NODES[node], WITHIN
        # The mean gains half the curvature times the variance, which is damped where that is large.
        part[TOXIN] = toxin + 0.5 * old * new * gap_variance / math.sqrt(1 + 0.25 * gap_variance)
        part[TOXIN_VARIANCE] = old * old * carried_variance + WITHIN * new * sd * (new * sd + 2 * old * slope)
        part[COVARIANCE] = WITHIN * (old * slope + new * sd)
    return sd


@inplace_kernel
def _weigh(system: ToxinSystem, seen: Seen, result: int, parts: Array) -> float:
    """Update each part on a result, and return its log-likelihood."""
    total = 0.0
    for node in range(len(NODES)):
        part = parts[node]
        mean, slope = result_mean(system, part[TOXIN])
        variance, covariance = part[TOXIN_VARIANCE], part[COVARIANCE]
        log_density, first, second = density_terms(
            seen.observation, seen.levels, result, mean, slope * slope * variance
        )
        first, second = first * slope, (second - first * first) * slope * slope
        part[WEIGHT] *= math.exp(log_density) + 1e-200
        part[TOXIN] += variance * first
        part[SCORE] += covariance * first
        part[TOXIN_VARIANCE] += variance * variance * second
        part[SCORE_VARIANCE] += covariance * covariance * second
        part[COVARIANCE] += covariance * variance * second
        total += part[WEIGHT]
    for node in range(len(NODES)):
        parts[node, WEIGHT] /= total
    return math.log(total) + seen.log_slopes[result]


@inplace_kernel
def _merge(parts: Array, belief: Array) -> None:
    """The covariance is with the score as it is once standardised anew."""
    toxin = score = toxin_variance = score_variance = covariance = 0.0
    for node in range(len(NODES)):
        toxin += parts[node, WEIGHT] * parts[node, TOXIN]
        score += parts[node, WEIGHT] * parts[node, SCORE]
    for node in range(len(NODES)):
        part = parts[node]
        toxin_gap, score_gap = part[TOXIN] - toxin, part[SCORE] - score
        toxin_variance += part[WEIGHT] * (part[TOXIN_VARIANCE] + toxin_gap * toxin_gap)
        score_variance += part[WEIGHT] * (part[SCORE_VARIANCE] + score_gap * score_gap)
        covariance += part[WEIGHT] * (part[COVARIANCE] + toxin_gap * score_gap)
    belief[TOXIN], belief[TOXIN_VARIANCE] = toxin, toxin_variance
    belief[SCORE], belief[SCORE_VARIANCE] = score, score_variance
    belief[COVARIANCE] = covariance / math.sqrt(score_variance)


@inplace_kernel
def _run(
    system: ToxinSystem, seen: Seen, effects: EffectBelief, beliefs: Array, parts: Array, terms: Array
) -> None:
    levels, result = seen.levels, 0
    for step in range(len(system.drive)):
        share_news(system, effects)
        for stock in range(len(beliefs)):
            belief, first = beliefs[stock], result
            sd = _split(system, effects, stock, step, belief, parts)
            while result < levels.first[step + 1] and levels.site[result] == stock:
                terms[result] = _weigh(system, seen, result, parts)
                result += 1
            _merge(parts, belief)
            if result > first:
                learn_effects(system, effects, stock, step, sd, belief[SCORE], belief[SCORE_VARIANCE])


def smooth_log_likelihood(system: ToxinSystem, seen: Seen) -> Array:
    """[result] the log density of each, given those before it."""
    beliefs, terms = np.zeros((len(system.log_kept), 6)), np.zeros(len(seen.log_slopes))
    beliefs[:, TOXIN], beliefs[:, TOXIN_VARIANCE] = FIRST_MEAN, FIRST_SD**2
    _run(system, seen, first_effects(system), beliefs, np.zeros((len(NODES), 6)), terms)
    return terms
