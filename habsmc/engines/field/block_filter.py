"""The block filter for the field model. Its likelihood is stable but approximate.

Each site is a block. Its bloom is carried by particles that only its own samples resample, and suitability
is carried as a normal distribution that every sample corrects, so the filter is Rao-Blackwellised.

Rebeschini and van Handel (2015), "Can local particle filters beat the curse of dimensionality?", Annals of
Applied Probability 25. Chen and Liu (2000), "Mixture Kalman filters", JRSS B 62.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from habsmc.engines.estimate import Estimate
from habsmc.engines.field.block_drift import Drift, drift, empty_drift
from habsmc.engines.field.block_effects import (
    SHARED,
    Belief,
    Expected,
    Reading,
    Season,
    correct_site,
    empty_reading,
    empty_season,
    expected_sums,
    fade_expected,
    padded,
    persistence,
    prior_belief,
    read_expected,
    read_site,
    set_season,
    trimmed,
)
from habsmc.engines.field.block_particles import (
    Candidates,
    SiteParticles,
    Step,
    Tables,
    carry_on,
    count_down,
    draw_onsets,
    empty_candidates,
    make_candidates,
    resample,
    scramble,
    trace_sources,
)
from habsmc.engines.field.block_strata import Strata, first_strata
from habsmc.engines.field.block_surges import SurgeNews, add_surges, days_unseen, share_in_doubt
from habsmc.engines.field.block_weights import Weighing, make_weighing, take_in
from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.system import MOST_ONSET_BOOST, Forcing, Rates, Setting, System, noise_factor
from habsmc.model.observation import ObservationModel
from habsmc.model.surges import chances_given_others
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel, kernel
from habsmc.runtime.errors import InputError
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations
from habsmc.study.transport import Flow, matrix_index

QUANTILE_COUNT = 4096
LEAD_STEPS = 2  # before a sample, in which a site's onsets are drawn by strata; see `block_strata.py`
WASHOUT = 1e-3  # see `make_candidates`
MOST_SURGE_CHANCE = 0.9
NOTABLE_SURGE = (
    0.002  # where no surge is this likely, the sites' visits say too little of each other to matter
)
VARIANCE_STEPS = 8  # without a sample, suitability's variance only scales the onset rate, and is read seldom


class BlockState(NamedTuple):
    """The filter after some step."""

    belief: Belief
    blooms: SiteParticles


class Pass(NamedTuple):
    """The state after a run of steps, the log-likelihood [step], and the least ESS [step] of any site.

    `by_sample` is the same log-likelihood over those steps' samples. Only its sum over a visit has a meaning.
    """

    state: BlockState
    log_likelihood: Array
    ess: Array
    by_sample: Array
    surges: SurgeNews


class BlockWork(NamedTuple):
    """The arrays in which a run works. `row_of` [site] is each site's row in the belief."""

    row_of: Array
    season: Season
    expected: Expected
    reading: Reading
    drift: Drift
    weighing: Weighing
    candidates: Candidates
    strata: Strata
    surges: SurgeNews


@inline_kernel
def _onset_rate(system: System, site: int, mean: float, variance: float) -> float:
    """Its mean over the site's suitability, which is that of a lognormal."""
    response = system.rates.onset_response
    boost = response * (mean + 0.5 * response * variance)
    return system.onset_rate[site] * math.exp(min(boost, MOST_ONSET_BOOST))


