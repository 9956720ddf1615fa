"""Gives the block filter's particles unequal weights, so that more of them follow the largest blooms.

An onset is so rare that few of a site's equally weighted particles carry a recent one. Whether any does, when
a high count comes, is most of the noise in the likelihood. So resampling cuts the particles, in order of
mass, into strata that narrow towards the top, and each new particle weighs as much as its stratum is wide.
That is importance sampling at the resampling step, as in Pitt and Shephard (1999), "Filtering via simulation:
auxiliary particle filters", JASA 94.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.resampling import systematic
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel


class Strata(NamedTuple):
    """The particle at a share p of the way up stands for the quantile `quantile_at(skew, p)`.

    skew     from 0, which gives equal weights and systematic resampling, to 1
    weight   [site, particle] they sum to 1 at each site
    donor    [site, particle] an equally weighted sample of the site's particles, to feed the other sites
    outflow  [site, particle] room for the donors' mass
    """

    skew: float
    weight: Array
    donor: Array
    outflow: Array


def first_strata(skew: float, sites: int, particles: int) -> Strata:
    """Return the strata of particles that are equally weighted so far."""
    donor = np.tile(np.arange(particles, dtype=np.uint32), (sites, 1))
    return Strata(skew, np.full(donor.shape, 1 / particles), donor, np.empty(donor.shape))


@inplace_kernel
def choose(
    strata: Strata, site: int, weight: Array, shifts: tuple[float, float], rotation: int, ancestors: Array
) -> None:
    """Fill `ancestors` in ascending order, from a site's candidates' `weight` in order of mass.

    `shifts` are two uniform draws. Particle i is to take the ancestor at i + `rotation`, round the end.
    """
    skew, particles = strata.skew, len(ancestors)
    systematic(weight, skew, shifts[0], ancestors)

    # A weight is the slope of `quantile_at`, and a donor is found from its inverse.
    total = particles + skew * (1.0 - 2.0 * shifts[0])
    for i in range(particles if skew > 0 else 0):
        rank = i + rotation - particles * (i + rotation >= particles)
        strata.weight[site, i] = (1.0 + skew * (1.0 - 2.0 * (rank + shifts[0]) / particles)) / total
        quantile = (rank + shifts[1]) / particles
        share = 2.0 * quantile / (1.0 + skew + math.sqrt((1.0 + skew) ** 2 - 4.0 * skew * quantile))
        donor = min(int(share * particles), particles - 1) - rotation
        strata.donor[site, i] = donor + particles * (donor < 0)
