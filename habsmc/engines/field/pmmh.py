"""PMMH for the field model, on the block filter's approximate likelihood, with proposals from a surrogate.

A short fit has the few draws that a forecast needs. A full one runs until it converges, or its budget is
spent. Budgets count `BlockEstimator.work`, not seconds, so that the machine never changes a result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from habsmc.engines.field.block_filter import BlockFilter
from habsmc.engines.field.estimator import BlockEstimator
from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.system import Setting
from habsmc.engines.field.tracked_draws import TRACKED, balanced_draws
from habsmc.engines.fit_job import Choice, FitJob
from habsmc.engines.posterior import SHORT, Fit
from habsmc.mcmc.correlated import Walker, move, renewed_share
from habsmc.mcmc.hamiltonian import Hamiltonian
from habsmc.mcmc.normal_scores import to_score
from habsmc.mcmc.peak import climb
from habsmc.mcmc.sampler import Plan
from habsmc.mcmc.surrogate import empty_surrogate
from habsmc.mcmc.trials import Trials
from habsmc.mcmc.warmup import Round, WarmUp, warm_up
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import warn
from habsmc.runtime.streams import stream

FEWEST_PARTICLES, MOST_PARTICLES = 16, 128  # at each site
# The SD of the log-likelihood's estimate that a fit accepts, and the one it wants where particles are cheap.
# A surrogate can be learned in more noise than chains can bear.
SHORT_NOISE, WARM_UP_NOISE, CHAIN_NOISE = (3.5, 1.0), (1.5, 0.3), (0.8, 0.3)
MOST_CLIMBING_NOISE = 6.0  # a climb in more noise than this goes on with more particles
MOST_RUN_WORK = 200e3  # more particles are not worth a slower run than this
# Twice the particles are cheap if a run is then under this much work or, in a full fit, at most this many
# times slower.
CHEAP_RUN_WORK, CHEAP_DOUBLING = 20e3, 1.2
TREND_POINTS = 128

WALKERS, FIRST_RUNS = 16, 8
ROUNDS, SHORT_ROUNDS = (8, 8, 12, 16, 24, 32, 48), 3  # each walker's steps in the rounds of the warm-up
TEMPERED_ROUNDS = (*[Round(48, temperature=2.0)] * 4, Round(32))  # after those, where the budget allows
# The most paths in a proposal of a full fit. Only after tempered rounds does the surrogate know the thin
# arms.
MOST_PATHS, MOST_TEMPERED_PATHS = 8, 16
SHORT_DRAWS = 16  # from each walker
# With this many samples, a forecast hardly depends on which draws it gets. A short fit then has half the
# walkers, each gives half the draws, and the warm-up has one round.
AMPLE_SAMPLES = 2000
FEW_DRAWS = 1000  # in all: a fit that is asked for no more does without a short one first

BUDGET = 1.6e9  # for the warm-up and draws of a full fit: 15 to 30 minutes of one core
SEGMENT_WORK, SHORTEST_SEGMENT, LONGEST_SEGMENT = 10e6, 25, 250
FEWEST_DRAWS, MOST_DRAWS = 200, 25_000  # in each chain


@dataclass(frozen=True, eq=False)
class FieldSampler:
    """A `Sampler`. Nothing in it adapts. `noise` is the SD of the estimator's log-likelihood."""

    estimator: BlockEstimator
    noise: float
    warmed: WarmUp
    segment: int
    plan: Plan

    state_type = Walker

    @property
    def model(self) -> FieldModel:
        return self.estimator.block.setting.model

    @property
    def free(self) -> tuple[str, ...]:
        return self.model.free

    def details(self, stats: Arrays) -> dict[str, Any]:
        return {
            "filter": "block",
            "particles": self.estimator.particles,
            "log_likelihood_sd": self.noise,
            "priors": {name: self.model.priors[name].as_table() for name in self.free},
            "field_model": self.model.as_json(),
            "acceptance": float(stats["accepted"].mean()),
        }

    def start(self, chain: int, rng: np.random.Generator) -> Walker:
        walker = self.warmed.walkers[chain]
        return walker._replace(log_likelihood=self.estimator.terms(walker.point, walker.seeds).sum())

    def advance(self, state: Walker, rng: np.random.Generator, warmup: bool) -> tuple[Walker, Arrays]:
        rows, renewed = [], renewed_share(self.noise)
        for _ in range(self.segment):
            state, accepted, _ = move(self.estimator, self.warmed.proposal, renewed, state, rng)
            rows.append([*self.estimator.values(state.point).values(), state.log_likelihood, accepted])
        names = [*self.model.priors, "stat_log_likelihood", "stat_accepted"]
        return state, dict(zip(names, np.array(rows, np.float64).T, strict=True))


