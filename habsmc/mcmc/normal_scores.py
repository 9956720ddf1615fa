"""Coordinates in which every prior is a standard normal: a value and its score have the same quantile."""

import math

import numpy as np
from scipy import special

from habsmc.runtime.arrays import Array
from habsmc.study.distributions import Prior

FARTHEST = 35.0  # the normal's tail underflows soon after
LARGEST_LOG = 700.0


def from_score(prior: Prior, score: float) -> float:
    """Return the value that has this normal score under the prior.

    Each half works from its own tail, so that a value far above the prior's median keeps its precision.
    """
    first, second = prior.first, prior.second
    if prior.dist == "normal":
        return first + second * score
    if prior.dist == "lognormal":
        return math.exp(max(min(first + second * score, LARGEST_LOG), -LARGEST_LOG))
    tail, upper = special.ndtr(-min(abs(score), FARTHEST)), score > 0
    if prior.dist == "uniform":
        return second - (second - first) * tail if upper else first + (second - first) * tail
    if prior.dist == "beta":
        return (
            1 - special.betaincinv(second, first, tail) if upper else special.betaincinv(first, second, tail)
        )
    if prior.dist == "gamma":
        return max((special.gammainccinv if upper else special.gammaincinv)(first, tail) / second, 1e-300)
    return first * math.sqrt(2) * (special.erfcinv if upper else special.erfinv)(tail)  # half_normal


def to_score(prior: Prior, values: Array) -> Array:
    """Return nearly the inverse of `from_score`, by interpolation. It serves to choose where chains start."""
    scores = np.sinh(np.linspace(-1, 1, 1001) * np.arcsinh(FARTHEST))
    return np.interp(values, [from_score(prior, score) for score in scores], scores)
