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
from habsmc.engines.field.block_effects import (
    Belief,
    Reading,
    correct_site,
    drift,
    persistence,
    prior_belief,
    read_mean,
    read_variance,
    with_rows,
)
from habsmc.engines.field.block_particles import (
    Candidates,
    SiteParticles,
    Tables,
    add_onsets,
    add_washout,
    carry_on,
    choose_ancestors,
    scramble,
    store,
    trace_sources,
)
from habsmc.engines.field.block_weights import take_in
from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.system import MOST_ONSET_BOOST, Forcing, Setting, System, noise_factor
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel
from habsmc.runtime.errors import InputError
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations
from habsmc.study.transport import Flow, matrix_index

QUANTILE_COUNT = 4096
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


@kernel
def _run(
    system: System,
    observation: ObservationModel,
    tables: Tables,
    flow: Flow,
    observed: Observations,
    forcing: Forcing,
    seeds: Array,
    row_of: Array,
    rows: int,
    belief: Belief,
    buffers: tuple[SiteParticles, SiteParticles],
    reading: Reading,
    new: Candidates,
    by_sample: Array,
    ess: Array,
) -> None:
    """Update the belief in place, and the two buffers by turns. `rows` sites have been sampled so far."""
    rates, (old, after) = system.rates, buffers
    sites = len(old.mass)
    for k in range(len(seeds)):
        step = forcing.first + k
        matrix, sample = matrix_index(flow.schedule, step), observed.first[step]
        drift(system, belief, rows)
        for site in range(sites):
            first, seed, row = sample, scramble(seeds[k], site), row_of[site]
            while sample < observed.first[step + 1] and observed.site[sample] == site:
                sample += 1
            weighed = sample > first
            mean = read_mean(system, belief, forcing.waves[k], site, row, reading) + forcing.shift[k, site]
            if weighed or step % VARIANCE_STEPS == 0:
                old.variance[site] = read_variance(belief, row, reading)
            variance = old.variance[site]
            boost = rates.onset_response * (
                mean + 0.5 * rates.onset_response * variance
            )  # a lognormal's mean
            rate = system.onset_rate[site] * math.exp(min(boost, MOST_ONSET_BOOST))
            carry_on(rates, tables, flow.inward, matrix, site, forcing.shutdown[k], seed, old, new)
            if len(old.source):
                trace_sources(rates, flow.inward, matrix, site, old, new)
            count = add_onsets(rates, tables, rate, weighed, site, step * sites + site, seed, old, new)
            if weighed:
                count = add_washout(count, new) if rates.background > 0 else count
                found = take_in(
                    system, observation, observed, (first, sample), site, mean, variance, count, new
                )
                by_sample[first - observed.first[forcing.first]] += found[0]
                ess[k] = min(ess[k], found[3])
                if variance > 1e-100:
                    old.fade[site] = persistence(system, reading, variance)
                    correct_site(belief, row, reading, variance, found[1], found[2])
                rows = max(rows, row + 1)
                choose_ancestors(seed, count, new)
            store(tables, seed, site, weighed, new, after)
        old, after = after, old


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

    def run(self, prepared: Prepared, state: BlockState, first: int, seeds: Array) -> Pass:
        """Take in a step for each seed, from step `first` on. `state` is left as it was."""
        stop, system = first + len(seeds), prepared.system
        row_of, sampled = self.row_of(stop)
        belief = with_rows(state.belief, sampled)
        old = SiteParticles(
            *(part.astype(np.int64 if part.dtype.kind == "i" else np.float64) for part in state.blooms)
        )
        buffers = old, SiteParticles._make([*map(np.empty_like, old[:-2]), old.fade, old.variance])
        particles = old.mass.shape[1]
        count = particles + max(particles // 2, 1) + 1
        whole = {"source": count, "order": count, "ancestors": particles}
        new = Candidates(
            *(
                np.zeros(whole[name], np.int64) if name in whole else np.zeros(count)
                for name in Candidates._fields
            )
        )
        reading = Reading(*(np.empty(len(effects.keep)) for effects in (system.own, system.shared) * 2))
        samples = slice(*prepared.observed.first[[first, stop]])
        by_sample, ess = prepared.log_slopes[samples].copy(), np.full(len(seeds), float(count))
        _run(
            system,
            prepared.observation,
            prepared.tables,
            self.setting.problem.flow,
            prepared.observed,
            self.setting.forcing(prepared.values, first, stop),
            seeds,
            row_of,
            len(state.belief.own_mean) - 1,
            belief,
            buffers,
            reading,
            new,
            by_sample,
            ess,
        )
        by_step = np.bincount(prepared.observed.step[samples] - first, by_sample, len(seeds))
        return Pass(BlockState(belief, buffers[len(seeds) % 2]), by_step, ess, by_sample)

    def whole_run(self, values: Mapping[str, float], particles: int, seeds: Array) -> Pass:
        """Over all the problem's steps."""
        prepared = self.prepare(values)
        return self.run(prepared, self.start(prepared.system, particles), 0, seeds)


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
