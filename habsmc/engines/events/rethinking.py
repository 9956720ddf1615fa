"""Weighs the explanations of old blooms again, for a history.

The tracker's particles can all settle on one source for a bloom before later samples favour another, and
their own moves then seldom cross between the two. Chains with parallel tempering do.
"""

from functools import partial

import numpy as np

from habsmc.engines.events.filters.resample_move import Streams
from habsmc.engines.events.moves.sweep import Histories
from habsmc.engines.events.moves.target import Target
from habsmc.engines.events.samplers.rjmcmc import RUNGS, Replicas, ReversibleJump, joined_records, ladder
from habsmc.runtime.arrays import Arrays
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.study.problem import Problem

CHAINS, WARM_UP_SEGMENTS, KEPT_SEGMENTS = 4, 1, 2
MOST_MOVES = 400  # of events, between two swaps


def _advance(sampler: ReversibleJump, task: tuple[Replicas, np.random.Generator]) -> tuple[Replicas, Arrays]:
    return sampler.advance(*task, warmup=False)


def rethought(
    problem: Problem, target: Target, particles: Histories, streams: Streams, executor: Executor
) -> Histories:
    """Return as many particles again, from chains that start at some of these. `target` begins at step 0."""
    sampler, count = ReversibleJump(problem, target=target, most_moves=MOST_MOVES), len(particles.theta)
    starts = np.linspace(0, count - 1, CHAINS * RUNGS).astype(int).reshape(RUNGS, CHAINS).T
    states, records = [ladder(particles.theta[rows], particles.events[rows]) for rows in starts], []
    for segment in track(range(WARM_UP_SEGMENTS + KEPT_SEGMENTS), "Weighing where the blooms began"):
        tasks = [(state, streams(segment, chain)) for chain, state in enumerate(states)]
        found = list(executor.map(partial(_advance, sampler), tasks))
        states = [state for state, _ in found]
        records += [record for _, record in found if segment >= WARM_UP_SEGMENTS]
    theta, events = joined_records(records)
    kept = np.linspace(0, len(theta) - 1, count).astype(int)
    return Histories(theta[kept], events[kept], particles.mass)
