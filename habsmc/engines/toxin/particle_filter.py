"""A particle filter for each stock. A particle is a log toxin and the standard score of the anomaly.

Where there is a result, each particle has several children, whose changes in uptake are drawn wider than the
model's and weighed back. So some of them can follow a sudden rise. Where steps are short, one step's change
is too small for that. The particles then wait up to a week behind, and their children make all those steps.
Where the results are a surprise, more children have a surge, which is too rare to meet by chance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from habsmc.engines.resampling import normalise, systematic
from habsmc.engines.toxin.effects import (
    EffectBelief,
    add_uptake,
    first_effects,
    learn_effects,
    result_mean,
    share_news,
    step_effects,
)
from habsmc.engines.toxin.surges import BLUNDER_DENSITY, LOG_SURPRISE, SURGE_CHILDREN, with_surge
from habsmc.engines.toxin.system import FIRST_MEAN, FIRST_SD, ToxinResults, ToxinSystem
from habsmc.model.batch_terms import Terms, batch_terms, empty_terms
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, summing_kernel
from habsmc.runtime.counters import fill_normals, scramble, uniform_at
from habsmc.runtime.elementary import log_of_finite
from habsmc.study.defaults import WEEK

CHILDREN, WIDER = 6, 2.0

# A result that only a few children explain must not make the effects look known. One step leaves at least
# this share of the anomaly's variance.
LEAST_VARIANCE_LEFT = 0.01


# A move of the particles: the mean and SD of the step's log uptake, and the score's correlation.
CENTRE, SD, CORRELATION = range(3)

# What a stock's random numbers are for.
NEXT, NORMALS, SURGES, RESAMPLING, CATCHING_UP = range(5)


class ToxinState(NamedTuple):
    """Equally weighted `log_toxin` and `score` [stock, particle], and the effects behind the scores.

    The particles have yet to make the first `waiting` [stock] of `moves` [stock, move, column].
    """

    log_toxin: Array
    score: Array
    moves: Array
    waiting: Array
    effects: EffectBelief


class Movers(NamedTuple):
    """The `stocks` to move, in order.

    Each has its own seed, so that none depends on which others there are.
    """

    stocks: Array
    seeds: Array


class Children(NamedTuple):
    """[child] room for a stock's step. `change` and `noise` are the standard normal draws of one move."""

    log_toxin: Array
    score: Array
    log_weight: Array
    weight: Array
    change: Array
    noise: Array
    mean_change: Array


def first_state(system: ToxinSystem, particles: int, rngs: Sequence[np.random.Generator]) -> ToxinState:
    """Return the state before the first step, given a generator for each stock."""
    normal = np.stack([rng.standard_normal((2, particles)) for rng in rngs], axis=1)
    moves, waiting = np.zeros((len(rngs), math.ceil(WEEK / system.days), 3)), np.zeros(len(rngs), np.int64)
    return ToxinState(FIRST_MEAN + FIRST_SD * normal[0], normal[1], moves, waiting, first_effects(system))


@inplace_kernel
def _move(
    system: ToxinSystem, stock: int, move: Array, log_toxin: Array, score: Array, room: Children
) -> None:
    """Make one move of these particles, by the room's `change` and `noise`."""
    centre, sd, correlation, log_kept = move[CENTRE], move[SD], move[CORRELATION], system.log_kept[stock]
    fresh, carry_sd, change, noise = (
        math.sqrt(max(1.0 - correlation**2, 0.0)),
        system.carry_sd,
        room.change,
        room.noise,
    )
    for i in range(len(score)):
        score[i] = correlation * score[i] + fresh * change[i]
        log_toxin[i] = add_uptake(log_toxin[i] + log_kept + carry_sd * noise[i], centre + sd * score[i])[0]


