"""One history with its mass and likelihood, kept up to date by recomputing only what an edit reaches."""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.events.moves.target import Event, Target
from habsmc.model.dynamics import inflow_to, lay_out, next_mass, propagate
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.observation import sample_log_likelihood
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.transport import matrix_index

# A change is not followed beyond a site where it is below this share of the mass there, plus `Target.faint`.
NEGLIGIBLE = 1e-6

UNSEEN, WATCHED, CHANGED = 0, 1, 2


class Path(NamedTuple):
    """Working memory for one thread. Rows count steps from the target's first.

    events      [capacity, 4], padded with NaN
    mass        [row + 1, site]; row 0 is the mass just before the window
    fit         [sample] log-likelihoods
    power       [sample] the exponent of each sample's likelihood, for tempering
    old_mass    what `mass` held before a trial; for an edit, in the order of `watched`
    new_fit     a trial's log-likelihoods; for an edit, those of the samples in `refitted`
    watched     the sites that an edit may have reached, of which the first `width[row]` count in a row
    status      [site] UNSEEN, WATCHED, or CHANGED, which means that its neighbours are watched too
    """

    theta: Array
    events: Array
    growing: Array
    seeded: Array
    mass: Array
    fit: Array
    power: Array
    old_mass: Array
    new_fit: Array
    refitted: Array
    watched: Array
    width: Array
    status: Array


def empty_path(target: Target, capacity: int) -> Path:
    (rows, sites), samples = target.sample_at.shape, len(target.observed.site)
    return Path(
        theta=np.empty(5),
        events=np.empty((capacity, 4)),
        growing=np.empty((rows, sites), np.int32),
        seeded=np.empty((rows, sites)),
        mass=np.empty((rows + 1, sites)),
        fit=np.empty(samples),
        power=np.empty(samples),
        old_mass=np.empty((rows + 1, sites)),
        new_fit=np.empty(samples),
        refitted=np.empty(samples, np.uint32),
        watched=np.empty(sites, np.uint32),
        width=np.empty(rows, np.int64),
        status=np.zeros(sites, np.int8),
    )


@inplace_kernel
def compute_mass(target: Target, path: Path) -> None:
    lay_out(path.events, target.first, path.growing, path.seeded)
    alpha, beta = path.theta[ALPHA], path.theta[BETA]
    propagate(target.flow, alpha, beta, target.first, path.growing, path.seeded, path.mass)


@inplace_kernel
def compute_fit(target: Target, path: Path, fit: Array) -> None:
    observed, tau, delta = target.observed, path.theta[TAU], path.theta[DELTA]
    for sample in range(len(fit)):
        site = observed.site[sample]
        concentration = path.mass[observed.step[sample] - target.first + 1, site] / target.volume[site]
        fit[sample] = sample_log_likelihood(observed, sample, concentration, tau, delta)


@inplace_kernel
def mark(path: Path, first: int, count: int, event: Event, sign: int) -> None:
    """Enter an event in A and B (sign 1) or strike it out (-1), after the list of `count` has changed."""
    site, onset, duration, _ = event
    for row in range(onset - first, min(onset - first + duration + 1, len(path.growing))):
        path.growing[row, site] += sign
    seeded = 0.0  # summed afresh, since subtracting a size would leave rounding error as mass
    for position in range(count):
        if path.events[position, ONSET] == onset and path.events[position, SITE] == site:
            seeded += path.events[position, SIZE]
    path.seeded[onset - first, site] = seeded


@inplace_kernel
def write_event(events: Array, position: int, event: Event) -> None:
    row = events[position]
    row[SITE], row[ONSET], row[DURATION], row[SIZE] = event


@inplace_kernel
def watch(watched: Array, status: Array, width: int, site: int) -> int:
    if status[site] != UNSEEN:
        return width
    watched[width], status[site] = site, WATCHED
    return width + 1


@inplace_kernel
def follow_edit(
    target: Target, path: Path, width: int, rows: tuple[int, int], ratio: float, needed: float, slack: float
) -> bool:
    """Carry an edit of A and B in `rows` (both included) downstream of the `width` watched sites, and decide.

    `ratio` is the log acceptance ratio without the likelihood. The edit stands if the whole ratio exceeds
    `needed`, and if on the way, step by step, it never strays more than `slack` outside the range from 0 to
    its final value. That condition reads the same for the reverse edit, so it keeps detailed balance, and it
    lets a hopeless edit be given up as soon as its ratio falls below `needed - slack`.
    """
    observed, mass, watched, status = target.observed, path.mass, path.watched, path.status
    alpha, beta, tau, delta = path.theta[ALPHA], path.theta[BETA], path.theta[TAU], path.theta[DELTA]
    lowest = highest = ratio
    row, refits, moving = rows[0], 0, True
    while row < len(path.growing) and (moving or row <= rows[1]) and ratio >= needed - slack:
        matrix, before, moving = matrix_index(target.flow.schedule, target.first + row), mass[row], False
        path.width[row] = width
        for position in range(path.width[row]):
            site = watched[position]
            old, inflow = mass[row + 1, site], inflow_to(target.flow.inward, matrix, site, before)
            new = next_mass(
                alpha, beta, path.growing[row, site] > 0, before[site], inflow, path.seeded[row, site]
            )
            path.old_mass[row, position], mass[row + 1, site] = old, new
            if abs(new - old) <= NEGLIGIBLE * min(old, new) + target.faint[site]:
                continue
            moving = True
            if status[site] == WATCHED:
                status[site] = CHANGED
                for link in range(target.linked_first[site], target.linked_first[site + 1]):
                    width = watch(watched, status, width, target.linked[link])
            sample = target.sample_at[row, site]
            while 0 <= sample < observed.first[target.first + row + 1] and observed.site[sample] == site:
                fit = sample_log_likelihood(observed, sample, new / target.volume[site], tau, delta)
                ratio += path.power[sample] * (fit - path.fit[sample])
                path.refitted[refits], path.new_fit[refits] = sample, fit
                refits += 1
                sample += 1
        lowest, highest = min(lowest, ratio), max(highest, ratio)
        row += 1

    for position in range(width):
        status[watched[position]] = UNSEEN
    steady = lowest >= min(ratio, 0.0) - slack and highest <= max(ratio, 0.0) + slack
    if ratio > needed and steady and math.isfinite(ratio):
        for position in range(refits):
            path.fit[path.refitted[position]] = path.new_fit[position]
        return True
    for undone in range(rows[0], row):
        for position in range(path.width[undone]):
            mass[undone + 1, watched[position]] = path.old_mass[undone, position]
    return False
