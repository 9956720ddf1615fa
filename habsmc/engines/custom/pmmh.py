"""Fits a user's model by correlated PMMH, with proposals from a surrogate of the likelihood.

On the bootstrap filter the chains have the exact posterior as their target. Budgets are in estimated seconds,
which come from the problem's size and never from a clock, so that the machine cannot change a result.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from habsmc.engines.custom.dynamics import warn_unless_repeatable
from habsmc.engines.custom.filters import FilterRun
from habsmc.engines.custom.seeding import draw_seeds
from habsmc.engines.custom.setting import Setting
from habsmc.engines.fit_job import Choice, FitJob
from habsmc.engines.posterior import SHORT, Fit
from habsmc.mcmc.correlated import Walker, move, renewed_share
from habsmc.mcmc.hamiltonian import Hamiltonian
from habsmc.mcmc.normal_scores import from_score
from habsmc.mcmc.peak import climb
from habsmc.mcmc.sampler import Plan
from habsmc.mcmc.surrogate import empty_surrogate
from habsmc.mcmc.trials import Trials
from habsmc.mcmc.warmup import Round, warm_up
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.streams import stream

FEWEST_PARTICLES = {"bootstrap": 256, "block": 64}
MOST_PARTICLES = 16_384
# These are SDs of the log-likelihood's estimate. The block filter's runs share most of their noise.
WANTED_NOISE, MOST_CLIMBING_NOISE = 0.8, 2.0
USABLE_NOISE = {"bootstrap": 2.0, "block": 7.0}
SHORT_RUN_SECONDS, FULL_RUN_SECONDS = 0.08, 0.3  # more particles are not worth a slower run than this
MOST_PARTS = 400

WALKERS, FIRST_RUNS, SHORT_DRAWS = 16, 8, 16
ROUNDS, SHORT_ROUNDS = (8, 8, 12, 16, 24, 32), 3  # each walker's steps in the rounds of the warm-up
FEW_DRAWS = 2000  # in all; a fit that is asked for no more has the short warm-up
SEGMENT_SECONDS, SHORTEST_SEGMENT, LONGEST_SEGMENT = 4.0, 25, 250
BUDGET_SECONDS, FEWEST_DRAWS, MOST_DRAWS = 1200.0, 200, 10_000


@dataclass(frozen=True, eq=False)
class FilterEstimator:
    """This is an `Estimator` of the log-likelihood. A point has a normal score for each free parameter."""

    setting: Setting
    method: str
    particles: int

    def values(self, point: Array) -> dict[str, float]:
        """Return the values of all the parameters, fixed ones too."""
        scores = dict(zip(self.setting.free, point.tolist(), strict=True))
        return {
            name: float(from_score(prior, scores[name])) if name in scores else prior.first
            for name, prior in self.setting.problem.model.priors.items()
        }

    def draw_seeds(self, rng: np.random.Generator) -> Array:
        return draw_seeds(rng, self.setting.problem.steps)

    def terms(self, point: Array, seeds: Array) -> Array:
        """Return the log-likelihood of each of some equal runs of visits, given the earlier ones."""
        run = FilterRun(self.setting, self.values(point), self.method, seeds, by_visit=False)
        terms = run.over_all_steps(self.particles).terms
        if self.method == "bootstrap":  # only the last visit of each step has a term
            terms = terms[np.unique(self.setting.visits.first_visit)[1:] - 1]
        count = max(len(terms), 1)
        return np.bincount(np.arange(len(terms)) * min(count, MOST_PARTS) // count, terms, 1)

    @property
    def seconds(self) -> float:
        """Roughly the time that a run takes, for a model that makes a few passes over its arrays a step."""
        problem = self.setting.problem
        a_sample = 4e-8 if self.method == "block" else 5e-9
        a_particle = 1e-8 * problem.steps * len(problem.sites) + a_sample * len(problem.samples)
        return 5e-5 * problem.steps + self.particles * a_particle


@dataclass(frozen=True, eq=False)
class CustomSampler:
    """This is a `Sampler` in which nothing adapts. `noise` is the SD of the estimator's log-likelihood."""

    estimator: FilterEstimator
    noise: float
    proposal: Hamiltonian
    starts: list[Walker]
    segment: int
    plan: Plan

    state_type = Walker

    @property
    def free(self) -> tuple[str, ...]:
        return self.estimator.setting.free

    def details(self, stats: Arrays) -> dict[str, Any]:
        priors = self.estimator.setting.problem.model.priors
        return {
            "filter": self.estimator.method,
            "particles": self.estimator.particles,
            "log_likelihood_sd": self.noise,
            "priors": {name: priors[name].as_table() for name in self.free},
            "acceptance": {"parameters": float(stats["accepted"].mean())},
        }

    def start(self, chain: int, rng: np.random.Generator) -> Walker:
        return self.starts[chain]

    def advance(self, state: Walker, rng: np.random.Generator, warmup: bool) -> tuple[Walker, Arrays]:
        draws, stats = [], []
        for _ in range(self.segment):
            state, accepted, _ = move(self.estimator, self.proposal, renewed_share(self.noise), state, rng)
            draws.append(self.estimator.values(state.point))
            stats.append((state.log_likelihood, accepted))
        record = {name: np.array([values[name] for values in draws]) for name in draws[0]}
        return state, record | dict(
            zip(("stat_log_likelihood", "stat_accepted"), np.transpose(stats), strict=True)
        )


