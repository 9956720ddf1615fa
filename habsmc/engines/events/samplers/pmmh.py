"""Particle marginal Metropolis-Hastings for the base model, on any unbiased filter.

A step is an independent draw from a Student t fitted to the pilot, or else a random walk that adapts during
the warm-up only. Each draw keeps one history from its filter run, which makes it a draw of the events too.

Andrieu, Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods", JRSS B 72.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.estimate import Filter
from habsmc.engines.events.filters.guided_pilot import forward_work
from habsmc.mcmc.adaptive import Adaptation, AdaptiveProposal, Proposed, acceptance_probability, noisy_target
from habsmc.mcmc.sampler import Plan
from habsmc.mcmc.student import Student
from habsmc.model.events import count_events
from habsmc.model.priors import PARAMETERS, base_prior, free_parameters
from habsmc.runtime.arrays import Array, Arrays, join_padded
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

TARGET_NOISE = 0.8  # the SD of the log-likelihood estimate that tuning aims for
FEWEST_PARTICLES = 128
TUNING_POINTS, TUNING_REPEATS = 12, 6
MOST_NOISE = 1e3  # stands for any larger SD, and for an estimate of zero

DISPERSION = 2.0  # chains start this many times as far from the pilot's mean as one of its draws
INDEPENDENCE_SHARE = 0.6
STUDENT_FREEDOM, STUDENT_WIDTH = 5.0, 1.1
STUDENT_REACH = 6.0  # further out, an onset rate can be too high to filter
SEGMENT_COST, LONGEST_SEGMENT, SHORTEST_SEGMENT = 3.0, 200, 10


def particle_cost(problem: Problem) -> float:
    """Return roughly the seconds that a particle adds to an estimate. No clock is read, so choices repeat."""
    return 5e-11 * forward_work(problem) + 1.2e-8 * len(problem.samples) + 3e-8 * problem.steps


class Tuning(NamedTuple):
    """A particle count, and the measured SD of the log-likelihood estimate with it."""

    particles: int
    noise: float


def _variance(estimator: Filter, particles: int, seed: int, task: tuple[int, Array]) -> float:
    point, theta = task
    rng = stream(seed, "tuning", particles, point)
    estimates = np.array([estimator(theta, particles, rng).log_likelihood for _ in range(TUNING_REPEATS)])
    return float(estimates.var(ddof=1)) if np.isfinite(estimates).all() else math.inf


def measure_noise(estimator: Filter, particles: int, thetas: Array, seed: int, executor: Executor) -> Tuning:
    """Measure the likelihood's noise at a spread of pilot draws [draw, 5].

    A chain sticks wherever it is high.
    """
    points = thetas[np.linspace(0, len(thetas) - 1, TUNING_POINTS).astype(int)]
    variances = executor.map(partial(_variance, estimator, particles, seed), enumerate(points))
    # The worst is left out: a rare collapse would swamp the mean, yet costs a chain only one rejection.
    kept = sorted(track(variances, f"Trying {particles:,} particles", len(points)))[:-1]
    return Tuning(particles, min(math.sqrt(sum(kept) / len(kept)), MOST_NOISE))


def tune_particles(estimator: Filter, most: int, thetas: Array, seed: int, executor: Executor) -> Tuning:
    """Raise the count, up to `most`, until the noise is on target. Variance falls about as 1 / count."""
    tuning = measure_noise(estimator, FEWEST_PARTICLES, thetas, seed, executor)
    while tuning.noise > TARGET_NOISE and tuning.particles < most:
        factor = min(max((tuning.noise / TARGET_NOISE) ** 2, 1.5), 3.0)
        tuning = measure_noise(estimator, min(round(factor * tuning.particles), most), thetas, seed, executor)
    return tuning


class PmmhState(NamedTuple):
    """The parameters, with the likelihood estimate and the event list that were drawn for them."""

    theta: Array
    log_likelihood: float
    events: Array
    walk: Adaptation


class ParticleMarginal:
    """A `Sampler` that mixes an adaptive random walk with an independence proposal.

    The latter is a Student t fitted to the pilot's draws [draw, 5]. It mixes fast where the pilot was right,
    and the walk mends the rest.
    """

    state_type = PmmhState

    def __init__(self, problem: Problem, estimator: Filter, tuning: Tuning, pilot: Array) -> None:
        self.free = free_parameters(problem.model)
        self.labels: dict[str, str] = {}  # what to record of the estimator
        self._estimator, (self._particles, self._noise) = estimator, tuning
        steps = SEGMENT_COST / (tuning.particles * particle_cost(problem))
        self._segment = int(np.clip(steps, SHORTEST_SEGMENT, LONGEST_SEGMENT))
        cheap = self._segment == LONGEST_SEGMENT
        self.plan = Plan(warmup=2, least=4, most=60, ess=1000.0 if cheap else 400.0)
        priors = tuple(base_prior(problem.model, name) for name in PARAMETERS)
        self._walk = AdaptiveProposal(priors, noisy_target(tuning.noise))
        self._points = np.array([self._walk.to_line(theta) for theta in pilot])
        self._covariance = self._walk.covariance_of(pilot) + 1e-10 * np.eye(len(self.free))
        root = STUDENT_WIDTH * np.linalg.cholesky(self._covariance)
        self._student = Student(self._points.mean(axis=0), root, STUDENT_FREEDOM)

    def start(self, chain: int, rng: np.random.Generator) -> PmmhState:
        point, mean = self._points[rng.integers(len(self._points))], self._student.mean
        theta = self._walk.from_line(mean + DISPERSION * (point - mean))
        if self._walk.log_prior(theta) == -math.inf:  # rounded onto the edge of the support
            theta = self._walk.from_line(point)
        log_likelihood, _, events = self._estimator(theta, self._particles, rng)
        return PmmhState(theta, log_likelihood, events, self._walk.start(theta, self._covariance))

    def _independence_proposal(self, theta: Array, rng: np.random.Generator) -> Proposed:
        point, log_hastings = self._student.independence_proposal(
            self._walk.to_line(theta), rng, STUDENT_REACH
        )
        new = self._walk.from_line(point)
        return Proposed(new, self._walk.log_prior(new) - self._walk.log_prior(theta) + log_hastings, False)

    def _step(self, state: PmmhState, rng: np.random.Generator, warmup: bool) -> tuple[PmmhState, float]:
        if walking := rng.random() >= INDEPENDENCE_SHARE:
            proposed = self._walk.propose(state.walk, state.theta, rng)
        else:
            proposed = self._independence_proposal(state.theta, rng)
        acceptance = 0.0
        if proposed.log_ratio > -math.inf:
            # The current estimate is kept, however lucky it was: drawing it again would bias the chain.
            log_likelihood, _, events = self._estimator(proposed.values, self._particles, rng)
            acceptance = acceptance_probability(proposed.log_ratio + (log_likelihood - state.log_likelihood))
            if rng.random() < acceptance:
                state = PmmhState(proposed.values, log_likelihood, events, state.walk)
        if warmup and walking:
            state = state._replace(walk=self._walk.adapt(state.walk, proposed, acceptance, state.theta))
        return state, acceptance

    def advance(self, state: PmmhState, rng: np.random.Generator, warmup: bool) -> tuple[PmmhState, Arrays]:
        kept = []
        for _ in range(self._segment):
            state, acceptance = self._step(state, rng, warmup)
            kept.append((state.theta, state.events[None], state.log_likelihood, acceptance))
        thetas, histories, log_likelihoods, acceptances = zip(*kept, strict=True)
        events = join_padded(list(histories))
        return state, dict(zip(PARAMETERS, np.array(thetas).T, strict=True)) | {
            "latent": events,
            "stat_log_likelihood": np.array(log_likelihoods),
            "stat_acceptance_rate": np.array(acceptances),
            "stat_event_count": count_events(events),
        }

    def details(self, stats: Arrays) -> dict[str, Any]:
        acceptance = {"parameters": float(stats["acceptance_rate"].mean())}
        tuning = {"particles": self._particles, "log_likelihood_sd": self._noise}
        return {**tuning, **self.labels, "acceptance": acceptance}
