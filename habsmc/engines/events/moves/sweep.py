"""Runs the moves on a batch of histories. The one entry to this package's compiled code."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.events.moves.detection_moves import explain_or_drop, relocate, split_or_merge
from habsmc.engines.events.moves.detections import Detections
from habsmc.engines.events.moves.edits import try_edit
from habsmc.engines.events.moves.parameters import move_parameter
from habsmc.engines.events.moves.path import Path, compute_fit, compute_mass, empty_path
from habsmc.engines.events.moves.prior_moves import birth_or_death, cut_or_join, redraw_duration, reshape
from habsmc.engines.events.moves.proposal import Proposal, nothing
from habsmc.engines.events.moves.target import Target
from habsmc.engines.resampling import draw_index
from habsmc.model.events import SITE, compacted
from habsmc.model.priors import PARAMETERS
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.copying import copy_rows, copy_values
from habsmc.study.distributions import FIXED

# How often each move is tried, in the order of `_propose`.
MIX = {
    "birth_or_death": 0.12,
    "reshape": 0.22,
    "redraw_duration": 0.04,
    "cut_or_join": 0.04,
    "explain_or_drop": 0.16,
    "relocate": 0.32,
    "split_or_merge": 0.10,
}


class Histories(NamedTuple):
    """theta [history, 5]; events [history, event, column]; mass [history, site] just before a window."""

    theta: Array
    events: Array
    mass: Array

    def take(self, chosen: Array | slice) -> "Histories":
        return Histories(self.theta[chosen], self.events[chosen], self.mass[chosen])


class Moved(NamedTuple):
    """Snapshots [history, round, ...] with the mass at the last step; the final fit [history, sample]."""

    theta: Array
    events: Array
    last_mass: Array
    fit: Array


@dataclass(frozen=True)
class Effort:
    """In each round: moves on events, with moves on each free parameter spread among them."""

    event_moves: int
    parameter_moves: int = 0
    rounds: int = 1
    mix: dict[str, float] = field(default_factory=MIX.copy)


@inplace_kernel
def _propose(
    target: Target, detections: Detections, theta: Array, events: Array, move: int, rng: np.random.Generator
) -> Proposal:
    if move == 0:
        return birth_or_death(target, events, rng)
    if move == 1:
        return reshape(target, theta, events, rng)
    if move == 2:
        return redraw_duration(target, events, rng)
    if move == 3:
        return cut_or_join(target, events, rng)
    if len(detections.step) == 0:
        return nothing()
    detection = draw_index(detections.cumulative, rng)
    if move == 4:
        return explain_or_drop(target, detections, theta, events, detection, rng)
    if move == 5:
        return relocate(target, detections, theta, events, detection, rng)
    return split_or_merge(target, detections, theta, events, detection, rng)


@inplace_kernel
def _run(
    target: Target,
    detections: Detections,
    path: Path,
    start: Histories,
    power: Array,
    schedule: Array,
    mix: Array,
    moved: Moved,
    rng: np.random.Generator,
) -> None:
    """Move each history in turn.

    `schedule` lists a round's moves: a parameter's index, or -1 for a move on the events.
    """
    for history in range(len(start.theta)):
        path.events.fill(np.nan)
        copy_rows(start.events[history], path.events)
        copy_values(start.theta[history], path.theta)
        copy_values(start.mass[history], path.mass[0])
        copy_values(power[history], path.power)
        compute_mass(target, path)
        compute_fit(target, path, path.fit)
        count: Any = np.int64(0)  # a literal would have numba compile the callees twice
        for position in range(len(path.events)):
            count += path.events[position, SITE] >= 0
        for snapshot in range(moved.theta.shape[1]):
            for which in schedule:
                if which >= 0:
                    move_parameter(target, path, count, which, moved.events[history, snapshot], rng)
                else:
                    events, move = path.events[:count], draw_index(mix, rng)
                    count = try_edit(
                        target, path, count, _propose(target, detections, path.theta, events, move, rng), rng
                    )
            copy_values(path.theta, moved.theta[history, snapshot])
            copy_rows(path.events, moved.events[history, snapshot])
            copy_values(path.mass[-1], moved.last_mass[history, snapshot])
        copy_values(path.fit, moved.fit[history])


def _schedule(target: Target, effort: Effort) -> Array:
    free = np.flatnonzero(target.priors[: len(PARAMETERS), 0] != FIXED)
    parameters = np.tile(free, effort.parameter_moves if target.first == 0 else 0)
    places = np.linspace(0, effort.event_moves, len(parameters) + 1)[1:].astype(int)
    return np.insert(np.full(effort.event_moves, -1), places, parameters)


def sweep(
    target: Target,
    detections: Detections,
    start: Histories,
    power: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> Moved:
    """Move each history under its samples' likelihoods raised to `power`, [sample] or [history, sample]."""
    histories, samples = len(start.theta), len(target.observed.site)
    capacity = 2 * start.events.shape[1] + 24  # a birth beyond this would be refused; lists grow far slower
    shape, columns = (histories, effort.rounds), start.events.shape[2]
    moved = Moved(
        np.empty((*shape, len(PARAMETERS))),
        np.empty((*shape, capacity, columns)),
        np.empty((*shape, len(target.volume))),
        np.empty((histories, samples)),
    )
    start = Histories(*(np.array(part, np.float64, order="C") for part in start))
    power = np.array(np.broadcast_to(power, (histories, samples)), np.float64, order="C")
    mix = np.cumsum([effort.mix.get(name, 0.0) for name in MIX])
    _run(
        target,
        detections,
        empty_path(target, capacity, columns),
        start,
        power,
        _schedule(target, effort),
        mix,
        moved,
        rng,
    )
    return moved._replace(events=compacted(moved.events))