def _trials(job: FitJob, estimator: FilterEstimator) -> Trials:
    return Trials(estimator, job.seed, job.executor, job.remember)


def _tuned(
    job: FitJob, estimator: FilterEstimator, name: str, points: Array, wanted: float
) -> tuple[FilterEstimator, float]:
    """Double the particles until the noise at the points is as wanted, or runs grow slow. Return both."""
    most_seconds = SHORT_RUN_SECONDS if job.short else FULL_RUN_SECONDS
    while True:
        noise = _trials(job, estimator).noise(
            f"{name}-{estimator.particles}", points, max(16 // len(points), 4)
        )
        more = replace(estimator, particles=2 * estimator.particles)
        too_many = more.particles > MOST_PARTICLES or more.seconds > most_seconds
        if job.request.particles or noise <= wanted or too_many:
            return estimator, noise
        estimator = more


def _starts(job: FitJob, estimator: FilterEstimator, count: int) -> Array:
    """Return [count, parameter] points scattered about the posterior's peak."""
    parameters = len(estimator.setting.free)
    peak = climb(_trials(job, estimator), "climb", parameters)
    better, _ = _tuned(job, estimator, "peak-noise", peak.point[None], MOST_CLIMBING_NOISE)
    if better.particles > estimator.particles:
        peak = climb(_trials(job, better), "second-climb", parameters, peak)
    return peak.point + 0.8 * peak.spread * stream(job.seed, "custom starts").standard_normal(
        (count, parameters)
    )


def _lengths(job: FitJob, estimator: FilterEstimator) -> tuple[int, Plan]:
    """Return the draws in a segment, and the plan."""
    if job.short or not estimator.setting.free:
        return SHORT_DRAWS, Plan(0, 1, 1)
    segment = int(np.clip(SEGMENT_SECONDS / estimator.seconds, SHORTEST_SEGMENT, LONGEST_SEGMENT))
    segment = min(segment, job.draws or segment)
    most = int(np.clip(BUDGET_SECONDS / estimator.seconds / job.chains, FEWEST_DRAWS, MOST_DRAWS))
    return segment, Plan(0, 1, max(most // segment, 1))


def _warmed_sampler(job: FitJob, setting: Setting, method: str) -> CustomSampler:
    """Find the posterior, choose the number of particles, and learn the proposal."""
    estimator = FilterEstimator(setting, method, job.request.particles or FEWEST_PARTICLES[method])
    warn_unless_repeatable(setting, estimator.values(np.zeros(len(setting.free))))
    count = max(WALKERS, job.chains)
    starts = _starts(job, estimator, count * FIRST_RUNS)
    estimator, noise = _tuned(job, estimator, "noise", starts[:4], WANTED_NOISE)
    trials = _trials(job, estimator)
    if setting.free:
        is_brief = job.short or job.chains * (job.draws or MOST_DRAWS) <= FEW_DRAWS
        rounds = [Round(steps) for steps in ROUNDS[: SHORT_ROUNDS if is_brief else None]]
        proposal, walkers, _ = warm_up(
            trials, starts.reshape(count, FIRST_RUNS, -1), rounds, renewed_share(noise)
        )
    else:  # the chains only renew their seeds
        proposal, seeds = (
            Hamiltonian(empty_surrogate(), np.eye(0), 1.0),
            [trials.seeds("walker", k) for k in range(job.chains)],
        )
        walkers = [Walker(starts[0], each, estimator.terms(starts[0], each).sum()) for each in seeds]
    if not any(np.isfinite(walker.log_likelihood) for walker in walkers):
        raise InputError(
            "The model gives the samples a likelihood of zero at all the parameters that were tried. Make "
            "its `observation` function allow any result at any concentration."
        )
    if noise > USABLE_NOISE[method]:
        other = ', or give the model filter="block"' * (method == "bootstrap")
        warn(
            f"The {method} filter's log-likelihood is noisy here (SD {noise:.3g} with "
            f"{estimator.particles:,} particles), so the fit may be off. Give more particles{other}."
        )
    return CustomSampler(estimator, noise, proposal, walkers, *_lengths(job, estimator))


def fit_custom(job: FitJob) -> Fit:
    """Sample the posterior of a user's model, on the filter that the job asks for or else the model's own."""
    setting = Setting(job.problem)
    asked = job.request.filter_name
    method = setting.method if asked in (None, "auto") else str(asked)
    if job.short:
        job = replace(job, chains=WALKERS, draws=None)
    reason = f"A model of your own is fitted on the {method} filter."
    reason += " Its likelihood is approximate." * (method == "block")
    fit = job.sample(
        Choice("pmmh", reason, _warmed_sampler(job, setting, method)), approximate=method == "block"
    )
    return replace(fit, details=fit.details | {SHORT: True}) if job.short else fit
