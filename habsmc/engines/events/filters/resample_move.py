"""Resample-move for the base model: temper new samples in, and let the particles rewrite their recent past.

A particle is a whole history: parameters and an event list. A bloom at an unsampled site shows up weeks after
it began, so weighting alone cannot find it; the moves can put in its onset afterwards.

Gilks and Berzuini (2001), "Following a moving target: Monte Carlo inference for dynamic Bayesian models",
JRSS B 63. The tempering is that of Del Moral, Doucet and Jasra (2006), "Sequential Monte Carlo samplers",
JRSS B 68.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from habsmc.engines.events.moves.detections import Detections, may_be_stray
from habsmc.engines.events.moves.sweep import Effort, Histories, Moved, sweep
from habsmc.engines.events.moves.target import Target
from habsmc.engines.resampling import effective_size, normalise, systematic
from habsmc.model.priors import TAU
from habsmc.runtime.arrays import Array, join_padded
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.study.distributions import LOG_ROOT_TWO_PI
from habsmc.study.samples import COUNTED, Observations

# Particles are moved in this many batches, each on its own random stream, whatever the number of threads.
BATCHES = 4
MOST_STAGES = 10

# A miss in log-likelihood that the moves can absorb in one stage: about what a new event costs in prior.
GENTLE = 6.0

# Makes the generator for a tuple of indices.
Streams = Callable[..., np.random.Generator]


class Tempered(NamedTuple):
    """The particles afterwards, the lowest ESS on the way, and their last mass [particle, site]."""

    histories: Histories
    lowest_ess: float
    last_mass: Array


def move_all(
    target: Target,
    detections: Detections,
    histories: Histories,
    power: Array,
    effort: Effort,
    streams: Streams,
    executor: Executor,
) -> Moved:
    edges = np.linspace(0, len(histories.theta), BATCHES + 1).astype(int)

    def move_batch(batch: int) -> Moved:
        start = histories.take(slice(edges[batch], edges[batch + 1]))
        return sweep(target, detections, start, power, effort, streams(batch))

    batches = list(executor.map(move_batch, range(BATCHES)))
    return Moved(*(join_padded(list(parts)) for parts in zip(*batches, strict=True)))


def shortfall(observed: Observations, theta: Array, fit: Array) -> Array:
    """Return [particle, sample] how far each log-likelihood is below that of a perfect prediction."""
    variance = 1.0 / theta[:, TAU, None] + observed.variance
    return np.where(observed.censor == COUNTED, -0.5 * np.log(variance) - LOG_ROOT_TWO_PI, 0.0) - fit


def _weights(log_weight: Array) -> tuple[Array, float]:
    weight = np.empty(len(log_weight))
    normalise(np.ascontiguousarray(log_weight), weight)
    return weight, effective_size(weight)


def _next_level(level: float, stage: int, gain: Array, surprise: float) -> float:
    """Return the next power of the new samples' likelihood.

    It keeps half of the particles in play. Where all of them miss a new bloom by the same amount (`surprise`)
    the weights stay even, so it also rises slowly enough for the moves to find the bloom before it is forced
    on them. Both rules yield to finishing within `MOST_STAGES`.
    """
    step = min(1.0 - level, max(1.5 * level, GENTLE / max(surprise, 1e-9)))
    while step > 1e-12 and _weights(step * gain)[1] < 0.5 * len(gain):
        step *= 0.8
    least = level ** (1.0 - 1.0 / (MOST_STAGES - stage)) if level > 0 else 0.0
    proposed = max(level + step, least)
    return 1.0 if proposed > 0.9 else proposed


def temper_in(
    target: Target,
    detections: Detections,
    histories: Histories,
    change: Array,
    effort: Effort,
    streams: Streams,
    executor: Executor,
) -> Tempered:
    """Carry equally weighted particles from one posterior to the next.

    `change` [sample] is 1 for a sample that enters, -1 for one that is withdrawn, and 0 for one that stays.
    """

    def move(stage: int, level: float, effort: Effort) -> tuple[Histories, Moved]:
        power = (change <= 0) + level * change
        moved = move_all(
            target, detections, histories, power, effort, lambda batch: streams(stage, batch), executor
        )
        return Histories(moved.theta[:, 0], moved.events[:, 0], histories.mass), moved

    histories, moved = move(0, 0.0, Effort(0))
    level, stage, lowest_ess = 0.0, 0, math.inf
    while level < 1.0:
        gain, entering = moved.fit @ change, (change > 0) & ~may_be_stray(target)
        if not np.isfinite(gain).any() or np.isnan(gain).any():
            raise InputError("The samples are impossible under these priors. Check the scales in [model].")
        misses = np.median(shortfall(target.observed, histories.theta, moved.fit)[:, entering], axis=0)
        surprise = misses.max(initial=0.0)
        new_level = _next_level(level, stage, gain, surprise)
        weight, ess = _weights((new_level - level) * gain)
        level, stage, lowest_ess = new_level, stage + 1, min(lowest_ess, ess)
        ancestors = np.empty(len(weight), np.int64)
        systematic(weight, 0.0, streams(stage, BATCHES).random(), ancestors)
        histories = histories.take(ancestors)
        # The moves make up for lost variety and look for new blooms. Samples that were expected need few.
        need = 1.0 if level < 1.0 else min(1.0, max(0.1, 2 * (1 - ess / len(weight)), surprise / GENTLE))
        scaled = math.ceil(need * effort.event_moves), math.ceil(need * effort.parameter_moves)
        histories, moved = move(
            stage, level, replace(effort, event_moves=scaled[0], parameter_moves=scaled[1])
        )
    return Tempered(histories, lowest_ess, moved.last_mass[:, 0])