def _is_ample(job: FitJob) -> bool:
    return len(job.problem.samples) >= AMPLE_SAMPLES


def _trials(job: FitJob, estimator: BlockEstimator) -> Trials:
    return Trials(estimator, job.seed, job.executor, job.remember)


def _enough_particles(
    job: FitJob, estimator: BlockEstimator, name: str, points: Array, noises: tuple[float, float]
) -> tuple[BlockEstimator, float]:
    """Double them until the noise at these points is low enough, or runs grow too slow. Also that noise."""
    accepted, if_cheap = noises
    while True:
        runs = max(12 // len(points), 3)
        noise = _trials(job, estimator).noise(f"{name}-{estimator.particles}", points, runs)
        doubled = replace(estimator, particles=2 * estimator.particles)
        work = estimator.work(doubled.particles)
        too_many = doubled.particles > MOST_PARTICLES or work > MOST_RUN_WORK
        barely_slower = work <= CHEAP_DOUBLING * estimator.work(estimator.particles)
        wanted = if_cheap if work <= CHEAP_RUN_WORK or (barely_slower and not job.short) else accepted
        if job.request.particles or noise <= wanted or too_many:
            return estimator, noise
        estimator = doubled


def _following_the_noise(job: FitJob, estimator: BlockEstimator, tried: Array) -> BlockEstimator:
    """Return an estimator that takes more particles where the noise is greater.

    The trend is measured with a quarter of the particles.
    """
    cheaper = replace(estimator, particles=max(estimator.particles // 4, FEWEST_PARTICLES))
    points = tried[:: math.ceil(len(tried) / TREND_POINTS)]
    return replace(estimator, noise_trend=_trials(job, cheaper).noise_trend("noise-trend", points))


def _starts_about_the_peak(job: FitJob, estimator: BlockEstimator, count: int) -> Array:
    """Return points [count, parameter] that are scattered about the posterior's peak."""
    parameters = len(estimator.block.setting.model.free)
    peak = climb(_trials(job, estimator), "climb", parameters)
    better, _ = _enough_particles(
        job, estimator, "peak-noise", peak.point[None], (MOST_CLIMBING_NOISE, SHORT_NOISE[1])
    )
    if better.particles > estimator.particles:
        peak = climb(_trials(job, better), "second-climb", parameters, peak)
    scatter = stream(job.seed, "field starts").standard_normal((count, parameters))
    return peak.point + 0.8 * peak.spread * scatter


def _starts(job: FitJob, estimator: BlockEstimator, count: int) -> Array:
    """Return starting points: an earlier fit's draws if it has every free parameter, else near the peak."""
    model = estimator.block.setting.model
    if job.earlier is None or not model.free or not set(model.free) <= set(job.earlier.free):
        return _starts_about_the_peak(job, estimator, count)
    rng = stream(job.seed, "field starts")
    rows = rng.integers(job.earlier.draws[model.free[0]].size, size=count)
    points = np.column_stack(
        [to_score(model.priors[name], job.earlier.draws[name].ravel()[rows]) for name in model.free]
    )
    spread = np.maximum(points.std(axis=0), 0.01)
    return points + 0.2 * spread * rng.standard_normal(points.shape)


def _warm_up_work(estimator: BlockEstimator, rounds: Sequence[Round]) -> float:
    return WALKERS * (FIRST_RUNS + sum(each.steps for each in rounds)) * estimator.work(estimator.particles)


def _lengths(job: FitJob, work: float, spent: float) -> tuple[int, Plan]:
    """Return the draws in a segment, and the plan, given a proposal's mean work and that of the warm-up."""
    if job.short:
        return SHORT_DRAWS * job.chains // WALKERS, Plan(0, 1, 1)
    segment = int(np.clip(SEGMENT_WORK / work, SHORTEST_SEGMENT, LONGEST_SEGMENT))
    segment = min(segment, job.draws or segment)
    most = int(np.clip((BUDGET - spent) / work / job.chains, FEWEST_DRAWS, MOST_DRAWS)) // segment
    return segment, Plan(0, 1, max(most, 1))


def _rounds(job: FitJob, estimator: BlockEstimator, parameters: int) -> list[Round]:
    """Return the rounds of the warm-up.

    Beyond the fewest, they make at most a third as many runs as may be kept.
    """
    plain = [Round(steps) for steps in ROUNDS]
    if job.short and _is_ample(job):
        return plain[:1]
    segment, plan = _lengths(job, estimator.work(estimator.particles), _warm_up_work(estimator, plain))
    most_steps = job.chains * (job.draws or segment * plan.most) / 3 / WALKERS
    if sum(ROUNDS) + sum(each.steps for each in TEMPERED_ROUNDS) <= most_steps:
        return [*plain, *TEMPERED_ROUNDS]
    affordable = sum(steps <= most_steps for steps in accumulate(ROUNDS))
    return plain[: max(affordable, min(parameters + 1, SHORT_ROUNDS))]


def _without_parameters(job: FitJob, estimator: BlockEstimator) -> FieldSampler:
    """Return the sampler of a model with no free parameter, whose chains only renew their seeds."""
    point = np.zeros(0)
    estimator, noise = _enough_particles(job, estimator, "noise", point[None], SHORT_NOISE)
    seeds = [_trials(job, estimator).seeds("walker", walker) for walker in range(job.chains)]
    walkers = [Walker(point, each, estimator.terms(point, each).sum()) for each in seeds]
    warmed = WarmUp(Hamiltonian(empty_surrogate(), np.eye(0), 1.0), walkers, point[None])
    return FieldSampler(estimator, noise, warmed, SHORT_DRAWS, Plan(0, 1, 1))


def warmed_sampler(job: FitJob) -> FieldSampler:
    """Find the posterior, choose the particles, and learn the proposal."""
    model, walkers = scale_model(job.problem), job.chains if job.short else max(WALKERS, job.chains)
    block = BlockFilter(Setting(model, job.problem))
    estimator = BlockEstimator(block, job.request.particles or FEWEST_PARTICLES)
    if not model.free:
        return _without_parameters(job, estimator)
    thorough = job.earlier is not None  # only a full fit has one, and its draws show where precision counts
    starts = _starts(job, estimator, walkers * FIRST_RUNS)
    points, noises = (starts[:16], WARM_UP_NOISE) if thorough else (starts[:4], SHORT_NOISE)
    estimator, noise = _enough_particles(job, estimator, "noise", points, noises)
    if noise > 2 * SHORT_NOISE[0]:
        warn(
            f"The block filter's log-likelihood is noisy here (SD {noise:.0f} with {estimator.particles} "
            'particles a site), so the fit may be off. Give more --particles, or try model.preset = "base".'
        )
    rounds = _rounds(job, estimator, len(model.free))
    starts = starts.reshape(walkers, FIRST_RUNS, -1)
    warmed = warm_up(_trials(job, estimator), starts, rounds, renewed_share(noise))
    spent = _warm_up_work(estimator, rounds)
    if thorough:
        points = np.array([walker.point for walker in warmed.walkers[:WALKERS]])
        estimator, noise = _enough_particles(job, estimator, "chain-noise", points, CHAIN_NOISE)
        if noise > CHAIN_NOISE[1] / 2 and not job.request.particles:
            estimator = _following_the_noise(job, estimator, warmed.tried)
    particles = float(np.mean([estimator.particles_at(point) for point in warmed.tried]))
    tempered = any(each.temperature > 1 for each in rounds)
    if thorough or tempered:
        paths = MOST_TEMPERED_PATHS if tempered else MOST_PATHS
        warmed = warmed._replace(proposal=warmed.proposal._replace(most_paths=paths))
    segment, plan = _lengths(job, estimator.work(particles), spent)
    return FieldSampler(estimator, noise, warmed, segment, plan)


def fit_field(job: FitJob) -> Fit:
    """Fit the field model.

    A full fit starts from a short one, at whose draws it can tell how many particles it needs.
    """
    if job.short:
        job = replace(job, chains=WALKERS // 2 if _is_ample(job) else WALKERS, draws=None)
    elif job.earlier is None and (job.draws is None or job.chains * job.draws > FEW_DRAWS):
        job = replace(job, earlier=fit_field(replace(job, short=True)))
    reason = "Only the block filter takes field terms. Its likelihood is approximate."
    fit = job.sample(Choice("pmmh", reason, warmed_sampler(job)), approximate=True)
    tracked = balanced_draws(np.column_stack([values.ravel() for values in fit.draws.values()]))
    return replace(fit, details=fit.details | {TRACKED: tracked} | ({SHORT: True} if job.short else {}))
