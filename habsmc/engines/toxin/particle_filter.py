"""A particle filter for each stock. A particle is a log toxin and the standard score of the anomaly.

Where there is a result, each particle has several children, whose changes in uptake are drawn wider than the
model's and weighed back. So some of them can follow a sudden rise. Where steps are short, one step's change
is too small for that. The particles then wait up to a week behind, and their children make all those steps.
Where the results are a surprise, more children have a surge, which is too rare to meet by chance.
"""

import math
from collections.abc import Mapping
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
from habsmc.engines.toxin.surges import LOG_SURPRISE, SURGE_CHILDREN, with_blunders, with_surge
from habsmc.engines.toxin.system import FIRST_MEAN, FIRST_SD, Seen, ToxinSystem
from habsmc.model.observation import log_density
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel
from habsmc.study.defaults import WEEK

CHILDREN, WIDER = 6, 2.0

# A result that only a few children explain must not make the effects look known. One step leaves at least
# this share of the anomaly's variance.
LEAST_VARIANCE_LEFT = 0.01


# A move of the particles: the mean and SD of the step's log uptake, and the score's correlation.
CENTRE, SD, CORRELATION = range(3)


class ToxinState(NamedTuple):
    """Equally weighted `log_toxin` and `score` [stock, particle], and the effects behind the scores.

    The particles have yet to make the first `waiting` [stock] of `moves` [stock, move, column].
    """

    log_toxin: Array
    score: Array
    moves: Array
    waiting: Array
    effects: EffectBelief


def first_state(system: ToxinSystem, particles: int, rngs: Mapping[int, np.random.Generator]) -> ToxinState:
    """Here and below there is a generator for each stock, so that none depends on which others there are."""
    normal = np.stack([rng.standard_normal((2, particles)) for rng in rngs.values()], axis=1)
    moves, waiting = np.zeros((len(rngs), math.ceil(WEEK / system.days), 3)), np.zeros(len(rngs), np.int64)
    return ToxinState(FIRST_MEAN + FIRST_SD * normal[0], normal[1], moves, waiting, first_effects(system))


@inplace_kernel
def _moved(
    log_toxin: float, score: float, move: Array, change: float, log_carried_share: float
) -> tuple[float, float]:
    """`change` is the score's standard innovation."""
    score = move[CORRELATION] * score + math.sqrt(max(1.0 - move[CORRELATION] ** 2, 0.0)) * change
    return add_uptake(log_toxin + log_carried_share, move[CENTRE] + move[SD] * score)[0], score


@inplace_kernel
def _make_moves(
    system: ToxinSystem, current: ToxinState, stock: int, leave: int, rng: np.random.Generator
) -> None:
    """Make the oldest moves, until at most `leave` are waiting."""
    log_toxin, score, moves = current.log_toxin[stock], current.score[stock], current.moves[stock]
    while current.waiting[stock] > leave:
        for particle in range(len(score)):
            change = rng.standard_normal()
            carried = system.log_kept[stock] + system.carry_sd * rng.standard_normal()
            log_toxin[particle], score[particle] = _moved(
                log_toxin[particle], score[particle], moves[0], change, carried
            )
        struck = 0.0  # the particles that have a surge are an exponential distance apart
        while system.surge_chance > 0:
            struck -= math.log1p(-rng.random()) / system.surge_chance
            if struck >= len(score):
                break
            at = int(struck)
            log_toxin[at], score[at] = with_surge(log_toxin[at], score[at], rng.random())
        current.waiting[stock] -= 1
        for move in range(current.waiting[stock]):
            for column in range(3):
                moves[move, column] = moves[move + 1, column]


@inplace_kernel
def _log_fit(system: ToxinSystem, seen: Seen, log_toxin: float, low: int, high: int) -> float:
    """Return the log density of the results from `low` up to `high`."""
    mean, total = result_mean(system, log_toxin)[0], 0.0
    for result in range(low, high):
        term = log_density(seen.observation, seen.levels, result, mean) + seen.log_slopes[result]
        total += with_blunders(term) if system.surge_chance > 0 else term
    return total


