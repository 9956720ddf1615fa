"""Particle marginal Metropolis-Hastings for the base model, on any unbiased filter."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.estimate import Filter
from habsmc.engines.events.filters.guided_pilot import forward_work
from habsmc.mcmc.adaptive import AdaptiveProposal, Proposed, acceptance_probability, noisy_target
from habsmc.mcmc.sampler import Plan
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
LEAP_SHARE, LEAP_FREEDOM, LEAP_WIDTH, LONGEST_LEAP = 0.6, 5.0, 1.1, 6.0
SEGMENT_COST, LONGEST_SEGMENT, SHORTEST_SEGMENT = 3.0, 200, 10


def particle_cost(problem: Problem) -> float:
    """Roughly the seconds that a particle adds to an estimate. No clock is read, so choices repeat."""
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
    """Over a spread of the pilot's draws [draw, 5], since a chain sticks wherever the noise is high."""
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


class ParticleMarginal:
    """A `Sampler` whose state is theta, with the likelihood estimate and event history drawn for it.

    A step is either one of the adaptive random walk, or a leap to an independent draw from a Student t
    fitted to the pilot's draws [draw, 5]. Leaps mix fast where the pilot was right; the walk mends the rest.
    """

    def __init__(self, problem: Problem, estimator: Filter, tuning: Tuning, pilot: Array) -> None:
        self.free = free_parameters(problem.model)
        self.details: dict[str, Any] = {"particles": tuning.particles, "log_likelihood_sd": tuning.noise}
        self._estimator, self._particles = estimator, tuning.particles
        steps = SEGMENT_COST / (tuning.particles * particle_cost(problem))
        self._segment = int(np.clip(steps, SHORTEST_SEGMENT, LONGEST_SEGMENT))
        cheap = self._segment == LONGEST_SEGMENT
        self.plan = Plan(warmup=2, least=4, most=60, ess=1000.0 if cheap else 400.0)
        priors = tuple(base_prior(problem.model, name) for name in PARAMETERS)
        self._walk = AdaptiveProposal(priors, noisy_target(tuning.noise))
        self._points = np.array([self._walk.to_line(theta) for theta in pilot])
        self._mean = self._points.mean(axis=0)
        self._covariance = self._walk.covariance_of(pilot) + 1e-10 * np.eye(len(self.free))
        self._root = LEAP_WIDTH * np.linalg.cholesky(self._covariance)
        self._inverse_root = np.linalg.inv(self._root)

    def _estimate(self, theta: Array, rng: np.random.Generator) -> Arrays:
        log_likelihood, _, events = self._estimator(theta, self._particles, rng)
        return {"theta": theta, "log_likelihood": np.array(log_likelihood), "events": events}

    def start(self, chain: int, rng: np.random.Generator) -> Arrays:
        point = self._points[rng.integers(len(self._points))]
        theta = self._walk.from_line(self._mean + DISPERSION * (point - self._mean))
        if self._walk.log_prior(theta) == -math.inf:  # rounded onto the edge of the support
            theta = self._walk.from_line(point)
        return self._estimate(theta, rng) | self._walk.start(theta, self._covariance)

    def _leap(self, theta: Array, rng: np.random.Generator) -> Proposed:
        z = rng.standard_normal(len(self.free)) / math.sqrt(rng.chisquare(LEAP_FREEDOM) / LEAP_FREEDOM)
        old_z = self._inverse_root @ (self._walk.to_line(theta) - self._mean)
        # Far out, an onset rate can be too high to filter. Refusing both ways keeps the chain reversible.
        if max(z @ z, old_z @ old_z) > LONGEST_LEAP**2:
            return Proposed(theta, -math.inf, False)
        new = self._walk.from_line(self._mean + self._root @ z)
        # An independence proposal: prior(new) q(old) / (prior(old) q(new)), with all densities on the line.
        hastings = (
            (LEAP_FREEDOM + len(z)) / 2 * math.log((LEAP_FREEDOM + z @ z) / (LEAP_FREEDOM + old_z @ old_z))
        )
        return Proposed(new, self._walk.log_prior(new) - self._walk.log_prior(theta) + hastings, False)

    def _step(self, state: Arrays, rng: np.random.Generator, warmup: bool) -> tuple[Arrays, float]:
        leaping = rng.random() < LEAP_SHARE
        proposed = (
            self._leap(state["theta"], rng) if leaping else self._walk.propose(state, state["theta"], rng)
        )
        acceptance = 0.0
        if proposed.log_ratio > -math.inf:
            # The current estimate is kept, however lucky it was: drawing it again would bias the chain.
            new = self._estimate(proposed.values, rng)
            gain = float(new["log_likelihood"]) - float(state["log_likelihood"])
            acceptance = acceptance_probability(proposed.log_ratio + gain)
            if rng.random() < acceptance:
                state = state | new
        if warmup and not leaping:
            state = state | self._walk.adapt(state, proposed, acceptance, state["theta"])
        return state, acceptance

    def advance(self, state: Arrays, rng: np.random.Generator, warmup: bool) -> tuple[Arrays, Arrays]:
        kept = []
        for _ in range(self._segment):
            state, acceptance = self._step(state, rng, warmup)
            kept.append((state["theta"], state["events"][None], state["log_likelihood"], acceptance))
        thetas, histories, log_likelihoods, acceptances = zip(*kept, strict=True)
        events = join_padded(list(histories))
        return state, dict(zip(PARAMETERS, np.array(thetas).T, strict=True)) | {
            "events": events,
            "stat_log_likelihood": np.array(log_likelihoods),
            "stat_acceptance_rate": np.array(acceptances),
            "stat_event_count": count_events(events),
        }

    def summarise(self, draws: Arrays, stats: Arrays) -> dict[str, Any]:
        return {"acceptance": {"parameters": float(stats["acceptance_rate"].mean())}}
