"""The block filter's compiled loop over steps, which joins its particles to its normal part."""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_drift import Drift, drift
from habsmc.engines.field.block_effects import (
    Belief,
    Expected,
    Reading,
    Season,
    correct_site,
    expected_sums,
    fade_expected,
    persistence,
    read_expected,
    read_site,
    set_season,
)
from habsmc.engines.field.block_particles import (
    Candidates,
    SiteParticles,
    Step,
    Tables,
    carry_on,
    count_down,
    draw_onsets,
    make_candidates,
    resample,
    scramble,
    trace_sources,
)
from habsmc.engines.field.block_strata import Strata
from habsmc.engines.field.block_surges import SurgeNews, add_surges, share_in_doubt
from habsmc.engines.field.block_weights import Weighing, take_in
from habsmc.engines.field.system import MOST_ONSET_BOOST, Forcing, Rates, System
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.study.transport import Flow, matrix_index

LEAD_STEPS = 2  # before a sample, in which a site's onsets are drawn by strata; see `block_strata.py`
WASHOUT = 1e-3  # see `make_candidates`
VARIANCE_STEPS = 8  # without a sample, suitability's variance only scales the onset rate, and is read seldom


class SiteWork(NamedTuple):
    """What a step works out for each site. `mean` is suitability's, and `inflow` is [site, particle]."""

    inflow: Array
    seeds: Array
    mean: Array
    onset_rate: Array
    sampled: Array


def empty_site_work(sites: int, particles: int) -> SiteWork:
    seeds, sampled = np.empty(sites, np.uint64), np.empty(sites, np.bool_)
    return SiteWork(np.empty((sites, particles)), seeds, np.empty(sites), np.empty(sites), sampled)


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
    """Return the onset rate's mean over the site's suitability, which is that of a lognormal."""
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


@inplace_kernel
def run_steps(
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
    by_site: SiteWork,
    by_sample: Array,
    ess: Array,
) -> None:
    """Update the belief in place, and the two buffers by turns. `rows` sites have been sampled so far.

    The belief waits through the steps that have no samples, and then drifts over them all at once.
    """
    rates, levels, (old, new), waited = system.rates, work.weighing.levels, buffers, 0
    sites = len(old.mass)
    inflow, site_seeds, mean, onset_rate, sampled = by_site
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
