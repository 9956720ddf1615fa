"""The prior of an event's size: the study's own, mixed with a small share of surges.

See `habsmc.model.surges`. Here their rate is a share of the onset rate, and they come one at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.model.surges import LONGEST_TAIL, MEAN_RISE, WITHIN_TAIL, Surges, log_size_at
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.distributions import draw_prior, log_prior


class SizeTail(NamedTuple):
    """The share of events that are surges, and the log of the fewest cells with which one begins."""

    share: float = 0.0
    least: float = 0.0


@inplace_kernel
def log_size_density(prior: Array, tail: SizeTail, size: float) -> float:
    """Return the log density of a size. `prior` is the code of the usual events' prior."""
    usual = log_prior(prior, size)
    if tail.share == 0 or not size > 0:
        return usual
    usual += math.log1p(-tail.share)
    rise = (math.log(size) - tail.least) / MEAN_RISE
    if not 0 <= rise <= LONGEST_TAIL:
        return usual
    surge = math.log(tail.share / (MEAN_RISE * WITHIN_TAIL * size)) - rise
    return max(usual, surge) + math.log1p(math.exp(-abs(usual - surge)))


@inplace_kernel
def surge_size(tail: SizeTail, share: float) -> float:
    """Return a quantile of the surges' sizes."""
    return math.exp(log_size_at(Surges(0.0, tail.least, MEAN_RISE), share))


@inplace_kernel
def draw_size(prior: Array, tail: SizeTail, rng: np.random.Generator) -> float:
    if tail.share > 0 and rng.random() < tail.share:
        return surge_size(tail, rng.random())
    return draw_prior(prior, rng)
