"""What a pilot chain's events say about where to propose onsets, and with what sizes.

Each pilot event is left out in turn, and guides the filter only as far as the samples then miss it. A
Gauss-Newton step gives the spread of its log size, and how that moves with log alpha and log beta.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.model.dynamics import forward
from habsmc.model.events import SIZE, count_events, unpadded
from habsmc.model.observation import log_likelihood
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT, Observations
from habsmc.study.transport import Flow

NUDGE = 1e-4  # the step of the finite differences, on log scales
SIZE_VARIANCE = 1.5  # that of a log size which no sample speaks of
LEAST_GAIN = 0.05  # the samples do not need an event that adds less to the log-likelihood
EXPLAINING_SHARE = 0.2
MOST_DRAWS, FEWEST_DRAWS = 1600, 40
MOST_WORK = 1e10  # link updates spent on the pilot's draws: about ten seconds
BATCHES = 8
TINY = 1e-300


class Sightings(NamedTuple):
    """The pilot's events that the samples need, pooled over its draws. The first axis is the event.

    events     [event, 4]
    rate       its share of the posterior intensity of onsets, less what the prior would supply anyway
    log_size   its log size, carried to the pilot's mean parameters along `slope`
    slope      [event, 2] the change in the best log size with log alpha and with log beta
    variance   that of its log size, given the rest of the draw but for the other sizes
    evidence   [event, 2] the step of the first sample that speaks of it, and that by which most have
    explains   [event, sample] true for the detections that owe it a good part of their count
    """

    events: Array
    rate: Array
    log_size: Array
    slope: Array
    variance: Array
    evidence: Array
    explains: sparse.csr_array


@kernel
def _fitted(
    flow: Flow, observed: Observations, volume: Array, theta: Array, events: Array
) -> tuple[float, Array]:
    """Return the log-likelihood, and [sample] the mean of each log result."""
    mass = forward(flow, theta[ALPHA], theta[BETA], events, len(observed.first) - 1)
    means = np.empty(len(observed.site))
    for sample, site in enumerate(observed.site):
        means[sample] = math.log(max(theta[DELTA] + mass[observed.step[sample], site] / volume[site], TINY))
    return log_likelihood(observed, mass, volume, theta[TAU], theta[DELTA]), means


def _nudged(values: Array, index: int | tuple[int, int]) -> Array:
    values = values.copy()
    values[index] *= math.exp(NUDGE)
    return values


def _sight(problem: Problem, centre: Array, theta: Array, events: Array) -> tuple[Array, ...]:
    """Return the fields of `Sightings` for one draw, with `explains` dense."""
    observed = problem.observed
    fitted = partial(_fitted, problem.flow, observed, problem.sites.volume)
    detected = observed.censor != NON_DETECT
    whole, means = fitted(theta, events)
    without = [fitted(theta, np.delete(events, event, axis=0)) for event in range(len(events))]
    gain = np.array([whole - part for part, _ in without])
    needed = np.flatnonzero(gain > LEAST_GAIN)
    share = np.array([-np.expm1(without[event][1] - means) for event in needed])
    share = share.reshape(len(needed), len(means)) * detected

    # One Gauss-Newton step: the log sizes move so as to undo what alpha and beta do to the detections.
    changes = [fitted(_nudged(theta, parameter), events)[1] for parameter in (ALPHA, BETA)]
    changes += [fitted(theta, _nudged(events, (event, SIZE)))[1] for event in needed]
    scaled = (np.array(changes) - means) / NUDGE * detected / np.sqrt(1 / theta[TAU] + observed.variance)
    by_theta, by_size = scaled[:2], scaled[2:]
    covariance = np.linalg.inv(by_size @ by_size.T + np.eye(len(needed)) / SIZE_VARIANCE)
    slope = -covariance @ by_size @ by_theta.T
    log_size = np.log(np.maximum(events[needed, SIZE], TINY)) + slope @ (centre - log_growth_terms(theta))

    weight = share**2 / np.maximum(np.sum(share**2, axis=1, keepdims=True), TINY)
    middle = weight @ observed.step
    spread = np.sqrt(np.maximum(weight @ observed.step**2 - middle**2, 0))
    noticed = share >= np.minimum(EXPLAINING_SHARE, share.max(axis=1, keepdims=True, initial=0))
    first = np.where(noticed, observed.step, problem.steps).min(axis=1, initial=problem.steps)
    evidence = np.column_stack([first, middle + 1.5 * spread])
    # Adding an event multiplies the posterior density by the prior intensity times exp(gain). So where the
    # posterior has an event, the prior's intensity accounts for exp(-gain) of it.
    rate = -np.expm1(-gain[needed])
    return events[needed], rate, log_size, slope, covariance.diagonal(), evidence, share > EXPLAINING_SHARE


def _sight_batch(problem: Problem, centre: Array, batch: tuple[Array, Array]) -> Sightings:
    draws = [_sight(problem, centre, theta, unpadded(events)) for theta, events in zip(*batch, strict=True)]
    *fields, explains = map(np.concatenate, zip(*draws, strict=True))
    return Sightings._make([*fields, sparse.csr_array(explains)])


def log_growth_terms(theta: Array) -> Array:
    """Return [..., 2] log alpha and log beta, on which the proposed log sizes depend linearly."""
    return np.log(np.maximum(theta[..., [ALPHA, BETA]], TINY))


def forward_work(problem: Problem) -> int:
    """Count the link and site updates in one forward run, as a measure of cost that needs no clock."""
    links = len(problem.flow.inward.site) // len(problem.flow.inward.first)
    return problem.steps * (links + len(problem.sites))


def study_pilot(problem: Problem, theta: Array, events: Array, executor: Executor) -> tuple[Sightings, Array]:
    """Return the sightings and the mean `log_growth_terms` of pilot draws [draw, 5] and [draw, event, 4]."""
    runs = 3 + 1.5 * count_events(events).mean()
    count = int(np.clip(MOST_WORK / (runs * forward_work(problem)), FEWEST_DRAWS, MOST_DRAWS))
    chosen = np.linspace(0, len(theta) - 1, min(count, len(theta))).astype(int)
    centre = log_growth_terms(theta[chosen]).mean(axis=0)
    batches = [(theta[part], events[part]) for part in np.array_split(chosen, BATCHES) if len(part)]
    *fields, explains = zip(*executor.map(partial(_sight_batch, problem, centre), batches), strict=True)
    pooled = Sightings._make([*map(np.concatenate, fields), sparse.csr_array(sparse.vstack(explains))])
    return pooled._replace(rate=pooled.rate / len(chosen)), centre
