"""The block filter's particles: each site keeps its own guesses at its bloom, weighed on its own samples.

All randomness is a function of one seed for each step, so two runs can use common random numbers. Particles
are sorted by mass before resampling and take their draws from a randomly shifted lattice, so that fixed seeds
give a likelihood that is nearly smooth in the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.system import Rates, field_mass
from habsmc.engines.resampling import systematic
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.transport import Links

MOST_ONSETS_AT_ONCE = 200
WASHOUT = 1e-3

# What a random number is for.
NOISE, SHUTDOWN, ONSET, SIZE, DURATION, PARENT, COUNT, FURTHER_ONSET, RESAMPLE, RENEW = range(10)


def _even_strides(terms: int = 7) -> Array:
    """Shares of 2^64 whose multiples spread evenly: continued fractions with no term above 3."""
    strides = np.array([(math.sqrt(5) - 1) / 2])
    for _ in range(terms):
        strides = 1 / np.add.outer([1, 2, 3], strides).ravel()
    return (strides * 2.0**64).astype(np.uint64)


STRIDES = _even_strides()


class SiteParticles(NamedTuple):
    """Equally weighted particles, [site, particle]. `source` is empty where it is not wanted.

    mass         cells in blooms
    growth_left  the number of later steps in which the site still grows
    age          the steps grown so far, where a lone onset is behind the growth; else 0
    offset       how far the particle's mean suitability lies from the site's: a sample that a bloom explains
                 says less for suitability
    source       step * sites + site of the onset that gave most of the mass, or -1
    fade         [site] the share of `offset` that is left after a step
    variance     [site] suitability's, when last read
    """

    mass: Array
    growth_left: Array
    age: Array
    offset: Array
    source: Array
    fade: Array
    variance: Array


class Tables(NamedTuple):
    """Evenly spaced quantiles of the noise factor, and of an onset's size and duration.

    `shorter[k]` is the share of durations below k.
    """

    noise: Array
    size: Array
    duration: Array
    shorter: Array


class Candidates(NamedTuple):
    """[candidate] One site's particles during a step, followed by extra ones.

    `offset` and `variance` are those of suitability given the candidate; `level` is its log concentration at
    the site's mean suitability. `inflow` is the mass that the water brings it. `log_likelihood` is that of
    the latest sample. `order`, `sorted_weight` and `ancestors` serve the resampling.
    """

    mass: Array
    growth_left: Array
    age: Array
    offset: Array
    source: Array
    weight: Array
    variance: Array
    level: Array
    order: Array
    inflow: Array
    log_likelihood: Array
    sorted_weight: Array
    ancestors: Array


@inplace_kernel
def scramble(seed: int, index: int) -> int:
    """A new seed from a seed and an index: the output function of SplitMix64."""
    mixed = np.uint64(seed) + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))  # type: ignore[return-value]


@inplace_kernel
def uniform(seed: int, purpose: int, index: int) -> float:
    """Uniform on [0, 1) over seeds, and spread evenly over indices.

    Each seed has its own stride, or a particle's draws at two sites or steps would be tied to each other.
    """
    shift = np.uint64(scramble(seed, purpose))
    point = shift + np.uint64(index) * STRIDES[shift % np.uint64(len(STRIDES))]
    return float(np.int64(point >> np.uint64(11))) * 2.0**-53


@inplace_kernel
def _quantile(table: Array, share: float) -> float:
    return table[np.uint32(min(share * len(table), len(table) - 1))]


@inplace_kernel
def _draw_onsets(
    tables: Tables, rate: float, seed: int, index: int, size_share: float
) -> tuple[float, float, int]:
    """The summed size, steps of growth and count of a Poisson number of onsets, given that there is one."""
    size = _quantile(tables.size, size_share)
    duration = _quantile(tables.duration, uniform(seed, DURATION, index))
    chance = rate / math.expm1(rate)
    left, count = uniform(seed, COUNT, index) - chance, 1
    while left > 0 and count < MOST_ONSETS_AT_ONCE:
        count += 1
        chance *= rate / count
        left -= chance
        seed = scramble(seed, FURTHER_ONSET)
        size += _quantile(tables.size, uniform(seed, SIZE, index))
        duration = max(duration, _quantile(tables.duration, uniform(seed, DURATION, index)))
    return size, duration + 1.0, count


@inplace_kernel
def carry_on(
    rates: Rates,
    tables: Tables,
    inward: Links,
    matrix: int,
    site: int,
    shutdown: float,
    seed: int,
    old: SiteParticles,
    new: Candidates,
) -> None:
    """Step each particle without an onset. Its inflow comes from the same particle of the other sites."""
    particles, inflow = old.mass.shape[1], new.inflow
    for i in range(particles):
        inflow[i] = 0.0
    for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
        share, upstream = inward.share[link], old.mass[inward.site[link]]
        for i in range(particles):
            inflow[i] += share * upstream[i]
    for i in range(particles):
        left = old.growth_left[site, i] if uniform(seed, SHUTDOWN, i) >= shutdown else 0.0
        noise = _quantile(tables.noise, uniform(seed, NOISE, i))
        new.mass[i] = field_mass(rates, left > 0, old.mass[site, i], inflow[i], 0.0, noise)
        new.growth_left[i], new.offset[i] = left, old.offset[site, i] * old.fade[site]
        new.age[i] = old.age[site, i] + 1.0 if left > 0 and old.age[site, i] > 0 else 0.0


@inplace_kernel
def trace_sources(
    rates: Rates, inward: Links, matrix: int, site: int, old: SiteParticles, new: Candidates
) -> None:
    """Each particle takes the source of the largest part of its mass."""
    for i in range(old.mass.shape[1]):
        stays = rates.beta * (1.0 - rates.mixing) + (rates.alpha if new.growth_left[i] > 0 else 0.0)
        own, largest, source = stays * old.mass[site, i], 0.0, -1
        for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
            upstream = inward.site[link]
            part = rates.beta * rates.mixing * inward.share[link] * old.mass[upstream, i]
            if upstream == site:
                own += part
            elif part > largest:
                largest, source = part, old.source[upstream, i]
        new.source[i] = old.source[site, i] if own >= largest else source


@inplace_kernel
def add_onsets(
    rates: Rates,
    tables: Tables,
    rate: float,
    weighed: bool,
    site: int,
    label: int,
    seed: int,
    old: SiteParticles,
    new: Candidates,
) -> int:
    """Return the number of candidates. `label` is the source that a large onset gives.

    Onsets are too rare for a few particles to meet by chance. So where samples will weigh them, the extra
    candidates all get one, and share its probability as their weight. Elsewhere particles take their chance.
    """
    particles, chance = old.mass.shape[1], -math.expm1(-rate)
    extra = len(new.mass) - particles - 1 if weighed and chance > 0 else 0
    for i in range(particles if weighed else 0):
        new.weight[i] = (1.0 - chance) / particles
    for k in range(extra if weighed else particles):
        if weighed:
            child, parent = particles + k, int(uniform(seed, PARENT, k) * particles)
            size_share, new.weight[child] = (k + uniform(seed, SIZE, 0)) / extra, chance / extra
        elif uniform(seed, ONSET, k) < chance:
            child, parent, size_share = k, k, uniform(seed, SIZE, k)
        else:
            continue
        size, steps, count = _draw_onsets(tables, rate, seed, k, size_share)
        noise = _quantile(tables.noise, uniform(seed, NOISE, child))
        new.source[child] = label if size * noise > new.mass[parent] else new.source[parent]
        new.mass[child] = field_mass(rates, True, old.mass[site, parent], new.inflow[parent], size, noise)
        new.age[child] = 1.0 if count == 1 and new.growth_left[parent] == 0 else 0.0
        new.growth_left[child], new.offset[child] = max(new.growth_left[parent], steps), new.offset[parent]
    return particles + extra


@inplace_kernel
def add_washout(count: int, new: Candidates) -> int:
    """One more candidate, with no bloom at all and a tiny weight.

    A site whose few particles had all run away could otherwise never recover, and its samples would drag
    suitability down across the region.
    """
    for i in range(count):
        new.weight[i] *= 1.0 - WASHOUT
    new.mass[count], new.growth_left[count], new.age[count], new.offset[count] = 0.0, 0.0, 0.0, 0.0
    new.source[count], new.weight[count] = -1, WASHOUT
    return count + 1


@inplace_kernel
def choose_ancestors(seed: int, count: int, new: Candidates) -> None:
    """Resample in order of mass, then rotate, so that one site's order says nothing of another's."""
    order, particles = new.order, len(new.ancestors)
    for i in range(count):
        order[i] = i
    gap = count
    while gap > 1:  # Shell's sort, as an in-place kernel cannot allocate
        gap = max(gap // 3, 1)
        for i in range(gap, count):
            moved, place = order[i], i
            while place >= gap and new.mass[order[place - gap]] > new.mass[moved]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moved
    for i in range(count):
        new.sorted_weight[i] = new.weight[order[i]]
    rotation, within = divmod(uniform(seed, RESAMPLE, 0) * particles, 1.0)
    systematic(new.sorted_weight[:count], within, new.ancestors)
    for i in range(particles):
        new.ancestors[i] = order[new.ancestors[i]]
    for i in range(particles):
        order[i] = new.ancestors[(i + int(rotation)) % particles]


@inplace_kernel
def store(
    tables: Tables, seed: int, site: int, resampled: bool, new: Candidates, after: SiteParticles
) -> None:
    """End the step. No sample has yet said when growth will stop, so copies each draw that afresh."""
    for i in range(after.mass.shape[1]):
        chosen = new.order[i] if resampled else i
        age, left = new.age[chosen], max(new.growth_left[chosen] - 1.0, 0.0)
        if resampled and age > 0:
            ruled_out = tables.shorter[int(age) - 1]
            left = (
                _quantile(tables.duration, ruled_out + (1.0 - ruled_out) * uniform(seed, RENEW, i))
                + 1.0
                - age
            )
        after.mass[site, i], after.offset[site, i] = new.mass[chosen], new.offset[chosen]
        after.growth_left[site, i], after.age[site, i] = left, age
        if len(after.source):
            after.source[site, i] = new.source[chosen]