@kernel
def _step_stock(
    system: ToxinSystem,
    seen: Seen,
    current: ToxinState,
    stock: int,
    step: int,
    low: int,
    high: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Take in the results from `low` up to `high`. Returns their log-likelihood and the ESS."""
    centre, sd, correlation = step_effects(system, current.effects, stock, step)
    moves, latest = current.moves[stock], current.moves[stock, current.waiting[stock]]
    latest[CENTRE], latest[SD], latest[CORRELATION] = centre + system.drive[step, stock], sd, correlation
    current.waiting[stock] += 1
    if low == high:
        _make_moves(system, current, stock, len(moves) - 1, rng)
        return 0.0, math.inf

    log_toxin, score, changes = (
        current.log_toxin[stock],
        current.score[stock],
        np.empty(current.waiting[stock]),
    )
    usual, surge_chance = CHILDREN * len(score), system.surge_chance * len(changes)
    count, current.waiting[stock] = usual + SURGE_CHILDREN, 0
    toxins, scores, log_weight, weight = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for child in range(usual):
        # Only the mean of the changes is widened. Its variance is 1 / their number.
        average = 0.0
        for move in range(len(changes)):
            changes[move] = rng.standard_normal()
            average += changes[move] / len(changes)
        toxins[child], scores[child] = log_toxin[child // CHILDREN], score[child // CHILDREN]
        for move in range(len(changes)):
            carried = system.log_kept[stock] + system.carry_sd * rng.standard_normal()
            change = changes[move] + (WIDER - 1.0) * average
            toxins[child], scores[child] = _moved(toxins[child], scores[child], moves[move], change, carried)
        log_weight[child] = math.log(WIDER) - 0.5 * (WIDER**2 - 1.0) * len(changes) * average * average
        log_weight[child] += _log_fit(system, seen, toxins[child], low, high)
    log_likelihood = normalise(log_weight[:usual], weight[:usual])
    if surge_chance > 0 and log_likelihood < (high - low) * LOG_SURPRISE:
        for child in range(usual, count):  # each is a particle with a surge from its own stratum of the sizes
            parent, share = int(rng.random() * len(score)), (child - usual + rng.random()) / SURGE_CHILDREN
            toxins[child], scores[child] = with_surge(log_toxin[parent], score[parent], share)
            log_weight[child] = math.log(surge_chance * usual / SURGE_CHILDREN)
            log_weight[child] += _log_fit(system, seen, toxins[child], low, high)
        log_likelihood = normalise(log_weight, weight) + math.log(count / usual)
    else:
        count, weight = usual, weight[:usual]

    shift = variance = 0.0
    for child in range(count):
        shift += weight[child] * scores[child]
    for child in range(count):
        variance += weight[child] * (scores[child] - shift) ** 2
    variance = max(variance, LEAST_VARIANCE_LEFT)
    learn_effects(system, current.effects, stock, step, sd, shift, variance)
    chosen = np.empty(len(score), np.int64)
    systematic(weight, 0.0, rng.random(), chosen)
    for particle in range(len(score)):
        log_toxin[particle] = toxins[chosen[particle]]
        score[particle] = (scores[chosen[particle]] - shift) / math.sqrt(variance)
    return log_likelihood, effective_size(weight)


def step_filter(
    system: ToxinSystem, seen: Seen, current: ToxinState, step: int, rngs: Mapping[int, np.random.Generator]
) -> tuple[float, float]:
    """Move the stocks that have a generator on to `step`, in place.

    Returns the step's log-likelihood and its lowest ESS.
    """
    low, high = np.searchsorted(seen.levels.step, [step, step + 1])
    bounds = (low + np.searchsorted(seen.levels.site[low:high], np.arange(len(current.waiting) + 1))).tolist()
    share_news(system, current.effects)
    found = [
        _step_stock(system, seen, current, stock, step, bounds[stock], bounds[stock + 1], rng)
        for stock, rng in rngs.items()
    ]
    return sum(term for term, _ in found), min(ess for _, ess in found)


def catch_up_moves(system: ToxinSystem, current: ToxinState, rngs: Mapping[int, np.random.Generator]) -> None:
    """Make every waiting move of those stocks, in place, so that their particles are of the latest step."""
    for stock in np.flatnonzero(current.waiting).tolist():
        if stock in rngs:
            _make_moves(system, current, stock, 0, rngs[stock])
