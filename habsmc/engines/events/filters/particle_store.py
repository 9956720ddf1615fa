"""Particles of the base model, stored so that copies cost nothing and the rest advance side by side.

Mass is deterministic between onsets, so resampled copies stay identical until one of them has an onset.
Each distinct particle therefore takes one slot, with a count of its copies. Slots are grouped in tiles of
`LANES`: the innermost axis, over which the mass equation runs in vector instructions.
"""

from typing import NamedTuple

import numpy as np

from habsmc.model.dynamics import next_mass
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.vectors import LANES, aligned_zeros, sum_rows
from habsmc.study.transport import Links


class ParticleStore(NamedTuple):
    """Slot s is lane `s % LANES` of tile `s // LANES`. The slots in use come first.

    mass        [tile, site, lane] cells
    occupied    [tile, site] false only where no lane has ever held mass
    copies      [slot] the number of particles that the slot stands for
    last_event  [slot] the index in `Lineages` of the slot's latest event; -1 for none
    mass_at     [slot] the slot that holds its mass: itself, except between `move_copies` and `pack`
    """

    mass: Array
    occupied: Array
    copies: Array
    last_event: Array
    mass_at: Array


class Lineages(NamedTuple):
    """The events of all particles, each linked to the same particle's event before it.

    events         [event, 4] an event list
    previous       [event] -1 for none
    growing_until  [event] the last step at which this event or an earlier one of its particle grows
    """

    events: Array
    previous: Array
    growing_until: Array

    def event_list(self, last_event: int) -> Array:
        """Return the events of the particle whose latest is `last_event`, oldest first."""
        indices, index = [], last_event
        while index >= 0:
            indices.append(index)
            index = self.previous[index]
        return self.events[indices[::-1]]


class Workspace(NamedTuple):
    """For one tile: `inflow` and `growing` [site, lane], `reached` [site] and `cells` [lane, 2]."""

    inflow: Array
    growing: Array
    reached: Array
    cells: Array


