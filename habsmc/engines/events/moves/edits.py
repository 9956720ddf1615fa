"""The Metropolis-Hastings decision on a proposed edit of the event list."""

import math
from typing import Any

import numpy as np

from habsmc.engines.events.moves.path import Path, follow_edit, lay_out_again, watch, write_event
from habsmc.engines.events.moves.proposal import NO_EVENT, Proposal, event_at
from habsmc.engines.events.moves.target import Event, Target, log_event_density
from habsmc.model.events import EXTENTS
from habsmc.model.priors import ONSET_RATE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

# Most edits are given up once they trail by this much in log density. The rest are followed to the end, so
# that one which loses much early and gains more later can still be made.
SLACK, SHARE_WITH_SLACK = 8.0, 0.85


@inplace_kernel
def _without(events: Array, count: int, event: Event) -> int:
    for position in range(count):
        if event_at(events, position) == event:
            write_event(events, position, event_at(events, count - 1))
            break
    events[count - 1].fill(math.nan)
    return count - 1


@inplace_kernel
def _exchange(
    target: Target, path: Path, count: int, old: tuple[Event, Event], new: tuple[Event, Event]
) -> int:
    for event in old:
        if event[0] >= 0:
            count = _without(path.events, count, event)
            lay_out_again(target, path, count, event)
    for event in new:
        if event[0] >= 0:
            write_event(path.events, count, event)
            count += 1
            lay_out_again(target, path, count, event)
    return count


@inplace_kernel
def try_edit(target: Target, path: Path, count: int, proposal: Proposal, rng: np.random.Generator) -> int:
    """Make the edit or leave the path as it was. Returns the number of events."""
    if not math.isfinite(proposal.log_hastings):
        return count
    one, two = proposal.removed
    old = (
        event_at(path.events, one) if one >= 0 else NO_EVENT,
        event_at(path.events, two) if two >= 0 else NO_EVENT,
    )
    edited, log_rate = old + proposal.added, math.log(path.theta[ONSET_RATE])
    ratio, first_step, last_step, new_count = proposal.log_hastings, target.steps, 0, count
    for position in range(4):
        site, onset, duration, _size, _marks = event = edited[position]
        if site >= 0:
            if not target.first <= onset < target.steps:
                return count
            sign = -1 if position < 2 else 1
            ratio += sign * (log_rate + log_event_density(target, event))
            new_count += sign
            first_step, last_step = min(first_step, onset), max(last_step, onset + duration)

    needed = -rng.standard_exponential()  # log(u)
    slack = SLACK if rng.random() < SHARE_WITH_SLACK else math.inf
    if not math.isfinite(ratio) or ratio < needed - slack or new_count > len(path.events):
        return count
    width: Any = np.int64(0)  # a literal would have numba compile the callees twice
    for source, _onset, _duration, _size, marks in edited:
        if source >= 0:
            for site in target.flow.nearest[source, : EXTENTS[marks[1]]]:
                width = watch(path.watched, path.status, width, site)
    _exchange(target, path, count, old, proposal.added)
    rows = (first_step - target.first, last_step - target.first)
    if follow_edit(target, path, width, rows, ratio, needed, slack):
        return new_count
    return _exchange(target, path, new_count, proposal.added, old)
