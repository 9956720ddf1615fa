"""The block filter's particles: each site keeps its own guesses at its bloom, weighed on its own samples.

All randomness is a function of one seed for each step, so two runs can use common random numbers. Particles
are sorted by mass before resampling and take their draws from a randomly shifted lattice, so that fixed seeds
give a likelihood that is nearly smooth in the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_strata import Strata, choose
from habsmc.engines.field.system import Rates, field_mass
from habsmc.engines.resampling import quantile_at
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.counters import scramble
from habsmc.runtime.vectors import count_below
from habsmc.study.transport import Links

MOST_ONSETS_AT_ONCE = 200
SURGE_STRATA = 8  # see `block_surges.py`
FEW_CANDIDATES = 128  # so few are sorted quickest by comparing every pair, in vector instructions
KEYS_AT_ONCE, LAST_KEY, DIGITS = 32, 2**31 - 1, 256

# What a random number is for.
NOISE, SHUTDOWN, ONSET, SIZE, DURATION, PARENT, COUNT, FURTHER_ONSET, RESAMPLE, RENEW, DONOR, SURGE = range(
    12
)


def _even_strides(terms: int = 7) -> Array:
    """Return shares of 2^64 whose multiples spread evenly: continued fractions with no term above 3."""
    strides = np.array([(math.sqrt(5) - 1) / 2])
    for _ in range(terms):
        strides = 1 / np.add.outer([1, 2, 3], strides).ravel()
    return (strides * 2.0**64).astype(np.uint64)


STRIDES = _even_strides()


class SiteParticles(NamedTuple):
    """[site, particle], equally weighted but for `Strata`. `source` is empty where it is not wanted.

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
    """[candidate] One sampled site's particles during a step, followed by extra ones.

    `offset` and `variance` are those of suitability given the candidate; `level` is its log concentration at
    the site's mean suitability. The last four arrays serve the resampling.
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
    sorted_weight: Array
    ancestors: Array
    keys: Array


def empty_candidates(particles: int) -> Candidates:
    """Make room for the particles, half as many again, and the surges. See `make_candidates`."""
    count = particles + max(particles // 2, 2) + SURGE_STRATA
    whole = {"source": count, "order": count, "ancestors": particles}
    keys = np.zeros(2 * count + DIGITS + KEYS_AT_ONCE, np.int32)
    arrays = {
        name: np.zeros(whole[name], np.int64) if name in whole else np.zeros(count)
        for name in Candidates._fields
    }
    return Candidates(**arrays | {"keys": keys})


class Step(NamedTuple):
    """A step's particles before it and after it, and the mass [site, particle] that the water brings them.

    `seeds` and `onset_rate` are [site]. A large onset gives the source `first_label` plus its site.
    """

    old: SiteParticles
    new: SiteParticles
    inflow: Array
    seeds: Array
    onset_rate: Array
    first_label: int
    strata: Strata


@inline_kernel
def uniform(seed: int, purpose: int, index: int) -> float:
    """Return a number that is uniform on [0, 1) over seeds, and spread evenly over indices.

    Each seed has its own stride, or a particle's draws at two sites or steps would be tied to each other.
    """
    shift = np.uint64(scramble(seed, purpose))
    point = shift + np.uint64(index) * STRIDES[shift % np.uint64(len(STRIDES))]
    return float(np.int64(point >> np.uint64(11))) * 2.0**-53


@inline_kernel
def quantile(table: Array, share: float) -> float:
    return table[np.uint32(min(share * len(table), len(table) - 1))]


@inline_kernel
def _draw_onsets(
    tables: Tables, rate: float, chance: float, seed: int, index: int, size_share: float
) -> tuple[float, float, int]:
    """Draw the summed size, steps of growth and count of a Poisson number of onsets, given that there is one.

    `chance` is that of at least one.
    """
    size = quantile(tables.size, size_share)
    duration = quantile(tables.duration, uniform(seed, DURATION, index))
    share = rate * (1.0 - chance) / chance  # of that chance, with exactly `count`
    left, count = uniform(seed, COUNT, index) - share, 1
    while left > 0 and count < MOST_ONSETS_AT_ONCE:
        count += 1
        share *= rate / count
        left -= share
        seed = scramble(seed, FURTHER_ONSET)
        size += quantile(tables.size, uniform(seed, SIZE, index))
        duration = max(duration, quantile(tables.duration, uniform(seed, DURATION, index)))
    return size, duration + 1.0, count


@inplace_kernel
def carry_on(rates: Rates, tables: Tables, inward: Links, matrix: int, shutdown: float, step: Step) -> None:
    """Step each particle without an onset. Its inflow comes from the same donor of the other sites."""
    old, new = step.old, step.new
    (sites, particles), outflow = old.mass.shape, old.mass
    if step.strata.skew > 0:  # otherwise each particle is its own donor
        outflow = step.strata.outflow
        for site in range(sites):
            for i in range(particles):
                outflow[site, i] = old.mass[site, step.strata.donor[site, i]]
    for site in range(sites):
        inflow, seed, fade = step.inflow[site], step.seeds[site], old.fade[site]
        for i in range(particles):
            inflow[i] = 0.0
        for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
            share, other = inward.share[link], inward.site[link]
            upstream = old.mass[site] if other == site else outflow[other]
            for i in range(particles):
                inflow[i] += share * upstream[i]
        for i in range(particles):
            left, age = old.growth_left[site, i], old.age[site, i]
            left = left if uniform(seed, SHUTDOWN, i) >= shutdown else 0.0
            new.growth_left[site, i], new.age[site, i] = left, age + 1.0 if min(left, age) > 0 else 0.0
        for i in range(particles):  # the look-up has a loop of its own, so that the next one can vectorise
            new.mass[site, i] = quantile(tables.noise, uniform(seed, NOISE, i))
        for i in range(particles):
            noise, growing = new.mass[site, i], new.growth_left[site, i] > 0
            new.mass[site, i] = field_mass(rates, growing, old.mass[site, i], inflow[i], 0.0, noise)
            new.offset[site, i] = old.offset[site, i] * fade


@inplace_kernel
def trace_sources(rates: Rates, inward: Links, matrix: int, step: Step) -> None:
    """Give each particle the source of the largest part of its mass."""
    old, new = step.old, step.new
    for site in range(len(old.source)):
        for i in range(old.mass.shape[1]):
            stays = rates.beta * (1.0 - rates.mixing) + (rates.alpha if new.growth_left[site, i] > 0 else 0.0)
            own, largest, source = stays * old.mass[site, i], 0.0, -1
            for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
                upstream = inward.site[link]
                part = rates.beta * rates.mixing * inward.share[link] * old.mass[upstream, i]
                if upstream == site:
                    own += part
                elif part > largest:
                    largest, source = part, old.source[upstream, i]
            new.source[site, i] = old.source[site, i] if own >= largest else source


@inline_kernel
def with_onsets(
    rates: Rates, step: Step, site: int, particle: int, onsets: tuple[float, float, int], noise: float
) -> tuple[float, float, float, bool]:
    """Return a particle's mass, `growth_left` and `age` with these onsets, and if they are its source."""
    size, steps, count = onsets
    before, left = step.old.mass[site, particle], step.new.growth_left[site, particle]
    mass = field_mass(rates, True, before, step.inflow[site, particle], size, noise)
    age = 1.0 if count == 1 and left == 0 else 0.0
    return mass, max(left, steps), age, size * noise > step.new.mass[site, particle]


