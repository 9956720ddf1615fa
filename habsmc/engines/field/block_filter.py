"""The block filter for the field model. Its likelihood is stable but approximate.

Each site is a block. Its bloom is carried by particles that only its own samples resample, and suitability
is carried as a normal distribution that every sample corrects, so the filter is Rao-Blackwellised.

Rebeschini and van Handel (2015), "Can local particle filters beat the curse of dimensionality?", Annals of
Applied Probability 25. Chen and Liu (2000), "Mixture Kalman filters", JRSS B 62.

These are its approximations. For blooms:

- A sample corrects a bloom only at its own site, so the dependence between neighbours' blooms is lost.
- Each site's growth shuts down separately, at the right rate. Simulations shut all sites down together.
- The onset rate is its mean over suitability, so an onset says nothing of suitability.
- Noise, sizes and durations come from tables of quantiles, and a step's onsets at a site are capped.
- Surges are proposed only at visits (`block_surges.py`), and any bloom may vanish (`make_candidates`).

For suitability:

- After each site's samples, it is replaced by the normal with the same mean and variance.
- Only the largest spatial patterns are kept. Given those, the sites are taken to be independent.
- Steps without samples are crossed several at a time, partly in single precision.
- A particle remembers how it depends on suitability by one number, which fades at one rate for all terms.

For results:

- A whole-cell count is an interval. One narrower than 0.4 SDs is replaced by its midpoint and a uniform's
  variance, which moves its log-likelihood by under 0.0003 within 3 SDs.
- Where neither `delta` nor the algae swamp the other, a Gaussian sum is used (`block_gaussian_sum.py`).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from habsmc.engines.estimate import Estimate
from habsmc.engines.field.block_drift import empty_drift
from habsmc.engines.field.block_effects import (
    SHARED,
    Belief,
    Expected,
    empty_reading,
    empty_season,
    padded,
    prior_belief,
    trimmed,
)
from habsmc.engines.field.block_particles import (
    SiteParticles,
    Tables,
    empty_candidates,
)
from habsmc.engines.field.block_steps import BlockWork, empty_site_work, run_steps
from habsmc.engines.field.block_strata import first_strata
from habsmc.engines.field.block_surges import SurgeNews, days_unseen
from habsmc.engines.field.block_weights import make_weighing
from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.system import Setting, System, noise_factor
from habsmc.model.observation import ObservationModel
from habsmc.model.surges import chances_given_others
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations

QUANTILE_COUNT = 4096
MOST_SURGE_CHANCE = 0.9
# Where no surge is this likely, the sites' visits say too little of each other to matter.
NOTABLE_SURGE = 0.002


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
        """Return each site's row in a belief about the steps before `stop`, and how many are sampled."""
        sites, steps = self._first_sampled
        sampled = int(np.searchsorted(steps, stop))
        rows = np.full(len(self.setting.problem.sites), sampled, np.int64)
        rows[sites[:sampled]] = np.arange(sampled)
        return rows, sampled

    @cached_property
    def _quantiles(self) -> tuple[Array, Array, Array, Array]:
        """Return quantiles of a normal, a size and a duration, and then the normal's again, shuffled."""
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
        """Return the state before the first step. With `trace`, particles keep the source of their mass."""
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
        rows, by_site = len(state.belief.own_mean) - 1, empty_site_work(*old.mass.shape)
        chance = self._surge_chances(system, first, stop) if surge_chance is None else surge_chance
        run_steps(
            system,
            prepared.tables,
            flow,
            forcing,
            chance,
            seeds,
            rows,
            belief,
            buffers,
            work,
            by_site,
            by_sample,
            ess,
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
        """Run over all the problem's steps, for the likelihood."""
        prepared = self.prepare(values)
        return self.run(prepared, self.start(prepared.system, particles), 0, seeds, skew=1.0)


def draw_seeds(rng: np.random.Generator, steps: int) -> Array:
    return rng.integers(2**63, size=steps)


def block_estimator(
    problem: Problem, model: FieldModel | None = None, values: Mapping[str, float] | None = None
) -> Callable[[int, np.random.Generator], Estimate]:
    """Return an estimator of the likelihood, at the study's fixed parameters and at `values` for the others.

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
