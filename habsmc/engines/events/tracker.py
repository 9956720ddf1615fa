"""Tracks event lists by resample-move, learning the free parameters as samples arrive.

Each step's samples are tempered in, by stages. After each resampling, moves add, remove, shift, split and
merge the events of a recent window. A move stops following a change once that is negligible, so mass is
recomputed in full before each run of moves. The parameters' moves touch the whole history, so they are made
only as the evidence grows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.engines.ensemble import Ensemble, SupposedBloom
from habsmc.engines.events.filters.resample_move import Streams, Tempered, move_all, temper_in
from habsmc.engines.events.moves.detections import find_detections, may_be_stray, sampling_gap
from habsmc.engines.events.moves.marks import NO_MARKS
from habsmc.engines.events.moves.sweep import Effort, Histories
from habsmc.engines.events.moves.target import Extension, Target, duration_quantile, make_target
from habsmc.engines.events.prediction import concentrations, down_to_threshold, predict_from
from habsmc.engines.events.projection import continue_events, project
from habsmc.engines.events.rethinking import rethought
from habsmc.engines.posterior import Fit
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.model.events import EXTENT, ONSET, SITE, compacted, count_events
from habsmc.model.priors import PARAMETERS, draw_theta, free_parameters
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import Executor
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.runtime.streams import stream
from habsmc.study.fingerprints import SAMPLE_CONTENT
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT, Observations, in_window, make_observations

# The moves do most of the work, so few particles are needed. Their effort grows with the number of blooms.
# A large region has many blooms at once and so takes more stages; it pays for them with fewer particles.
MOST_PARTICLES, FEWEST_PARTICLES, LARGE_REGION = 128, 32, 800
MOVES_PER_EVENT = 40
PARAMETER_MOVES = 3

# Many blooms at once need more stages, each of which asks less of any one bloom.
FEW_EVENTS = 8

# The whole history is revisited only when the evidence (detections, mostly) has grown by a share, so that the
# cost, spread over the updates, does not grow with the history. With ample evidence the parameters are known
# far better than any bloom, and the share rises.
EVIDENCE_GROWTH, AMPLE_EVIDENCE = 0.06, 150

# Before a forecast, a revisit does no more work than a full one would on this many sites times steps.
REVISIT_CELLS = 100_000

# A corrected result can shift the parameters far from the fit's, and with few moves they lag behind.
# So the smaller the study, and the cheaper a move, the more each stage makes, up to this many.
MOST_CORRECTION_MOVES = 30

# A history makes this many revisits while it keeps its draws.
# In a study of a few sites times steps, moves are so cheap that several revisits can part each two draws.
HISTORY_REVISITS, SMALL_STUDY_CELLS, MOST_REVISITS_A_DRAW = 4, 5000, 4

FUTURES = 4  # of each particle, for scoring a forecast


class Budget(NamedTuple):
    """How much work the tracker does. The window covers this quantile of durations, and this many gaps.

    Before a forecast, it may make `spreading` times the moves of a revisit. It then draws up to `members`.
    """

    particles: int = MOST_PARTICLES
    moves_per_event: int = MOVES_PER_EVENT
    evidence_growth: float = EVIDENCE_GROWTH
    window_quantile: float = 0.99
    window_gaps: float = 4.0
    spreading: float = 1.0
    members: int = 4096


class EventState(NamedTuple):
    """`Histories` after a step, and the lowest ESS in taking it in.

    `first` begins the window that moves may rewrite, and `evidence` is as of the last revisit.
    """

    theta: Array
    events: Array
    mass: Array
    first: int
    step: int
    evidence: float
    ess: float

    @property
    def histories(self) -> Histories:
        return Histories(self.theta, self.events, self.mass)


def _from_zero(problem: Problem, theta: Array, events: Array) -> Histories:
    return Histories(theta, events, np.zeros((len(theta), len(problem.sites))))


def _slid(problem: Problem, histories: Histories, first: int, new_first: int) -> Histories:
    """Return the histories with their mass carried from just before one window to just before a later one."""
    mass = np.empty((len(histories.theta), 1, len(problem.sites)))
    theta, events, before = map(np.ascontiguousarray, histories)
    project(problem.flow, theta, events, before, first, new_first, np.ones(len(problem.sites)), mass)
    return histories._replace(mass=mass[:, 0])


def _effort(budget: Budget, target: Target, histories: Histories, arrivals: int = 0) -> Effort:
    """Return how many moves to make.

    It grows with the events that can move, and with the stations at which a new one may have shown.
    """
    movable = np.count_nonzero(histories.events[..., ONSET] >= target.first) / len(histories.theta)
    movable = min(movable, math.sqrt(FEW_EVENTS * movable))
    return Effort(round(budget.moves_per_event * (1 + movable + arrivals / 4)), PARAMETER_MOVES)


def _affordable_share(histories: Histories, steps: int) -> float:
    """Return the share of the usual moves over a whole history that `REVISIT_CELLS` allows.

    It may be above 1.
    """
    return REVISIT_CELLS * MOST_PARTICLES / (histories.mass.size * steps)


def _correction_effort(budget: Budget, target: Target, histories: Histories) -> Effort:
    affordable = PARAMETER_MOVES * _affordable_share(histories, target.steps)
    moves = int(np.clip(affordable, PARAMETER_MOVES, MOST_CORRECTION_MOVES))
    return replace(_effort(budget, target, histories), parameter_moves=moves)


def _changes_since(fit: Fit, problem: Problem, site_now: Array) -> pd.DataFrame:
    """Return the samples of the fit's steps, then and now, with a `change` of 1 (new), -1 (gone) or 0."""
    then = fit.samples.assign(site=site_now[fit.samples["site"].to_numpy()])
    now = problem.samples[problem.samples["step"] < fit.steps]
    tables = [
        table[SAMPLE_CONTENT].assign(copy=table.groupby(SAMPLE_CONTENT).cumcount(), **{name: 1.0})
        for name, table in (("then", then[then["site"] >= 0]), ("now", now))
    ]
    both = tables[0].merge(tables[1], how="outer", on=[*SAMPLE_CONTENT, "copy"], sort=True).fillna(0.0)
    return both.assign(change=both["now"] - both["then"])


