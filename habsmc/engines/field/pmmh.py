"""PMMH for the field model, on the block filter's approximate likelihood with correlated random numbers."""

import math
from functools import partial
from typing import Any

import numpy as np

from habsmc.engines.field.block_filter import BlockFilter, draw_keys
from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.system import Setting
from habsmc.mcmc.adaptive import AdaptiveProposal, acceptance_probability, to_line
from habsmc.mcmc.diagnostics import ROUGH_ESS, ROUGH_R_HAT
from habsmc.mcmc.peak import Normal, Pilot
from habsmc.mcmc.sampler import Plan
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import warn
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

FEWEST_PARTICLES, MOST_PARTICLES = 16, 128  # at each site
MOST_NOISE = 1.5  # the SD of the log-likelihood estimate
BLINDING_NOISE = 6.0  # a climb in more noise than this is made again, with more particles
SEGMENT = 50
CHAIN_BUDGET = 12e6  # in units of work that take about a microsecond
RENEWED_SHARE = 0.05  # of the steps, get new random numbers with each proposal
WALK_SHARE = 0.05
ORBIT_TARGET = 0.3
ORBIT_FREEDOM = 12.0


class FieldSampler:
    """A `Sampler`. A chain's state holds the parameters and the filter's random key for each step."""

    def __init__(self, problem: Problem, seed: int, executor: Executor, particles: int | None = None) -> None:
        self._particles = particles or FEWEST_PARTICLES
        self.model = scale_model(problem)
        self._steps = problem.steps
        self._filter = BlockFilter(Setting(self.model, problem))
        self._walk = AdaptiveProposal(tuple(self.model.priors.values()), 0.15)
        pilot = Pilot(partial(self._pilot_terms, seed), *self._prior_on_line(), executor)
        point, spread = pilot.climb() if self.free else np.zeros((2, 0))
        self._noise = first_noise = pilot.noise(point)
        while not particles and self._noise > MOST_NOISE and self._can_double():
            self._particles *= 2
            self._noise = pilot.noise(point)
        if self.free and not particles and first_noise > BLINDING_NOISE:
            point, spread = pilot.climb()
        if self.free and self._noise > 2 * MOST_NOISE:
            warn(
                f"The block filter's log-likelihood is noisy here (SD {self._noise:.0f} with "
                f"{self._particles} particles a site), so the fit may be off. Give more --particles, or "
                'try model.preset = "base".'
            )
        self._peak = pilot.settle(point, spread) if self.free else Normal(point, np.eye(0))
        self._root = np.linalg.cholesky(self._peak.covariance)
        self._whiten = np.linalg.inv(self._root)

    @property
    def free(self) -> tuple[str, ...]:
        return self.model.free

    @property
    def plan(self) -> Plan:
        """As long as the chains need, within a budget that is reckoned from the size of the problem alone."""
        most = int(np.clip(CHAIN_BUDGET / (SEGMENT * self._work(self._particles)), 2, 80)) if self.free else 1
        return Plan(1 + most // 10, min(most, 16), most, ROUGH_R_HAT, ROUGH_ESS)

    @property
    def details(self) -> dict[str, Any]:
        return {
            "filter": "block",
            "particles": self._particles,
            "log_likelihood_sd": self._noise,
            "priors": {name: self.model.priors[name].as_table() for name in self.free},
            "field_model": self.model.as_json(),
        }

    def summarise(self, draws: Arrays, stats: Arrays) -> dict[str, Any]:
        return {"acceptance": float(stats["accepted"].mean())}

    def _work(self, particles: int) -> float:
        """Roughly the microseconds that one likelihood takes."""
        problem = self._filter.setting.problem
        sites, links = len(problem.sites), len(problem.flow.inward.share) / len(problem.flow.inward.first)
        step = 20 + 0.6 * sites + particles * (sites + links / 10) / 100
        return 400 + problem.steps * step + (1.5 + 0.12 * particles) * len(problem.samples)

    def _can_double(self) -> bool:
        doubled = 2 * self._particles
        return doubled <= MOST_PARTICLES and 2 * SEGMENT * self._work(doubled) <= CHAIN_BUDGET

    def _prior_on_line(self) -> tuple[Array, Array]:
        """[free] Each prior's median and SD, on the scale on which its parameter walks."""
        rng, priors = stream(0, "field prior"), [self.model.priors[name] for name in self.free]
        points = [[to_line(prior, value) for value in prior.draw(rng, 1000)] for prior in priors]
        return np.array([np.median(row) for row in points]), np.array([np.std(row) for row in points])

    def _terms(self, values: Array, keys: Array) -> Array:
        """[step] the log-likelihood."""
        named = dict(zip(self.model.priors, values.tolist(), strict=True))
        return self._filter.whole_run(named, self._particles, keys).log_likelihood

    def _pilot_terms(self, seed: int, turn: int, point: Array) -> Array:
        keys = draw_keys(stream(seed, "field pilot", turn), self._steps)
        return self._terms(self._walk.from_line(point), keys)

    def start(self, chain: int, rng: np.random.Generator) -> Arrays:
        point = self._peak.mean + self._root @ rng.standard_normal(len(self.free))
        values, keys = self._walk.from_line(point), draw_keys(rng, self._steps)
        state = {"values": values, "keys": keys, "log_likelihood": self._terms(values, keys).sum()}
        state |= {"orbit_logit": np.array(-1.0), "orbits": np.array(0)}
        return state | self._walk.start(values, self._peak.covariance)

    def _orbit(self, state: Arrays, rng: np.random.Generator) -> tuple[Array, float]:
        """A proposal that leaves a Student distribution about the peak unchanged, and its log ratio.

        Such a distribution is a normal with a random scale. Draw the scale given the point, then swing
        the point part of the way to a fresh draw of that normal. Both steps are reversible, so the ratio
        is the target's over the Student density's. Unlike a walk, it slows little as parameters are added.
        """
        power = (ORBIT_FREEDOM + len(self.free)) / 2
        here = self._whiten @ (self._walk.to_line(state["values"]) - self._peak.mean)
        scale = math.sqrt((ORBIT_FREEDOM + here @ here) / (2 * rng.standard_gamma(power)))
        fresh = 1 / (1 + math.exp(-state["orbit_logit"]))
        there = math.sqrt(1 - fresh) * here + math.sqrt(fresh) * scale * rng.standard_normal(len(here))
        values = self._walk.from_line(self._peak.mean + self._root @ there)
        log_student_ratio = -power * math.log((ORBIT_FREEDOM + there @ there) / (ORBIT_FREEDOM + here @ here))
        return values, self._walk.log_prior(values) - self._walk.log_prior(
            state["values"]
        ) - log_student_ratio

    def _step(self, state: Arrays, rng: np.random.Generator, warmup: bool) -> tuple[Arrays, bool]:
        walked = self._walk.propose(state, state["values"], rng) if rng.random() < WALK_SHARE else None
        values, log_ratio = walked[:2] if walked else self._orbit(state, rng)
        # Keys are renewed from their own distribution, so they add nothing to the ratio.
        keys = np.where(rng.random(self._steps) < RENEWED_SHARE, draw_keys(rng, self._steps), state["keys"])
        log_likelihood = self._terms(values, keys).sum() if log_ratio > -math.inf else np.array(-math.inf)
        chance = acceptance_probability(float(log_likelihood) - float(state["log_likelihood"]) + log_ratio)
        if accepted := rng.random() < chance:
            state = state | {"values": values, "keys": keys, "log_likelihood": log_likelihood}
        if warmup and walked:
            state = state | self._walk.adapt(state, walked, chance, state["values"])
        elif warmup:
            orbits = state["orbits"] + 1
            logit = state["orbit_logit"] + (chance - ORBIT_TARGET) / orbits**0.6
            state = state | {"orbits": orbits, "orbit_logit": logit}
        return state, accepted

    def advance(self, state: Arrays, rng: np.random.Generator, warmup: bool) -> tuple[Arrays, Arrays]:
        rows = []
        for _ in range(SEGMENT):
            state, accepted = self._step(state, rng, warmup)
            rows.append([*state["values"], state["log_likelihood"], accepted])
        names = [*self.model.priors, "stat_log_likelihood", "stat_accepted"]
        return state, dict(zip(names, np.array(rows, np.float64).T, strict=True))
