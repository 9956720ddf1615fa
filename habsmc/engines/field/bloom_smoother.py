"""Smooths each site's bloom, by following the block filter's particles back to their ancestors.

Traced far enough, all particles have one ancestor. So each stretch of steps takes its ancestors from the
particles at the end of the next stretch, and samples after that do not correct its blooms. This is fixed-lag
smoothing: Kitagawa and Sato (2001), "Monte Carlo smoothing and self-organising state-space model", in
Sequential Monte Carlo Methods in Practice.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from habsmc.engines.field.block_filter import BlockFilter, BlockState, Prepared
from habsmc.runtime.arrays import Array

LARGEST_BLOOM = 1e38  # single precision holds no more


class Generation(NamedTuple):
    """The particles after a step.

    bloom   [site, particle] M / V
    sites   [visit] those that were sampled, and so resampled
    parent  [visit, particle] the particle of the step before from which each one descends
    """

    bloom: Array
    sites: Array
    parent: Array


def filter_step(
    block: BlockFilter, prepared: Prepared, state: BlockState, step: int, seed: Array
) -> tuple[BlockState, Generation]:
    """Take in one step, and find each particle's parent.

    A particle hands its `source` on to its copies, so one that no onset can have serves as a label. It is
    lost only where a new onset outweighs the old bloom, or that has vanished. Any parent will then do.
    """
    observed, blooms = prepared.observed, state.blooms
    sites = np.unique(observed.site[observed.first[step] : observed.first[step + 1]])
    index = np.arange(blooms.mass.shape[1])
    labels = np.tile(-2 - index, (len(blooms.mass) if len(sites) else 0, 1))
    state = block.run_with_outbreaks(
        prepared, state._replace(blooms=blooms._replace(source=labels)), step, seed
    ).state
    labels = state.blooms.source[sites]
    bloom = np.minimum(state.blooms.mass / prepared.system.volume[:, None], LARGEST_BLOOM)
    return state, Generation(bloom.astype(np.float32), sites, np.where(labels < -1, -2 - labels, index))


def _ancestors(generations: list[Generation], members: int, rng: np.random.Generator) -> Array:
    """Return the blooms [step, site, member] of some last particles' ancestors, in a random order."""
    sites, particles = generations[-1].bloom.shape
    spaced = (np.arange(members) + rng.random((sites, 1))) * particles / members
    line = rng.permuted(spaced.astype(int) % particles, axis=1)
    paths = np.empty((len(generations), sites, members), np.float32)
    for path, (bloom, visited, parent) in zip(paths[::-1], generations[::-1], strict=True):
        path[:] = np.take_along_axis(bloom, line, axis=1)
        line[visited] = np.take_along_axis(parent, line[visited], axis=1)
    return paths


def smoothed_blooms(
    generations: Iterator[Generation], lag: int, members: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield M / V [site, member] at each step in turn, given the samples of at least `lag` steps more.

    Where two stretches meet, their paths are joined by rank, so that a member's bloom does not jump.
    """
    stretch, last = list(islice(generations, lag)), None
    while stretch:
        later = list(islice(generations, lag))
        paths = _ancestors(stretch + later, members, rng)
        if len(later) < lag:  # the end has been reached
            stretch, later = stretch + later, []
        paths = paths[: len(stretch)]
        if last is not None:
            rank = last.argsort(axis=1, kind="stable").argsort(axis=1)
            joined = np.take_along_axis(paths[0].argsort(axis=1, kind="stable"), rank, axis=1)
            paths = np.take_along_axis(paths, joined[None], axis=2)
        yield from paths
        stretch, last = later, paths[-1]