@inplace_kernel
def _make_moves(
    system: ToxinSystem, current: ToxinState, stock: int, leave: int, seed: int, room: Children
) -> None:
    """Make the oldest moves, until at most `leave` are waiting."""
    log_toxin, score, moves = current.log_toxin[stock], current.score[stock], current.moves[stock]
    while current.waiting[stock] > leave:
        seed = scramble(seed, NEXT)
        fill_normals(scramble(seed, NORMALS), room.change[: len(score)], room.noise)
        _move(system, stock, moves[0], log_toxin, score, room)
        # The particles that have a surge are an exponential distance apart.
        struck, surges, draw = 0.0, scramble(seed, SURGES), 0
        while system.surge_chance > 0:
            struck -= math.log1p(-uniform_at(surges, draw)) / system.surge_chance
            if struck >= len(score):
                break
            at, size, draw = int(struck), uniform_at(surges, draw + 1), draw + 2
            log_toxin[at], score[at] = with_surge(log_toxin[at], score[at], size)
        current.waiting[stock] -= 1
        for move in range(current.waiting[stock]):
            for column in range(3):
                moves[move, column] = moves[move + 1, column]


@inplace_kernel
def _weigh(
    system: ToxinSystem,
    observed: ToxinResults,
    low: int,
    high: int,
    log_toxin: Array,
    log_weight: Array,
    terms: Terms,
) -> None:
    """Add the log density of the results from `low` up to `high` to each of these children's weights."""
    mean, scale, factor = terms.mean, terms.scale, terms.factor
    for i in range(len(log_toxin)):
        mean[i] = result_mean(system, log_toxin[i])[0]
    for result in range(low, high):
        batch_terms(observed.observation, observed.levels, result, len(log_toxin), terms)
        log_slope = observed.log_slopes[result]
        # A result may be a blunder. Densities add as toxin does.
        log_blunder = math.log(BLUNDER_DENSITY) if system.surge_chance > 0 else -math.inf
        for i in range(len(log_toxin)):
            log_weight[i] += add_uptake(scale[i] + log_of_finite(factor[i]) + log_slope, log_blunder)[0]


