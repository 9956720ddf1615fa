"""A particle filter for each stock. A particle is a log toxin and the standard score of the anomaly.

Where there is a result, each particle has several children, whose changes in uptake are drawn wider than the
model's and weighed back. So some of them can follow a sudden rise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from habsmc.engines.resampling import effective_size, normalise, systematic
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
from habsmc.model.observation import log_density
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel

CHILDREN, WIDER = 6, 2.0

# A result that only a few children explain must not make the effects look known. One step leaves at least
# this share of the anomaly's variance.
LEAST_VARIANCE_LEFT = 0.01


class Swarm(NamedTuple):
    """Equally weighted `log_toxin` and `score` [stock, particle], and the effects behind the scores."""

    log_toxin: Array
    score: Array
    effects: EffectBelief


def first_swarm(system: ToxinSystem, particles: int, rngs: Sequence[np.random.Generator]) -> Swarm:
    """Here and below there is a generator for each stock, so that none depends on which others there are."""
    normal = np.stack([rng.standard_normal((2, particles)) for rng in rngs], axis=1)
    return Swarm(FIRST_MEAN + FIRST_SD * normal[0], normal[1], first_effects(system))


@inplace_kernel
def _moved(
    system: ToxinSystem, stock: int, log_toxin: float, log_uptake: float, rng: np.random.Generator
) -> float:
    carried = log_toxin + system.log_kept[stock] + system.carry_sd * rng.standard_normal()
    return add_uptake(carried, log_uptake)[0]


@kernel
def _step_stock(
    system: ToxinSystem,
    seen: Seen,
    swarm: Swarm,
    stock: int,
    step: int,
    low: int,
    high: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Take in the results from `low` up to `high`. Returns their log-likelihood and the ESS."""
    centre, sd, correlation = step_effects(system, swarm.effects, stock, step)
    centre, fresh = centre + system.drive[step, stock], math.sqrt(max(1.0 - correlation**2, 0.0))
    log_toxin, score = swarm.log_toxin[stock], swarm.score[stock]
    if low == high:
        for particle in range(len(score)):
            score[particle] = correlation * score[particle] + fresh * rng.standard_normal()
            log_toxin[particle] = _moved(
                system, stock, log_toxin[particle], centre + sd * score[particle], rng
            )
        return 0.0, math.inf

    count = CHILDREN * len(score)
    toxins, scores, log_weight, weight = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for child in range(count):
        parent, normal = child // CHILDREN, rng.standard_normal()
        scores[child] = correlation * score[parent] + fresh * WIDER * normal
        toxins[child] = _moved(system, stock, log_toxin[parent], centre + sd * scores[child], rng)
        log_weight[child] = math.log(WIDER) - 0.5 * (WIDER**2 - 1.0) * normal * normal
        mean = result_mean(system, toxins[child])[0]
        for result in range(low, high):
            log_weight[child] += (
                log_density(seen.observation, seen.levels, result, mean) + seen.log_slopes[result]
            )
    log_likelihood = normalise(log_weight, weight)

    shift = variance = 0.0
    for child in range(count):
        shift += weight[child] * scores[child]
    for child in range(count):
        variance += weight[child] * (scores[child] - shift) ** 2
    variance = max(variance, LEAST_VARIANCE_LEFT)
    learn_effects(system, swarm.effects, stock, step, sd, shift, variance)
    chosen = np.empty(len(score), np.int64)
    systematic(weight, rng.random(), chosen)
    for particle in range(len(score)):
        log_toxin[particle] = toxins[chosen[particle]]
        score[particle] = (scores[chosen[particle]] - shift) / math.sqrt(variance)
    return log_likelihood, effective_size(weight)


def step_swarm(
    system: ToxinSystem, seen: Seen, swarm: Swarm, step: int, rngs: Sequence[np.random.Generator]
) -> tuple[float, float]:
    """Move the swarm on to `step`, in place. Returns the step's log-likelihood and its lowest ESS."""
    low, high = np.searchsorted(seen.levels.step, [step, step + 1])
    bounds = (low + np.searchsorted(seen.levels.site[low:high], np.arange(len(rngs) + 1))).tolist()
    share_news(system.sharing, swarm.effects)
    found = [
        _step_stock(system, seen, swarm, stock, step, bounds[stock], bounds[stock + 1], rng)
        for stock, rng in enumerate(rngs)
    ]
    return sum(term for term, _ in found), min(ess for _, ess in found)
