"""Likelihood estimates, and the filters that make them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor

# Whose code runs a filter: this project's own, or that of the `particles` library.
LIBRARIES = ("numba", "particles")


class Estimate(NamedTuple):
    """A log-likelihood estimate, the effective sample size at each step, and one posterior event list."""

    log_likelihood: float
    ess: Array
    events: Array


class Filter(Protocol):
    """A filter set up for one problem. It is picklable, and threads may call it at the same time."""

    def __call__(self, theta: Array, particles: int, rng: np.random.Generator) -> Estimate: ...


class FilterRequest(NamedTuple):
    """`method` is one of an engine's `filter_methods`, and `library` one of `LIBRARIES`."""

    method: str
    library: str
    seed: int
    executor: Executor


class Likelihood(NamedTuple):
    """A filter at fixed parameters.

    estimate  runs it with a number of particles
    doubt     a warning, if there is any, about an estimate that was made with that many particles
    method    the filter that runs, if the request left the choice to the engine
    """

    estimate: Callable[[int, np.random.Generator], Estimate]
    approximate: bool
    doubt: Callable[[Estimate, int], str | None] = lambda estimate, particles: None
    method: str | None = None