def empty_store(particles: int, sites: int) -> ParticleStore:
    """Return a store with all particles in slot 0, without mass.

    Tiles take up memory only once they are written to.
    """
    tiles, copies = -(-particles // LANES), np.zeros(particles, np.int64)
    copies[0] = particles
    mass = aligned_zeros((tiles, sites, LANES))
    return ParticleStore(
        mass, np.zeros((tiles, sites), np.bool_), copies, np.full(particles, -1), np.arange(particles)
    )


def empty_lineages(events: int) -> Lineages:
    return Lineages(np.empty((events, 4)), np.empty(events, np.int64), np.empty(events))


def make_workspace(sites: int) -> Workspace:
    shape = sites, LANES
    return Workspace(
        aligned_zeros(shape),
        np.zeros(shape, np.bool_),
        np.zeros(sites, np.bool_),
        np.zeros((LANES, 2), np.uint64),
    )


@inplace_kernel
def copy_slot(store: ParticleStore, source: int, target: int, copies: int) -> None:
    """Copy one slot at once. For many at a time, `move_copies` and `pack` are quicker."""
    original, copy = store.mass[source // LANES], store.mass[target // LANES]
    for site in range(len(copy)):
        copy[site, target % LANES] = original[site, source % LANES]
    held, holds = store.occupied[source // LANES], store.occupied[target // LANES]
    for site in range(len(copy)):
        holds[site] |= held[site]
    store.copies[target], store.last_event[target] = copies, store.last_event[source]


@inplace_kernel
def move_copies(store: ParticleStore, source: int, target: int, copies: int) -> None:
    """Move some of a slot's particles to a vacant slot. Their mass follows in `pack`."""
    store.copies[source] -= copies
    store.copies[target] = copies
    store.last_event[target], store.mass_at[target] = store.last_event[source], store.mass_at[source]


@inplace_kernel
def _fetch_mass(store: ParticleStore, tile: int, used: int, cells: Array) -> None:
    """Bring a tile's masses from where they are. Going site by site reads each cache line only once."""
    mass, sites, count = store.mass.flat, store.mass.shape[1], 0
    for slot in range(tile * LANES, min((tile + 1) * LANES, used)):
        if store.mass_at[slot] != slot:
            source_tile, source_lane = divmod(store.mass_at[slot], LANES)
            cells[count, 0] = source_tile * sites * LANES + source_lane
            cells[count, 1] = tile * sites * LANES + slot % LANES
            store.mass_at[slot], count = slot, count + 1
            if source_tile != tile:
                held, holds = store.occupied[source_tile], store.occupied[tile]
                for site in range(sites):
                    holds[site] |= held[site]
    for site in range(sites if count else 0):
        row = np.uint64(site * LANES)
        for copy in range(count):
            mass[cells[copy, 1] + row] = mass[cells[copy, 0] + row]


@inplace_kernel
def pack(store: ParticleStore, used: int, work: Workspace) -> int:
    """Move the last slots into vacant ones, put every mass in its slot, and return the slots in use."""
    for slot in range(used - 1, -1, -1):
        if store.copies[slot] == 0:
            used -= 1
            if slot < used:
                move_copies(store, used, slot, store.copies[used])
    for tile in range(-(-used // LANES)):
        _fetch_mass(store, tile, used, work.cells)
    return used


@inplace_kernel
def add_event(store: ParticleStore, slot: int, lineages: Lineages, index: int) -> None:
    """Make the event that has been written at `index` the slot's latest."""
    previous, until = store.last_event[slot], lineages.events[index, ONSET] + lineages.events[index, DURATION]
    lineages.previous[index], store.last_event[slot] = previous, index
    lineages.growing_until[index] = until if previous < 0 else max(until, lineages.growing_until[previous])


@inplace_kernel
def _mark_growth(last_event: Array, lineages: Lineages, step: int, growing: Array) -> None:
    """Fill in A[step], the growth, for one tile."""
    growing.fill(False)
    for lane in range(len(last_event)):
        index = last_event[lane]
        while index >= 0 and lineages.growing_until[index] >= step:
            event = lineages.events[index]
            growing[int(event[SITE]), lane] |= step <= event[ONSET] + event[DURATION]
            index = lineages.previous[index]


@inplace_kernel
def _sum_inflow(inward: Links, matrix: int, mass: Array, occupied: Array, work: Workspace) -> None:
    """Work out sum_i P[i, j] * M[i] for one tile, passing over the sources that are empty."""
    for site in range(len(mass)):
        link, end = np.int64(inward.first[matrix, site]), np.int64(inward.first[matrix, site + 1])
        while link < end and not occupied[inward.site[link]]:
            link += 1
        work.reached[site] = link < end
        sum_rows(mass, inward.site, inward.share, link, end, work.inflow[site])
    for site in range(len(mass)):
        occupied[site] |= work.reached[site]


@inplace_kernel
def _grow(alpha: float, beta: float, growing: Array, mass: Array, inflow: Array) -> None:
    """Apply the mass equation for one tile, all but B, as one long loop."""
    is_growing, held, arriving = growing.flat, mass.flat, inflow.flat
    for cell in range(mass.size):
        held[cell] = next_mass(alpha, beta, is_growing[cell], held[cell], arriving[cell], 0.0)


@inplace_kernel
def _seed(last_event: Array, lineages: Lineages, step: int, mass: Array, occupied: Array) -> None:
    """Add B[step] to one tile."""
    for lane in range(len(last_event)):
        index = last_event[lane]
        while index >= 0 and lineages.events[index, ONSET] == step:
            site = int(lineages.events[index, SITE])
            mass[site, lane] += lineages.events[index, SIZE]
            occupied[site] = True
            index = lineages.previous[index]


@inplace_kernel
def advance_mass(
    store: ParticleStore,
    used: int,
    lineages: Lineages,
    inward: Links,
    matrix: int,
    alpha: float,
    beta: float,
    step: int,
    work: Workspace,
) -> None:
    """Take every slot in use into `step`, whose onsets are already in its lineage."""
    for tile in range(-(-used // LANES)):
        mass, occupied = store.mass[tile], store.occupied[tile]
        last_event = store.last_event[tile * LANES : min((tile + 1) * LANES, used)]
        _mark_growth(last_event, lineages, step, work.growing)
        _sum_inflow(inward, matrix, mass, occupied, work)
        _grow(alpha, beta, work.growing, mass, work.inflow)
        _seed(last_event, lineages, step, mass, occupied)
