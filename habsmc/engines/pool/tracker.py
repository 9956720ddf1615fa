"""Runs the field tracker and an event tracker side by side, and pools their forecasts.

The field tracker always runs. The event tracker costs more, and is of no use where the matrix says nothing
about the blooms, so it runs in *trials*. A trial ends when it has predicted the samples decisively worse, and
the next begins after a rest that doubles each time.

A new trial also takes over after two years, which bounds the length of the event lists. The check for
unexplained results mixes the two trackers' past quantiles, which only roughly gives the mixture's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from habsmc.engines.ensemble import QUANTILES, Ensemble, SupposedBloom
from habsmc.engines.interface import ScoringFilter
from habsmc.engines.pool.history import RetracedTrial, pooled_past
from habsmc.engines.pool.mixing import mixed
from habsmc.engines.pool.weights import GRID, events_weight, with_scores
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.engines.scoring import usual_limit
from habsmc.engines.unexplained import unexplained_results, unexplained_warnings
from habsmc.model.whole_cells import STRAY_CELLS
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.progress import track
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.study.problem import Problem, since_step
from habsmc.study.samples import in_window

DECISIVE_DEFICIT = 40.0  # in summed log predictive density
FIRST_REST_DAYS = 180
LEAD_DAYS = 56  # a trial first takes in this much of the past, unscored, to find the blooms under way
LONGEST_TRIAL_DAYS = 730  # then a new one takes over at once, which bounds the length of the event lists

NO_TRIAL = -1
POOL, EVENTS = "pool_", "events_"  # what the names of the arrays begin with; the field tracker's have neither


class PoolState(NamedTuple):
    """What the pool keeps beside the two trackers' states.

    evidence    [grid] the log-likelihood of the event tracker's weight
    first       the step at which the trial's problem begins, or `NO_TRIAL`
    deficit     how far the trial's summed score has fallen since it was highest, relative to the field's
    next_trial  the step from which a new trial is due
    failures    the number of trials in a row that have been given up
    """

    evidence: Array
    first: int
    deficit: float
    next_trial: int
    failures: int


def _split(state: Arrays) -> tuple[PoolState, Arrays, Arrays]:
    events = {name.removeprefix(EVENTS): part for name, part in state.items() if name.startswith(EVENTS)}
    field = {name: part for name, part in state.items() if not name.startswith((POOL, EVENTS))}
    return from_arrays(PoolState, state, POOL), events, field


def _joined(pool: PoolState, events: Arrays, field: Arrays) -> Arrays:
    return field | to_arrays(pool, POOL) | {EVENTS + name: part for name, part in events.items()}


class PoolTracker:
    """A `SmoothingFilter`."""

    def __init__(self, events: ScoringFilter, field: ScoringFilter) -> None:
        self._events, self._field = events, field
        self._since = lru_cache(maxsize=1)(since_step)

    def start(self, problem: Problem) -> Arrays:
        return _joined(PoolState(np.zeros(len(GRID)), NO_TRIAL, 0.0, 0, 0), {}, self._field.start(problem))

    def _begin_trial(self, problem: Problem, pool: PoolState, step: int) -> tuple[PoolState, Arrays]:
        days = problem.calendar.step_days
        first = max(step - LEAD_DAYS // days, 0)
        recent = self._since(problem, first)
        events = self._events.start(recent)
        for earlier in np.unique(recent.observed.step[recent.observed.step < step - first]).tolist():
            events = self._events.advance(recent, events, earlier)
        failures = pool.failures if pool.first == NO_TRIAL else 0
        return PoolState(pool.evidence, first, 0.0, step + LONGEST_TRIAL_DAYS // days, failures), events

    def _judged(
        self, problem: Problem, pool: PoolState, events: Arrays, field: Arrays, step: int
    ) -> PoolState:
        """Return the pool once both trackers have forecast the samples of `step`."""
        days, floor = (
            problem.calendar.step_days,
            STRAY_CELLS * usual_limit(in_window(problem.observed, 0, step + 1)),
        )
        by_events = self._events.score(self._since(problem, pool.first), events, step - pool.first, floor)
        by_field = self._field.score(problem, field, step, floor)
        evidence = with_scores(pool.evidence, days * (step - int(field["step"])), by_events, by_field)
        pool = pool._replace(
            evidence=evidence, deficit=max(pool.deficit + float(np.sum(by_field - by_events)), 0.0)
        )
        if pool.deficit < DECISIVE_DEFICIT or events_weight(evidence) > 0.5:
            return pool
        rest = FIRST_REST_DAYS * 2**pool.failures // days
        return pool._replace(first=NO_TRIAL, next_trial=step + rest, failures=pool.failures + 1)

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        pool, events, field = _split(state)
        if step >= pool.next_trial:
            pool, events = self._begin_trial(problem, pool, step)
        if pool.first != NO_TRIAL:
            pool = self._judged(problem, pool, events, field, step)
        if pool.first == NO_TRIAL:
            events = {}
        else:
            events = self._events.advance(self._since(problem, pool.first), events, step - pool.first)
        return _joined(pool, events, self._field.advance(problem, field, step))

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        pool, events, field_state = _split(state)
        field = self._field.predict(problem, field_state, horizon, bloom)
        if pool.first == NO_TRIAL:
            return replace(field, diagnostics=field.diagnostics | {"currents": {"weight": 0.0}})
        traced = self._events.predict(self._since(problem, pool.first), events, horizon, bloom)
        source_step = np.where(traced.source_step < 0, -1, traced.source_step + pool.first)
        weight = events_weight(pool.evidence)
        both = mixed(replace(traced, origin=field.origin, source_step=source_step), field, weight)

        now = np.quantile(both.concentration[:, 0], QUANTILES[-1], axis=0)
        unexplained = unexplained_results(problem, np.vstack([both.past[-1], now]), both.observation)
        superseded = unexplained_warnings(problem, field.unexplained)
        warnings = [words for words in field.diagnostics["warnings"] if words not in superseded]
        diagnostics = field.diagnostics | {
            "method": f"{field.diagnostics['method']} pooled with {traced.diagnostics['method']}",
            "particles": field.diagnostics["particles"] + traced.diagnostics["particles"],
            "currents": {"weight": weight, "parameters": traced.diagnostics["parameters"]},
            "warnings": unexplained_warnings(problem, unexplained) + warnings,
        }
        return replace(both, diagnostics=diagnostics, unexplained=unexplained)

    def _completed_trials(self, problem: Problem, present: PoolState) -> Iterator[tuple[Arrays, int]]:
        """Yield the last state of each trial that ran its full time, and when the next began.

        No state keeps them, so the samples are taken in again.
        """
        days, state = problem.calendar.step_days, self.start(problem)
        last = problem.steps - 1 if present.first == NO_TRIAL else present.first + LEAD_DAYS // days
        if last < LONGEST_TRIAL_DAYS // days:
            return
        steps = np.unique(problem.observed.step[problem.observed.step <= last])
        for step in track(steps.tolist(), "Tracing earlier blooms"):
            pool = _split(state)[0]
            if pool.first != NO_TRIAL and step >= pool.next_trial:
                yield state, step
            state = self.advance(problem, state, step)

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        """Estimate the past from both trackers.

        A trial that was given up counts for nothing. One trial hands over to the next halfway through the
        lead, since a new one knows nothing of the blooms that were under way when it began.
        """
        present, lead = _split(checkpoints[-1])[0], LEAD_DAYS // problem.calendar.step_days
        completed = () if request.quick else self._completed_trials(problem, present)
        ends = [(state, began - lead // 2) for state, began in completed]
        trials = []
        for state, stop in ends + [(checkpoints[-1], problem.steps)] * (present.first != NO_TRIAL):
            pool, events, _ = _split(state)
            start = max(pool.first + lead - lead // 2 if pool.first else 0, request.first)
            own = request._replace(first=start - pool.first)
            retraced = self._events.retrace(self._since(problem, pool.first), [events], own)
            trials.append(
                RetracedTrial(retraced, pool.first, range(start, stop), events_weight(pool.evidence))
            )
        field = self._field.retrace(problem, [_split(state)[2] for state in checkpoints], request)
        return pooled_past(field, trials)
