"""How a tracker scores its own forecast of a step's samples, so that trackers can be compared.

Results below a floor count only as being below it: the censored likelihood score of Diks, Panchenko and van
Dijk (2011), "Likelihood-based scoring rules for comparing density forecasts in tails", Journal of
Econometrics 163. So a tracker is judged on blooms, and not on stray cells.
"""

import math

import numpy as np
from scipy.special import logsumexp

from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, NON_DETECT, Observations


def usual_limit(observed: Observations) -> float:
    """Return the median detection limit, else the lowest result."""
    limits = observed.log_value[observed.censor == NON_DETECT]
    return math.exp(np.median(limits) if len(limits) else observed.log_value.min())


def censored_below(observed: Observations, floor: float) -> Observations:
    low = (observed.log_value < math.log(floor)) & (observed.censor != ABOVE)
    log_value, censor = (
        np.where(low, math.log(floor), observed.log_value),
        np.where(low, NON_DETECT, observed.censor),
    )
    return observed._replace(log_value=log_value, censor=censor)


def visit_scores(sites: Array, log_densities: Array) -> Array:
    """Return [visit] the log predictive density of each site's samples, from those of [particle, sample]."""
    by_visit = np.add.reduceat(log_densities, np.unique(sites, return_index=True)[1], axis=1)
    return logsumexp(by_visit, axis=0) - np.log(len(by_visit))