@inplace_kernel
def draw_onsets(rates: Rates, tables: Tables, sampled: Array, step: Step) -> None:
    """Give each particle its chance of an onset, at the sites that are not `sampled` [site]."""
    new = step.new
    for site in range(len(sampled)):
        rate, seed = step.onset_rate[site], step.seeds[site]
        for i in range(0 if sampled[site] else new.mass.shape[1]):
            draw = uniform(seed, ONSET, i)
            chance = -math.expm1(-rate) if draw < rate else 0.0  # it is under the rate, so seldom needed
            if draw < chance:
                onsets = _draw_onsets(tables, rate, chance, seed, i, uniform(seed, SIZE, i))
                noise = quantile(tables.noise, uniform(seed, NOISE, i))
                found = with_onsets(rates, step, site, i, onsets, noise)
                new.mass[site, i], new.growth_left[site, i], new.age[site, i], is_source = found
                if is_source and len(new.source):
                    new.source[site, i] = step.first_label + site


@inline_kernel
def make_candidates(
    rates: Rates, tables: Tables, site: int, step: Step, washout: float, to: Candidates
) -> int:
    """Fill in the candidates of a sampled site. Returns their number.

    Onsets are too rare for a few particles to meet by chance. So the extra candidates all get one, and share
    its probability as their weight.

    A last candidate has no bloom at all, and the tiny weight `washout`. A site whose few particles had all
    run away could otherwise never recover, and its samples would drag suitability down across the region.
    """
    new, rate, seed = step.new, step.onset_rate[site], step.seeds[site]
    particles, chance = new.mass.shape[1], -math.expm1(-rate)
    extra = len(to.mass) - particles - 1 - SURGE_STRATA if chance > 0 else 0
    for i in range(particles):
        to.mass[i], to.growth_left[i] = new.mass[site, i], new.growth_left[site, i]
        to.age[i], to.offset[i] = new.age[site, i], new.offset[site, i]
        to.weight[i] = (1.0 - washout) * (1.0 - chance) * step.strata.weight[site, i]
    for i in range(new.source.shape[1]):
        to.source[i] = new.source[site, i]
    for k in range(extra):
        child, parent = particles + k, step.strata.donor[site, int(uniform(seed, PARENT, k) * particles)]
        low, high = quantile_at(step.strata.skew, k / extra), quantile_at(step.strata.skew, (k + 1) / extra)
        onsets = _draw_onsets(tables, rate, chance, seed, k, low + (high - low) * uniform(seed, SIZE, 0))
        noise = quantile(tables.noise, uniform(seed, NOISE, child))
        found = with_onsets(rates, step, site, parent, onsets, noise)
        to.mass[child], to.growth_left[child], to.age[child], is_source = found
        to.source[child] = step.first_label + site if is_source else to.source[parent]
        to.offset[child], to.weight[child] = to.offset[parent], (1.0 - washout) * chance * (high - low)
    last = particles + extra
    to.mass[last] = to.growth_left[last] = to.age[last] = to.offset[last] = 0.0
    to.source[last], to.weight[last] = -1, washout
    return last + (washout > 0)


