"""The `Engine` that pools two others. The registry hands them to it, so it imports neither."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from habsmc.engines.interface import Engine, ScoringFilter
from habsmc.engines.pool.tracker import PoolTracker
from habsmc.engines.posterior import Fit
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.study.problem import Problem


class ScoringEngine(Engine, Protocol):
    def online_filter(self, fit: Fit | None, seed: int, executor: Executor) -> ScoringFilter: ...


class PoolEngine:
    """It simulates, estimates likelihoods and fits as `field` does: the event tracker learns as it goes."""

    def __init__(self, field: ScoringEngine, event_tracker: Callable[[int, Executor], ScoringFilter]) -> None:
        self._field, self._event_tracker = field, event_tracker
        self.parameter_names, self.simulate = field.parameter_names, field.simulate
        self.filter_methods, self.likelihood = field.filter_methods, field.likelihood
        self.fit_methods, self.needs_a_fit, self.fit = field.fit_methods, field.needs_a_fit, field.fit
        self.learns_online, self.lists_events = field.learns_online, field.lists_events
        self.uses_site_details, self.draw_checker = field.uses_site_details, field.draw_checker

    def online_filter(self, fit: Fit | None, seed: int, executor: Executor) -> PoolTracker:
        return PoolTracker(
            self._event_tracker(seed, executor), self._field.online_filter(fit, seed, executor)
        )

    def tracked_events(self, problem: Problem, seed: int, executor: Executor) -> Array | None:
        tracker = self._event_tracker(seed, executor)
        state = tracker.start(problem)
        for step in track(np.unique(problem.observed.step).tolist(), "Tracing the blooms"):
            state = tracker.advance(problem, state, step)
        return state.get("events")
