"""An event tracker for real counts, which needs no priors from the user.

It extends the base model. Results are whole cells with counting noise and outliers, over a background at each
site. Each event grows at its own rate, over one site or a patch of them.

These are its approximations:

- The priors and the count unit are scaled afresh at each step from the samples so far, without reweighting
  the particles (empirical Bayes). Each site's background is a running estimate.
- Counting noise is a further variance on the log scale, and not an exact Poisson.
- Moves rewrite only a recent window, and stop following a change below a thousandth of the mass there.
- The model's own error is added to forecasts only. Half of the variance 1 / tau is taken to belong to the
  true concentration, and the log of all blooms drifts. Both sizes are judgements, and are not fitted.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from habsmc.engines.ensemble import LARGEST_CONCENTRATION, Ensemble, SupposedBloom
from habsmc.engines.events.backgrounds import Backgrounds
from habsmc.engines.events.moves.marks import MarkPrior
from habsmc.engines.events.moves.patches import Patches, find_patches
from habsmc.engines.events.moves.target import Extension, Tolerance
from habsmc.engines.events.prediction import concentrations
from habsmc.engines.events.scaling import scale_observation, scale_tail, with_scaled_priors
from habsmc.engines.events.tracker import Budget, EventState, EventTracker
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.engines.scoring import censored_below, usual_limit, visit_scores
from habsmc.model.priors import DELTA, TAU
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import Executor
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem
from habsmc.study.samples import in_window

MARKS = MarkPrior(0.3, np.cumsum([0.5, 0.25, 0.25]))

# Real counts follow the model only roughly, so it would not repay the base model's precision.
BUDGET = Budget(
    particles=96,
    moves_per_event=30,
    evidence_growth=0.15,
    window_quantile=0.95,
    window_gaps=3.0,
    spreading=1 / 3,
    members=2304,
)
TOLERANCE = Tolerance(relative=1e-3, faint=3e-3)

# Samples cannot tell the laboratory's error from the model's, so this share of the variance that they show is
# put down to the true concentration. Ahead, the log of all blooms also drifts, with this SD after a week.
MODEL_ERROR_SHARE, WEEKLY_DRIFT = 0.5, 0.4
NO_DELTA = 1e-10  # in a forecast, the background is part of the true concentration


def _patches_of(problem: Problem) -> Patches:
    return find_patches(problem.flow.matrix(0), problem.calendar.step_days)


def _particles(tracker: EventTracker, problem: Problem, state: Arrays) -> EventState:
    """Return the state's particles.

    The first ones are drawn only when a sample has given the priors their scale.
    """
    return from_arrays(EventState, state if state["step"] >= 0 else tracker.start(problem))


class RobustTracker:
    """A `ScoringFilter`. A state holds an `EventState` and `Backgrounds`, once there has been a sample."""

    def __init__(self, seed: int, executor: Executor) -> None:
        self._seed, self._executor = seed, executor
        self._patches = lru_cache(maxsize=1)(_patches_of)

    def _scaled(self, problem: Problem, backgrounds: Backgrounds, step: int) -> tuple[Problem, Extension]:
        """Return the model as the samples up to `step` scale it."""
        so_far = in_window(problem.observed, 0, step + 1)
        observation = scale_observation(problem.model, so_far)
        patches = self._patches(problem)
        scaled = with_scaled_priors(problem, so_far, observation.counting_unit)
        marks = MARKS._replace(tail=scale_tail(problem.model, scaled.model.priors["size"]))
        extension = Extension(
            observation, backgrounds.factors(usual_limit(so_far)), marks, patches, TOLERANCE
        )
        return replace(scaled, flow=problem.flow._replace(nearest=patches.nearest)), extension

    def _tracker(self, extension: Extension) -> EventTracker:
        return EventTracker(None, self._seed, self._executor, extension, BUDGET)

    def start(self, problem: Problem) -> Arrays:
        return to_arrays(Backgrounds(*np.zeros((2, len(problem.sites))))) | {"step": np.array(-1)}

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        backgrounds = from_arrays(Backgrounds, state)
        problem, extension = self._scaled(problem, backgrounds, step)
        tracker = self._tracker(extension)
        after, tempered = tracker.take_in(problem, _particles(tracker, problem, state), step)
        new, theta = in_window(problem.observed, step, step + 1), tempered.histories.theta
        backgrounds = backgrounds.with_results(
            new,
            extension.observation._replace(delta=theta[:, [DELTA]], tau=theta[:, [TAU]]),
            tempered.last_mass[:, new.site] / problem.sites.volume[new.site],
            usual_limit(in_window(problem.observed, 0, step + 1)),
            stream(self._seed, "backgrounds", step),
        )
        return to_arrays(after) | to_arrays(backgrounds)

    def score(self, problem: Problem, state: Arrays, step: int, floor: float) -> Array:
        # Only a first step has no earlier samples to scale the model from.
        scaled_at = step if state["step"] < 0 else int(state["step"])
        problem, extension = self._scaled(problem, from_arrays(Backgrounds, state), scaled_at)
        tracker, new = (
            self._tracker(extension),
            censored_below(in_window(problem.observed, step, step + 1), floor),
        )
        return visit_scores(
            new.site, tracker.foresee(problem, _particles(tracker, problem, state), step, new)
        )

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        problem, extension = self._scaled(problem, from_arrays(Backgrounds, state), int(state["step"]))
        exact = self._tracker(extension).predict(problem, state, horizon, bloom)
        rng = stream(self._seed, "model error", problem.steps)
        return _roughened(exact, extension, problem.calendar.step_days, rng)

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        state = checkpoints[-1]
        problem, extension = self._scaled(problem, from_arrays(Backgrounds, state), int(state["step"]))
        members = self._tracker(extension).past_members(problem, state, request)
        delta, tau = members.theta[:, [DELTA]], members.theta[:, [TAU]]
        error = np.exp(_log_error(tau, len(problem.sites), stream(self._seed, "history error")))

        def draw(first: int, stop: int) -> Array:
            drawn = concentrations(problem, members, 0, stop, stop - first, self._executor)
            for blooms in drawn.swapaxes(0, 1):
                blooms[:] = np.minimum(blooms * error + delta * extension.background, LARGEST_CONCENTRATION)
            return drawn

        return Retraced(draw, "resample-move", approximate=True)


def _log_error(tau: Array, sites: int, rng: np.random.Generator) -> Array:
    """Return [member, site] the model's own error in the blooms, given `tau` [member, 1]."""
    return np.sqrt(MODEL_ERROR_SHARE / tau) * rng.standard_normal((len(tau), sites))


def _roughened(exact: Ensemble, extension: Extension, step_days: int, rng: np.random.Generator) -> Ensemble:
    """Return the blooms with the model's own error, over the backgrounds. It takes over `exact`'s arrays."""
    concentration, (delta, tau, *_) = exact.concentration, exact.observation
    members, horizons, sites = concentration.shape
    log_error = _log_error(tau, sites, rng)
    for horizon in range(horizons):
        rough = concentration[:, horizon] * np.exp(log_error) + delta * extension.background
        concentration[:, horizon] = np.minimum(rough, LARGEST_CONCENTRATION)
        log_error += WEEKLY_DRIFT * np.sqrt(step_days / 7) * rng.standard_normal((members, 1))
    observation = extension.observation._replace(delta=NO_DELTA, tau=tau / (1 - MODEL_ERROR_SHARE))
    past = exact.past + np.median(delta) * extension.background
    return replace(exact, concentration=concentration, observation=observation, past=past)
