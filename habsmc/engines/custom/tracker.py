"""Tracks a user's model: one particle filter for each of a few draws from the fit."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr

from habsmc.engines.custom.collapse import (
    NEVER,
    collapse_warnings,
    collapsed_sites,
    failed_visits,
    untrusted,
    without_recovered,
)
from habsmc.engines.custom.dynamics import Particles, quiet_arithmetic, warn_unless_repeatable
from habsmc.engines.custom.filters import FilterRun
from habsmc.engines.custom.observation import observation_model
from habsmc.engines.custom.seeding import draw_seeds
from habsmc.engines.custom.setting import Setting
from habsmc.engines.ensemble import LARGEST_CONCENTRATION, QUANTILES, Ensemble, SupposedBloom, in_turns
from habsmc.engines.interface import UNTRUSTED
from habsmc.engines.posterior import Fit, parameter_ranges
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.engines.unexplained import DISCOUNTED_SDS, unexplained_warnings
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import SERIAL, Executor
from habsmc.runtime.streams import stream
from habsmc.study.calendar import RECENT_DAYS
from habsmc.study.covariates import ended_covariates
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

DRAWS = 12
MEMBERS, PAST_MEMBERS = 128 * DRAWS, 32 * DRAWS
# The particles of all the draws together. A large region has fewer, so that its state can still be saved.
MOST_PARTICLES = {"bootstrap": 16 * MEMBERS, "block": 3 * MEMBERS}
MOST_STATE_CELLS = 1_000_000
FEWEST_CELLS_FOR_THREADS = 20_000  # in a draw; with fewer, threads mostly wait for Python's lock
PAST_DAYS, PAST_STEPS = 28, 12
LAG_DAYS, SHORTEST_LAG, LONGEST_LAG = 28, 2, 8  # how far ahead a smoothed step looks


def _evenly_spaced(count: int, total: int) -> Array:
    return (2 * np.arange(count) + 1) * total // (2 * count)


def _members(by_draw: Sequence[Array]) -> Array:
    """Join the draws' members, taking turns, so that any leading run of them is a fair sample."""
    joined = np.minimum(np.stack(by_draw, axis=1), LARGEST_CONCENTRATION).astype(np.float32)
    return joined.reshape(-1, *joined.shape[2:])


def _pack(by_draw: Sequence[Particles]) -> Arrays:
    concentration, *hidden = (np.array(parts) for parts in zip(*by_draw, strict=True))
    return {"concentration": concentration} | {f"hidden_{index}": part for index, part in enumerate(hidden)}


def _unpack(state: Arrays, draw: int) -> Particles:
    """Return copies, because a user's function may overwrite what it is given."""
    hidden = [f"hidden_{index}" for index in range(sum(name.startswith("hidden_") for name in state))]
    return [state[name][draw].copy() for name in ("concentration", *hidden)]


def _past_steps(problem: Problem) -> int:
    """Return how many steps a state remembers, its own included."""
    return 1 + max(PAST_STEPS, math.ceil(PAST_DAYS / problem.calendar.step_days))


def _unexplained(problem: Problem, believed: Array, observation: ObservationModel) -> tuple[int, ...]:
    """Return the rows of the recent results that reach the threshold, and are too high for the particles.

    `believed` [step, site] is a high quantile of the concentration, up to the problem's last step.
    """
    samples, recent = problem.samples, min(math.ceil(RECENT_DAYS / problem.calendar.step_days), len(believed))
    high = samples[(samples["step"] >= problem.steps - recent) & (samples["censor"] != NON_DETECT)]
    high = high[high["value"] >= (problem.threshold or math.inf)]
    if high.empty:
        return ()
    level = believed[high["step"].to_numpy() - problem.steps, high["site"].to_numpy()]
    below = observation.cdf(observation.mean(np.tile(level, (MEMBERS, 1))), high["value"].to_numpy())
    return tuple(high.index[below.mean(axis=0) > ndtr(DISCOUNTED_SDS)].tolist())


