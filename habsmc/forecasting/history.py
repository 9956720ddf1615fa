"""The bloom's history: the concentration at each past step and site, given all the samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.engines.ensemble import QUANTILES, probability
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import smoothing_filter
from habsmc.engines.retracing import MEMBER_UNIT, RetraceRequest
from habsmc.forecasting.forecast import quantile_columns, required_threshold
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.blas import one_blas_thread
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

# Members times steps times sites, at 4 bytes each. A large study has fewer members; a larger one is then
# drawn a span of steps at a time.
SPAN_CELLS, FEWEST_MEMBERS, MOST_MEMBERS = 48_000_000, 2 * MEMBER_UNIT, 16 * MEMBER_UNIT

RECENT_DAYS, RECENT_STEPS = 28, 12  # a forecast's charts go back for the longer of the two


@dataclass(frozen=True, eq=False)
class History:
    """`p_exceed` [step, site] and `QUANTILES` [quantile, step, site], up to the problem's last step."""

    problem: Problem
    p_exceed: Array
    quantiles: Array
    members: int
    method: str
    approximate: bool

    @property
    def dates(self) -> Array:
        """Return the first day [step] of each step."""
        return self.problem.calendar.date_of(
            np.arange(self.problem.steps - len(self.p_exceed), self.problem.steps)
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per step and site."""
        steps, sites = self.p_exceed.shape
        columns = {
            "date": np.repeat(self.dates, sites),
            "site": np.tile(np.array(self.problem.sites.names, object), steps),
            "p_exceed": self.p_exceed.ravel(),
        }
        return pd.DataFrame(columns | quantile_columns(self.quantiles.reshape(len(QUANTILES), -1)))

    @cached_property
    def discounted(self) -> pd.DataFrame:
        """The samples that reached the threshold where even the highest quantile does not."""
        samples, threshold = self.problem.samples, required_threshold(self.problem)
        highest = self.quantiles[
            -1, samples["step"].to_numpy() - self.problem.steps, samples["site"].to_numpy()
        ]
        return samples[
            (samples["censor"] != NON_DETECT) & (samples["value"] >= threshold) & (highest < threshold)
        ]


@one_blas_thread()
def _history(
    problem: Problem,
    fit: Fit | None,
    seed: int,
    checkpoints: Sequence[Arrays],
    request: RetraceRequest,
    executor: Executor,
) -> History:
    threshold, (first, members, _) = required_threshold(problem), request
    retraced = smoothing_filter(problem, fit, seed, executor).retrace(problem, checkpoints, request)
    p_exceed = np.empty((problem.steps - first, len(problem.sites)))
    quantiles = np.empty((len(QUANTILES), *p_exceed.shape), np.float32)

    def summarise(start: int, stop: int) -> None:
        for row, drawn in enumerate(retraced.draw(start, stop).swapaxes(0, 1), start - first):
            p_exceed[row] = probability(drawn >= threshold)
            quantiles[:, row] = np.quantile(drawn, QUANTILES, axis=0)

    span = max(SPAN_CELLS // (members * len(problem.sites)), 1)
    starts = range(first, problem.steps, span)
    for start in track(starts, "Retracing the past") if len(starts) > 1 else starts:
        summarise(start, min(start + span, problem.steps))
    return History(problem, p_exceed, quantiles, members, retraced.method, retraced.approximate)


def whole_history(
    problem: Problem, fit: Fit | None, seed: int, checkpoints: Sequence[Arrays], executor: Executor
) -> History:
    """Estimate the whole past from a `TrackerState`'s checkpoints, which are level with the problem."""
    room = SPAN_CELLS // (problem.steps * len(problem.sites))
    members = min(max(room - room % MEMBER_UNIT, FEWEST_MEMBERS), MOST_MEMBERS)
    return _history(problem, fit, seed, checkpoints, RetraceRequest(0, members), executor)


def recent_past(
    problem: Problem, fit: Fit | None, seed: int, checkpoints: Sequence[Arrays], executor: Executor
) -> Array:
    """Return a quick estimate [quantile, step, site] of the weeks before the problem's last step."""
    steps = max(RECENT_STEPS, math.ceil(RECENT_DAYS / problem.calendar.step_days))
    request = RetraceRequest(max(problem.steps - 1 - steps, 0), FEWEST_MEMBERS, quick=True)
    return _history(problem, fit, seed, checkpoints, request, executor).quantiles[:, :-1]