@inplace_kernel
def _make_children(system: ToxinSystem, current: ToxinState, stock: int, seed: int, room: Children) -> None:
    """Give each particle its children, which make all the waiting moves, and weigh them back to the model."""
    usual, moves = CHILDREN * current.score.shape[1], current.waiting[stock]
    log_toxin, score, change, mean_change = (
        room.log_toxin[:usual],
        room.score[:usual],
        room.change,
        room.mean_change,
    )
    for child in range(usual):
        log_toxin[child], score[child] = (
            current.log_toxin[stock, child // CHILDREN],
            current.score[stock, child // CHILDREN],
        )
        mean_change[child] = 0.0
    # Only the mean of the changes is widened. Its variance is 1 / their number.
    for move in range(moves):
        fill_normals(scramble(seed, move), change[:usual], room.noise)
        for child in range(usual):
            mean_change[child] += change[child] / moves
    for move in range(moves):
        if moves > 1:
            fill_normals(scramble(seed, move), change[:usual], room.noise)
        for child in range(usual):
            change[child] += (WIDER - 1.0) * mean_change[child]
        _move(system, stock, current.moves[stock, move], log_toxin, score, room)
    for child in range(usual):
        room.log_weight[child] = math.log(WIDER) - 0.5 * (WIDER**2 - 1.0) * moves * mean_change[child] ** 2


@summing_kernel
def _moments(weight: Array, score: Array) -> tuple[float, float, float]:
    """Return the mean and variance of the scores, and the effective sample size."""
    mean = square = weight_square = 0.0
    for i in range(len(weight)):
        mean += weight[i] * score[i]
        square += weight[i] * score[i] * score[i]
        weight_square += weight[i] * weight[i]
    return mean, square - mean * mean, 1.0 / weight_square


@inplace_kernel
def _take_in(
    system: ToxinSystem,
    observed: ToxinResults,
    current: ToxinState,
    stock: int,
    low: int,
    high: int,
    seed: int,
    room: Children,
    terms: Terms,
) -> tuple[float, int]:
    """Fill the room with weighted children.

    Return the results' log-likelihood, and the number of children.
    """
    particles, surge_chance = current.score.shape[1], system.surge_chance * current.waiting[stock]
    usual, log_weight = CHILDREN * particles, room.log_weight
    _make_children(system, current, stock, scramble(seed, NORMALS), room)
    _weigh(system, observed, low, high, room.log_toxin[:usual], log_weight[:usual], terms)
    log_likelihood = normalise(log_weight[:usual], room.weight[:usual])
    if surge_chance == 0 or log_likelihood >= (high - low) * LOG_SURPRISE:
        return log_likelihood, usual
    surges = scramble(seed, SURGES)
    for k in range(SURGE_CHILDREN):  # each is a particle with a surge from its own stratum of the sizes
        parent, size = (
            int(uniform_at(surges, 2 * k) * particles),
            (k + uniform_at(surges, 2 * k + 1)) / SURGE_CHILDREN,
        )
        room.log_toxin[usual + k], room.score[usual + k] = with_surge(
            current.log_toxin[stock, parent], current.score[stock, parent], size
        )
        log_weight[usual + k] = math.log(surge_chance * usual / SURGE_CHILDREN)
    _weigh(system, observed, low, high, room.log_toxin[usual:], log_weight[usual:], terms)
    return normalise(log_weight, room.weight) + math.log(len(log_weight) / usual), len(log_weight)


@inplace_kernel
def _step(
    system: ToxinSystem,
    observed: ToxinResults,
    current: ToxinState,
    step: int,
    movers: Movers,
    bounds: Array,
    room: Children,
    terms: Terms,
    chosen: Array,
) -> tuple[float, float]:
    total, least_ess = 0.0, math.inf
    for k in range(len(movers.stocks)):
        stock, seed = movers.stocks[k], scramble(movers.seeds[k], step)
        centre, sd, correlation = step_effects(system, current.effects, stock, step)
        latest, low, high = current.moves[stock, current.waiting[stock]], bounds[stock], bounds[stock + 1]
        latest[CENTRE], latest[SD], latest[CORRELATION] = centre + system.drive[step, stock], sd, correlation
        current.waiting[stock] += 1
        if low == high:
            _make_moves(system, current, stock, current.moves.shape[1] - 1, seed, room)
            continue
        log_likelihood, count = _take_in(system, observed, current, stock, low, high, seed, room, terms)
        shift, variance, ess = _moments(room.weight[:count], room.score)
        variance, current.waiting[stock] = max(variance, LEAST_VARIANCE_LEFT), 0
        learn_effects(system, current.effects, stock, step, sd, shift, variance)
        systematic(room.weight[:count], 0.0, uniform_at(seed, RESAMPLING), chosen)
        for particle in range(len(chosen)):
            current.log_toxin[stock, particle] = room.log_toxin[chosen[particle]]
            current.score[stock, particle] = (room.score[chosen[particle]] - shift) / math.sqrt(variance)
        total, least_ess = total + log_likelihood, min(least_ess, ess)
    return total, least_ess


@inplace_kernel
def _catch_up(system: ToxinSystem, current: ToxinState, step: int, movers: Movers, room: Children) -> None:
    for k in range(len(movers.stocks)):
        seed = scramble(scramble(movers.seeds[k], step), CATCHING_UP)
        _make_moves(system, current, movers.stocks[k], np.int64(0), seed, room)  # type: ignore[arg-type]


def _empty_children(current: ToxinState) -> Children:
    return Children(*np.empty((len(Children._fields), CHILDREN * current.score.shape[1] + SURGE_CHILDREN)))


def step_filter(
    system: ToxinSystem, observed: ToxinResults, current: ToxinState, step: int, movers: Movers
) -> tuple[float, float]:
    """Move some stocks on to `step`, in place. Return the step's log-likelihood and its lowest ESS."""
    (stocks, particles), room = current.score.shape, _empty_children(current)
    low, high = np.searchsorted(observed.levels.step, [step, step + 1])
    bounds = low + np.searchsorted(observed.levels.site[low:high], np.arange(stocks + 1))
    share_news(system, current.effects, np.empty((4, stocks)))
    return _step(
        system,
        observed,
        current,
        step,
        movers,
        bounds,
        room,
        empty_terms(len(room.score)),
        np.empty(particles, np.int64),
    )


def catch_up_moves(system: ToxinSystem, current: ToxinState, step: int, movers: Movers) -> None:
    """Make every waiting move of some stocks, in place, so that their particles are of `step`, the latest."""
    if current.waiting.any():
        _catch_up(system, current, step, movers, _empty_children(current))
