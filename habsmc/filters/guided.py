"""The guided particle filter: an unbiased likelihood estimate with onsets proposed from a pilot run.

In a cell with chance p, the proposal is the prior's Poisson process, of intensity mu, plus one onset from g
with probability p. Any of the cell's events e may be the extra one, so

    prior / proposal = 1 / ((1 - p) * (1 + p / (1 - p) * sum_e g(e) / mu(e))).

The factor 1 / (1 - p) is the same for all particles. The log of the other is the events' *debt*. Weights
always carry it in full, but resampling overlooks the part that is not yet due, so that it does not kill an
onset before the samples can show it. The survivors' weights make up for that, as in an auxiliary filter.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from habsmc.filters.estimate import Estimate
from habsmc.filters.guided_pilot import log_growth_terms
from habsmc.filters.guided_proposal import Guide, draw_guided, find_cell, log_guided_odds
from habsmc.filters.resampling import effective_size, normalise, systematic
from habsmc.model.dynamics import next_mass
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.observation import Observations, sample_log_likelihood
from habsmc.model.parameters import ALPHA, BETA, DELTA, ONSET_RATE, TAU
from habsmc.model.priors import draw_poisson, draw_prior
from habsmc.model.problem import Problem
from habsmc.model.transport import Flow, matrix_index
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel, lean_kernel

# Histories share their past, so events are rows of one table, each pointing to the one before it. The
# debt falls due evenly from step DUE_FROM to DUE_BY; all of the history's is due by SETTLED.
PARTICLE, PARENT, DEBT, DUE_FROM, DUE_BY, SETTLED, COLUMNS = range(4, 11)
NONE = -1
LANES = 256  # particles that are transported together, so that their mass stays in the cache
RESAMPLE_BELOW = 0.5


class Region(NamedTuple):
    """What the filter runs on: a whole problem, or a part of one with its own numbering of sites.

    onset_share  [step, site] the running sum over sites of the onset weights; later steps use the last row
    size, duration  the priors, as `Prior.code`
    """

    flow: Flow
    volume: Array
    observed: Observations
    onset_share: Array
    size: Any
    duration: Any
    guide: Guide


class Population(NamedTuple):
    """The particles after the last step: by particle, its `weight`, `log_likelihood` and `latest` event."""

    log_estimate: float
    ess: Array
    weight: Array
    log_likelihood: Array
    latest: Array
    events: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of a particle."""
        cumulative = np.cumsum(self.weight)
        return np.searchsorted(cumulative, cumulative[-1] * rng.random(count), "right")

    def history(self, particle: int) -> Array:
        rows, row = [], int(self.latest[particle])
        while row != NONE:
            rows.append(row)
            row = int(self.events[row, PARENT])
        return self.events[rows[::-1], :4]


