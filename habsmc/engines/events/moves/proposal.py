"""What a move on the event list proposes, and the pieces that several moves share.

An event list is treated as a set. Its prior density is then the product of its events' intensities, and a
proposal's Hastings term is the chance of choosing the reverse edit over the chance of choosing this one,
times a Jacobian where sizes are transformed.

Geyer and Møller (1994), "Simulation procedures and likelihood inference for spatial point processes",
Scandinavian Journal of Statistics 21.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.events.moves.marks import jitter_marks
from habsmc.engines.events.moves.target import Event, Target, sizes_are_fixed
from habsmc.model.dynamics import marks_at
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

NO_EVENT = (-1, 0, 0, 0.0, (1.0, 0))


class Proposal(NamedTuple):
    """Take up to two events out, by position in the list (-1 for none), and put up to two in."""

    log_hastings: float
    removed: tuple[int, int]
    added: tuple[Event, Event]


@inplace_kernel
def nothing() -> Proposal:
    return Proposal(-math.inf, (-1, -1), (NO_EVENT, NO_EVENT))


@inplace_kernel
def event_at(events: Array, position: int) -> Event:
    row = events[position]
    return int(row[SITE]), int(row[ONSET]), int(row[DURATION]), row[SIZE], marks_at(events, position)


@inplace_kernel
def below(count: int, rng: np.random.Generator) -> int:
    return int(rng.random() * count)


@inplace_kernel
def any_scale_step(smallest: float, largest: float, rng: np.random.Generator) -> float:
    """Draw a symmetric step whose scale is log-uniform, so that some suit sharp posteriors and some flat."""
    return smallest * (largest / smallest) ** rng.random() * rng.standard_normal()


@inplace_kernel
def _whole_step(step_size: float, rng: np.random.Generator) -> int:
    length = 1 + int(step_size * rng.standard_exponential())
    return length if rng.random() < 0.5 else -length


@inplace_kernel
def jitter(target: Target, event: Event, rng: np.random.Generator) -> tuple[Event, float]:
    """Change some of an event's site, onset, end and marks, but not its size; and the log Hastings term."""
    site, onset, duration, size, marks = event
    log_hastings = 0.0
    links = target.linked_first[site + 1] - target.linked_first[site]
    if rng.random() < 0.35 and links > 0:
        site = target.linked[target.linked_first[site] + below(links, rng)]
        log_hastings = math.log(links / (target.linked_first[site + 1] - target.linked_first[site]))
    shift = _whole_step(target.step_size, rng) if rng.random() < 0.5 else 0
    choice = rng.random()
    if choice < 0.35:  # the end moves on its own
        duration += _whole_step(target.step_size, rng) - shift
    elif choice < 0.75:  # the end stays
        duration -= shift
    marks, log_marks_hastings = jitter_marks(target.marks, marks, rng)
    return (site, onset + shift, duration, size, marks), log_hastings + log_marks_hastings


@inplace_kernel
def with_size(event: Event, size: float) -> Event:
    return event[0], event[1], event[2], size, event[4]


@inplace_kernel
def rescaled(priors: Array, event: Event, log_factor: float) -> tuple[Event, float]:
    """Return the event with its size scaled, unless sizes are fixed, and the log Jacobian of doing so."""
    if sizes_are_fixed(priors):
        return event, 0.0
    return with_size(event, event[3] * math.exp(log_factor)), log_factor
