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
from habsmc.runtime.compiling import lean_kernel
from habsmc.runtime.vectors import LANES, aligned_zeros, sum_rows
from habsmc.study.transport import Links


class Swarm(NamedTuple):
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


class Workspace(NamedTuple):
    """For one tile: `inflow` and `growing` [site, lane], `reached` [site] and `cells` [lane, 2]."""

    inflow: Array
    growing: Array
    reached: Array
    cells: Array


def empty_swarm(particles: int, sites: int) -> Swarm:
    """All particles in slot 0, without mass. Tiles take up memory only once they are written to."""
    tiles, copies = -(-particles // LANES), np.zeros(particles, np.int64)
    copies[0] = particles
    mass = aligned_zeros((tiles, sites, LANES))
    return Swarm(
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


@lean_kernel
def copy_slot(swarm: Swarm, source: int, target: int, copies: int) -> None:
    """Copy one slot at once. For many at a time, `move_copies` and `pack` are quicker."""
    original, copy = swarm.mass[source // LANES], swarm.mass[target // LANES]
    for site in range(len(copy)):
        copy[site, target % LANES] = original[site, source % LANES]
    held, holds = swarm.occupied[source // LANES], swarm.occupied[target // LANES]
    for site in range(len(copy)):
        holds[site] |= held[site]
    swarm.copies[target], swarm.last_event[target] = copies, swarm.last_event[source]


@lean_kernel
def move_copies(swarm: Swarm, source: int, target: int, copies: int) -> None:
    """Move some of a slot's particles to a vacant slot. Their mass follows in `pack`."""
    swarm.copies[source] -= copies
    swarm.copies[target] = copies
    swarm.last_event[target], swarm.mass_at[target] = swarm.last_event[source], swarm.mass_at[source]


@lean_kernel
def _fetch_mass(swarm: Swarm, tile: int, used: int, cells: Array) -> None:
    """Bring a tile's masses from where they are. Going site by site reads each cache line only once."""
    mass, sites, count = swarm.mass.flat, swarm.mass.shape[1], 0
    for slot in range(tile * LANES, min((tile + 1) * LANES, used)):
        if swarm.mass_at[slot] != slot:
            source_tile, source_lane = divmod(swarm.mass_at[slot], LANES)
            cells[count, 0] = source_tile * sites * LANES + source_lane
            cells[count, 1] = tile * sites * LANES + slot % LANES
            swarm.mass_at[slot], count = slot, count + 1
            if source_tile != tile:
                held, holds = swarm.occupied[source_tile], swarm.occupied[tile]
                for site in range(sites):
                    holds[site] |= held[site]
    for site in range(sites if count else 0):
        row = np.uint64(site * LANES)
        for copy in range(count):
            mass[cells[copy, 1] + row] = mass[cells[copy, 0] + row]


@lean_kernel
def pack(swarm: Swarm, used: int, work: Workspace) -> int:
    """Move the last slots into vacant ones, put every mass in its slot, and return the slots in use."""
    for slot in range(used - 1, -1, -1):
        if swarm.copies[slot] == 0:
            used -= 1
            if slot < used:
                move_copies(swarm, used, slot, swarm.copies[used])
    for tile in range(-(-used // LANES)):
        _fetch_mass(swarm, tile, used, work.cells)
    return used


@lean_kernel
def add_event(swarm: Swarm, slot: int, lineages: Lineages, index: int) -> None:
    """Make the event that has been written at `index` the slot's latest."""
    previous, until = swarm.last_event[slot], lineages.events[index, ONSET] + lineages.events[index, DURATION]
    lineages.previous[index], swarm.last_event[slot] = previous, index
    lineages.growing_until[index] = until if previous < 0 else max(until, lineages.growing_until[previous])


@lean_kernel
def _mark_growth(last_event: Array, lineages: Lineages, step: int, growing: Array) -> None:
    """A[step] for one tile."""
    growing.fill(False)
    for lane in range(len(last_event)):
        index = last_event[lane]
        while index >= 0 and lineages.growing_until[index] >= step:
            event = lineages.events[index]
            growing[int(event[SITE]), lane] |= step <= event[ONSET] + event[DURATION]
            index = lineages.previous[index]


@lean_kernel
def _sum_inflow(inward: Links, matrix: int, mass: Array, occupied: Array, work: Workspace) -> None:
    """sum_i P[i, j] * M[i] for one tile, passing over the sources that are empty."""
    for site in range(len(mass)):
        link, end = np.int64(inward.first[matrix, site]), np.int64(inward.first[matrix, site + 1])
        while link < end and not occupied[inward.site[link]]:
            link += 1
        work.reached[site] = link < end
        sum_rows(mass, inward.site, inward.share, link, end, work.inflow[site])  # type: ignore[call-arg]
    for site in range(len(mass)):
        occupied[site] |= work.reached[site]


@lean_kernel
def _grow(alpha: float, beta: float, growing: Array, mass: Array, inflow: Array) -> None:
    """The mass equation for one tile, all but B, as one long loop."""
    is_growing, held, arriving = growing.flat, mass.flat, inflow.flat
    for cell in range(mass.size):
        held[cell] = next_mass(alpha, beta, is_growing[cell], held[cell], arriving[cell], 0.0)


@lean_kernel
def _seed(last_event: Array, lineages: Lineages, step: int, mass: Array, occupied: Array) -> None:
    """Add B[step] to one tile."""
    for lane in range(len(last_event)):
        index = last_event[lane]
        while index >= 0 and lineages.events[index, ONSET] == step:
            site = int(lineages.events[index, SITE])
            mass[site, lane] += lineages.events[index, SIZE]
            occupied[site] = True
            index = lineages.previous[index]


@lean_kernel
def advance_mass(
    swarm: Swarm,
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
        mass, occupied = swarm.mass[tile], swarm.occupied[tile]
        last_event = swarm.last_event[tile * LANES : min((tile + 1) * LANES, used)]
        _mark_growth(last_event, lineages, step, work.growing)
        _sum_inflow(inward, matrix, mass, occupied, work)
        _grow(alpha, beta, work.growing, mass, work.inflow)
        _seed(last_event, lineages, step, mass, occupied)
