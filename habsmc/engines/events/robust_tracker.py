"""An event tracker for real counts, which needs no priors from the user.

It extends the base model. Results are whole cells with counting noise and outliers, over a background at each
site. Each event grows at its own rate, over one site or a patch of them.

Two things are approximate. The priors and the count unit are scaled afresh at each step from the samples so
far, without reweighting the particles (empirical Bayes). And each site's background is a running estimate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from habsmc.engines.ensemble import Ensemble
from habsmc.engines.events.filters.resample_move import Tempered
from habsmc.engines.events.moves.marks import MarkPrior
from habsmc.engines.events.moves.patches import find_patches
from habsmc.engines.events.moves.target import Extension
from habsmc.engines.events.scaling import scale_observation, usual_limit, with_scaled_priors
from habsmc.engines.events.tracker import EventState, EventTracker
from habsmc.model.priors import DELTA
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import Executor
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT, in_window, sum_by_visit

MARKS = MarkPrior(0.3, np.cumsum([0.5, 0.25, 0.25]))
EVIDENCE_GROWTH = 0.15  # between revisits; see `EventTracker`

# A site's background is pulled toward the region's with the weight of this many results at the limit. One
# result counts for at most this many times what the background was expected to give, plus the limit.
BACKGROUND_WEIGHT, MOST_BACKGROUND_RISE = 3.0, 3.0


class Backgrounds(NamedTuple):
    """[site] sums over results: of the part put down to the background, and of the region's level."""

    seen: Array
    expected: Array

    def factors(self, limit: float) -> Array:
        """[site] each background over the region's: the posterior mean of a gamma-Poisson model."""
        return (BACKGROUND_WEIGHT * limit + self.seen) / (BACKGROUND_WEIGHT * limit + self.expected)


class RobustTracker:
    """A `ScoringFilter`. A state holds an `EventState` and `Backgrounds`, once there has been a sample."""

    def __init__(self, seed: int, executor: Executor) -> None:
        self._seed, self._executor = seed, executor

    def _scaled(self, problem: Problem, backgrounds: Backgrounds, step: int) -> tuple[Problem, EventTracker]:
        """The model as the samples up to `step` scale it."""
        so_far = in_window(problem.observed, 0, step + 1)
        observation = scale_observation(problem.model, so_far)
        patches = find_patches(problem.flow.matrix(0), problem.calendar.step_days)
        extension = Extension(observation, backgrounds.factors(usual_limit(so_far)), MARKS, patches)
        problem = replace(problem, flow=problem.flow._replace(nearest=patches.nearest))
        tracker = EventTracker(None, self._seed, self._executor, extension, EVIDENCE_GROWTH)
        return with_scaled_priors(problem, so_far, observation.counting_unit), tracker

    def start(self, problem: Problem) -> Arrays:
        return to_arrays(Backgrounds(*np.zeros((2, len(problem.sites))))) | {"step": np.array(-1)}

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        return self.advance_and_score(problem, state, step)[0]

    def advance_and_score(self, problem: Problem, state: Arrays, step: int) -> tuple[Arrays, Array]:
        backgrounds = from_arrays(Backgrounds, state)
        problem, tracker = self._scaled(problem, backgrounds, step)
        before = from_arrays(EventState, state if state["step"] >= 0 else tracker.start(problem))
        after, tempered = tracker.take_in(problem, before, step)
        fit = tempered.first_fit[:, -np.diff(problem.observed.first)[step] :]
        scores = logsumexp(sum_by_visit(problem.observed, step, fit), axis=0) - np.log(len(fit))
        backgrounds = _with_results(backgrounds, problem, step, tempered)
        return to_arrays(after) | to_arrays(backgrounds), scores

    def predict(self, problem: Problem, state: Arrays, horizon: int) -> Ensemble:
        problem, tracker = self._scaled(problem, from_arrays(Backgrounds, state), int(state["step"]))
        return tracker.predict(problem, state, horizon)


def _with_results(backgrounds: Backgrounds, problem: Problem, step: int, tempered: Tempered) -> Backgrounds:
    """Share each result of the step between the background and the blooms, as the particles now see them."""
    new, limit = (
        in_window(problem.observed, step, step + 1),
        usual_limit(in_window(problem.observed, 0, step + 1)),
    )
    delta, value = tempered.histories.theta[:, [DELTA]], np.exp(new.log_value)
    level = delta * backgrounds.factors(limit)[new.site]
    share = (level / (level + tempered.last_mass[:, new.site] / problem.sites.volume[new.site])).mean(axis=0)
    level = level.mean(axis=0)
    seen = np.where(new.censor == NON_DETECT, np.minimum(level, value / 2), share * value)
    seen, count = np.minimum(seen, MOST_BACKGROUND_RISE * level + limit), len(problem.sites)
    return Backgrounds(
        backgrounds.seen + np.bincount(new.site, seen, count),
        backgrounds.expected + delta.mean() * np.bincount(new.site, minlength=count),
    )
