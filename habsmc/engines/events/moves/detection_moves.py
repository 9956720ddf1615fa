"""Moves that work on the events behind one detection.

The detection is chosen without regard to the event list, and the reverse move uses the same one, so the
chance of choosing it cancels. An event's "contribution" is its size times its `response` there.
"""

import math

import numpy as np

from habsmc.engines.events.moves.detections import Detections, rank_of, response
from habsmc.engines.events.moves.marks import draw_marks, log_marks_density
from habsmc.engines.events.moves.proposal import (
    NO_EVENT,
    Proposal,
    any_scale_step,
    event_at,
    jitter,
    nothing,
    rescaled,
    with_size,
)
from habsmc.engines.events.moves.target import DURATION_PRIOR, SIZE_PRIOR, Event, Target, sizes_are_fixed
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import LOG_ROOT_TWO_PI, draw_prior, log_prior

# The SD of a newborn event's log contribution around what the count implies.
BIRTH_SPREAD = 1.0


@inplace_kernel
def _pick(
    target: Target,
    detections: Detections,
    theta: Array,
    events: Array,
    detection: int,
    skip: int,
    rng: np.random.Generator,
) -> tuple[int, float, float]:
    """Pick an event other than `skip` by its contribution.

    Return its position, that contribution and the total.
    """
    chosen, its_part, total = -1, 0.0, 0.0
    for position in range(len(events)):
        event = event_at(events, position)
        if position != skip and event[1] >= target.first:
            part = event[3] * response(detections, target.retention, theta, detection, event)
            total += part
            if part > 0 and rng.random() * total < part:
                chosen, its_part = position, part
    return chosen, its_part, total


@inplace_kernel
def _draw_source(
    target: Target, detections: Detections, detection: int, size: float, rng: np.random.Generator
) -> Event:
    """Draw a site by its rank upstream (log-uniform), a geometric lag and all else from the prior."""
    upstream = detections.upstream[detections.station[detection]]
    rank = min(int((len(upstream) + 1.0) ** rng.random()), len(upstream)) - 1
    lag = int(detections.mean_lag * rng.standard_exponential())
    site = upstream[rank] if upstream[rank] >= 0 else upstream[0]
    onset = (
        detections.step[detection] - lag if upstream[rank] >= 0 else -1
    )  # padding: a proposal that must fail
    duration = int(draw_prior(target.priors[DURATION_PRIOR], rng))
    return site, onset, duration, size, draw_marks(target.marks, rng)


@inplace_kernel
def _log_source_chance(target: Target, detections: Detections, detection: int, event: Event) -> float:
    upstream = detections.upstream[detections.station[detection]]
    rank, lag = rank_of(upstream, event[0]), detections.step[detection] - event[1]
    site_chance = math.log1p(1.0 / (rank + 1)) / math.log(len(upstream) + 1.0)
    log_lag_chance = -lag / detections.mean_lag + math.log(-math.expm1(-1.0 / detections.mean_lag))
    log_duration = log_prior(target.priors[DURATION_PRIOR], float(event[2]))
    return math.log(site_chance) + log_lag_chance + log_duration + log_marks_density(target.marks, event[4])


@inplace_kernel
def _log_birth_density(
    target: Target, detections: Detections, detection: int, event: Event, part: float
) -> float:
    log_density = _log_source_chance(target, detections, detection, event)
    if sizes_are_fixed(target.priors):
        return log_density
    score = (math.log(part) - detections.log_mass[detection]) / BIRTH_SPREAD
    return log_density - 0.5 * score * score - LOG_ROOT_TWO_PI - math.log(BIRTH_SPREAD * event[3])


