"""Says where a filter's particles failed to foresee the samples."""

import numpy as np

from habsmc.engines.estimate import Estimate
from habsmc.model.dynamics import forward
from habsmc.model.events import ONSET, unpadded
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU
from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED

COLLAPSED_ESS = 5.0
COLLAPSED_SHARE = 0.1  # of the particles; only a run with very few is judged by this
SURPRISING_SDS = 2.0
SITES_NAMED = 3


def _surprising_sites(problem: Problem, theta: Array, events: Array, step: int) -> list[str]:
    """Return sites in order of how far their results lie from what the events before `step` give."""
    observed = problem.observed
    rows = slice(observed.first[step], observed.first[step + 1])
    mass = forward(problem.flow, theta[ALPHA], theta[BETA], events[events[:, ONSET] < step], step + 1)[step]
    site, censor = observed.site[rows], observed.censor[rows]
    gap = observed.log_value[rows] - np.log(theta[DELTA] + mass[site] / problem.sites.volume[site])
    surprise = np.where(censor == COUNTED, np.abs(gap), censor * gap)
    surprise /= np.sqrt(1 / theta[TAU] + observed.variance[rows])
    worst = np.argsort(-surprise)[: max(1, np.count_nonzero(surprise > SURPRISING_SDS))]
    return list(dict.fromkeys(problem.sites.names[index] for index in site[worst]))[:SITES_NAMED]


def collapse_warning(problem: Problem, theta: Array, estimate: Estimate, particles: int) -> str | None:
    """Return words for the user if a handful of particles carried all the weight at some step, else None."""
    collapsed = np.flatnonzero(estimate.ess < min(COLLAPSED_ESS, COLLAPSED_SHARE * particles))
    if not len(collapsed):
        return None
    step = int(collapsed[0])
    sites = _surprising_sites(problem, theta, unpadded(estimate.events), step)
    where = f" The least expected results were at {', '.join(sites)}." if sites else ""
    again = f" It happened at {len(collapsed)} steps in all." if len(collapsed) > 1 else ""
    return (
        f"The filter collapsed on {problem.calendar.date_of(step)}: {particles:,} particles were worth "
        f"{estimate.ess[step]:.1f}.{where}{again} Its log-likelihood may be far too low. Use more particles, "
        "or the guided filter if this was the bootstrap."
    )