class CustomTracker:
    """This is the `SmoothingFilter` of a user's model. Its state holds:

    concentration, hidden_0, ...  [draw, particle, site, ...] the particles
    past       [quantile, step, site] the last few steps, each as it looked at the time
    collapsed  [site] the step of the last collapse from which the site has not recovered, or -1
    min_ess    the lowest effective sample size in the last step with samples
    """

    def __init__(self, fit: Fit | None, seed: int, executor: Executor) -> None:
        self._fit, self._seed, self._executor = fit, seed, executor

    def _draws(self, setting: Setting) -> list[dict[str, float]]:
        """Return the parameter values of each filter. With nothing to learn, one has all the particles."""
        priors, fit = setting.problem.model.priors, self._fit
        if not setting.free:
            return [{name: prior.first for name, prior in priors.items()}]
        if fit is None:
            raise InputError(f"The model has to learn {', '.join(setting.free)}. Run `fit` first.")
        rows = _evenly_spaced(DRAWS, fit.draws[setting.free[0]].size)
        return [{name: float(fit.draws[name].flat[row]) for name in priors} for row in rows]

    def _runs(self, setting: Setting, purpose: str = "custom update", origin: int = 0) -> list[FilterRun]:
        steps = setting.problem.steps + setting.horizon
        return [
            FilterRun(
                setting, values, setting.method, draw_seeds(stream(self._seed, purpose, origin, k), steps)
            )
            for k, values in enumerate(self._draws(setting))
        ]

    def _executor_for(self, state: Arrays) -> Executor:
        return self._executor if state["concentration"][0].size >= FEWEST_CELLS_FOR_THREADS else SERIAL

    def start(self, problem: Problem) -> Arrays:
        setting, sites = Setting(problem), len(problem.sites)
        runs = self._runs(setting)
        warn_unless_repeatable(setting, self._draws(setting)[0])
        total = min(MEMBERS * max(MOST_STATE_CELLS // (MEMBERS * sites), 1), MOST_PARTICLES[setting.method])
        with quiet_arithmetic():
            particles = _pack([run.start(total // len(runs)) for run in runs])
        return particles | {
            "step": np.array(-1),
            "past": np.zeros((len(QUANTILES), 0, sites), np.float32),
            "collapsed": np.full(sites, NEVER),
            "min_ess": np.array(float(total)),
        }

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        return self._advance(Setting(problem), state, step)

    def _advance(self, setting: Setting, state: Arrays, step: int) -> Arrays:
        problem, runs = setting.problem, self._runs(setting)
        shown = _evenly_spaced(PAST_MEMBERS // len(runs), state["concentration"].shape[1])

        def advance_draw(draw: int) -> tuple[Particles, Array]:
            run, particles, seen = runs[draw], _unpack(state, draw), []
            with quiet_arithmetic():
                for each in range(int(state["step"]) + 1, step + 1):
                    particles = run.take_in(run.move(particles, each), each)
                    if each > step - _past_steps(problem):
                        seen.append(particles[0][shown])
            return particles, np.stack(seen, axis=1)

        by_draw, seen = zip(*self._executor_for(state).map(advance_draw, range(len(runs))), strict=True)
        ranked = np.sort(_members(seen), axis=0)
        latest = ranked[(np.array(QUANTILES) * len(ranked)).astype(int)]
        new = _pack(by_draw)
        new["past"] = np.concatenate([state["past"], latest], axis=1)[:, -_past_steps(problem) :]
        new["collapsed"] = without_recovered(problem, state["collapsed"], step, new["concentration"])
        new["min_ess"], visits = state["min_ess"], slice(*setting.visits.first_visit[step : step + 2])
        if visits.start < visits.stop:
            ess = np.sum([run.ess for run in runs], axis=0)
            terms = logsumexp([run.terms for run in runs], axis=0, b=1 / len(runs))
            new["collapsed"][collapsed_sites(setting, step, failed_visits(setting, terms, ess))] = step
            new["min_ess"] = np.array(ess[visits].min())
        return new | {"step": np.array(step)}

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        setting, origin = Setting(problem, horizon), problem.steps - 1
        if state["step"] < origin:
            state = self._advance(setting, state, origin)
        runs = self._runs(setting, "custom forecast", origin)
        chosen = _evenly_spaced(MEMBERS // len(runs), state["concentration"].shape[1])

        def members_of(draw: int) -> Array:
            particles = [part[chosen] for part in _unpack(state, draw)]
            if bloom is not None:  # any hidden state stays as it is
                particles[0][:, bloom.site] = bloom.level
            path = np.empty((len(chosen), horizon + 1, len(problem.sites)), np.float32)
            with quiet_arithmetic():
                for ahead in range(horizon + 1):
                    particles = runs[draw].move(particles, origin + ahead) if ahead else particles
                    path[:, ahead] = particles[0]
            return path

        concentration = _members(list(self._executor_for(state).map(members_of, range(len(runs)))))
        observation = observation_model(setting, self._draws(setting), MEMBERS)
        unexplained = _unexplained(problem, state["past"][-1], observation)
        warnings = collapse_warnings(problem, state["collapsed"]) + unexplained_warnings(problem, unexplained)
        diagnostics = {
            "method": f"{setting.method} filter",
            "approximate": setting.method == "block",
            "particles": math.prod(state["concentration"].shape[:2]),
            "min_ess": float(state["min_ess"]),
            "parameters": parameter_ranges(self._fit) if self._fit else {},
            "warnings": warnings + ended_covariates(problem, setting.covariates),
            UNTRUSTED: untrusted(problem, state["collapsed"]),
        }
        no_sources = np.zeros((0, len(problem.sites)), np.int64)
        past = state["past"][:, :-1]
        return Ensemble(
            origin,
            concentration,
            observation,
            past,
            no_sources,
            no_sources,
            diagnostics,
            unexplained,
            batches=in_turns(MEMBERS, len(runs)) if len(runs) > 1 else None,
        )

    def _smooth(
        self, setting: Setting, checkpoints: Sequence[Arrays], members: int, first: int, stop: int
    ) -> Array:
        """Return [member, step, site] by fixed-lag smoothing: each particle carries its last few steps."""
        problem, runs = setting.problem, self._runs(setting)
        state = [each for each in checkpoints if each["step"] < first][-1]
        lag = int(np.clip(math.ceil(LAG_DAYS / problem.calendar.step_days), SHORTEST_LAG, LONGEST_LAG))
        last = min(stop + lag, problem.steps) - 1
        chosen = _evenly_spaced(members // len(runs), state["concentration"].shape[1])

        def members_of(draw: int) -> Array:
            run, particles = runs[draw], _unpack(state, draw)
            window = np.zeros((*particles[0].shape, lag + 1), np.float32)
            smoothed = np.empty((len(chosen), stop - first, len(problem.sites)), np.float32)
            with quiet_arithmetic():
                for step in range(int(state["step"]) + 1, first):
                    particles = run.take_in(run.move(particles, step), step)
                for step in range(first, last + 1):
                    particles = run.move(particles, step)
                    window[..., step % (lag + 1)] = particles[0]
                    *particles, window = run.take_in([*particles, window], step)
                    for done in range(max(step - lag, first), stop if step == last else step - lag + 1):
                        smoothed[:, done - first] = window[chosen, :, done % (lag + 1)]
            return smoothed

        return _members(list(self._executor_for(state).map(members_of, range(len(runs)))))

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        draw = partial(self._smooth, Setting(problem), checkpoints, request.members)
        return Retraced(draw, "fixed-lag smoother", approximate=True)