@inplace_kernel
def _sort_few(values: Array, keys: Array, order: Array) -> None:
    """Fill `order` nearly as `argsort` would: values that agree to four digits may keep their order.

    The bits of a positive float sort as an integer does. The index in the last of them settles ties.
    """
    count = len(values)
    for i in range(count):
        keys[i] = (np.float32(values[i]).view(np.int32) & (LAST_KEY - FEW_CANDIDATES + 1)) | i
    for i in range(KEYS_AT_ONCE):
        keys[count + i] = LAST_KEY
    for i in range(count):
        rank = 0
        for start in range(0, count, KEYS_AT_ONCE):
            rank += count_below(KEYS_AT_ONCE, keys, start, keys[i])
        order[rank] = i


@inplace_kernel
def _sort_many(values: Array, room: Array, order: Array) -> None:
    """Sort as `_sort_few` does, by a radix sort on the three leading bytes of the same bits."""
    count = len(values)
    keys, before, places = room[:count], room[count : 2 * count], room[2 * count :]
    for i in range(count):
        keys[i], order[i] = np.float32(values[i]).view(np.int32), i
    for shift in range(8, 32, 8):
        for digit in range(DIGITS):
            places[digit] = 0
        for i in range(count):
            before[i] = order[i]
            places[(keys[i] >> shift) & (DIGITS - 1)] += 1
        total = 0
        for digit in range(DIGITS):
            places[digit], total = total, total + places[digit]
        for i in range(count):
            digit = (keys[np.uint32(before[i])] >> shift) & (DIGITS - 1)
            order[np.uint32(places[digit])] = before[i]
            places[digit] += 1


@inline_kernel
def resample(tables: Tables, site: int, count: int, chosen: Candidates, step: Step) -> None:
    """Resample in order of mass, and then rotated, so that one site's order says nothing of another's.

    No sample has yet said when growth will stop, so copies each draw that afresh.
    """
    new, seed, particles = step.new, step.seeds[site], len(chosen.ancestors)
    if count <= FEW_CANDIDATES:
        _sort_few(chosen.mass[:count], chosen.keys, chosen.order)
    else:
        _sort_many(chosen.mass[:count], chosen.keys, chosen.order)
    for i in range(count):
        chosen.sorted_weight[i] = chosen.weight[chosen.order[i]]
    start = uniform(seed, RESAMPLE, 0) * particles
    rotation = int(start)
    shifts = start - rotation, uniform(seed, DONOR, 0)
    choose(step.strata, site, chosen.sorted_weight[:count], shifts, rotation, chosen.ancestors)
    for i in range(particles):
        k = chosen.order[chosen.ancestors[i + rotation - particles]]
        age, left = chosen.age[k], chosen.growth_left[k]
        if age > 0:
            ruled_out = tables.shorter[int(age) - 1]
            left = (
                quantile(tables.duration, ruled_out + (1.0 - ruled_out) * uniform(seed, RENEW, i)) + 2 - age
            )
        new.mass[site, i], new.offset[site, i] = chosen.mass[k], chosen.offset[k]
        new.growth_left[site, i], new.age[site, i] = left, age
        if len(new.source):
            new.source[site, i] = chosen.source[k]


@inplace_kernel
def count_down(growth_left: Array) -> None:
    """End a step, during which `growth_left` has counted the step itself."""
    for site in range(len(growth_left)):
        for i in range(growth_left.shape[1]):
            growth_left[site, i] = max(growth_left[site, i] - 1.0, 0.0)
