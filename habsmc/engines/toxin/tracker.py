"""Tracks toxin: the particle filters of every stock, for each of a few draws from the fit."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from habsmc.engines.ensemble import (
    Ensemble,
    in_turns,
    joined_models,
    members_model,
)
from habsmc.engines.posterior import Fit, parameter_ranges
from habsmc.engines.toxin.effects import SPELL, unheard_variance
from habsmc.engines.toxin.new_stocks import NEWS, tested_in, with_new_stocks, with_only
from habsmc.engines.toxin.parameters import ToxinModel
from habsmc.engines.toxin.particle_filter import catch_up_moves, step_filter
from habsmc.engines.toxin.state import DRAWS, PARTICLES, Stepper, seeded_movers, stock_keys, toxin_of, unpack
from habsmc.engines.toxin.surges import surge_chance
from habsmc.engines.toxin.system import ToxinResults, ToxinSetting, ToxinSystem
from habsmc.engines.unexplained import unexplained_results, unexplained_warnings
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

DRAW_SCORES = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
# A species loses its toxin faster in one closure than in another. So in a forecast, each draw's log rate of
# loss drifts away from the fit's, to this SD, over about this many days. Both figures are judgements.
LOSS_SD, LOSS_DAYS = 0.6, 28.0

# A forecast of more members times steps times stocks than this has fewer members, down to 32 a draw.
MEMBER_CELLS, MOST_THINNING = 30_000_000, 8
LONG_THINNING = 4  # the dates of clean tests need fewer members than risks do


def _prepare(
    model: ToxinModel, draws: list[dict[str, float]], problem: Problem, steps: int
) -> list[tuple[ToxinSystem, ToxinResults]]:
    setting, chance = ToxinSetting(model, problem), surge_chance(problem.calendar.step_days)
    return [
        (setting.system(values, steps, score)._replace(surge_chance=chance), setting.results(values))
        for values, score in zip(draws, DRAW_SCORES, strict=True)
    ]


class ToxinTracker:
    """A `LongRangeFilter` and a `GrowingFilter`. `state.py` describes its states."""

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

    def _stepper(self, problem: Problem) -> Stepper:
        return Stepper(problem, self._prepared(problem, problem.steps), stock_keys(problem), self._seed)

    def start(self, problem: Problem) -> Arrays:
        return self._stepper(problem).start() | {"keys": stock_keys(problem), "heard": np.zeros((DRAWS, 0))}

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        after = state | self._stepper(problem).advance(state, step)
        if "heard" in state:  # a saved state may lack it, and is then rebuilt for its next new stock
            after["heard"] = np.hstack([state["heard"], after[NEWS][:, tested_in(problem, step)]])
        return after

    def known_part(self, problem: Problem, state: Arrays) -> Problem | None:
        known = np.isin(stock_keys(problem), state.get("keys", []))
        return with_only(problem, known) if known.any() else None

    def with_new_sites(self, problem: Problem, checkpoints: Sequence[Arrays]) -> list[Arrays]:
        return with_new_stocks(self._stepper(problem), checkpoints)

    def run_ahead(
        self, problem: Problem, state: Arrays, horizon: int, stocks: Array
    ) -> tuple[Array, ObservationModel]:
        """Follow a few stocks far ahead, as `LongRangeFilter` describes."""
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
        filters, keys = unpack(state, thinning), stock_keys(problem)[stocks]
        rngs = [stream(self._seed, "toxin forecast", origin, key) for key in keys.tolist()]
        # Resampling leaves kin side by side. Shuffle, or a member would pair like with like across stocks.
        particles = filters[0].score.shape[1]
        order = np.array([rng.permutation(particles) for rng in rngs])
        movers = seeded_movers(stocks, keys, stream(self._seed, "toxin forecast", origin))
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
            for (system, observed), current, variance, loss, own in zip(
                draws, filters, unheard, losses, movers, strict=True
            ):
                system = system._replace(log_kept=loss * system.log_kept)
                if ahead > 1:
                    current.effects.covariance[:, SPELL, SPELL] += variance
                if ahead:
                    step_filter(system, observed, current, origin + ahead, own)
                catch_up_moves(system, current, origin + ahead, own)
            toxin[:, ahead] = toxin_of(problem, filters, stocks).T
        models = joined_models([observed.observation for _, observed in draws], 1)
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
