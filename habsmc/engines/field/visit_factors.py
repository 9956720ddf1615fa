"""Stands a normal factor in for each visit's likelihood, by expectation propagation.

A factor is chosen so that, with all else that is known of the visit's suitability (the *cavity*), it gives
the mean and variance that the likelihood would. That is exact for a count with normal errors. Minka (2001),
"Expectation propagation for approximate Bayesian inference", Uncertainty in Artificial Intelligence.
"""

import numpy as np

from habsmc.engines.field.block_filter import Prepared
from habsmc.engines.field.block_particles import Candidates, empty_candidates
from habsmc.engines.field.block_weights import Weighing, make_weighing, take_in
from habsmc.engines.field.simulation import LARGEST_LOG
from habsmc.engines.field.suitability_smoother import Factors, SuitabilitySmoother, Visits
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.samples import Observations

LEAST_VARIANCE = 1e-9


def find_visits(observed: Observations, first: int) -> Visits:
    """Return the visits from step `first` on."""
    new = (np.diff(observed.step, prepend=-1) != 0) | (np.diff(observed.site, prepend=-1) != 0)
    edges = np.append(np.flatnonzero(new & (observed.step >= first)), len(new))
    starts = edges[:-1]
    return Visits(observed.step[starts], observed.site[starts], np.column_stack([starts, edges[1:]]))


@inplace_kernel
def _weigh_members(
    weighing: Weighing, samples: Array, algae: Array, variance: Array, members: Candidates, after: Array
) -> None:
    """Turn `algae` [visit, member], at the cavity's mean, into that mean's move, and fill `after`."""
    count = algae.shape[1]
    for visit in range(len(samples)):
        for i in range(count):
            members.mass[i], members.offset[i], members.weight[i] = algae[visit, i], 0.0, 1.0 / count
        span = samples[visit, 0], samples[visit, 1]
        move = take_in(weighing, span, 0.0, 1.0, 0.0, variance[visit], count, members)[1]
        for i in range(count):
            algae[visit, i] = members.offset[i] + move
            after[visit] += members.variance[i] / count


def matched_factors(
    prepared: Prepared, visits: Visits, log_algae: Array, cavity: tuple[Array, Array]
) -> Factors:
    """Return a normal factor for each visit that matches the moments of its likelihood.

    `log_algae` [visit, member] is log(background + M / V); the `cavity` is a mean like it and a variance.

    Members share one precision. It is never negative, as it could be for a result that may be an outlier.
    """
    mean, variance, members = cavity[0], np.maximum(cavity[1], LEAST_VARIANCE), log_algae.shape[1]
    weighing = make_weighing(prepared.observation, prepared.observed, members)
    move, after = np.exp(np.minimum(mean + log_algae, LARGEST_LOG)), np.zeros(len(variance))
    _weigh_members(weighing, visits.samples, move, variance, empty_candidates(members), after)
    after = np.minimum(after, variance)
    precision = 1 / after - 1 / variance
    return Factors(precision, precision[:, None] * mean + move / after[:, None])


def cavities(smoother: SuitabilitySmoother, factors: Factors) -> tuple[Array, Array]:
    """Return suitability's mean [visit, member] and variance [visit], given the other visits' factors."""
    visits = smoother.visits
    mean, variance = np.empty_like(factors.information), np.empty_like(factors.precision)
    for step, belief in smoother.smoothed(factors, visits.step):
        here = visits.at(step)
        mean[here], variance[here] = smoother.read(belief, step, visits.site[here])
    widening = 1 / np.maximum(1 - factors.precision * variance, LEAST_VARIANCE)
    return (mean - variance[:, None] * factors.information) * widening[:, None], variance * widening
