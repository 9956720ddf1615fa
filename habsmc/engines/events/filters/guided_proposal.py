"""The guided filter's proposal.

Onsets come from the prior everywhere, so every history stays possible. On top of those, each *cell* (a
step and site at which the pilot saw a needed event) gets one more onset with some chance. That onset takes
one of the cell's *shapes*: a duration, with a logistic distribution of log sizes that moves with theta.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.events.filters.guided_pilot import TINY, Sightings
from habsmc.model.events import DURATION, ONSET, SITE
from habsmc.model.priors import base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import FIXED, log_prior
from habsmc.study.problem import Problem

HIGHEST_CHANCE = 0.95
REACH, FADE = 3, 0.55  # a shape lends to those that start and end up to REACH steps away, less by FADE a step
WELL_SEEN = 0.02  # shapes rarer than this lend most of their rate, since the pilot missed their neighbours
SHIFT_VARIANCE = 0.02  # added to a log size's for each step of such a shift
LOGISTIC_SD = math.pi / math.sqrt(3)


class OnsetProposal(NamedTuple):
    """Step t has the cells `first_cell[t]` up to `first_cell[t + 1]`, by site; `first_shape` is alike.

    By cell: `site`, `chance`, and `evidence` [cell, 2] as in `Sightings`.
    By shape: `duration`; `cumulative`, the summed shares of the cell's shapes so far; `log_odds`, the log
    of odds(chance) * share / (onset weight * prior of the duration); the logistic's `scale`; and its
    location, which is `intercept + slope @ log_growth_terms(theta)`.
    """

    first_cell: Array
    site: Array
    chance: Array
    evidence: Array
    first_shape: Array
    duration: Array
    cumulative: Array
    log_odds: Array
    intercept: Array
    slope: Array
    scale: Array


class _Shapes(NamedTuple):
    """`key` is [shape, 3]: onset, site and duration. The rest is as in `Sightings`."""

    key: Array
    rate: Array
    log_size: Array
    variance: Array
    slope: Array
    evidence: Array


def _means(group: Array, rate: Array, values: Array) -> Array:
    """Return the mean of each group's values, weighted by their rates."""
    total = np.bincount(group, rate)
    sums = np.zeros((len(total), *values.shape[1:]))
    np.add.at(sums, group, (values.T * rate).T)
    return (sums.T / total).T


def _groups(key: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct key, in sorted order, and each row's group."""
    flat = np.ravel_multi_index(tuple(key.T), tuple(key.max(axis=0, initial=0) + 1))
    return np.unique(flat, return_index=True, return_inverse=True)[1:]


def _pool(shapes: _Shapes) -> _Shapes:
    """Merge equal keys, matching the mean and variance of their log sizes."""
    first, group = _groups(shapes.key)
    log_size = _means(group, shapes.rate, shapes.log_size)
    variance = shapes.variance + (shapes.log_size - log_size[group]) ** 2
    rest = (_means(group, shapes.rate, values) for values in (variance, shapes.slope, shapes.evidence))
    return _Shapes(shapes.key[first], np.bincount(group, shapes.rate), log_size, *rest)


def _duration_log_priors(problem: Problem, durations: Array) -> Array:
    distinct, position = np.unique(durations, return_inverse=True)
    prior = base_prior(problem.model, "duration")
    return np.array([prior.log_density(duration) for duration in distinct])[position]


def _smooth(problem: Problem, shapes: _Shapes, centre: Array) -> _Shapes:
    """Lend to shapes that start or end a little apart, with the size that leaves the same mass later."""
    shifts = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1].reshape(2, -1)
    source = np.repeat(np.arange(len(shapes.rate)), shifts.shape[1])
    later_start, later_end = np.tile(shifts, len(shapes.rate))
    onset, site, duration = shapes.key[source].T
    distance = abs(later_start) + abs(later_end)
    key = np.column_stack([onset + later_start, site, duration + later_end - later_start])
    last = problem.steps - 1
    allowed = (key[:, 0] >= 0) & (key[:, 0] <= last) & np.isfinite(_duration_log_priors(problem, key[:, 2]))
    lent, nearness = 0.05 + 0.85 / (1 + shapes.rate[source] / WELL_SEEN), FADE**distance * allowed
    share = lent * nearness / np.bincount(source, nearness)[source] + (1 - lent) * (distance == 0)

    # At its own site, mass is multiplied by `decay` each step, and by alpha + `decay` while it grows.
    alpha, beta = np.exp(centre)
    decay = np.maximum(beta * problem.flow.matrix(0).diagonal()[site], 0.05)
    longer = np.minimum(onset + duration + later_end, last) - np.minimum(onset + duration, last)
    change = later_start * np.log(alpha + decay) - longer * np.log1p(alpha / decay)

    lending = _Shapes(
        key,
        shapes.rate[source] * share,
        shapes.log_size[source] + change,
        shapes.variance[source] + SHIFT_VARIANCE * distance,
        shapes.slope[source],
        shapes.evidence[source],
    )
    return _pool(_Shapes._make(field[allowed] for field in lending))


