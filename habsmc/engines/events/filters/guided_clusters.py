"""The guided filter for large regions, run on one cluster of blooms at a time.

Blooms that are under way at once multiply each other's noise in a single filter, however far apart they
are. So the grid of steps and sites is split among clusters and a background. Under the prior, the parts'
onsets x_k are independent. Each part is filtered on its own against a stand-in likelihood L_k, which gives
an unbiased estimate of Z_k = E[L_k(x_k)] and weighted draws of x_k. Then

    likelihood = prod_k Z_k * E[L(x_1, ..., x_K) / prod_k L_k(x_k)],

with the expectation over those draws, and L from the full forward model. So the estimate is unbiased for
any positive stand-ins. The nearer their product is to L, the less noise the last factor adds.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from habsmc.engines.estimate import Estimate
from habsmc.engines.events.filters.guided import Domain, run_domain, whole_domain
from habsmc.engines.events.filters.guided_pilot import Sightings
from habsmc.engines.events.filters.guided_proposal import FADE, REACH, make_onset_proposal
from habsmc.engines.resampling import log_mean_exp
from habsmc.model.dynamics import forward
from habsmc.model.events import ONSET, SITE, SIZE
from habsmc.model.observation import log_likelihood
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU
from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT, Observations
from habsmc.study.transport import Flow, Transport, make_flow

LINKED = 0.05  # detections share a cluster if the same cells explain both this often
NEGLIGIBLE = 0.02  # a cluster's reach ends where its concentration is this share of the lowest result
PROBES = 30
HEADROOM = 1.0  # to the other parts, a cluster's detection is a limit this far above its log value
BACKGROUND = -1
BACKGROUND_SHARE, JOINT_SHARE = 0.15, 0.02  # of the particles: these need few, and cost the most


@dataclass(frozen=True, eq=False)
class Part:
    """`sites` gives the problem's number for each of the domain's. It runs a `share` of the particles."""

    domain: Domain
    sites: Array
    share: float


@dataclass(frozen=True, eq=False)
class ClusteredFilter:
    """A `Filter`. Its ESS at a step is the lowest among the parts, scaled to the full number of particles."""

    whole: Domain
    parts: tuple[Part, ...]

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate:
        whole, joint = self.whole, math.ceil(JOINT_SHARE * particles)
        ess = np.full(len(whole.observed.first) - 1, float(particles))
        log_weight, pieces = np.zeros(joint), []
        for part in self.parts:
            count = math.ceil(part.share * particles)
            log_estimate, population = run_domain(part.domain, theta, count, rng)
            steps = len(population.ess)
            ess[:steps] = np.minimum(ess[:steps], population.ess * particles / count)
            if log_estimate == -math.inf:
                return Estimate(-math.inf, ess, np.empty((0, 4)))
            drawn = population.draw(joint, rng)
            log_weight += log_estimate - population.log_likelihood[drawn]
            pieces.append([population.history(particle) for particle in drawn])
            for events in pieces[-1]:
                events[:, SITE] = part.sites[events[:, SITE].astype(int)]
        histories = [np.concatenate(events) for events in zip(*pieces, strict=True)]
        for draw, events in enumerate(histories):
            mass = forward(whole.flow, theta[ALPHA], theta[BETA], events, len(ess))
            log_weight[draw] += log_likelihood(whole.observed, mass, whole.volume, theta[TAU], theta[DELTA])
        chosen = np.argmax(log_weight + rng.gumbel(size=joint))
        return Estimate(log_mean_exp(log_weight), ess, histories[chosen])


def _cluster_detections(sightings: Sightings, cell: Array) -> Array:
    """Return each sample's cluster, or BACKGROUND where the pilot seldom needs an event for it."""
    from scipy.sparse.csgraph import connected_components

    _, cell = np.unique(cell, return_inverse=True)
    scaled = sightings.rate / np.sqrt(np.bincount(cell, sightings.rate))[cell]
    by_cell = sparse.csr_array((scaled, (cell, np.arange(len(cell))))) @ sightings.explains.astype(float)
    linked = (by_cell.T @ by_cell) > LINKED
    component, explained = (
        connected_components(sparse.csr_matrix(linked), directed=False)[1],
        linked.diagonal(),
    )
    cluster = np.full(len(component), BACKGROUND)
    cluster[explained] = np.unique(component[explained], return_inverse=True)[1]
    return cluster


