"""Which sites could have fed each detection, and roughly how much an event there would give it.

Only proposals use this, so its approximations cost efficiency and never accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.engines.events.moves.target import Event, Target
from habsmc.model.priors import ALPHA, BETA
from habsmc.model.whole_cells import STRAY_CELLS
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel, kernel
from habsmc.study.samples import NON_DETECT, Observations
from habsmc.study.transport import Links, matrix_index

UPSTREAM_SITES = 32
LAGS = 64
STRAY_WEIGHT = 0.15  # a count that may be stray gets this share of a detection's effort


class Detections(NamedTuple):
    """Detections, and a table for each station that has any.

    step, station, log_mass  [detection] when, which table, and the log of the cells that the count implies
    cumulative               [detection] cumulative weights by which one is chosen
    upstream                 [station, rank] the sites that feed it most, itself first; padded with -1
    reach                    [station, extent, rank, lag] the share of the mass in that site's patch that
                             is here after `lag` steps
    mean_lag                 the usual number of steps from an onset to a detection
    """

    step: Array
    station: Array
    log_mass: Array
    cumulative: Array
    upstream: Array
    reach: Array
    mean_lag: float


@inplace_kernel
def rank_of(upstream: Array, site: int) -> int:
    for rank in range(len(upstream)):
        if upstream[rank] == site:
            return rank
    return -1


@kernel
def _find_upstream(inward: Links, matrix: int, station: int, upstream: Array) -> None:
    """Search against the current, best first, by the product of the shares along the way."""
    strength = np.zeros(inward.first.shape[1] - 1)  # -1 once a site is taken
    strength[station] = 1.0
    frontier = [station]
    for rank in range(len(upstream)):
        best = station
        for site in frontier:
            best = site if strength[site] > strength[best] else best
        if strength[best] <= 0:
            return
        reached, strength[best], upstream[rank] = strength[best], -1.0, best
        for link in range(inward.first[matrix, best], inward.first[matrix, best + 1]):
            site = int(inward.site[link])
            offered = reached * min(0.5, 8.0 * inward.share[link])  # a link has several steps to act
            if strength[site] == 0 and offered > 0:
                frontier.append(site)
            if strength[site] >= 0:
                strength[site] = max(strength[site], offered)


@kernel
def _tabulate(
    inward: Links, schedule: Array, stations: Array, steps: Array, upstream: Array, reach: Array
) -> None:
    for row in range(len(stations)):
        matrix = matrix_index(schedule, steps[row])
        _find_upstream(inward, matrix, stations[row], upstream[row])
        links = []
        for destination in range(upstream.shape[1]):
            site = upstream[row, destination]
            if site >= 0:
                for link in range(inward.first[matrix, site], inward.first[matrix, site + 1]):
                    source = rank_of(upstream[row], int(inward.site[link]))
                    if source >= 0:
                        links.append((source, destination, inward.share[link]))
        reach[row, 0, 0] = 1.0
        for lag in range(1, LAGS):
            for source, destination, share in links:
                reach[row, source, lag] += share * reach[row, destination, lag - 1]


def _previous_at_site(observed: Observations) -> Array:
    """Return [sample] the one before it at the same site, or -1."""
    order = np.lexsort((observed.step, observed.site))
    previous = np.full(len(order), -1)
    same = observed.site[order[1:]] == observed.site[order[:-1]]
    previous[order[1:][same]] = order[:-1][same]
    return previous


def sampling_gap(observed: Observations) -> float:
    """Return the median number of steps between samples at a site."""
    previous = _previous_at_site(observed)
    gaps = (observed.step - observed.step[previous])[previous >= 0]
    return float(np.median(gaps[gaps > 0])) if np.any(gaps > 0) else 1.0


def _by_patch(target: Target, upstream: Array, reach: Array) -> Array:
    """Return the reach [station, extent, rank, lag] of patches, as if each were well mixed."""
    members = (
        target.flow.nearest[upstream][..., None] == upstream[:, None, None]
    )  # [station, rank, member, rank]
    weight = target.patch_weight[upstream] @ members
    return np.ascontiguousarray(weight.swapaxes(1, 2) @ reach[:, None])


def may_be_stray(target: Target) -> Array:
    """Return [sample] whether a result is a count of one or two cells, such as a thin background gives."""
    return np.exp(target.observed.log_value) < STRAY_CELLS * target.observation.counting_unit


def find_detections(target: Target, median_duration: int, urgent: Array | None = None) -> Detections:
    """Return the detections that moves aim at.

    Those that rose are favoured, since they point to onsets. Those marked `urgent` get half the effort.
    """
    observed = target.observed
    previous = _previous_at_site(observed)
    rise = np.where(previous >= 0, observed.log_value - observed.log_value[previous], 1.0)
    detected = np.flatnonzero(observed.censor != NON_DETECT)
    weights = (0.3 + np.clip(rise[detected], 0.0, 4.0)) * np.where(
        may_be_stray(target)[detected], STRAY_WEIGHT, 1.0
    )
    if urgent is not None and urgent[detected].any():
        extra = weights * urgent[detected]
        weights = weights / weights.sum() + extra / extra.sum()

    sites, steps = observed.site[detected], observed.step[detected]
    stations, earliest, station = np.unique(sites, return_index=True, return_inverse=True)
    upstream = np.full((len(stations), min(UPSTREAM_SITES, len(target.volume))), -1)
    reach = np.zeros((*upstream.shape, LAGS))
    _tabulate(target.flow.inward, target.flow.schedule, stations, steps[earliest], upstream, reach)
    log_mass = observed.log_value[detected] + np.log(target.volume[sites])
    mean_lag = 0.7 * median_duration + sampling_gap(observed)
    reach = _by_patch(target, upstream, reach)
    return Detections(steps, station, log_mass, np.cumsum(weights), upstream, reach, mean_lag)


@inplace_kernel
def response(detections: Detections, retention: Array, theta: Array, detection: int, event: Event) -> float:
    """Return the cells that an event of size 1 would put at a detection, were it alone; 0 if out of reach."""
    site, onset, duration, _, (factor, extent) = event
    station, age = detections.station[detection], detections.step[detection] - onset
    rank = rank_of(detections.upstream[station], site) if age >= 0 and duration >= 0 else -1
    if rank < 0:
        return 0.0
    alpha, beta, reach = theta[ALPHA] * factor, theta[BETA], detections.reach[station, extent, rank]
    total, at_source, growing = (
        detections.reach[station, 0, rank, min(age, LAGS - 1)],
        1.0,
        min(duration, age),
    )
    for step in range(1, growing + 1):
        total = beta * total + alpha * at_source * reach[min(age - step, LAGS - 1)]
        at_source *= alpha + beta * retention[site, extent]
    total *= math.pow(beta, float(age - growing))
    return total if 1e-150 < total < 1e150 else 0.0
