"""The distribution that the moves leave unchanged: the base model's posterior over a window of steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from habsmc.model.priors import PARAMETERS, base_prior
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import FIXED, log_prior
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem
from habsmc.study.samples import Observations, in_window
from habsmc.study.transport import Flow

# An event in compiled code: site, onset, duration, size.
Event = tuple[int, int, int, float]

# Edits do not follow mass below this share of the least that matters. The error in a sample's mean is of the
# same order, and lasts only until the next full recomputation. Following it all takes several times as long.
FAINT = 1e-4

# Each move goes through the whole event list, so the work grows with the square of its length.
MOST_EVENTS = 5000

# Rows of `Target.priors` after those of the parameters.
SIZE_PRIOR, DURATION_PRIOR = len(PARAMETERS), len(PARAMETERS) + 1


class Target(NamedTuple):
    """Only events with onsets from step `first` up to `steps - 1` may change.

    observed        the samples of those steps
    sample_at       [step - first, site] the first of them there, or -1
    linked_first    site i exchanges water with `linked[linked_first[i]:linked_first[i + 1]]`, at some step
    faint           [site] a mass too small to matter
    retention       [site] the diagonal of P, on average
    priors          [7, 3] codes of the parameters' priors, then of size and duration
    stride          a fitting size for changes of onset and duration, in steps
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
    retention: Array
    priors: Array
    stride: float


def typical(problem: Problem, name: str) -> float:
    """A prior's median, roughly."""
    return float(np.median(base_prior(problem.model, name).draw(np.random.default_rng(0), 99)))


def duration_cdf(problem: Problem) -> Array:
    """[duration] the prior's distribution function, as far as all but a billionth of it."""
    prior, cdf = base_prior(problem.model, "duration"), [0.0]
    while cdf[-1] < 1 - 1e-9:
        cdf.append(cdf[-1] + math.exp(prior.log_density(len(cdf) - 1)))
    return np.array(cdf[1:])


def duration_quantile(problem: Problem, level: float) -> int:
    return int(np.searchsorted(duration_cdf(problem), level))


def _links(flow: Flow, steps: int) -> tuple[sparse.csr_array, Array]:
    """The symmetric pattern of links, and the mean diagonal, over the matrices that `steps` steps use."""
    _, uses = np.unique(flow.schedule[:steps], return_index=True)
    total = sum((flow.matrix(step) for step in uses[1:]), flow.matrix(0))
    above = sparse.triu(total + total.T, 1)
    pattern = sparse.csr_array(above + above.T)
    pattern.sort_indices()
    return pattern, total.diagonal() / len(uses)


def _faint(problem: Problem, observed: Observations) -> Array:
    """Far less than any result or detection limit, and than the seed that a bloom grows from."""
    level = np.exp(observed.log_value.min(initial=np.inf))
    return FAINT * np.minimum(level * problem.sites.volume, typical(problem, "size"))


def make_target(problem: Problem, first: int, steps: int, observed: Observations | None = None) -> Target:
    """The posterior given the problem's samples before step `steps`, or given `observed` in their place."""
    remedy = 'Lower model.onset_rate, or use model.preset = "field", which is made for many events.'
    check_limit(typical(problem, "onset_rate") * steps, MOST_EVENTS, "The expected number of events", remedy)
    observed = in_window(problem.observed if observed is None else observed, first, steps)
    sites = problem.sites
    sample_at = np.full((steps - first, len(sites)), -1, np.int32)
    cells, samples = np.unique((observed.step - first) * len(sites) + observed.site, return_index=True)
    sample_at.reshape(-1)[cells] = samples
    pattern, retention = _links(problem.flow, steps)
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
        faint=_faint(problem, observed),
        retention=retention,
        priors=np.array([base_prior(problem.model, name).code for name in (*PARAMETERS, "size", "duration")]),
        stride=max(0.4, (duration_quantile(problem, 0.84) - duration_quantile(problem, 0.16)) / 8),
    )


@inplace_kernel
def sizes_are_fixed(priors: Array) -> bool:
    return priors[SIZE_PRIOR, 0] == FIXED


@inplace_kernel
def log_event_density(priors: Array, onset_weight: Array, event: Event) -> float:
    """The prior density of an event's site, duration and size. Times the onset rate, it is the intensity."""
    site, _, duration, size = event
    marks = log_prior(priors[DURATION_PRIOR], float(duration)) + log_prior(priors[SIZE_PRIOR], size)
    return math.log(onset_weight[site]) + marks
