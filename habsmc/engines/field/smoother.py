"""The field model's past given all the samples, at one set of parameters. It is approximate.

A high count can be put down to a bloom or to suitability, so the two cannot be smoothed apart. Each member
takes a path of the blooms first, and then suitability given that path.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from habsmc.engines.ensemble import LARGEST_CONCENTRATION
from habsmc.engines.field.block_filter import BlockFilter, BlockState, Prepared, draw_seeds
from habsmc.engines.field.bloom_smoother import Generation, filter_step, smoothed_blooms
from habsmc.engines.field.simulation import true_concentration
from habsmc.engines.field.suitability_smoother import SuitabilitySmoother, with_members
from habsmc.engines.field.visit_factors import cavities, find_visits, matched_factors
from habsmc.runtime.arrays import Array
from habsmc.study.defaults import usual_gap
from habsmc.study.problem import Problem

LAG_DAYS, LAG_VISITS = 28, 3  # the blooms' lag is the longer of the two


def bloom_lag(problem: Problem) -> int:
    return math.ceil(max(LAG_DAYS, LAG_VISITS * usual_gap(problem.samples)) / problem.calendar.step_days)


def smooth(
    block: BlockFilter,
    prepared: Prepared,
    state: BlockState,
    first: int,
    span: range,
    scores: Array,
    lag: int,
    rounds: int,
    rng: np.random.Generator,
) -> Array:
    """Return concentrations [member, step, site] in a `span` of steps, from the `state` before `first`.

    `scores` [member] are standard normal. Each places a member within suitability's spread, at every step and
    site, so that Monte Carlo error does not make the quantiles jagged. `lag` is the `bloom_lag`, and `rounds`
    are those of expectation propagation, after a first matching.
    """
    problem, system = block.setting.problem, prepared.system
    visits, (row_of, sampled) = find_visits(prepared.observed, first), block.row_of(problem.steps)
    forcing = block.setting.forcing(prepared.values, first, problem.steps)
    visited = np.unique(row_of[visits.site])
    rows = np.append(visited, np.setdiff1d(np.arange(sampled + 1), visited))
    smoother = SuitabilitySmoother(
        system, forcing, visits, np.argsort(rows)[row_of], with_members(state.belief, rows)
    )
    mean, variance = np.empty((len(visits.step), 1)), np.empty(len(visits.step))

    def generations(state: BlockState) -> Iterator[Generation]:
        """Yield the filter's particles at each step.

        It also notes what the filter made of suitability at each visit.
        """
        for step, seed in enumerate(draw_seeds(rng, problem.steps - first)[:, None], first):
            state, generation = filter_step(block, prepared, state, step, seed)
            if len(generation.sites):
                here, belief = visits.at(step), with_members(state.belief, visited)
                mean[here], variance[here] = smoother.read(belief, step, generation.sites)
            yield generation

    def log_algae(bloom: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(system.rates.background + bloom.astype(float))

    members = np.empty((len(span), len(row_of), len(scores)), np.float32)  # at first, their blooms
    at_visits = np.empty((len(visits.step), len(scores)))
    for step, bloom in enumerate(smoothed_blooms(generations(state), lag, len(scores), rng), first):
        at_visits[visits.at(step)] = log_algae(bloom[visits.site[visits.at(step)]])
        if step in span:
            members[step - span.start] = bloom

    # The later rounds have hindsight: a count that looked like an outlier may since have been borne out.
    factors = matched_factors(prepared, visits, at_visits, (mean, variance))
    of_visits = replace(smoother, start=with_members(state.belief, visited))  # no other site bears on them
    for _ in range(rounds):
        factors = matched_factors(prepared, visits, at_visits, cavities(of_visits, factors))
    for step, belief in smoother.smoothed(factors, span):
        centre, spread = smoother.read(belief, step, np.arange(len(row_of)))
        uncrowded = log_algae(members[step - span.start]) + centre + np.sqrt(spread)[:, None] * scores
        concentration = true_concentration(prepared.observation.crowding, uncrowded)
        members[step - span.start] = np.minimum(concentration, LARGEST_CONCENTRATION)
    return members.transpose(2, 0, 1)
