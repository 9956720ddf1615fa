"""Run the pilot chains, and build the guided filter from them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.engines.estimate import Filter
from habsmc.engines.events.filters.guided import GuidedFilter, whole_domain
from habsmc.engines.events.filters.guided_clusters import split_into_clusters
from habsmc.engines.events.filters.guided_pilot import study_pilot
from habsmc.engines.events.filters.guided_proposal import make_onset_proposal
from habsmc.engines.events.samplers.rjmcmc import pilot_draws
from habsmc.runtime.arrays import Array, join_padded
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

PILOT_CHAINS = 4
CLUSTERS_FROM = 50  # sites; in a smaller region every bloom reaches most stations


class PilotDraws(NamedTuple):
    """Draws of several chains, one after another: theta [draw, 5] and events [draw, event, 4]."""

    theta: Array
    events: Array


def _pilot_chain(problem: Problem, seed: int, theta: Array | None, chain: int) -> tuple[Array, Array]:
    # A large region's draws are dear, and `study_pilot` could use only a few hundred of them.
    effort = 0.5 if len(problem.sites) >= CLUSTERS_FROM else 1.0
    return pilot_draws(problem, stream(seed, "pilot", chain), theta, effort)


def run_pilot(problem: Problem, seed: int, executor: Executor, theta: Array | None = None) -> PilotDraws:
    """Run independent pilot chains, so that a mode which one misses is still proposed.

    `theta` is held if given.
    """
    chains = executor.map(partial(_pilot_chain, problem, seed, theta), range(PILOT_CHAINS))
    thetas, events = zip(*track(chains, "PilotDraws run", PILOT_CHAINS), strict=True)
    return PilotDraws(np.concatenate(thetas), join_padded(list(events)))


def filter_from_pilot(problem: Problem, pilot: PilotDraws, executor: Executor) -> Filter:
    sightings, centre = study_pilot(problem, pilot.theta, pilot.events, executor)
    if len(problem.sites) >= CLUSTERS_FROM and sightings.explains.nnz:
        return split_into_clusters(problem, sightings, centre)
    return GuidedFilter(whole_domain(problem, make_onset_proposal(problem, sightings, centre)))


def guided_filter(problem: Problem, seed: int, executor: Executor, theta: Array | None = None) -> Filter:
    """Return a guided filter for use at `theta`, or anywhere in the posterior.

    It is unbiased at any parameters.
    """
    return filter_from_pilot(problem, run_pilot(problem, seed, executor, theta), executor)
