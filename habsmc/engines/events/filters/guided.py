"""The guided particle filter: an unbiased likelihood estimate with onsets proposed from a pilot run.

In a cell with chance p, the proposal is the prior's Poisson process, of intensity mu, plus one onset from g
with probability p. Any of the cell's events e may be the extra one, so

    prior / proposal = 1 / ((1 - p) * (1 + p / (1 - p) * sum_e g(e) / mu(e))).

The factor 1 / (1 - p) is the same for all particles. The log of the other is the events' *debt*. Weights
always carry it in full, but resampling overlooks the part that is not yet due, so that it does not kill an
onset before the samples can show it. The survivors' weights make up for that, as in the auxiliary filter
of Pitt and Shephard (1999), "Filtering via simulation: auxiliary particle filters", JASA 94. Resampling goes
by the square root of the weights, so that one odd sample cannot wipe out the best explanation.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.estimate import Estimate
from habsmc.engines.events.filters.guided_pilot import log_growth_terms
from habsmc.engines.events.filters.guided_proposal import (
    OnsetProposal,
    draw_guided,
    find_cell,
    log_guided_odds,
)
from habsmc.engines.events.filters.particle_store import (
    Lineages,
    ParticleStore,
    Workspace,
    add_event,
    advance_mass,
    copy_slot,
    empty_lineages,
    empty_store,
    make_workspace,
)
from habsmc.engines.resampling import draw_index, effective_size, normalise, systematic_counts
from habsmc.model.censored_normal import log_result_density
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.priors import ALPHA, BETA, DELTA, ONSET_RATE, TAU, base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.elementary import log_of_finite
from habsmc.runtime.vectors import LANES
from habsmc.study.distributions import draw_poisson, draw_prior
from habsmc.study.limits import MAX_CELLS, check_limit, check_particles
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, Observations
from habsmc.study.transport import Flow, matrix_index

# A debt falls due between the steps DUE_FROM and DUE_BY; all of its lineage's is due by SETTLED.
DEBT, DUE_FROM, DUE_BY, SETTLED = range(4)
RESAMPLE_BELOW = 0.5


class Domain(NamedTuple):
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
    proposal: OnsetProposal


class Population(NamedTuple):
    """The particles, each in a slot of its own: nearly all have had an onset since they were copied.

    ledger          [event, 4] beside `lineages`
    log_weight      [particle] with debts paid in full
    log_likelihood  [particle] of all the samples so far
    weight          [particle] workspace, which ends as the normalised weights
    spare           [particle] workspace
    ess             [step]
    """

    store: ParticleStore
    lineages: Lineages
    ledger: Array
    log_weight: Array
    log_likelihood: Array
    weight: Array
    spare: Array
    ess: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw particles independently, by their weights."""
        cumulative = np.cumsum(self.weight)
        return np.searchsorted(cumulative, cumulative[-1] * rng.random(count), "right")

    def history(self, particle: int) -> Array:
        return self.lineages.event_list(self.store.last_event[particle])


@inplace_kernel
def _book(
    domain: Domain, rate: float, terms: Array, population: Population, particle: int, index: int
) -> None:
    """Join the event written at `index` to a particle's lineage, and charge it the debt."""
    lineages, ledger, proposal = population.lineages, population.ledger, domain.proposal
    add_event(population.store, particle, lineages, index)
    event, entry, earlier = lineages.events[index], ledger[index], lineages.previous[index]
    step, site = int(event[ONSET]), int(event[SITE])
    entry[DEBT] = entry[DUE_FROM] = entry[DUE_BY] = 0.0
    entry[SETTLED] = ledger[earlier, SETTLED] if earlier >= 0 else 0.0
    cell = find_cell(proposal, step, site)
    if cell < 0:
        return
    odds = log_guided_odds(proposal, cell, event[DURATION], event[SIZE], terms, domain.size) - math.log(rate)
    if not odds < math.inf:  # the prior rules this event out
        population.log_weight[particle], event[SIZE] = -math.inf, 0.0
        return
    # The debts in one cell sum to log(1 + the sum of their odds), so take off those of its earlier events.
    while earlier >= 0 and lineages.events[earlier, ONSET] == step:
        odds -= ledger[earlier, DEBT] if lineages.events[earlier, SITE] == site else 0.0
        earlier = lineages.previous[earlier]
    entry[DEBT] = max(odds, 0.0) + math.log1p(math.exp(-abs(odds)))
    entry[DUE_FROM] = max(np.floor(proposal.evidence[cell, 0] + 0.5), step)
    entry[DUE_BY] = max(proposal.evidence[cell, 1], entry[DUE_FROM]) + 1.0
    entry[SETTLED] = max(entry[SETTLED], entry[DUE_BY])
    population.log_weight[particle] -= entry[DEBT]