@lean_kernel
def _propose(
    region: Region,
    step: int,
    rate: float,
    terms: Array,
    particles: int,
    events: Array,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Append this step's onsets to the first `count` events; return the new count."""
    guide, shares = region.guide, region.onset_share[min(step, len(region.onset_share) - 1)]
    # Independent Poisson processes for all particles are one process whose points pick a particle.
    for _ in range(draw_poisson(particles * rate * shares[-1], rng)):
        event = events[min(count, len(events) - 1)]
        point, site, above = shares[-1] * rng.random(), 0, len(shares) - 1
        while site < above:
            middle = (site + above) // 2
            site, above = (middle + 1, above) if shares[middle] <= point else (site, middle)
        event[PARTICLE], event[ONSET], event[SITE] = int(particles * rng.random()), step, site
        event[DURATION], event[SIZE] = draw_prior(region.duration, rng), draw_prior(region.size, rng)
        count += 1
    for cell in range(guide.first_cell[step], guide.first_cell[step + 1]):
        # The gaps between the particles that get the extra onset are geometric.
        gap = -1.0 / math.log1p(-guide.chance[cell])
        particle = np.floor(gap * rng.standard_exponential())
        while particle < particles:
            event = events[min(count, len(events) - 1)]
            event[PARTICLE], event[ONSET], event[SITE] = particle, step, guide.site[cell]
            event[DURATION], event[SIZE] = draw_guided(guide, cell, terms, region.size, rng)
            count += 1
            particle += 1.0 + np.floor(gap * rng.standard_exponential())
    return count


@lean_kernel
def _book(region: Region, rate: float, terms: Array, events: Array, row: int, parent: int) -> float:
    """Join an event to its particle's history and return its debt, which is infinite if it is impossible."""
    event, guide = events[row], region.guide
    step, site = int(event[ONSET]), int(event[SITE])
    event[PARENT], event[DEBT], event[DUE_FROM], event[DUE_BY] = parent, 0.0, 0.0, 0.0
    event[SETTLED] = 0.0 if parent == NONE else events[parent, SETTLED]
    cell = find_cell(guide, step, site)
    if cell == NONE:
        return 0.0
    odds = log_guided_odds(guide, cell, event[DURATION], event[SIZE], terms, region.size) - math.log(rate)
    if not odds < math.inf:
        return math.inf
    # The debts in one cell sum to log(1 + the sum of their odds), so take off those of its earlier events.
    while parent != NONE and events[parent, ONSET] == step:
        odds -= events[parent, DEBT] if events[parent, SITE] == site else 0.0
        parent = int(events[parent, PARENT])
    event[DEBT] = max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))
    event[DUE_FROM] = max(guide.evidence[cell, 0], step)
    event[DUE_BY] = max(guide.evidence[cell, 1], step) + 1.0
    event[SETTLED] = max(event[SETTLED], event[DUE_BY])
    return event[DEBT]


@lean_kernel
def _not_yet_due(events: Array, row: int, step: int) -> float:
    total = 0.0
    while row != NONE and events[row, SETTLED] > step:
        left = events[row, DUE_BY] - step
        if left > 0.0:
            total += events[row, DEBT] * min(left / (events[row, DUE_BY] - events[row, DUE_FROM]), 1.0)
        row = int(events[row, PARENT])
    return total


@lean_kernel
def _transport(
    flow: Flow, step: int, theta: Array, before: Array, grows_until: Array, after: Array, inflow: Array
) -> None:
    """The mass equation without new onsets, on [site, particle] arrays."""
    links, alpha, beta = flow.inward, theta[ALPHA], theta[BETA]
    first = links.first[matrix_index(flow.schedule, step)]
    for start in range(0, before.shape[1], LANES):
        lanes = min(LANES, before.shape[1] - start)
        for site in range(len(before)):
            for lane in range(lanes):
                inflow[lane] = 0.0
            for link in range(first[site], first[site + 1]):
                share, source = links.share[link], before[links.site[link], start:]
                for lane in range(lanes):
                    inflow[lane] += share * source[lane]
            old, until, new = before[site, start:], grows_until[site, start:], after[site, start:]
            for lane in range(lanes):
                new[lane] = next_mass(alpha, beta, until[lane] >= step, old[lane], inflow[lane], 0.0)


@lean_kernel
def _observe(region: Region, step: int, theta: Array, mass: Array, gained: Array) -> None:
    """Fill `gained` with each particle's log-likelihood of this step's samples."""
    observed, tau, delta = region.observed, theta[TAU], theta[DELTA]
    for particle in range(len(gained)):
        gained[particle] = 0.0
    for sample in range(observed.first[step], observed.first[step + 1]):
        site = observed.site[sample]
        per_litre, previous, term = 1.0 / region.volume[site], -1.0, 0.0
        for particle in range(len(gained)):
            if mass[site, particle] != previous:  # copies sit side by side, and empty sites are all alike
                previous = mass[site, particle]
                term = sample_log_likelihood(observed, sample, previous * per_litre, tau, delta)
            gained[particle] += term


@lean_kernel
def _inherit(table: Array, ancestors: Array, scratch: Array) -> None:
    """Replace each particle's column of a [row, particle] table by its ancestor's."""
    for row in range(len(table)):
        for particle in range(len(ancestors)):
            scratch[particle] = table[row, ancestors[particle]]
        for particle in range(len(ancestors)):
            table[row, particle] = scratch[particle]