@inplace_kernel
def _take_in_step(
    system: System,
    tables: Tables,
    belief: Belief,
    shift: Array,
    surge_chance: Array,
    samples: tuple[int, int],
    step: Step,
    work: BlockWork,
    by_sample: Array,
) -> float:
    """Take in a step's range of samples, a visit at a time. Returns the least ESS."""
    levels, reading, candidates = work.weighing.levels, work.reading, work.candidates
    site_of, traced_sites = levels.site, len(step.new.source)
    (sample, stop), least_ess = samples, math.inf
    while sample < stop:
        first, site, highest = sample, site_of[sample], -math.inf
        while sample < stop and site_of[sample] == site:
            highest = max(highest, levels.log_value[sample])
            sample += 1
        row, background, volume = work.row_of[site], system.rates.background, system.volume[site]
        mean, variance = read_site(system, work.season, belief, site, row, reading)
        mean, step.new.variance[site] = mean + shift[site], variance
        step.onset_rate[site] = _onset_rate(system, site, mean, variance)
        count = usual = make_candidates(
            system.rates, tables, site, step, WASHOUT * (background > 0), candidates
        )
        doubted = share_in_doubt(site, traced_sites, usual, candidates) if traced_sites else 0.0
        if surge_chance[site] > 0:
            wanted = highest - mean, math.sqrt(variance + 1.0 / work.weighing.model.tau)
            count = add_surges(system, tables, site, step, surge_chance[site], wanted, usual, candidates)
        found = take_in(work.weighing, (first, sample), background, volume, mean, variance, count, candidates)
        log_likelihood, move, after, ess = found
        by_sample[first - samples[0]] += log_likelihood
        least_ess, work.surges.share[site] = min(least_ess, ess), 0.0
        for i in range(usual, count):
            work.surges.share[site] += candidates.weight[i]
        if doubted > 0:  # a new surge may stand in for the old one
            still = share_in_doubt(site, traced_sites, count, candidates)
            work.surges.borne_out[site] = still / doubted
        if variance > 1e-100:
            step.new.fade[site] = persistence(system.shared.keep, system.own.keep, reading, variance)
            correct_site(belief, row, reading, variance, move, after)
        resample(tables, site, count, candidates, step)
    return least_ess


@inplace_kernel
def _stratify(
    rates: Rates, tables: Tables, sites: Array, done: Array, step: Step, candidates: Candidates
) -> None:
    """Draw onsets and resample as a sample would, at those of the `sites` that are not yet `done` [site]."""
    for site in sites:
        if not done[site]:
            done[site] = True
            count = make_candidates(rates, tables, site, step, 0.0, candidates)
            resample(tables, site, count, candidates, step)


@kernel
def _run(
    system: System,
    tables: Tables,
    flow: Flow,
    forcing: Forcing,
    surge_chance: Array,
    seeds: Array,
    rows: int,
    belief: Belief,
    buffers: tuple[SiteParticles, SiteParticles],
    work: BlockWork,
    by_sample: Array,
    ess: Array,
) -> None:
    """Update the belief in place, and the two buffers by turns. `rows` sites have been sampled so far.

    The belief waits through the steps that have no samples, and then drifts over them all at once.
    """
    rates, levels, (old, new), waited = system.rates, work.weighing.levels, buffers, 0
    sites = len(old.mass)
    inflow, site_seeds = np.empty_like(old.mass), np.empty(sites, np.uint64)
    mean, onset_rate, sampled = np.empty(sites), np.empty(sites), np.empty(sites, np.bool_)
    read_expected(belief, rows, work.expected)
    for k in range(len(seeds)):
        now = forcing.first + k
        samples, matrix = (levels.first[now], levels.first[now + 1]), matrix_index(flow.schedule, now)
        has_samples, reads_variance, waited = samples[1] > samples[0], now % VARIANCE_STEPS == 0, waited + 1
        if has_samples or reads_variance or k == len(seeds) - 1:
            drift(system, belief, rows, waited, work.drift)
            waited = 0
        set_season(system, forcing.waves[k], work.season)
        fade_expected(system, work.expected)
        expected_sums(system, work.season, work.expected, work.row_of, mean)
        for site in range(sites):
            sampled[site], site_seeds[site] = False, scramble(seeds[k], site)
        for sample in range(samples[0], samples[1]):
            sampled[levels.site[sample]], rows = True, max(rows, work.row_of[levels.site[sample]] + 1)
        for site in range(sites):
            if sampled[site]:  # `_take_in_step` reads it afresh
                continue
            if reads_variance:
                row = work.row_of[site]
                old.variance[site] = read_site(system, work.season, belief, site, row, work.reading)[1]
            onset_rate[site] = _onset_rate(
                system, site, mean[site] + forcing.shift[k, site], old.variance[site]
            )

        step = Step(old, new, inflow, site_seeds, onset_rate, now * sites, work.strata)
        carry_on(rates, tables, flow.inward, matrix, forcing.shutdown[k], step)
        trace_sources(rates, flow.inward, matrix, step)
        if work.strata.skew > 0:
            coming = levels.site[samples[1] : levels.first[min(now + 1 + LEAD_STEPS, len(levels.first) - 1)]]
            _stratify(rates, tables, coming, sampled, step, work.candidates)
        draw_onsets(rates, tables, sampled, step)
        if has_samples:
            terms = by_sample[samples[0] - levels.first[forcing.first] :]
            ess[k] = _take_in_step(
                system, tables, belief, forcing.shift[k], surge_chance[k], samples, step, work, terms
            )
            read_expected(belief, rows, work.expected)
        count_down(new.growth_left)
        old, new = new, old


