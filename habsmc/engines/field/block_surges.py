"""Surges in the block filter. They are too rare to meet by chance, so they are proposed from the counts.

The filter looks for a surge only at a visit, and dates any since the site's last visit to that step.

A surge that rests on one visit is in doubt, yet its cells already flow to other sites, which later samples of
its own site do not reach. So its particles are marked, and a visit that refutes it thins them everywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_particles import (
    DURATION,
    NOISE,
    PARENT,
    SURGE,
    SURGE_STRATA,
    Candidates,
    SiteParticles,
    Step,
    Tables,
    quantile,
    uniform,
    with_onsets,
)
from habsmc.engines.field.system import System
from habsmc.model.surges import log_size_at, share_below
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.problem import Problem

LONGEST_LOOK_BACK_DAYS = 14  # a surge from before then has mostly died away
IN_DOUBT = 1 << 30  # added to the `source` of a particle whose mass is mostly that of a surge in doubt

# The bounds of the strata of sizes, in SDs from the size that would best explain a visit's highest result.
BOUNDS = np.array([-np.inf, -2.5, -1.5, -0.7, 0.0, 0.7, 1.5, 2.5, np.inf])
assert len(BOUNDS) == SURGE_STRATA + 1


class SurgeNews(NamedTuple):
    """What each site's latest visit in a run said of surges. Both arrays are [site].

    share      the chance of a new surge, given the visit
    borne_out  the chance of an earlier surge there that is in doubt, given the visit, over that before it
    """

    share: Array
    borne_out: Array


def days_unseen(problem: Problem) -> Array:
    """Return the days [step, site] in which a surge could have begun unseen, or 0 where there is no visit."""
    observed, step_days = problem.observed, problem.calendar.step_days
    site, step = np.divmod(np.unique(observed.site * np.int64(problem.steps) + observed.step), problem.steps)
    gap = np.where(np.diff(site, prepend=-1) == 0, np.diff(step, prepend=0), step + 1)
    days = np.zeros((problem.steps, len(problem.sites)), np.float32)
    days[step, site] = np.minimum(gap * step_days, max(LONGEST_LOOK_BACK_DAYS, step_days))
    return days


@inplace_kernel
def add_surges(
    system: System,
    tables: Tables,
    site: int,
    step: Step,
    chance: float,
    wanted: tuple[float, float],
    count: int,
    to: Candidates,
) -> int:
    """Add candidates with a surge after the first `count`, and return the new number of candidates.

    `wanted` is the mean and SD of the log size that the results call for. The sizes are cut into strata
    about it. Each candidate draws its size from the prior within one stratum, and weighs as much as the
    prior gives that stratum. So `wanted` changes only the noise of the estimate, and never its mean.
    """
    seed, particles = step.seeds[site], step.new.mass.shape[1]
    for i in range(count):
        to.weight[i] *= 1.0 - chance
    high = 0.0
    for k in range(SURGE_STRATA):
        low, high = high, share_below(system.surges, wanted[0] + BOUNDS[k + 1] * wanted[1])
        if high > low:
            index = len(to.mass) + k  # of its random numbers, which no other candidate uses
            parent = step.strata.donor[site, int(uniform(seed, PARENT, index) * particles)]
            log_size = log_size_at(system.surges, low + (high - low) * uniform(seed, SURGE, k))
            steps = quantile(tables.duration, uniform(seed, DURATION, index)) + 1.0
            onset = system.volume[site] * math.exp(log_size), steps, 1
            noise = quantile(tables.noise, uniform(seed, NOISE, index))
            found = with_onsets(system.rates, step, site, parent, onset, noise)
            to.mass[count], to.growth_left[count], to.age[count], is_source = found
            to.source[count] = IN_DOUBT + step.first_label + site if is_source else to.source[parent]
            to.offset[count], to.weight[count] = to.offset[parent], chance * (high - low)
            count += 1
    return count


@inplace_kernel
def share_in_doubt(site: int, sites: int, count: int, candidates: Candidates) -> float:
    """Return the weight of those of the first `count` candidates whose surge began here and is in doubt."""
    total = 0.0
    for i in range(count):
        if candidates.source[i] >= IN_DOUBT and (candidates.source[i] - IN_DOUBT) % sites == site:
            total += candidates.weight[i]
    return total


def settle_doubts(
    blooms: SiteParticles, step: int, visited: Array, borne_out: Array, rng: np.random.Generator
) -> None:
    """Update the particles in place after the visits of `step`, which settle the earlier surges in doubt.

    A visited site's own particles have just been weighed, and stay. At any other site, a particle whose surge
    began at a visited one keeps it with the chance `borne_out` [site] of the site where it began.
    """
    site, particle = np.nonzero(blooms.source >= IN_DOUBT)
    onset, origin = np.divmod(blooms.source[site, particle] - IN_DOUBT, len(blooms.source))
    weighed = np.isin(site, visited)
    settled = (onset < step) & (weighed | np.isin(origin, visited))
    blooms.source[site[settled], particle[settled]] -= IN_DOUBT
    refuted = settled & ~weighed & (rng.random(len(site)) >= borne_out[origin])
    gone = site[refuted], particle[refuted]
    blooms.mass[gone], blooms.source[gone] = 0.0, -1