@dataclass(frozen=True)
class EventTracker:
    """A `SmoothingFilter` for the base model, or for that model with an `extension`."""

    fit: Fit | None
    seed: int
    executor: Executor
    extension: Extension | None = None
    budget: Budget = Budget()

    def _target(self, problem: Problem, first: int, steps: int) -> Target:
        return make_target(problem, first, steps, extension=self.extension)

    def _streams(self, purpose: str, step: int) -> Streams:
        return partial(stream, self.seed, purpose, step)

    def start(self, problem: Problem) -> Arrays:
        rng = stream(self.seed, "first particles")
        count = int(
            np.clip(
                MOST_PARTICLES * LARGE_REGION // len(problem.sites), FEWEST_PARTICLES, self.budget.particles
            )
        )
        if self.fit is None or self.fit.events is None:
            theta = draw_theta(problem.model, rng, count)
            events = np.empty((count, 0, 4 if self.extension is None else EXTENT + 1))
            return to_arrays(EventState(*_from_zero(problem, theta, events), 0, -1, 0.0, float(count)))

        fit = self.fit
        theta = np.column_stack([fit.draws[name].ravel() for name in PARAMETERS])
        chosen = ((np.arange(count) + rng.random()) * len(theta) / count).astype(int)
        events = self.fit.events.reshape(len(theta), -1, 4)[chosen]
        site_now = pd.Index(problem.sites.names).get_indexer(list(fit.site_names))
        real = ~np.isnan(events[..., SITE])
        events[real, SITE] = site_now[events[real, SITE].astype(int)]
        events[events[..., SITE] < 0] = np.nan
        histories, ess = _from_zero(problem, theta[chosen], compacted(events)), float(count)

        samples = _changes_since(fit, problem, site_now)
        change = samples["change"].to_numpy()
        if change.any():  # results that came late, or were corrected or withdrawn, after the fit
            target = make_target(problem, 0, fit.steps, make_observations(samples, fit.steps))
            detections = find_detections(target, duration_quantile(problem, 0.5), change != 0)
            streams = self._streams("corrections", 0)
            effort = _correction_effort(self.budget, target, histories)
            histories, ess, *_ = temper_in(
                target, detections, histories, change, effort, streams, self.executor
            )
        return to_arrays(EventState(*histories, 0, fit.steps - 1, 0.0, ess))

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        return to_arrays(self.take_in(problem, from_arrays(EventState, state), step)[0])

    def take_in(self, problem: Problem, state: EventState, step: int) -> tuple[EventState, Tempered]:
        """Return the state that `advance` would, and what the tempering found.

        Its last samples are those of `step`.
        """
        known, so_far = state.step + 1, in_window(problem.observed, 0, step + 1)
        # A bloom can grow for a long time, and then be missed by a few rounds of samples, before it shows.
        longest = duration_quantile(problem, self.budget.window_quantile)
        window = max(24, longest + round(self.budget.window_gaps * sampling_gap(so_far)))
        first = max(state.first, known - window)
        target = self._target(problem, first, step + 1)
        theta, events, mass = _slid(problem, state.histories, state.first, first)
        rng = stream(self.seed, "onsets", step)
        histories = Histories(
            theta, continue_events(problem, theta, events, known, step + 1, rng, target.marks), mass
        )

        new = target.observed.step == step
        detected = (target.observed.censor != NON_DETECT) & ~may_be_stray(target)
        arrivals = np.setdiff1d(target.observed.site[new & detected], target.observed.site[~new & detected])
        detections = find_detections(target, duration_quantile(problem, 0.5), new)
        effort, streams = (
            _effort(self.budget, target, histories, len(arrivals)),
            self._streams("tempering", step),
        )
        tempered = temper_in(target, detections, histories, 1.0 * new, effort, streams, self.executor)

        histories, revisited = tempered.histories, state.evidence
        evidence = np.count_nonzero(so_far.censor != NON_DETECT) + 0.01 * len(so_far.censor)
        growth = min(1.0, self.budget.evidence_growth * max(1.0, revisited / AMPLE_EVIDENCE))
        if free_parameters(problem.model) and first > 0 and evidence >= (1 + growth) * revisited:
            histories, revisited = self._revisit(problem, histories, first, step, "revisit"), evidence
        return EventState(*histories, first, step, revisited, tempered.lowest_ess), tempered

    def foresee(self, problem: Problem, state: EventState, step: int, new: Observations) -> Array:
        """Return the log-likelihoods [future, sample] of new samples, under a few futures of each history."""
        known = state.step + 1
        now = _slid(problem, state.histories, state.first, known)
        theta, events, mass = now.take(np.tile(np.arange(len(now.theta)), FUTURES))
        target = make_target(problem, known, step + 1, new, self.extension)
        events = continue_events(
            problem, theta, events, known, step + 1, stream(self.seed, "futures", step), target.marks
        )
        detections, streams = find_detections(target, 1), self._streams("scoring", step)
        return move_all(
            target, detections, Histories(theta, events, mass), np.ones(1), Effort(0), streams, self.executor
        ).fit

    def _revisit_effort(self, histories: Histories, share: float) -> Effort:
        events = round(count_events(histories.events).mean())
        return Effort(
            round(share * self.budget.moves_per_event * (1 + events) / 3),
            math.ceil(share * 3 * PARAMETER_MOVES),
        )

    def _revisit(
        self, problem: Problem, histories: Histories, first: int, step: int, why: str, share: float = 1.0
    ) -> Histories:
        """Move the parameters, which touches the whole history, and the old events with them."""
        target, effort = self._target(problem, 0, step + 1), self._revisit_effort(histories, share)
        detections = find_detections(target, duration_quantile(problem, 0.5))
        start, power = _from_zero(problem, histories.theta, histories.events), np.ones(1)
        moved = move_all(target, detections, start, power, effort, self._streams(why, step), self.executor)
        return _slid(problem, _from_zero(problem, moved.theta[:, 0], moved.events[:, 0]), 0, first)

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        saved = from_arrays(EventState, state)
        histories, first, known = saved.histories, saved.first, saved.step + 1
        if not 0 < known <= problem.steps:  # no sample yet, or the fit's last samples were withdrawn
            events = np.where(histories.events[..., [ONSET]] < problem.steps, histories.events, np.nan)
            known, rng = min(known, problem.steps), stream(self.seed, "onsets", problem.steps)
            events = continue_events(problem, histories.theta, events, known, problem.steps, rng)
            histories, first, known = _from_zero(problem, histories.theta, events), 0, problem.steps
        elif free_parameters(problem.model) and len(np.unique(histories.theta, axis=0)) < 0.75 * len(
            histories.theta
        ):
            # Resampling has thinned the parameters since the last revisit, and would understate their spread.
            share = min(self.budget.spreading, _affordable_share(histories, known))
            histories = self._revisit(problem, histories, first, known - 1, "spread", share)
        target = self._target(problem, first, known)
        streams = self._streams("prediction", problem.steps)
        return predict_from(
            problem, target, histories, saved.ess, horizon, self.budget.members, streams, self.executor, bloom
        )

    def _rejuvenated(self, problem: Problem, histories: Histories, known: int, rounds: int) -> Histories:
        """Return `rounds` draws from each particle's Markov chain over the whole of the `known` steps.

        Resampling has left the particles with few versions of the events that have passed out of the window.
        """
        target = down_to_threshold(problem, self._target(problem, 0, known))
        detections = find_detections(target, duration_quantile(problem, 0.5))
        histories = rethought(problem, target, histories, self._streams("history chains", 0), self.executor)
        affordable = min(SMALL_STUDY_CELLS / (known * len(problem.sites)), MOST_REVISITS_A_DRAW)
        effort = self._revisit_effort(histories, max(HISTORY_REVISITS / rounds, affordable))
        effort, streams = replace(effort, rounds=rounds), self._streams("history", 0)
        moved = move_all(target, detections, histories, np.ones(1), effort, streams, self.executor)
        return _from_zero(problem, *(np.concatenate(list(part)) for part in moved[:2]))

    def past_members(self, problem: Problem, state: Arrays, request: RetraceRequest) -> Histories:
        """Return histories of all the problem's steps, given the samples that the state has taken in."""
        saved, rng = from_arrays(EventState, state), stream(self.seed, "history onsets")
        known = min(saved.step + 1, problem.steps)  # the fit's last samples may have been withdrawn
        events = compacted(np.where(saved.events[..., [ONSET]] < known, saved.events, np.nan))
        histories = _from_zero(problem, saved.theta, events)
        if known and not request.quick:
            histories = self._rejuvenated(problem, histories, known, math.ceil(request.members / len(events)))
        members = histories.take(np.arange(request.members) * len(histories.theta) // request.members)
        marks = NO_MARKS if self.extension is None else self.extension.marks
        return members._replace(
            events=continue_events(problem, members.theta, members.events, known, problem.steps, rng, marks)
        )

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        members = self.past_members(problem, checkpoints[-1], request)

        def draw(first: int, stop: int) -> Array:
            return concentrations(problem, members, 0, stop, stop - first, self.executor)

        return Retraced(draw, "resample-move", approximate=False)