class Prepared(NamedTuple):
    """All that a run needs of one set of values. See `ObservationModel.as_levels` for the last two."""

    values: Mapping[str, float]
    system: System
    observation: ObservationModel
    tables: Tables
    observed: Observations
    log_slopes: Array


@dataclass(frozen=True, eq=False)
class BlockFilter:
    """The filter for one setting. Threads may use it at the same time."""

    setting: Setting

    @cached_property
    def _first_sampled(self) -> tuple[Array, Array]:
        """The sampled sites in order of their first sample, and that sample's step."""
        observed = self.setting.problem.observed
        first = np.sort(np.unique(observed.site, return_index=True)[1])
        return observed.site[first], observed.step[first]

    @cached_property
    def _days_unseen(self) -> Array:
        return days_unseen(self.setting.problem)

    def _surge_chances(self, system: System, first: int, stop: int) -> Array:
        """Return the chance [step, site] that a visit finds a new surge, before any results."""
        return np.minimum(
            system.surges.daily_rate * self._days_unseen[first:stop], MOST_SURGE_CHANCE, dtype=float
        )

    def row_of(self, stop: int) -> tuple[Array, int]:
        """[site] Each site's row in a belief about the steps before `stop`, and how many are sampled."""
        sites, steps = self._first_sampled
        sampled = int(np.searchsorted(steps, stop))
        rows = np.full(len(self.setting.problem.sites), sampled, np.int64)
        rows[sites[:sampled]] = np.arange(sampled)
        return rows, sampled

    @cached_property
    def _quantiles(self) -> tuple[Array, Array, Array, Array]:
        """Of a normal, a size and a duration; then the normal's again, shuffled."""
        model, rng, thin = self.setting.model, stream(0, "block filter quantiles"), 16
        normal = ndtri((np.arange(QUANTILE_COUNT) + 0.5) / QUANTILE_COUNT)
        size, duration = (
            np.sort(prior.draw(rng, thin * QUANTILE_COUNT))[thin // 2 :: thin].copy()
            for prior in (model.size, model.duration)
        )
        return normal, size, duration, rng.permutation(normal)

    def prepare(self, values: Mapping[str, float]) -> Prepared:
        system, observation = self.setting.system(values), self.setting.observation(values)
        rates = system.rates
        normal, size, duration, shuffled = self._quantiles
        size = np.sort(rates.size_scale * size * np.exp(rates.size_spread * shuffled))
        shorter = np.searchsorted(duration, np.arange(self.setting.problem.steps)) / QUANTILE_COUNT
        tables = Tables(noise_factor(rates, normal), size, duration, shorter)
        levels, log_slopes = observation.as_levels(self.setting.problem.observed)
        return Prepared(values, system, observation, tables, levels, log_slopes)

    def start(self, system: System, particles: int, trace: bool = False) -> BlockState:
        """Before the first step. With `trace`, particles keep the source of their mass."""
        shape = (len(self.setting.problem.sites), particles)
        source = np.full(shape if trace else (0, 0), -1, np.int64)
        blooms = SiteParticles._make([*np.zeros((4, *shape)), source, *np.zeros((2, shape[0]))])
        return BlockState(prior_belief(system), blooms)

    def run(
        self,
        prepared: Prepared,
        state: BlockState,
        first: int,
        seeds: Array,
        skew: float = 0.0,
        surge_chance: Array | None = None,
    ) -> Pass:
        """Take in a step for each seed, from step `first` on. `state` is left as it was.

        A run in parts equals one in one piece exactly if each part ends with samples. A `skew` (see
        `Strata`) is only for the likelihood: it gives the particles weights, which the state does not keep.
        `surge_chance` [step, site] takes the place of the chances before any results.
        """
        stop, system = first + len(seeds), prepared.system
        row_of, sampled = self.row_of(stop)
        belief = padded(state.belief, sampled)
        old = SiteParticles(
            *(part.astype(np.int64 if part.dtype.kind == "i" else np.float64) for part in state.blooms)
        )
        buffers = old, SiteParticles._make([*map(np.empty_like, old[:-2]), old.fade, old.variance])
        candidates = empty_candidates(old.mass.shape[1])
        count = len(candidates.mass)
        work = BlockWork(
            row_of,
            empty_season(system),
            Expected(np.zeros(SHARED), np.zeros_like(belief.own_mean), np.zeros(SHARED)),
            empty_reading(belief),
            empty_drift(system),
            make_weighing(prepared.observation, prepared.observed, count),
            candidates,
            first_strata(skew, *old.mass.shape),
            SurgeNews(np.zeros(len(row_of)), np.ones(len(row_of))),
        )
        samples = slice(*prepared.observed.first[[first, stop]])
        by_sample, ess = prepared.log_slopes[samples].copy(), np.full(len(seeds), float(count))
        flow, forcing = self.setting.problem.flow, self.setting.forcing(prepared.values, first, stop)
        rows = len(state.belief.own_mean) - 1
        chance = self._surge_chances(system, first, stop) if surge_chance is None else surge_chance
        _run(
            system, prepared.tables, flow, forcing, chance, seeds, rows, belief, buffers, work, by_sample, ess
        )
        by_step = np.bincount(prepared.observed.step[samples] - first, by_sample, len(seeds))
        return Pass(
            BlockState(trimmed(belief), buffers[len(seeds) % 2]), by_step, ess, by_sample, work.surges
        )

    def run_with_outbreaks(self, prepared: Prepared, state: BlockState, first: int, seeds: Array) -> Pass:
        """Run steps of which only the last has samples, and let its visits bear each other out.

        A first run takes the sites' surges to be independent, which gives each visit's evidence for one. A
        second gives each site its chance of a surge given the other sites' evidence.
        """
        found = self.run(prepared, state, first, seeds)
        chance = self._surge_chances(prepared.system, first, first + len(seeds))
        visited = np.flatnonzero(chance[-1])
        before, after = chance[-1, visited], np.minimum(found.surges.share[visited], 1 - 1e-12)
        if len(visited) < 2 or (after - before).max() < NOTABLE_SURGE:
            return found
        chance[-1, visited] = chances_given_others(before, after / (1 - after) * (1 - before) / before)
        return self.run(prepared, state, first, seeds, surge_chance=chance)

    def whole_run(self, values: Mapping[str, float], particles: int, seeds: Array) -> Pass:
        """Over all the problem's steps, for the likelihood."""
        prepared = self.prepare(values)
        return self.run(prepared, self.start(prepared.system, particles), 0, seeds, skew=1.0)


def draw_seeds(rng: np.random.Generator, steps: int) -> Array:
    return rng.integers(2**63, size=steps)


def block_estimator(
    problem: Problem, model: FieldModel | None = None, values: Mapping[str, float] | None = None
) -> Callable[[int, np.random.Generator], Estimate]:
    """A function of (particles, rng), at the study's fixed parameters and at `values` for the others.

    `model` is a fit's, where `values` come from one. The estimate holds no event list.
    """
    model, values = model or scale_model(problem), values or {}
    if missing := [f"model.{name}" for name in model.free if name not in values]:
        raise InputError(f"The filter needs fixed parameters. Run `fit`, or set {', '.join(missing)}.")
    block = BlockFilter(Setting(model, problem))
    held = {name: prior.first if prior.is_fixed else values[name] for name, prior in model.priors.items()}

    def estimate(particles: int, rng: np.random.Generator) -> Estimate:
        found = block.whole_run(held, particles, draw_seeds(rng, problem.steps))
        return Estimate(float(found.log_likelihood.sum()), found.ess, np.empty((0, 4)))

    return estimate
