"""The bootstrap filter: onsets from the prior, and systematic resampling at every step with samples.

Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state estimation", IEE
Proceedings F 140.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.estimate import Estimate
from habsmc.engines.events.filters.particle_store import (
    Lineages,
    ParticleStore,
    Workspace,
    add_event,
    advance_mass,
    empty_lineages,
    empty_store,
    make_workspace,
    move_copies,
    pack,
)
from habsmc.engines.resampling import draw_index, normalise, systematic_counts
from habsmc.model.censored_normal import log_result_density
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.priors import ALPHA, BETA, DELTA, ONSET_RATE, TAU, base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.vectors import LANES
from habsmc.study.distributions import draw_prior
from habsmc.study.limits import MAX_CELLS, check_limit, check_particles
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations
from habsmc.study.transport import Flow, matrix_index

# Of a float's 52 bits. Expected results that agree in the rest, to 6 parts in 100 million, share a density.
IGNORED_BITS = 28
MEMO_SIZE = 256


class _Inputs(NamedTuple):
    """A problem as the kernels take it. `summed_weight` [site] is the running sum of the onset weights."""

    flow: Flow
    observed: Observations
    volume: Array
    summed_weight: Array
    duration_prior: Any
    size_prior: Any


class _Run(NamedTuple):
    """The arrays of one run, all made before it starts.

    first_event  [step + 1] the onsets of step t are `first_event[t]` up to `first_event[t + 1]`
    particle     [event of a step] the particle that an onset falls on
    parent       [event of a step] the slot of that particle
    weight       [slot]
    ess          [step]
    known_level, known_density  [MEMO_SIZE] see `_weigh`
    """

    store: ParticleStore
    lineages: Lineages
    work: Workspace
    first_event: Array
    particle: Array
    parent: Array
    weight: Array
    ess: Array
    known_level: Array
    known_density: Array


@inplace_kernel
def _scatter(copies: Array, particle: Array, parent: Array, rng: np.random.Generator) -> None:
    """Fill `particle` with independent uniform particles, ascending, and `parent` with their slots."""
    total = 0.0
    for onset in range(len(particle)):  # scaled sums of exponentials are sorted uniforms
        total += rng.standard_exponential()
        particle[onset] = total
    scale, slot, passed = len(copies) / (total + rng.standard_exponential()), -1, 0
    for onset in range(len(particle)):
        particle[onset] = min(math.floor(particle[onset] * scale), len(copies) - 1)
        while passed <= particle[onset]:
            slot += 1
            passed += copies[slot]
        parent[onset] = slot


@inplace_kernel
def _start_onsets(inputs: _Inputs, run: _Run, used: int, step: int, rng: np.random.Generator) -> int:
    """Draw the step's onsets, give each particle that has one its own slot, and return the slots in use."""
    store, first = run.store, run.first_event[step]
    count = run.first_event[step + 1] - first
    _scatter(store.copies, run.particle[:count], run.parent, rng)
    slot = vacant = 0
    for onset in range(count):
        if onset == 0 or run.particle[onset] != run.particle[onset - 1]:
            slot = run.parent[onset]
            if store.copies[slot] > 1:
                while store.copies[vacant] > 0:
                    vacant += 1
                move_copies(store, slot, vacant, 1)
                slot, used = vacant, max(used, vacant + 1)
        event = run.lineages.events[first + onset]
        event[SITE], event[ONSET] = draw_index(inputs.summed_weight, rng), step
        event[DURATION] = draw_prior(inputs.duration_prior, rng)
        event[SIZE] = draw_prior(inputs.size_prior, rng)
        add_event(store, slot, run.lineages, first + onset)
    return pack(store, used, run.work)