@inplace_kernel
def explain_or_drop(
    target: Target,
    detections: Detections,
    theta: Array,
    events: Array,
    detection: int,
    rng: np.random.Generator,
) -> Proposal:
    """Add an event upstream, of about the size that the count calls for, or remove one that feeds it."""
    position, part, total = _pick(target, detections, theta, events, detection, -1, rng)
    if rng.random() < 0.5:
        size = target.priors[SIZE_PRIOR, 1] if sizes_are_fixed(target.priors) else 1.0
        event = _draw_source(target, detections, detection, size, rng)
        unit = response(detections, target.retention, theta, detection, event)
        if unit == 0:
            return nothing()
        wanted = detections.log_mass[detection] + BIRTH_SPREAD * rng.standard_normal()
        event, _ = rescaled(target.priors, event, wanted - math.log(unit * event[3]))
        part = event[3] * unit
        log_birth = _log_birth_density(target, detections, detection, event, part)
        return Proposal(math.log(part / (total + part)) - log_birth, (-1, -1), (event, NO_EVENT))
    if position < 0:
        return nothing()
    log_birth = _log_birth_density(target, detections, detection, event_at(events, position), part)
    return Proposal(log_birth - math.log(part / total), (position, -1), (NO_EVENT, NO_EVENT))


@inplace_kernel
def relocate(
    target: Target,
    detections: Detections,
    theta: Array,
    events: Array,
    detection: int,
    rng: np.random.Generator,
) -> Proposal:
    """Jitter or redraw an event's site and timing, with a size that keeps its contribution about the same."""
    position, part, total = _pick(target, detections, theta, events, detection, -1, rng)
    if position < 0:
        return nothing()
    old = event_at(events, position)
    if rng.random() < 0.75:
        new, log_hastings = jitter(target, old, rng)
    else:
        new = _draw_source(target, detections, detection, old[3], rng)
        log_hastings = _log_source_chance(target, detections, detection, old)
        log_hastings -= _log_source_chance(target, detections, detection, new)
    unit = response(detections, target.retention, theta, detection, new)
    if unit == 0:
        return nothing()
    change = math.log(part / (unit * old[3])) + any_scale_step(0.03, 1.0, rng)
    new, log_jacobian = rescaled(target.priors, new, change)
    new_part = new[3] * unit
    log_hastings += math.log(new_part / (total - part + new_part)) - math.log(part / total)
    return Proposal(log_hastings + log_jacobian, (position, -1), (new, NO_EVENT))


@inplace_kernel
def split_or_merge(
    target: Target,
    detections: Detections,
    theta: Array,
    events: Array,
    detection: int,
    rng: np.random.Generator,
) -> Proposal:
    """Jitter an event, and pass a uniform share of its contribution to a new one, or take all of another's.

    A split maps (size, share) to two sizes, with Jacobian kept * born / (size * share * (1 - share)). The
    total contribution does not change, so it cancels from the chances of picking the first event.
    """
    position, part, total = _pick(target, detections, theta, events, detection, -1, rng)
    if position < 0 or sizes_are_fixed(target.priors):
        return nothing()
    old = event_at(events, position)
    new, log_hastings = jitter(target, old, rng)
    unit = response(detections, target.retention, theta, detection, new)
    if unit == 0:
        return nothing()
    if rng.random() < 0.5:
        share, born = rng.random(), _draw_source(target, detections, detection, 1.0, rng)
        born_unit = response(detections, target.retention, theta, detection, born)
        if born_unit == 0:
            return nothing()
        new = with_size(new, (1 - share) * part / unit)
        born = with_size(born, share * part / born_unit)
        log_split = _log_source_chance(target, detections, detection, born)
        log_merge = math.log((1 - share) * share * part / (total - part + share * part))
        log_jacobian = math.log(new[3] / old[3] * born[3] / (share * (1 - share)))
        return Proposal(log_hastings + log_merge - log_split + log_jacobian, (position, -1), (new, born))
    other, other_part, others = _pick(target, detections, theta, events, detection, position, rng)
    if other < 0:
        return nothing()
    gone, both = event_at(events, other), part + other_part
    new = with_size(new, both / unit)
    log_split = _log_source_chance(target, detections, detection, gone)
    log_merge = math.log(part / both * other_part / others)
    log_jacobian = math.log(old[3] / new[3] * gone[3] * (both / part) * (both / other_part))
    return Proposal(log_hastings + log_split - log_merge - log_jacobian, (position, other), (new, NO_EVENT))