@kernel
def _run(
    region: Region, theta: Array, terms: Array, particles: int, events: Array, rng: np.random.Generator
) -> tuple[float, Array, Array, Array]:
    """The log estimate less the common factor, ESS, weights and `held`."""
    sites, steps, rate = len(region.volume), len(region.observed.first) - 1, theta[ONSET_RATE]
    mass, spare = np.zeros((sites, particles)), np.zeros((sites, particles))
    grows_until, held = np.full((sites, particles), -1.0), np.zeros((3, particles))
    latest, log_likelihood, not_due = held[0], held[1], held[2]
    log_weight, weight, scratch = np.zeros(particles), np.zeros(particles), np.zeros(particles)
    ancestors, ess = np.zeros(particles, np.int64), np.zeros(steps)
    for particle in range(particles):
        latest[particle] = NONE
    log_estimate, count, effective = 0.0, np.int64(0), float(particles)
    for step in range(steps):
        old = count
        count = _propose(region, step, rate, terms, particles, events, old, rng)
        if count > len(events):
            raise RuntimeError("The guided filter's table of events is full.")
        for row in range(old, count):
            particle, site = int(events[row, PARTICLE]), int(events[row, SITE])
            log_weight[particle] -= _book(region, rate, terms, events, row, int(latest[particle]))
            latest[particle] = row
            grows_until[site, particle] = max(grows_until[site, particle], step + events[row, DURATION])
        if old > 0:
            _transport(region.flow, step, theta, mass, grows_until, spare, scratch)
            mass, spare = spare, mass
        for row in range(old, count):
            if events[row, SIZE] < math.inf:  # else the particle already has no weight
                mass[int(events[row, SITE]), int(events[row, PARTICLE])] += events[row, SIZE]

        if region.observed.first[step] < region.observed.first[step + 1]:
            _observe(region, step, theta, mass, scratch)
            for particle in range(particles):
                log_likelihood[particle] += scratch[particle]
                log_weight[particle] += scratch[particle]
                not_due[particle] = _not_yet_due(events, int(latest[particle]), step)
                scratch[particle] = log_weight[particle] + not_due[particle]
            log_mean = normalise(scratch, weight)
            effective = effective_size(weight) if log_mean > -math.inf else 0.0
            if effective < RESAMPLE_BELOW * particles and step < steps - 1:
                log_estimate += log_mean
                systematic(weight, rng.random(), ancestors)
                _inherit(mass, ancestors, scratch)
                _inherit(grows_until, ancestors, scratch)
                _inherit(held, ancestors, scratch)
                for particle in range(particles):
                    log_weight[particle] = -not_due[particle]
        ess[step] = effective
    return log_estimate + normalise(log_weight, weight), ess, weight, held


def run_region(region: Region, theta: Array, particles: int, rng: np.random.Generator) -> Population:
    steps, chance = len(region.observed.first) - 1, region.guide.chance
    expected = particles * (theta[ONSET_RATE] * steps * region.onset_share[:, -1].max() + chance.sum())
    # The count of events has a variance below its mean: it exceeds this in under one run in 1e20.
    events = np.empty((int(expected + 10 * math.sqrt(expected) + 50), COLUMNS))
    log_estimate, ess, weight, held = _run(region, theta, log_growth_terms(theta), particles, events, rng)
    return Population(log_estimate - np.log1p(-chance).sum(), ess, weight, held[1], held[0], events)


def whole_region(problem: Problem, guide: Guide) -> Region:
    size, duration = (problem.model.base_prior(name).code for name in ("size", "duration"))
    shares = np.cumsum(problem.sites.onset_weight)[None]
    return Region(problem.flow, problem.sites.volume, problem.observed, shares, size, duration, guide)


@dataclass(frozen=True, eq=False)
class GuidedFilter:
    """A `Filter`."""

    region: Region

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate:
        population = run_region(self.region, theta, particles, rng)
        events = population.history(population.draw(1, rng)[0])
        return Estimate(float(population.log_estimate), population.ess, events)
