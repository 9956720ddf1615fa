"""Surges of toxin: rare jumps of any size, so that the model can believe any result.

A quiet record says little about how high toxin can go, so the fit leaves these figures as they are, and does
not use them. Beside a surge stands a blunder, such as a result from another sample. It is much the rarer, so
a lone high result is believed, but it lets a clean retest undo that.
"""

import math

from habsmc.engines.toxin.effects import add_uptake
from habsmc.runtime.compiling import inplace_kernel

SURGES_A_YEAR = 0.1  # for each stock
# The log of the toxin that a surge adds, as a share of the limit, is uniform over this range.
LEAST_LOG_SIZE, LOG_SIZE_RANGE = math.log(0.5), math.log(1e4)
SURGE_SCORE = 2.0  # a surge comes with uptake that is at least this many SDs above the usual
# A filter tries this many surges, where results are less likely than this without one.
SURGE_CHILDREN, LOG_SURPRISE = 512, math.log(0.05)
# The chance of a blunder, spread over 12 units of log toxin. For a bound, this is only a floor.
BLUNDER_DENSITY = 1e-4 / 12


def surge_chance(step_days: int) -> float:
    return -math.expm1(-SURGES_A_YEAR * step_days / 365.25)


@inplace_kernel
def with_surge(log_toxin: float, score: float, share: float) -> tuple[float, float]:
    """Return a particle after a surge whose size is that quantile of the sizes."""
    return add_uptake(log_toxin, LEAST_LOG_SIZE + LOG_SIZE_RANGE * share)[0], max(score, SURGE_SCORE)
