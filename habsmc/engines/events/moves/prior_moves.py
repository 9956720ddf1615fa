"""Moves that do not look at the samples. `events` is the list without its padding."""

import math

import numpy as np

from habsmc.engines.events.moves.marks import draw_marks, log_marks_density
from habsmc.engines.events.moves.proposal import (
    NO_EVENT,
    Proposal,
    any_scale_step,
    below,
    event_at,
    jitter,
    nothing,
    rescaled,
)
from habsmc.engines.events.moves.sizes import draw_size
from habsmc.engines.events.moves.target import (
    DURATION_PRIOR,
    SIZE_PRIOR,
    Event,
    Target,
    log_event_density,
    log_size_prior,
)
from habsmc.engines.resampling import draw_index
from habsmc.model.events import DURATION, ONSET, SITE
from habsmc.model.priors import ALPHA, BETA
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import draw_prior, log_prior


@inplace_kernel
def _pick(events: Array, first: int, rng: np.random.Generator) -> tuple[int, int]:
    """Return one of the events that may change, uniformly (-1 if there is none), and how many there are."""
    count = 0
    for position in range(len(events)):
        count += events[position, ONSET] >= first
    skip = below(count, rng)
    for position in range(len(events)):
        skip -= events[position, ONSET] >= first
        if skip < 0:
            return position, count
    return -1, count


@inplace_kernel
def birth_or_death(target: Target, events: Array, rng: np.random.Generator) -> Proposal:
    """Add an event from the prior, or remove one. This is how blooms that no sample has seen come and go."""
    position, count = _pick(events, target.first, rng)
    span = target.steps - target.first
    if rng.random() < 0.5:
        site, onset = draw_index(target.cumulative_weight, rng), target.first + below(span, rng)
        duration = int(draw_prior(target.priors[DURATION_PRIOR], rng))
        event = (
            site,
            onset,
            duration,
            draw_size(target.priors[SIZE_PRIOR], target.marks.tail, rng),
            draw_marks(target.marks, rng),
        )
        log_birth = log_event_density(target, event) - math.log(span)
        return Proposal(-math.log(count + 1) - log_birth, (-1, -1), (event, NO_EVENT))
    if position < 0:
        return nothing()
    event = event_at(events, position)
    log_birth = log_event_density(target, event) - math.log(span)
    return Proposal(log_birth + math.log(count), (position, -1), (NO_EVENT, NO_EVENT))


@inplace_kernel
def log_gain(theta: Array, retention: Array, event: Event, growing: float, waning: float) -> float:
    """Return roughly the log change of a bloom's mass over some steps of growth and of decline."""
    factor, extent = event[4]
    growth, decline = theta[ALPHA] * factor + theta[BETA] * retention[event[0], extent], theta[BETA]
    return growing * math.log(max(growth, 1e-3)) + waning * math.log(max(decline, 1e-3))


@inplace_kernel
def _log_gain_by(theta: Array, retention: Array, event: Event, step: int, unending: bool) -> float:
    age = step - event[1]
    growing = age if unending else min(age, event[2])
    return log_gain(theta, retention, event, growing, age - growing)


@inplace_kernel
def reshape(target: Target, theta: Array, events: Array, rng: np.random.Generator) -> Proposal:
    """Jitter an event, with a size that keeps its mass the same while it grows, or else at the last step."""
    position, _ = _pick(events, target.first, rng)
    if position < 0:
        return nothing()
    old = event_at(events, position)
    new, log_hastings = jitter(target, old, rng)
    # Both pivots are the same for the reverse move, so the two changes of size cancel.
    while_growing = rng.random() < 0.5
    pivot = (old[1] + new[1]) // 2 if while_growing else target.steps - 1
    change = _log_gain_by(theta, target.retention, old, pivot, while_growing)
    change -= _log_gain_by(theta, target.retention, new, pivot, while_growing)
    if (new[0], new[1], new[2]) == (old[0], old[1], old[2]) or rng.random() < 0.4:
        change += any_scale_step(0.03, 3.0, rng)
    new, log_jacobian = rescaled(target.priors, new, change)
    return Proposal(log_hastings + log_jacobian, (position, -1), (new, NO_EVENT))


@inplace_kernel
def redraw_duration(target: Target, events: Array, rng: np.random.Generator) -> Proposal:
    """Propose a duration from the prior: samples say nothing of when a bloom that still grows will stop."""
    position, _ = _pick(events, target.first, rng)
    if position < 0:
        return nothing()
    site, onset, old, size, marks = event_at(events, position)
    prior = target.priors[DURATION_PRIOR]
    new = draw_prior(prior, rng)
    log_hastings = log_prior(prior, float(old)) - log_prior(prior, new)
    return Proposal(log_hastings, (position, -1), ((site, onset, int(new), size, marks), NO_EVENT))


@inplace_kernel
def _sequels(events: Array, position: int, event: Event, wanted: int) -> tuple[int, int]:
    """Return number `wanted`, and the count, of the site's other events that begin and end no earlier."""
    found, count = -1, 0
    for other in range(len(events)):
        onset, end = events[other, ONSET], events[other, ONSET] + events[other, DURATION]
        later = onset >= event[1] and end >= event[1] + event[2]
        if other != position and events[other, SITE] == event[0] and later:
            found = other if count == wanted else found
            count += 1
    return found, count


@inplace_kernel
def _log_tail_density(target: Target, tail: Event) -> float:
    """Return the log density of what a cut draws from the prior for the second event."""
    return log_size_prior(target, tail[3]) + log_marks_density(target.marks, tail[4])


@inplace_kernel
def cut_or_join(target: Target, events: Array, rng: np.random.Generator) -> Proposal:
    """Trade one long event for two at the same site, of which the second carries on the first's growth."""
    position, count = _pick(events, target.first, rng)
    if position < 0:
        return nothing()
    site, onset, duration, size, marks = event = event_at(events, position)
    if rng.random() < 0.5:
        head = (site, onset, below(duration + 1, rng), size, marks)
        delay = below(duration + 1, rng)
        tail_size = draw_size(target.priors[SIZE_PRIOR], target.marks.tail, rng)
        tail = (site, onset + delay, duration - delay, tail_size, draw_marks(target.marks, rng))
        log_cut = _log_tail_density(target, tail) - math.log(count * (duration + 1) ** 2)
        log_join = -math.log((count + 1) * (_sequels(events, position, head, -1)[1] + 1))
        return Proposal(log_join - log_cut, (position, -1), (head, tail))
    sequels = _sequels(events, position, event, -1)[1]
    if sequels == 0:
        return nothing()
    other = _sequels(events, position, event, below(sequels, rng))[0]
    tail = event_at(events, other)
    duration = tail[1] + tail[2] - onset
    log_cut = _log_tail_density(target, tail) - math.log((count - 1) * (duration + 1) ** 2)
    log_join = -math.log(count * sequels)
    return Proposal(log_cut - log_join, (position, other), ((site, onset, duration, size, marks), NO_EVENT))
