"""What ArviZ needs to check a fit: each visit's log-likelihood, and results that are drawn from the model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.engines.scoring import usual_limit
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

# The number of draws that are checked, over all chains. Each costs a run of the filter.
FULL_DRAWS, SHORT_DRAWS = 200, 16

# Given a chain, a draw and a generator, this returns two arrays [sample]: terms of the log-likelihood that
# add up to that of each visit, and log results that are drawn from the model.
DrawChecker = Callable[[int, int, np.random.Generator], tuple[Array, Array]]


class Pointwise(NamedTuple):
    """A visit is all the samples of one site in one step.

    draw            the positions in each chain of the draws that were checked
    first_sample    [visit] its first row among the fit's samples
    log_likelihood  [chain, draw, visit]
    observed        [sample] the log of each result. Non-detects and results under the usual limit are at it
    predicted       [chain, draw, sample] the same of results that are drawn from the model
    """

    draw: Array
    first_sample: Array
    log_likelihood: Array
    observed: Array
    predicted: Array


def _checked(check: DrawChecker, task: tuple[int, int, np.random.Generator]) -> tuple[Array, Array]:
    return check(*task)


def check_draws(
    check: DrawChecker, problem: Problem, shape: tuple[int, ...], most: int, seed: int, executor: Executor
) -> Pointwise:
    """Check about `most` evenly spaced draws, of a fit whose `shape` is (chains, draws)."""
    observed, (chains, length) = problem.observed, shape
    count = min(max(most // chains, 1), length)
    draws = (np.arange(count) + 1) * length // count - 1
    tasks = [
        (chain, draw, stream(seed, "pointwise", chain, draw))
        for chain in range(chains)
        for draw in draws.tolist()
    ]
    terms, results = (
        np.reshape(each, (chains, count, -1))
        for each in zip(*executor.map(partial(_checked, check), tasks), strict=True)
    )
    first = np.unique(observed.step * len(problem.sites) + observed.site, return_index=True)[1]
    floor = np.log(usual_limit(observed)) if (observed.censor == NON_DETECT).any() else -np.inf
    return Pointwise(
        draws,
        first,
        np.add.reduceat(terms, first, axis=-1).astype(np.float32),
        np.where(observed.censor == NON_DETECT, floor, np.maximum(observed.log_value, floor)),
        np.maximum(results, floor).astype(np.float32),
    )