def _share_out(problem: Problem, sightings: Sightings, cell: Array, cluster: Array) -> Array:
    """Return [step, site] the cluster that the onsets there, or near in time, most often explain."""
    shape = (problem.steps, len(problem.sites))
    owner, best = np.full(shape, BACKGROUND), np.zeros(shape)
    for number in range(cluster.max() + 1):
        explaining = sightings.explains @ (cluster == number).astype(float) > 0
        rate = np.bincount(cell, sightings.rate * explaining, best.size).reshape(shape)
        padded = np.pad(rate, ((REACH, REACH), (0, 0)))
        lent = [FADE ** abs(lag - REACH) * padded[lag : lag + len(rate)] for lag in range(2 * REACH + 1)]
        near = np.sum(lent, axis=0)
        owner, best = np.where(near > best, number, owner), np.maximum(near, best)
    return owner


def _reach(problem: Problem, sightings: Sightings, centre: Array) -> Array:
    """Return [step, site] where a spread of these events leaves a concentration that could matter."""
    floor = NEGLIGIBLE * np.exp(problem.observed.log_value.min()) * problem.sites.volume
    alpha, beta = np.exp(centre)
    reached = np.zeros((problem.steps, len(problem.sites)), bool)
    for probe in range(0, len(sightings.rate), len(sightings.rate) // PROBES + 1):
        events = sightings.events[[probe]]
        events[:, SIZE] = np.exp(sightings.log_size[probe])
        reached |= forward(problem.flow, alpha, beta, events, problem.steps) > floor
    return reached


def _flow_among(problem: Problem, sites: Array) -> Flow:
    _, first_steps, schedule = np.unique(problem.flow.schedule, return_index=True, return_inverse=True)
    matrices = tuple(problem.flow.matrix(step)[sites][:, sites] for step in first_steps)
    return make_flow(Transport(matrices), problem.calendar)._replace(schedule=schedule)


def _stand_in(observed: Observations, foreign: Array, sites: Array, steps: int) -> Observations:
    """Return the samples at these sites and steps. A part must only not overshoot the `foreign` ones."""
    kept = np.isin(observed.site, sites) & (observed.step < steps)
    kept &= ~(foreign & (observed.censor > 0))
    return Observations(
        observed.step[kept],
        np.searchsorted(sites, observed.site[kept]),
        (observed.log_value + HEADROOM * foreign)[kept],
        np.where(foreign, NON_DETECT, observed.censor)[kept],
        observed.variance[kept],
        observed.width[kept],
        np.searchsorted(observed.step[kept], np.arange(steps + 1)),
    )


def split_into_clusters(problem: Problem, sightings: Sightings, centre: Array) -> ClusteredFilter:
    """Divide the problem into clusters of detections that the same onsets explain.

    At least one of the sightings must explain a detection.
    """
    observed = problem.observed
    cell = (sightings.events[:, ONSET] * len(problem.sites) + sightings.events[:, SITE]).astype(int)
    cluster = _cluster_detections(sightings, cell)
    owner = _share_out(problem, sightings, cell, cluster)
    cluster[~np.isin(cluster, owner)] = BACKGROUND
    parts = []
    for number in np.union1d(owner, BACKGROUND):
        owned, own_samples = owner == number, cluster == number
        inside = np.flatnonzero(owned.ravel()[cell])
        seen = Sightings._make(field[inside] for field in sightings)
        reached = np.ones_like(owned) if number == BACKGROUND else owned | _reach(problem, seen, centre)
        reached[observed.step[own_samples], observed.site[own_samples]] = True
        sites, steps = np.flatnonzero(reached.any(axis=0)), np.flatnonzero(reached.any(axis=1))[-1] + 1
        proposal = make_onset_proposal(problem, seen, centre, owned)
        whole = whole_domain(problem, proposal)
        domain = whole._replace(
            flow=_flow_among(problem, sites),
            volume=whole.volume[sites],
            observed=_stand_in(observed, ~own_samples & (cluster != BACKGROUND), sites, steps),
            onset_share=np.ascontiguousarray(
                np.cumsum((owned * problem.sites.onset_weight)[:steps, sites], 1)
            ),
            proposal=proposal._replace(site=np.searchsorted(sites, proposal.site)),
        )
        parts.append(Part(domain, sites, BACKGROUND_SHARE if number == BACKGROUND else 1.0))
    return ClusteredFilter(whole, tuple(parts))
