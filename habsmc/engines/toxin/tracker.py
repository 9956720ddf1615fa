"""Tracks toxin: the particle filters of every stock, for each of a few draws from the fit."""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from habsmc.engines.ensemble import (
    LARGEST_CONCENTRATION,
    QUANTILES,
    Ensemble,
    in_turns,
    joined_models,
    members_model,
)
from habsmc.engines.posterior import Fit, parameter_ranges
from habsmc.engines.toxin.effects import SPELL, unheard_variance
from habsmc.engines.toxin.parameters import ToxinModel, toxin_limit
from habsmc.engines.toxin.particle_filter import Movers, ToxinState, catch_up_moves, first_state, step_filter
from habsmc.engines.toxin.surges import surge_chance
from habsmc.engines.toxin.system import Seen, Shore, ToxinSystem
from habsmc.engines.unexplained import unexplained_results, unexplained_warnings
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

DRAWS, PARTICLES = 8, 256
DRAW_SCORES = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
# A species loses its toxin faster in one closure than in another. So in a forecast, each draw's log rate of
# loss drifts away from the fit's, to this SD, over about this many days. Both figures are judgements.
LOSS_SD, LOSS_DAYS = 0.6, 28.0
BULK = ("log_toxin", "score")
PAST_DAYS, PAST_THINNING = 112, 4

# A forecast of more members times steps times stocks than this has fewer members, down to 32 a draw.
MEMBER_CELLS, MOST_THINNING = 30_000_000, 8
LONG_THINNING = 4  # the dates of clean tests need fewer members than risks do


def _pack(filters: Sequence[ToxinState]) -> Arrays:
    """The particles are rounded to single precision after every update, saved or not."""
    parts = [to_arrays(current) for current in filters]
    return {
        name: np.array([part[name] for part in parts], "f4" if name in BULK else None) for name in parts[0]
    }


def _thinned_copy(current: ToxinState, thinning: int) -> ToxinState:
    arrays = {name: values.copy() for name, values in to_arrays(current).items() if name not in BULK}
    bulk = {name: np.array(getattr(current, name)[:, ::thinning], float, order="C") for name in BULK}
    return from_arrays(ToxinState, arrays | bulk)


def _unpack(state: Arrays, thinning: int = 1) -> list[ToxinState]:
    names = [name for name in state if name not in ("step", "past")]
    return [
        _thinned_copy(from_arrays(ToxinState, {name: state[name][draw] for name in names}), thinning)
        for draw in range(DRAWS)
    ]


def _toxin(problem: Problem, filters: Sequence[ToxinState], stocks: Array | slice = slice(None)) -> Array:
    """Return [stock, member] in the unit of the results. The draws take turns along the member axis."""
    log_toxin = np.stack([current.log_toxin[stocks] for current in filters], axis=-1)
    log_toxin = log_toxin.reshape(len(log_toxin), -1)
    log_toxin += math.log(toxin_limit(problem))
    return np.exp(np.minimum(log_toxin, math.log(LARGEST_CONCENTRATION)).astype(np.float32))


def _keys(problem: Problem) -> Array:
    """Return [stock] a number that depends only on its name."""
    return np.array([zlib.crc32(name.encode()) for name in problem.sites.names], np.int64)


def _prepare(
    model: ToxinModel, draws: list[dict[str, float]], problem: Problem, steps: int
) -> list[tuple[ToxinSystem, Seen]]:
    shore, chance = Shore(model, problem), surge_chance(problem.calendar.step_days)
    return [
        (shore.system(values, steps, score)._replace(surge_chance=chance), shore.seen(values))
        for values, score in zip(draws, DRAW_SCORES, strict=True)
    ]