@inplace_kernel
def _weigh(inputs: _Inputs, run: _Run, theta: Array, step: int, log_weight: Array) -> None:
    """Fill `log_weight` [slot in use] with the log-likelihood of the step's samples.

    Relatives mostly differ only by onsets far from a sampled site, so their densities are looked up by the
    leading bits of the expected result before they are worked out.
    """
    observed, delta, mass = inputs.observed, theta[DELTA], run.store.mass
    log_weight.fill(0.0)
    for sample in range(observed.first[step], observed.first[step + 1]):
        site, log_value, censor = observed.site[sample], observed.log_value[sample], observed.censor[sample]
        variance, per_litre = 1.0 / theta[TAU] + observed.variance[sample], 1.0 / inputs.volume[site]
        run.known_level.fill(-1)
        for slot in range(len(log_weight)):
            level = delta + mass[slot // LANES, site, slot % LANES] * per_litre
            key = np.float64(level).view(np.int64) >> IGNORED_BITS
            entry = key % MEMO_SIZE
            if run.known_level[entry] != key:
                run.known_level[entry] = key
                run.known_density[entry] = log_result_density(log_value, censor, math.log(level), variance)
            log_weight[slot] += run.known_density[entry]


@inplace_kernel
def _resample(copies: Array, particles: int, weight: Array, uniform: float) -> tuple[float, float]:
    """Redraw `copies` from log weights, which are overwritten. Returns the log mean weight and the ESS."""
    log_mean_of_slots = normalise(weight, weight)
    total = squares = 0.0
    for slot in range(len(weight)):
        total += copies[slot] * weight[slot]
        squares += copies[slot] * weight[slot] ** 2
    for slot in range(len(weight)):
        weight[slot] *= copies[slot] / total
    systematic_counts(weight, uniform, particles, copies)
    return log_mean_of_slots + math.log(total * len(weight) / particles), total**2 / squares


@inplace_kernel
def _filter(inputs: _Inputs, theta: Array, run: _Run, rng: np.random.Generator) -> float:
    """Return the log-likelihood estimate."""
    store, flow, alpha, beta = run.store, inputs.flow, theta[ALPHA], theta[BETA]
    log_likelihood = 0.0
    used: Any = np.int64(1)  # a literal would have numba compile the callees twice
    for step in range(len(run.ess)):
        used = _start_onsets(inputs, run, used, step, rng)
        matrix = matrix_index(flow.schedule, step)
        advance_mass(store, used, run.lineages, flow.inward, matrix, alpha, beta, step, run.work)
        run.ess[step] = len(store.copies)
        if inputs.observed.first[step] < inputs.observed.first[step + 1]:
            weight = run.weight[:used]
            _weigh(inputs, run, theta, step, weight)
            gain, run.ess[step] = _resample(store.copies[:used], len(store.copies), weight, rng.random())
            log_likelihood += gain
    return log_likelihood


def _draw_event_list(store: ParticleStore, lineages: Lineages, rng: np.random.Generator) -> Array:
    """Draw the event list of one particle; after the last resampling they all weigh the same."""
    slot = np.searchsorted(np.cumsum(store.copies), rng.integers(len(store.copies)), "right")
    return lineages.event_list(store.last_event[slot])


class BootstrapFilter:
    """A `Filter` whose likelihood estimate is unbiased, but far too noisy to use once blooms are seen."""

    def __init__(self, problem: Problem) -> None:
        self._steps = problem.steps
        self._inputs = _Inputs(
            problem.flow,
            problem.observed,
            np.array(problem.sites.volume, np.float64),
            np.cumsum(problem.sites.onset_weight),
            base_prior(problem.model, "duration").code,
            base_prior(problem.model, "size").code,
        )

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate:
        theta, sites = np.array(theta, np.float64), len(self._inputs.volume)
        check_particles(particles, sites)
        # Independent Poisson counts for each particle are one Poisson total, scattered uniformly.
        expected = particles * theta[ONSET_RATE]
        remedy = "Use fewer particles, or lower model.onset_rate."
        check_limit(expected * self._steps, MAX_CELLS // 4, "The onsets of all particles", remedy)
        onsets = rng.poisson(expected, self._steps)
        run = _Run(
            empty_store(particles, sites),
            empty_lineages(onsets.sum()),
            make_workspace(sites),
            first_event=np.cumsum(np.r_[0, onsets]),
            particle=np.empty(onsets.max()),
            parent=np.empty(onsets.max(), np.int64),
            weight=np.empty(particles),
            ess=np.empty(self._steps),
            known_level=np.empty(MEMO_SIZE, np.int64),
            known_density=np.empty(MEMO_SIZE),
        )
        log_likelihood = _filter(self._inputs, theta, run, rng)
        return Estimate(log_likelihood, run.ess, _draw_event_list(run.store, run.lineages, rng))