def make_onset_proposal(
    problem: Problem, sightings: Sightings, centre: Array, within: Array | None = None
) -> OnsetProposal:
    """Make the proposal for onsets from the pilot's sightings.

    `centre` is the pilot's mean `log_growth_terms`. Cells are kept to `within` [step, site], if given.
    """
    key = sightings.events[:, [ONSET, SITE, DURATION]].astype(np.int64)
    seen = _Shapes(
        key, sightings.rate, sightings.log_size, sightings.variance, sightings.slope, sightings.evidence
    )
    shapes = _smooth(problem, _pool(seen), centre)
    if within is not None:
        shapes = _Shapes._make(field[within[shapes.key[:, 0], shapes.key[:, 1]]] for field in shapes)
    onset, site, duration = shapes.key.T
    first, cell = _groups(shapes.key[:, :2])
    cell_rate = np.bincount(cell, shapes.rate)
    chance, share = np.minimum(cell_rate, HIGHEST_CHANCE), shapes.rate / cell_rate[cell]
    odds = (chance / (1 - chance))[cell] * share / problem.sites.onset_weight[site]
    return OnsetProposal(
        first_cell=np.searchsorted(onset[first], np.arange(problem.steps + 1)),
        site=site[first],
        chance=chance.astype(float),
        evidence=_means(cell, shapes.rate, shapes.evidence),
        first_shape=np.append(first, len(cell)),
        duration=duration.astype(float),
        cumulative=np.cumsum(share) - cell,
        log_odds=np.log(odds) - _duration_log_priors(problem, duration),
        intercept=shapes.log_size - shapes.slope @ centre,
        slope=np.ascontiguousarray(shapes.slope),
        scale=np.sqrt(shapes.variance) / LOGISTIC_SD,
    )


@inplace_kernel
def find_cell(proposal: OnsetProposal, step: int, site: int) -> int:
    """Return the cell at a step and site, or -1."""
    for cell in range(proposal.first_cell[step], proposal.first_cell[step + 1]):
        if proposal.site[cell] == site:
            return cell
    return -1


@inplace_kernel
def _location(proposal: OnsetProposal, shape: int, terms: Array) -> float:
    return (
        proposal.intercept[shape] + proposal.slope[shape, 0] * terms[0] + proposal.slope[shape, 1] * terms[1]
    )


@inplace_kernel
def draw_guided(
    proposal: OnsetProposal, cell: int, terms: Array, size_prior: Any, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the duration and size of a cell's extra onset. `terms` is `log_growth_terms(theta)`."""
    shape, point = proposal.first_shape[cell], rng.random()
    while proposal.cumulative[shape] <= point and shape + 1 < proposal.first_shape[cell + 1]:
        shape += 1
    if size_prior[0] == FIXED:
        return proposal.duration[shape], size_prior[1]
    point = max(rng.random(), TINY)
    log_size = _location(proposal, shape, terms) + proposal.scale[shape] * math.log(point / (1 - point))
    return proposal.duration[shape], math.exp(log_size)


@inplace_kernel
def log_guided_odds(
    proposal: OnsetProposal, cell: int, duration: float, size: float, terms: Array, size_prior: Any
) -> float:
    """log(odds(chance) * g / mu): g is the density of `draw_guided`, mu the prior intensity at rate 1."""
    for shape in range(proposal.first_shape[cell], proposal.first_shape[cell + 1]):
        if proposal.duration[shape] == duration:
            if size_prior[0] == FIXED:
                return proposal.log_odds[shape]
            if size == 0.0:  # a prior's draw can underflow
                return -math.inf
            prior = log_prior(size_prior, size)
            if prior == -math.inf:
                return math.inf
            z = abs(math.log(size) - _location(proposal, shape, terms)) / proposal.scale[shape]
            log_proposal = -z - math.log((1 + math.exp(-z)) ** 2 * proposal.scale[shape] * size)
            return proposal.log_odds[shape] + log_proposal - prior
    return -math.inf