class ToxinTracker:
    """A `LongRangeFilter`. A state's arrays have the draw on their first axis, except `step` and `past`.

    `past` [quantile, step, stock] ends at the state's step. Each of its steps is as it looked at the time.
    """

    def __init__(self, fit: Fit | None, seed: int, executor: Executor) -> None:
        if fit is None:
            raise InputError("The toxin model has parameters to learn. Run `fit` first.")
        self._fit, self._seed = fit, seed
        self._model = ToxinModel.from_json(fit.details["toxin_model"])
        draws = [
            {name: float(values.flat[draw % values.size]) for name, values in fit.draws.items()}
            for draw in range(DRAWS)
        ]
        self._prepared = lru_cache(maxsize=1)(partial(_prepare, self._model, draws))

    def _streams(self, problem: Problem, purpose: str, step: int, stocks: Array) -> list[np.random.Generator]:
        """Return a generator for each of these stocks."""
        return [stream(self._seed, purpose, step, key) for key in _keys(problem)[stocks].tolist()]

    def _movers(self, problem: Problem, purpose: str, step: int, stocks: Array) -> list[Movers]:
        """Return these stocks with their seeds, for each draw."""
        keys, seeds = _keys(problem)[stocks], stream(self._seed, purpose, step).integers(2**63, size=DRAWS)
        return [Movers(np.array(stocks, np.int64), keys ^ seed) for seed in seeds]

    def start(self, problem: Problem) -> Arrays:
        rngs = self._streams(problem, "toxin start", 0, np.arange(len(problem.sites)))
        filters = [
            first_state(system, PARTICLES, rngs) for system, _ in self._prepared(problem, problem.steps)
        ]
        past = np.zeros((len(QUANTILES), 0, len(problem.sites)), np.float32)
        return _pack(filters) | {"step": np.array(-1), "past": past}

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        draws = self._prepared(problem, problem.steps)
        movers = self._movers(problem, "toxin update", step, np.arange(len(problem.sites)))
        filters, past = _unpack(state), [state["past"]]
        kept = math.ceil(PAST_DAYS / problem.calendar.step_days) + 1
        for now in range(int(state["step"]) + 1, step + 1):
            for (system, seen), current, own in zip(draws, filters, movers, strict=True):
                step_filter(system, seen, current, now, own)
            if now > step - kept:
                some = [_thinned_copy(current, PAST_THINNING) for current in filters]
                for (system, _), current, own in zip(draws, some, movers, strict=True):
                    catch_up_moves(system, current, now, own)
                ranked = np.sort(_toxin(problem, some))
                past.append(ranked[:, (np.array(QUANTILES) * ranked.shape[1]).astype(int)].T[:, None])
        return _pack(filters) | {"step": np.array(step), "past": np.concatenate(past, axis=1)[:, -kept:]}

    def run_ahead(
        self, problem: Problem, state: Arrays, horizon: int, stocks: Array
    ) -> tuple[Array, ObservationModel]:
        """See `LongRangeFilter`."""
        return self._ahead(problem, state, horizon, stocks, LONG_THINNING)

    def _ahead(
        self, problem: Problem, state: Arrays, horizon: int, stocks: Array, least_thinning: int
    ) -> tuple[Array, ObservationModel]:
        origin, days = problem.steps - 1, problem.calendar.step_days
        if state["step"] < origin:
            state = self.advance(problem, state, origin)
        draws = self._prepared(problem, problem.steps + horizon)
        cells = DRAWS * PARTICLES * (horizon + 1) * len(stocks)
        thinning = min(max(math.ceil(cells / MEMBER_CELLS), least_thinning), MOST_THINNING)
        filters, rngs = _unpack(state, thinning), self._streams(problem, "toxin forecast", origin, stocks)
        # Resampling leaves kin side by side. Shuffle, or a member would pair like with like across stocks.
        particles = filters[0].score.shape[1]
        order = np.array([rng.permutation(particles) for rng in rngs])
        movers = self._movers(problem, "toxin forecast", origin, stocks)
        toxin = np.empty((DRAWS * particles, horizon + 1, len(stocks)), np.float32)
        for current in filters:
            for values in current[:2]:
                values[stocks] = np.take_along_axis(values[stocks], order, axis=1)
        unheard = [
            unheard_variance(system, current.effects)
            for (system, _), current in zip(draws, filters, strict=True)
        ]
        for ahead in range(horizon + 1):
            losses = np.exp(-LOSS_SD * DRAW_SCORES * math.expm1(-ahead * days / LOSS_DAYS))
            for (system, seen), current, variance, loss, own in zip(
                draws, filters, unheard, losses, movers, strict=True
            ):
                system = system._replace(log_kept=loss * system.log_kept)
                if ahead > 1:
                    current.effects.covariance[:, SPELL, SPELL] += variance
                if ahead:
                    step_filter(system, seen, current, origin + ahead, own)
                catch_up_moves(system, current, origin + ahead, own)
            toxin[:, ahead] = _toxin(problem, filters, stocks).T
        models = joined_models([seen.observation for _, seen in draws], 1)
        return toxin, members_model(models, np.arange(len(toxin)) % DRAWS)

    def predict(self, problem: Problem, state: Arrays, horizon: int) -> Ensemble:
        origin, stocks = problem.steps - 1, len(problem.sites)
        if state["step"] < origin:
            state = self.advance(problem, state, origin)
        toxin, observation = self._ahead(problem, state, horizon, np.arange(stocks), 1)
        unexplained = unexplained_results(problem, state["past"][-1], observation)
        return Ensemble(
            origin=origin,
            concentration=toxin,
            observation=observation,
            past=state["past"][:, :-1],
            source_site=np.zeros((0, stocks), int),
            source_step=np.zeros((0, stocks), int),
            diagnostics=self._diagnostics(unexplained_warnings(problem, unexplained)),
            unexplained=unexplained,
            floor=self._model.floor,
            batches=in_turns(len(toxin), DRAWS),
        )

    def _diagnostics(self, warnings: list[str]) -> dict[str, Any]:
        return {
            "method": "particle filter for each site and species",
            "approximate": True,
            "particles": DRAWS * PARTICLES,
            "parameters": parameter_ranges(self._fit),
            "warnings": warnings,
        }
