"""Carries the base model's histories past the last sample, and traces mass back to its onsets."""

import numpy as np

from habsmc.engines.ensemble import LARGEST_CONCENTRATION
from habsmc.engines.events.moves.marks import NO_MARKS, MarkPrior
from habsmc.engines.events.moves.sizes import surge_size
from habsmc.engines.events.moves.target import duration_cdf
from habsmc.model.dynamics import forward_from, lay_out, next_mass
from habsmc.model.events import DURATION, ONSET, SITE, SIZE, compacted
from habsmc.model.priors import ALPHA, BETA, ONSET_RATE, base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel
from habsmc.study.problem import Problem
from habsmc.study.transport import Flow, matrix_index


def continue_events(
    problem: Problem,
    theta: Array,
    events: Array,
    known: int,
    steps: int,
    rng: np.random.Generator,
    marks: MarkPrior = NO_MARKS,
) -> Array:
    """Extend event lists [history, event, column] that cover `known` steps to `steps`, by the prior.

    No sample can tell when a bloom that still grows will stop, so that is drawn afresh for each copy.
    """
    events, cdf = events.copy(), duration_cdf(problem)
    age = known - 1 - events[..., ONSET]
    growing = (events[..., DURATION] >= age) & (age < len(cdf))
    ruled_out = np.concatenate([[0.0], cdf])[age[growing].astype(int)]
    events[growing, DURATION] = np.searchsorted(cdf, rng.uniform(ruled_out, cdf[-1]), "right")

    counts = rng.poisson(theta[:, ONSET_RATE] * (steps - known))
    total = int(counts.sum())
    # Stratified over the histories, so that each site gets close to its share of the onsets.
    points = (rng.permutation(total) + rng.random(total)) / max(total, 1)
    born = np.empty((total, 4))
    born[:, SITE] = np.searchsorted(np.cumsum(problem.sites.onset_weight)[:-1], points, "right")
    born[:, ONSET] = known + np.floor(rng.random(total) * (steps - known))
    born[:, DURATION] = base_prior(problem.model, "duration").draw(rng, total)
    born[:, SIZE] = np.maximum(base_prior(problem.model, "size").draw(rng, total), np.finfo(float).tiny)
    if marks.tail.share:
        surges = np.flatnonzero(rng.random(total) < marks.tail.share)
        born[surges, SIZE] = [surge_size(marks.tail, share) for share in rng.random(len(surges))]
    later = np.full((len(theta), counts.max(), events.shape[2]), np.nan)
    later[np.arange(counts.max()) < counts[:, None]] = np.hstack([born, marks.draw(total, rng)])
    return compacted(np.concatenate([events, later], axis=1))


def project(
    flow: Flow, theta: Array, events: Array, mass: Array, first: int, steps: int, scale: Array, out: Array
) -> None:
    """Run histories on from `mass` [history, site] at step `first - 1` to step `steps - 1`.

    `out` [history, row, site] gets the last rows, times `scale` [site] and capped to fit its type.
    """
    ceiling = LARGEST_CONCENTRATION if out.itemsize == 4 else np.inf
    for history, (alpha, beta) in enumerate(theta[:, [ALPHA, BETA]].tolist()):
        path = forward_from(flow, alpha, beta, events[history], mass[history], first, steps)
        out[history] = np.minimum(path[len(path) - out.shape[1] :] * scale, ceiling)


@kernel
def main_sources(flow: Flow, theta: Array, events: Array, steps: int, faint: Array) -> Array:
    """Return [site] the event that gave each site most of its mass at the last step, or -1.

    An approximation: each site keeps only its leading event's mass, and forgets any below `faint` [site].
    """
    sites, inward = len(faint), flow.inward
    growing, seeded = np.empty((1, sites), np.float32), np.empty((1, sites))
    source, mass = np.full((2, sites), -1), np.zeros((2, sites))
    for step in range(steps):
        lay_out(flow, events, step, growing, seeded)
        matrix, old, new = matrix_index(flow.schedule, step), step % 2, 1 - step % 2
        for site in range(sites):
            links = range(inward.first[matrix, site], inward.first[matrix, site + 1])
            grows, own = growing[0, site], mass[old, site]
            leader, largest, inflow = source[old, site], theta[ALPHA] * grows * own, 0.0
            for link in links:
                if inward.share[link] * mass[old, inward.site[link]] > largest:
                    largest = inward.share[link] * mass[old, inward.site[link]]
                    leader = source[old, inward.site[link]]
            if leader >= 0:
                for link in links:
                    if source[old, inward.site[link]] == leader:
                        inflow += inward.share[link] * mass[old, inward.site[link]]
            own = own if source[old, site] == leader else 0.0
            leading = next_mass(theta[ALPHA], theta[BETA], grows, own, inflow, 0.0)
            if seeded[0, site] > leading:
                for k in range(len(events)):
                    if events[k, SITE] == site and events[k, ONSET] == step and events[k, SIZE] > leading:
                        leader, leading = k, events[k, SIZE]
            source[new, site], mass[new, site] = (leader, leading) if leading > faint[site] else (-1, 0.0)
    return source[steps % 2]
