"""What every particle filter returns."""

from typing import NamedTuple, Protocol

import numpy as np

from habsmc.runtime.arrays import Array


class Estimate(NamedTuple):
    """A log-likelihood estimate, the effective sample size at each step, and one posterior event list."""

    log_likelihood: float
    ess: Array
    events: Array


class Filter(Protocol):
    """A filter set up for one problem. It is picklable, and threads may call it at the same time."""

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate: ...
