"""Correlated PMMH for the field model, on the block filter's approximate likelihood.

Each proposal keeps most of the filter's random numbers, so that the noise in two estimates largely cancels.
Deligiannidis, Doucet and Pitt (2018), "The correlated pseudomarginal method", JRSS B 80.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.field.block_filter import BlockFilter, draw_seeds
from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.system import Setting
from habsmc.mcmc.adaptive import Adaptation, AdaptiveProposal, acceptance_probability, to_line
from habsmc.mcmc.diagnostics import ROUGH_ESS, ROUGH_R_HAT
from habsmc.mcmc.peak import Normal, PeakFinder
from habsmc.mcmc.sampler import Plan
from habsmc.mcmc.student import Student
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import warn
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

FEWEST_PARTICLES, MOST_PARTICLES = 16, 128  # at each site
MOST_NOISE = 1.5  # the SD of the log-likelihood estimate
MOST_CLIMBING_NOISE = 6.0  # a climb in more noise than this is made again, with more particles
SEGMENT = 50
CHAIN_BUDGET = 12e6  # in the units of `_work`
RENEWED_SHARE = 0.05  # of the steps, get new random numbers with each proposal
WALK_SHARE = 0.05
CRANK_NICOLSON_ACCEPTANCE = 0.3
STUDENT_FREEDOM = 12.0


class FieldChainState(NamedTuple):
    """The parameters [prior], the filter's seeds [step], and the estimate that the two give.

    `fresh_logit` sets how far a Crank-Nicolson proposal goes. It has been tuned for `fresh_steps` steps.
    """

    values: Array
    seeds: Array
    log_likelihood: float
    fresh_logit: float
    fresh_steps: int
    walk: Adaptation


class FieldSampler:
    """A `Sampler` that mixes Crank-Nicolson proposals about the posterior's peak with a random walk."""

    state_type = FieldChainState

    def __init__(self, problem: Problem, seed: int, executor: Executor, particles: int | None = None) -> None:
        self._particles = particles or FEWEST_PARTICLES
        self.model = scale_model(problem)
        self._steps = problem.steps
        self._filter = BlockFilter(Setting(self.model, problem))
        self._walk = AdaptiveProposal(tuple(self.model.priors.values()), 0.15)
        pilot = PeakFinder(partial(self._pilot_terms, seed), *self._prior_on_line(), executor)
        point, spread = pilot.climb() if self.free else np.zeros((2, 0))
        self._noise = first_noise = pilot.noise(point)
        while not particles and self._noise > MOST_NOISE and self._can_double():
            self._particles *= 2
            self._noise = pilot.noise(point)
        if self.free and not particles and first_noise > MOST_CLIMBING_NOISE:
            point, spread = pilot.climb()
        if self.free and self._noise > 2 * MOST_NOISE:
            warn(
                f"The block filter's log-likelihood is noisy here (SD {self._noise:.0f} with "
                f"{self._particles} particles a site), so the fit may be off. Give more --particles, or "
                'try model.preset = "base".'
            )
        self._peak = pilot.settle(point, spread) if self.free else Normal(point, np.eye(0))
        self._student = Student(self._peak.mean, np.linalg.cholesky(self._peak.covariance), STUDENT_FREEDOM)

    @property
    def free(self) -> tuple[str, ...]:
        return self.model.free

    @property
    def plan(self) -> Plan:
        """As long as the chains need, within a budget that is reckoned from the size of the problem alone."""
        most = int(np.clip(CHAIN_BUDGET / (SEGMENT * self._work(self._particles)), 2, 80)) if self.free else 1
        return Plan(1 + most // 10, min(most, 16), most, ROUGH_R_HAT, ROUGH_ESS)

    def details(self, stats: Arrays) -> dict[str, Any]:
        return {
            "filter": "block",
            "particles": self._particles,
            "log_likelihood_sd": self._noise,
            "priors": {name: self.model.priors[name].as_table() for name in self.free},
            "field_model": self.model.as_json(),
            "acceptance": float(stats["accepted"].mean()),
        }

    def _work(self, particles: int) -> float:
        """Roughly that of one likelihood. A unit takes about a third of a microsecond."""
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

    def _terms(self, values: Array, seeds: Array) -> Array:
        """[step] the log-likelihood."""
        named = dict(zip(self.model.priors, values.tolist(), strict=True))
        return self._filter.whole_run(named, self._particles, seeds).log_likelihood

    def _pilot_terms(self, seed: int, turn: int, point: Array) -> Array:
        seeds = draw_seeds(stream(seed, "field pilot", turn), self._steps)
        return self._terms(self._walk.from_line(point), seeds)

    def start(self, chain: int, rng: np.random.Generator) -> FieldChainState:
        point = self._peak.mean + self._student.root @ rng.standard_normal(len(self.free))
        values, seeds = self._walk.from_line(point), draw_seeds(rng, self._steps)
        walk = self._walk.start(values, self._peak.covariance)
        return FieldChainState(values, seeds, float(self._terms(values, seeds).sum()), -1.0, 0, walk)

    def _crank_nicolson(self, state: FieldChainState, rng: np.random.Generator) -> tuple[Array, float]:
        """The proposed values, and the log ratio of the priors and the proposals."""
        fresh, here = 1 / (1 + math.exp(-state.fresh_logit)), self._walk.to_line(state.values)
        there, log_hastings = self._student.crank_nicolson_proposal(here, rng, fresh)
        values = self._walk.from_line(there)
        return values, self._walk.log_prior(values) - self._walk.log_prior(state.values) + log_hastings

    def _step(
        self, state: FieldChainState, rng: np.random.Generator, warmup: bool
    ) -> tuple[FieldChainState, bool]:
        walked = self._walk.propose(state.walk, state.values, rng) if rng.random() < WALK_SHARE else None
        values, log_ratio = walked[:2] if walked else self._crank_nicolson(state, rng)
        # Seeds are renewed from their own distribution, so they add nothing to the ratio.
        seeds = np.where(rng.random(self._steps) < RENEWED_SHARE, draw_seeds(rng, self._steps), state.seeds)
        log_likelihood = float(self._terms(values, seeds).sum()) if log_ratio > -math.inf else -math.inf
        chance = acceptance_probability(log_likelihood - state.log_likelihood + log_ratio)
        if accepted := rng.random() < chance:
            state = state._replace(values=values, seeds=seeds, log_likelihood=log_likelihood)
        if warmup and walked:
            state = state._replace(walk=self._walk.adapt(state.walk, walked, chance, state.values))
        elif warmup:
            steps = state.fresh_steps + 1
            logit = state.fresh_logit + (chance - CRANK_NICOLSON_ACCEPTANCE) / steps**0.6
            state = state._replace(fresh_logit=logit, fresh_steps=steps)
        return state, accepted

    def advance(
        self, state: FieldChainState, rng: np.random.Generator, warmup: bool
    ) -> tuple[FieldChainState, Arrays]:
        rows = []
        for _ in range(SEGMENT):
            state, accepted = self._step(state, rng, warmup)
            rows.append([*state.values, state.log_likelihood, accepted])
        names = [*self.model.priors, "stat_log_likelihood", "stat_accepted"]
        return state, dict(zip(names, np.array(rows, np.float64).T, strict=True))
