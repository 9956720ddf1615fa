"""The distribution that the moves leave unchanged: the posterior of the events in a window of steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.engines.events.moves.marks import NO_MARKS, MarkPrior, Marks, log_marks_density
from habsmc.engines.events.moves.patches import Patches, patch_retention, single_sites
from habsmc.engines.events.moves.sizes import log_size_density
from habsmc.model.observation import ObservationModel, log_density
from habsmc.model.priors import DELTA, PARAMETERS, TAU, base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import FIXED, log_prior
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations, in_window
from habsmc.study.transport import Flow

# An event in compiled code: site, onset, duration, size and marks.
Event = tuple[int, int, int, float, Marks]


# Each move goes through the whole event list, so the work grows with the square of its length.
MOST_EVENTS = 5000

# Rows of `Target.priors` after those of the parameters.
SIZE_PRIOR, DURATION_PRIOR = len(PARAMETERS), len(PARAMETERS) + 1


class Tolerance(NamedTuple):
    """An edit is not followed beyond a site where the change is below the sum of two parts.

    They are `relative` times the mass there, and `faint` times the least mass that matters. The error in a
    sample's mean is of the same order, and lasts only until the next full recomputation.
    """

    relative: float = 1e-6
    faint: float = 1e-4


class Extension(NamedTuple):
    """What a model of events adds to the base model. The problem's `flow.nearest` must be the patches'.

    observation  the observation model, but for delta and tau, which are each history's own
    background   [site] a factor on delta
    """

    observation: ObservationModel
    background: Array
    marks: MarkPrior
    patches: Patches
    tolerance: Tolerance = Tolerance()


def no_extension(sites: int) -> Extension:
    return Extension(ObservationModel(1.0, 1.0), np.ones(sites), NO_MARKS, single_sites(sites))


class Target(NamedTuple):
    """Only events with onsets from step `first` up to `steps - 1` may change.

    observed        the samples of those steps, as the observation model's levels
    sample_at       [step - first, site] the first of them there, or -1
    linked_first    site i exchanges water with `linked[linked_first[i]:linked_first[i + 1]]`, at some step
    faint           [site] a mass too small to matter, by the `tolerance`
    retention       [site, extent] the share of a patch's mass that stays in it for a step, on average
    priors          [7, 3] codes of the parameters' priors, then of size and duration
    step_size       a fitting size for changes of onset and duration, in steps
    patch_weight    see `Patches`; the three fields before it are those of `Extension`
    """

    first: int
    steps: int
    flow: Flow
    observed: Observations
    sample_at: Array
    volume: Array
    onset_weight: Array
    cumulative_weight: Array
    linked_first: Array
    linked: Array
    faint: Array
    tolerance: Tolerance
    retention: Array
    priors: Array
    step_size: float
    observation: ObservationModel
    background: Array
    marks: MarkPrior
    patch_weight: Array


def duration_cdf(problem: Problem) -> Array:
    """Return [duration] the prior's distribution function, as far as all but a billionth of it."""
    prior, cdf = base_prior(problem.model, "duration"), [0.0]
    while cdf[-1] < 1 - 1e-9:
        cdf.append(cdf[-1] + math.exp(prior.log_density(len(cdf) - 1)))
    return np.array(cdf[1:])


def duration_quantile(problem: Problem, level: float) -> int:
    return int(np.searchsorted(duration_cdf(problem), level))


def _links(flow: Flow, steps: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the symmetric pattern of links, and the mean, of the matrices that `steps` steps use."""
    _, uses = np.unique(flow.schedule[:steps], return_index=True)
    total = sum((flow.matrix(step) for step in uses[1:]), flow.matrix(0))
    above = sparse.triu(total + total.T, 1)
    pattern = sparse.csr_array(above + above.T)
    pattern.sort_indices()
    return pattern, total / len(uses)


def _least_mass(problem: Problem, observed: Observations) -> Array:
    """Return [site] the mass of the lowest result or limit, or the usual seed of a bloom if less."""
    level = np.exp(observed.log_value.min(initial=np.inf))
    return np.minimum(level * problem.sites.volume, base_prior(problem.model, "size").rough_median)


def make_target(
    problem: Problem,
    first: int,
    steps: int,
    observed: Observations | None = None,
    extension: Extension | None = None,
) -> Target:
    """Return the posterior given the samples before step `steps`, or given `observed` instead."""
    remedy = 'Lower model.onset_rate, or use model.preset = "field", which is made for many events.'
    check_limit(
        base_prior(problem.model, "onset_rate").rough_median * steps,
        MOST_EVENTS,
        "The expected number of events",
        remedy,
    )
    observed = in_window(problem.observed if observed is None else observed, first, steps)
    sites, extension = problem.sites, extension or no_extension(len(problem.sites))
    observed = extension.observation.as_levels(observed)[0]
    sample_at = np.full((steps - first, len(sites)), -1, np.int32)
    cells, samples = np.unique((observed.step - first) * len(sites) + observed.site, return_index=True)
    sample_at.reshape(-1)[cells] = samples
    pattern, mean_matrix = _links(problem.flow, steps)
    return Target(
        first=int(first),
        steps=int(steps),
        flow=problem.flow,
        observed=observed,
        sample_at=sample_at,
        volume=np.array(sites.volume, np.float64),
        onset_weight=np.array(sites.onset_weight, np.float64),
        cumulative_weight=np.cumsum(sites.onset_weight),
        linked_first=pattern.indptr.astype(np.int64),
        linked=pattern.indices.astype(np.int64),
        faint=extension.tolerance.faint * _least_mass(problem, observed),
        tolerance=extension.tolerance,
        retention=patch_retention(extension.patches, mean_matrix),
        priors=np.array([base_prior(problem.model, name).code for name in (*PARAMETERS, "size", "duration")]),
        step_size=max(0.4, (duration_quantile(problem, 0.84) - duration_quantile(problem, 0.16)) / 8),
        observation=extension.observation,
        background=extension.background,
        marks=extension.marks,
        patch_weight=extension.patches.weight,
    )


@inplace_kernel
def sizes_are_fixed(priors: Array) -> bool:
    return priors[SIZE_PRIOR, 0] == FIXED


@inplace_kernel
def log_size_prior(target: Target, size: float) -> float:
    return log_size_density(target.priors[SIZE_PRIOR], target.marks.tail, size)


@inplace_kernel
def log_event_density(target: Target, event: Event) -> float:
    """Return the prior density of all but an event's onset. Times the onset rate, it is the intensity."""
    site, _, duration, size, marks = event
    shape = log_prior(target.priors[DURATION_PRIOR], float(duration)) + log_size_prior(target, size)
    return math.log(target.onset_weight[site]) + shape + log_marks_density(target.marks, marks)


@inplace_kernel
def sample_fit(target: Target, theta: Array, sample: int, mass: float) -> float:
    """Return a sample's log-likelihood, given the mass at its site."""
    site, shared = target.observed.site[sample], target.observation
    model = ObservationModel(theta[DELTA], theta[TAU], *shared[2:])
    mean = math.log(theta[DELTA] * target.background[site] + mass / target.volume[site])
    return log_density(model, target.observed, sample, mean)
