"""Turns the likelihoods of a step's samples into each particle's ancestor: for the region, or by blocks.

The block particle filter: Rebeschini and van Handel (2015), "Can local particle filters beat the curse of
dimensionality?", Annals of Applied Probability 25.

In the kernels, `log_densities` is [sample, particle] for one step. Its visit v has the samples from
`first_sample[v]` up to `first_sample[v + 1]`, counted from `first_sample[0]`. They fill in `terms` [visit],
the log predictive density of each visit, and `ess` [visit], the effective sample size that it was weighed at.
"""

import numpy as np

from habsmc.engines.custom.seeding import uniform_from
from habsmc.engines.resampling import effective_size, normalise, systematic
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel
from habsmc.study.transport import Flow, Links, matrix_index

STRONG_LINK = 0.05  # a site joins a block if either of the two gets this share of the other's water in a step


@inplace_kernel
def _add_visit(log_densities: Array, first_sample: Array, visit: int, log_weight: Array) -> None:
    for sample in range(first_sample[visit] - first_sample[0], first_sample[visit + 1] - first_sample[0]):
        row = log_densities[sample]
        for particle in range(len(log_weight)):
            log_weight[particle] += row[particle]


@kernel
def bootstrap_ancestors(
    log_densities: Array, first_sample: Array, seed: int, by_visit: bool, terms: Array, ess: Array
) -> Array:
    """Return [particle] the ancestors. Unless `by_visit`, the last visit's term is that of the whole step.

    A visit's term is conditional on the visits before it, so the terms add up to the step's either way.
    """
    particles = log_densities.shape[1]
    log_weight, weight, before = np.zeros(particles), np.empty(particles), 0.0
    for visit in range(len(terms)):
        _add_visit(log_densities, first_sample, visit, log_weight)
        if by_visit or visit == len(terms) - 1:
            total = normalise(log_weight, weight)
            terms[visit] = total - before if before > -np.inf else -np.inf
            before = total
    ess.fill(effective_size(weight))
    ancestors = np.empty(particles, np.int64)
    systematic(weight, 0.0, uniform_from(seed, 0), ancestors)
    return ancestors


@kernel
def block_ancestors(
    log_densities: Array, first_sample: Array, sites: Array, x: Array, seed: int, terms: Array, ess: Array
) -> Array:
    """Return [visit + 1, particle] the ancestors in each visit's block, and last those of all other sites.

    Particles are resampled in order of their concentration at the visited site, and the child of each rank
    takes the place of the parent of that rank. So a block stays matched with the neighbours that it had, and
    a small change of the parameters changes the result little.
    """
    particles = len(x)
    ancestors, ranks = np.empty((len(sites) + 1, particles), np.int64), np.empty(particles, np.int64)
    log_weight, level, weight = np.empty(particles), np.empty(particles), np.empty(particles)
    for visit in range(len(sites)):
        # Ties, as at a concentration of 0, must not be broken the same way at every site.
        turn = int(particles * uniform_from(seed, 2 * sites[visit]))
        for place in range(particles):
            level[place] = x[place + turn - particles * (place + turn >= particles), sites[visit]]
        order = np.argsort(level)
        log_weight.fill(0.0)
        _add_visit(log_densities, first_sample, visit, log_weight)
        for rank in range(particles):
            order[rank] += turn - particles * (order[rank] + turn >= particles)
            level[rank] = log_weight[order[rank]]
        terms[visit] = normalise(level, weight)
        ess[visit] = effective_size(weight)
        systematic(weight, 0.0, uniform_from(seed, 2 * sites[visit] + 1), ranks)
        for rank in range(particles):
            ancestors[visit, order[rank]] = order[ranks[rank]]
    for particle in range(particles):
        ancestors[-1, particle] = particle
    return ancestors


@inplace_kernel
def _claim_neighbours(links: Links, matrix: int, sites: Array, strongest: Array, block_of: Array) -> None:
    for visit in range(len(sites)):
        for link in range(links.first[matrix, sites[visit]], links.first[matrix, sites[visit] + 1]):
            if links.share[link] > strongest[links.site[link]]:
                strongest[links.site[link]], block_of[links.site[link]] = links.share[link], visit


def blocks_of(flow: Flow, step: int, sites: Array) -> Array:
    """Return [site] the visit to whose block each site belongs, or the number of visits if there is none.

    Each of the step's visited `sites` has a block, which holds the unvisited sites that it is most strongly
    linked to. So no block is weighed on more than one visit, however large the region is.
    """
    count, matrix = flow.inward.first.shape[1] - 1, matrix_index(flow.schedule, step)
    strongest, block_of = np.full(count, np.nextafter(STRONG_LINK, 0)), np.full(count, len(sites))
    for links in (flow.inward, flow.outward):
        _claim_neighbours(links, matrix, sites, strongest, block_of)
    block_of[sites] = np.arange(len(sites))
    return block_of


@inplace_kernel
def _gather(values: Array, ancestors: Array, block_of: Array, children: Array) -> None:
    for particle in range(values.shape[0]):
        for site in range(values.shape[1]):
            parent = np.uint64(ancestors[np.uint64(block_of[site]), particle])
            for index in range(values.shape[2]):
                children[particle, site, index] = values[parent, site, index]


def resample_blocks(values: Array, ancestors: Array, block_of: Array) -> Array:
    """Return `values` [particle, site, ...] with each site's part taken from the ancestors of its block."""
    children, shape = np.empty_like(values), (*values.shape[:2], -1)
    _gather(values.reshape(shape), ancestors, block_of, children.reshape(shape))
    return children