@inplace_kernel
def _start_onsets(
    domain: Domain,
    step: int,
    rate: float,
    terms: Array,
    population: Population,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Add this step's onsets after the first `count` events, and return the new count."""
    proposal, shares = domain.proposal, domain.onset_share[min(step, len(domain.onset_share) - 1)]
    events, particles = population.lineages.events, len(population.weight)
    # Independent Poisson processes for all particles are one process whose points pick a particle.
    for _ in range(draw_poisson(particles * rate * shares[-1], rng)):
        event = events[count]
        event[ONSET], event[SITE] = step, draw_index(shares, rng)
        event[DURATION], event[SIZE] = draw_prior(domain.duration, rng), draw_prior(domain.size, rng)
        _book(domain, rate, terms, population, int(particles * rng.random()), count)
        count += 1
    for cell in range(proposal.first_cell[step], proposal.first_cell[step + 1]):
        # The gaps between the particles that get the extra onset are geometric.
        gap = -1.0 / math.log1p(-proposal.chance[cell])
        particle = np.floor(gap * rng.standard_exponential())
        while particle < particles:
            event = events[count]
            event[ONSET], event[SITE] = step, proposal.site[cell]
            event[DURATION], event[SIZE] = draw_guided(proposal, cell, terms, domain.size, rng)
            _book(domain, rate, terms, population, int(particle), count)
            count += 1
            particle += 1.0 + np.floor(gap * rng.standard_exponential())
    return count


@inplace_kernel
def _add_densities(
    log_value: float, censor: int, means: Array, log_delta: float, variance: float, gained: Array
) -> None:
    """Add the log density of one result to each particle's weight.

    A censored one is costly, so those without a bloom share it.
    """
    if censor == COUNTED:
        for slot in range(len(means)):
            gained[slot] += log_result_density(log_value, COUNTED, means[slot], variance)
        return
    empty = log_result_density(log_value, censor, log_delta, variance)
    for slot in range(len(means)):
        mean = means[slot]
        gained[slot] += empty if mean == log_delta else log_result_density(log_value, censor, mean, variance)


@inplace_kernel
def _observe(domain: Domain, step: int, theta: Array, population: Population) -> None:
    """Add this step's samples to each particle's log-likelihood and log weight."""
    observed, mass, delta = domain.observed, population.store.mass, theta[DELTA]
    gained, means = population.weight, population.spare
    gained.fill(0.0)
    for sample in range(observed.first[step], observed.first[step + 1]):
        site, log_value, censor = observed.site[sample], observed.log_value[sample], observed.censor[sample]
        variance, per_litre = 1.0 / theta[TAU] + observed.variance[sample], 1.0 / domain.volume[site]
        for tile in range(len(mass)):  # the logs have a loop of their own, which vectorises
            lanes = means[tile * LANES : (tile + 1) * LANES]
            for lane in range(len(lanes)):
                lanes[lane] = log_of_finite(delta + mass[tile, site, lane] * per_litre)
        _add_densities(log_value, censor, means, log_of_finite(delta), variance, gained)
    for slot in range(len(gained)):
        population.log_likelihood[slot] += gained[slot]
        population.log_weight[slot] += gained[slot]


@inplace_kernel
def _set_chances(population: Population, step: int) -> float:
    """Fill `weight` with the chances of being resampled. Returns the ESS; 0 if all are impossible.

    Booked slowly, debts let a rare history with one event too many crowd out the rest before it pays. Booked
    promptly, they kill onsets that the samples are slow to confirm. So the two weights are averaged. The
    chances go by the square root, since a history can fall far behind on one odd sample and still win.
    """
    ledger, slow, prompt = population.ledger, population.weight, population.spare
    for slot in range(len(slow)):
        slow[slot] = prompt[slot] = population.log_weight[slot]
        index = population.store.last_event[slot]
        while index >= 0 and ledger[index, SETTLED] > step:
            debt, left = ledger[index, DEBT], ledger[index, DUE_BY] - step
            if step < ledger[index, DUE_FROM]:
                slow[slot] += debt
                prompt[slot] += debt
            elif left > 0.0:
                slow[slot] += debt * left / (ledger[index, DUE_BY] - ledger[index, DUE_FROM])
            index = population.lineages.previous[index]
    if normalise(slow, slow) + normalise(prompt, prompt) == -math.inf:
        return 0.0
    for slot in range(len(slow)):
        slow[slot] += prompt[slot]
    effective, total = effective_size(slow), 0.0
    for slot in range(len(slow)):
        population.weight[slot] = math.sqrt(slow[slot])
        total += population.weight[slot]
    for slot in range(len(slow)):
        population.weight[slot] /= total
    return effective


@inplace_kernel
def _resample(population: Population, uniform: float) -> None:
    """Resample in place, with copies in the slots of the dead.

    Each weight is divided by the expected number of copies.
    """
    store, log_weight, log_likelihood = population.store, population.log_weight, population.log_likelihood
    systematic_counts(population.weight, uniform, len(log_weight), store.copies)
    for slot in range(len(log_weight)):
        if store.copies[slot] > 0:
            log_weight[slot] -= math.log(len(log_weight) * population.weight[slot])
    vacant = 0
    for slot in range(len(log_weight)):
        for _ in range(store.copies[slot] - 1):
            while store.copies[vacant] > 0:
                vacant += 1
            copy_slot(store, slot, vacant, 1)
            log_weight[vacant], log_likelihood[vacant] = log_weight[slot], log_likelihood[slot]


@inplace_kernel
def _filter(
    domain: Domain,
    theta: Array,
    terms: Array,
    population: Population,
    work: Workspace,
    rng: np.random.Generator,
) -> float:
    """Return the log-likelihood estimate, less the factor that is the same for all particles."""
    store, lineages, _, log_weight, _, weight, _, ess = population
    flow, alpha, beta, particles = domain.flow, theta[ALPHA], theta[BETA], len(weight)
    effective = float(particles)
    count: Any = np.int64(0)  # for a plain 0, numba would compile `_start_onsets` twice
    for step in range(len(ess)):
        count = _start_onsets(domain, step, theta[ONSET_RATE], terms, population, count, rng)
        if count > 0:
            matrix = matrix_index(flow.schedule, step)
            advance_mass(store, particles, lineages, flow.inward, matrix, alpha, beta, step, work)
        if domain.observed.first[step] < domain.observed.first[step + 1]:
            _observe(domain, step, theta, population)
            effective = _set_chances(population, step)
            if effective > 0 and effective_size(weight) < RESAMPLE_BELOW * particles and step < len(ess) - 1:
                _resample(population, rng.random())
        ess[step] = effective
    return normalise(log_weight, weight)


def run_domain(
    domain: Domain, theta: Array, particles: int, rng: np.random.Generator
) -> tuple[float, Population]:
    """Return the log-likelihood estimate, and the particles after the last step."""
    sites, steps, chance = len(domain.volume), len(domain.observed.first) - 1, domain.proposal.chance
    check_particles(particles, sites)
    mean_share = domain.onset_share[:, -1].mean()
    expected = particles * (theta[ONSET_RATE] * steps * mean_share + chance.sum())
    remedy = "Use fewer particles, or lower model.onset_rate."
    check_limit(expected, MAX_CELLS // 4, "The onsets of all particles", remedy)
    # The number of events is no more spread than a Poisson count: it exceeds this once in 1e30 runs or less.
    room = int(expected + 12 * math.sqrt(expected) + 50)
    population = Population(
        empty_store(particles, sites),
        empty_lineages(room),
        ledger=np.empty((room, 4)),
        log_weight=np.zeros(particles),
        spare=np.zeros(particles),
        log_likelihood=np.zeros(particles),
        weight=np.zeros(particles),
        ess=np.zeros(steps),
    )
    theta = np.array(theta, np.float64)
    log_estimate = _filter(domain, theta, log_growth_terms(theta), population, make_workspace(sites), rng)
    return log_estimate - float(np.log1p(-chance).sum()), population


def whole_domain(problem: Problem, proposal: OnsetProposal) -> Domain:
    size, duration = (base_prior(problem.model, name).code for name in ("size", "duration"))
    shares = np.cumsum(problem.sites.onset_weight)[None]
    return Domain(problem.flow, problem.sites.volume, problem.observed, shares, size, duration, proposal)


@dataclass(frozen=True, eq=False)
class GuidedFilter:
    """A `Filter`."""

    domain: Domain

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate:
        log_estimate, population = run_domain(self.domain, theta, particles, rng)
        events = population.history(population.draw(1, rng)[0])
        return Estimate(log_estimate, population.ess, events)
