"""The unknown part of each stock's log uptake: the sum of five normal effects, each an AR(1) process.

A filter follows only that sum, which is called the anomaly. Given the anomaly the effects are taken to be
normal, so a Kalman filter carries them: assumed density filtering. That is exact if only the spell varies.

A change in one stock's spell spreads a step later: to its neighbours' spells, and more widely to the slower
regional effect. A filter passes on its estimate of that change, and ignores the error in it. That is an
approximation too.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.toxin.system import TABLE_START, TABLE_STEP, ToxinSystem
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.elementary import exp_of_negative, log_of_finite

EFFECTS, SPELL, REGION = 5, 0, 4


class EffectBelief(NamedTuple):
    """`mean` [stock, effect], `covariance` [stock, effect, effect], and `news` [stock].

    The news is how far the last step's results moved the mean of the spell; NaN where there were none.
    """

    mean: Array
    covariance: Array
    news: Array


def first_effects(system: ToxinSystem) -> EffectBelief:
    variance = system.variance
    return EffectBelief(
        np.zeros_like(variance), variance[..., None] * np.eye(EFFECTS), np.full(len(variance), np.nan)
    )


@inplace_kernel
def share_news(system: ToxinSystem, effects: EffectBelief, sums: Array) -> None:
    """Move each stock's effects by a weighted mean of the news, shrunk where that is scarce or far away.

    `sums` [4, stock] is room to work in. The news may be of more stocks than the effects are.
    """
    news, near, near_weight, far, far_weight = effects.news, sums[0], sums[1], sums[2], sums[3]
    for stock in range(len(effects.mean)):
        near[stock], near_weight[stock], far[stock], far_weight[stock] = 0.0, 1.0, 0.0, 1.0
    for other in range(len(news)):
        if not math.isnan(news[other]):
            _add_news(system.sharing[other], news[other], near, near_weight)
            _add_news(system.reach[other], news[other], far, far_weight)
            news[other] = math.nan
    for stock in range(len(effects.mean)):
        effects.mean[stock, SPELL] += near[stock] / near_weight[stock]
        effects.mean[stock, REGION] += system.region_gain * far[stock] / far_weight[stock]


@inplace_kernel
def _add_news(weights: Array, news: float, total: Array, weight: Array) -> None:
    for stock in range(len(weights)):
        total[stock] += weights[stock] * news
        weight[stock] += weights[stock]


@inplace_kernel
def step_effects(
    system: ToxinSystem, effects: EffectBelief, stock: int, step: int
) -> tuple[float, float, float]:
    """Move on to `step`. Returns the anomaly's mean and SD, and its correlation with the last step's."""
    mean, covariance, keep = effects.mean, effects.covariance, system.persistence
    centre = variance = earlier_variance = between = 0.0
    for one in range(EFFECTS):
        loading, earlier = system.loadings[step + 1, one], system.loadings[step, one]
        mean[stock, one] *= keep[one]
        centre += loading * mean[stock, one]
        for other in range(EFFECTS):
            entry = covariance[stock, one, other]
            earlier_variance += earlier * entry * system.loadings[step, other]
            between += loading * keep[one] * entry * system.loadings[step, other]
            entry *= keep[one] * keep[other]
            if one == other:
                entry += system.variance[stock, one] * (1.0 - keep[one] ** 2)
            covariance[stock, one, other] = entry
            variance += loading * entry * system.loadings[step + 1, other]
    return centre, math.sqrt(variance), between / math.sqrt(variance * earlier_variance)


@inplace_kernel
def learn_effects(
    system: ToxinSystem,
    effects: EffectBelief,
    stock: int,
    step: int,
    sd: float,
    shift: float,
    variance: float,
) -> None:
    """Update a stock's effects, given the mean `shift` and the `variance` of its anomaly's score."""
    loading, covariance = system.loadings[step + 1], effects.covariance[stock]
    gain = (
        _dot(covariance[0], loading) / sd,
        _dot(covariance[1], loading) / sd,
        _dot(covariance[2], loading) / sd,
        _dot(covariance[3], loading) / sd,
        _dot(covariance[4], loading) / sd,
    )
    effects.news[stock] = gain[SPELL] * shift
    for one in range(EFFECTS):
        effects.mean[stock, one] += gain[one] * shift
        for other in range(EFFECTS):
            covariance[one, other] += gain[one] * gain[other] * (variance - 1.0)


@inplace_kernel
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for effect in range(EFFECTS):
        total += one[effect] * other[effect]
    return total


@inline_kernel
def add_uptake(log_carried: float, log_uptake: float) -> tuple[float, float]:
    """Return the log of the new toxin, and the share of it that is uptake."""
    ratio = exp_of_negative(-abs(log_uptake - log_carried))
    share = (1.0 if log_uptake > log_carried else ratio) / (1.0 + ratio)
    return max(log_uptake, log_carried) + log_of_finite(1.0 + ratio), share


@inline_kernel
def result_mean(system: ToxinSystem, log_toxin: float) -> tuple[float, float]:
    """Return the observation model's mean, and its derivative. Both are straight lines beyond the table."""
    position = (log_toxin - TABLE_START) / TABLE_STEP
    row = int(min(max(position, 0.0), len(system.mean) - 2.0))
    part = position - row
    mean = system.mean[row] + part * (system.mean[row + 1] - system.mean[row])
    return mean, system.slope[row] + min(max(part, 0.0), 1.0) * (system.slope[row + 1] - system.slope[row])


def unheard_variance(system: ToxinSystem, effects: EffectBelief) -> Array:
    """Return [stock] the variance that a step's news from the neighbours adds to its spell.

    A forecast beyond the next step has yet to hear that news, so it must be less sure by this much. The
    stocks that will be tested, and the size of their news, are taken to be as in the last step.
    """
    tested = ~np.isnan(effects.news)
    weights = system.sharing[:, tested]
    return np.square(weights) @ np.square(effects.news[tested]) / np.square(1.0 + weights.sum(axis=1))
