"""Tracks the field model: one block filter for each of a few draws from the fit."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from habsmc.engines.ensemble import (
    LARGEST_CONCENTRATION,
    QUANTILES,
    Ensemble,
    SupposedBloom,
    in_turns,
    joined_models,
    members_model,
)
from habsmc.engines.field.block_effects import Belief
from habsmc.engines.field.block_filter import BlockFilter, BlockState, Prepared, draw_seeds
from habsmc.engines.field.block_particles import SiteParticles
from habsmc.engines.field.block_surges import IN_DOUBT, settle_doubts
from habsmc.engines.field.members import draw_members
from habsmc.engines.field.scaling import FieldModel, unfitted_model
from habsmc.engines.field.smoother import bloom_lag, smooth
from habsmc.engines.field.system import Setting
from habsmc.engines.field.tracked_draws import DRAWS, TRACKED, evenly_spaced_draws
from habsmc.engines.posterior import Fit, parameter_ranges
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.engines.scoring import censored_below, visit_scores
from habsmc.engines.unexplained import unexplained_results, unexplained_warnings
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import SERIAL, Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.covariates import ended_covariates
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, in_window

FEWEST_PARTICLES = 32
MEMBERS_A_DRAW, PAST_MEMBERS_A_DRAW = 128, 16
MOST_SITES_DOUBLED = 300  # a study of no more has twice the members, since they cost it little
PAST_DAYS, PAST_STEPS = 28, 12
QUICK_DRAWS = 4  # a quick history uses only these first draws
ROUNDS, QUICK_ROUNDS = 2, 1  # of expectation propagation in a history
PARTICLES_A_MEMBER = 2  # in a whole history, whose filter has the most to do
# Of a draw's members times the sites. With fewer, numpy's calls are so short that threads lose more time in
# passing Python's lock (the GIL) between them than they gain.
FEWEST_CELLS_FOR_THREADS = 4000

# The bulk of a state is kept in single precision. It is rounded after every update, saved or not.
COMPACT = dict.fromkeys(("own_slope", "growth_left", "age", "offset"), "f4") | {"source": "i4"}
SAVED_AS = {"offset": "lean"}  # its name in `state.nc`


def _pack(states: list[BlockState]) -> Arrays:
    parts = [state.belief._asdict() | state.blooms._asdict() for state in states]
    return {
        SAVED_AS.get(name, name): np.array([part[name] for part in parts], COMPACT.get(name))
        for name in parts[0]
    }


def _unpack(arrays: Arrays, draw: int) -> BlockState:
    belief = Belief(*(arrays[name][draw] for name in Belief._fields))
    return BlockState(
        belief, SiteParticles(*(arrays[SAVED_AS.get(name, name)][draw] for name in SiteParticles._fields))
    )


def _past_steps(problem: Problem) -> int:
    return max(PAST_STEPS, math.ceil(PAST_DAYS / problem.calendar.step_days))


def _prepare(fit: Fit | None, problem: Problem) -> tuple[BlockFilter, list[Prepared]]:
    if fit is None:
        model = unfitted_model(problem)
        if model.free:
            raise InputError(f"The field model has to learn {', '.join(model.free)}. Run `fit` first.")
        draws = {name: np.array([prior.first]) for name, prior in model.priors.items()}
    else:
        model = FieldModel.from_json(fit.details["field_model"])
        draws = {name: fit.draws[name].ravel() for name in model.priors}
    block = BlockFilter(Setting(model, problem))
    chosen = (fit and fit.details.get(TRACKED)) or evenly_spaced_draws(np.column_stack(list(draws.values())))
    return block, [block.prepare({name: float(draws[name][k]) for name in draws}) for k in chosen]


class FieldTracker:
    """A `ScoringFilter`. A state's arrays have the draw on their first axis, except `step` and `past`.

    `past` [quantile, step, site] ends at the state's step. Each of its steps is as it looked at the time,
    which tells the results that were discounted.
    """

    def __init__(self, fit: Fit | None, seed: int, executor: Executor) -> None:
        self._fit, self._seed, self._executor = fit, seed, executor
        self._particles = min(max(fit.details["particles"] if fit else 0, FEWEST_PARTICLES), MEMBERS_A_DRAW)
        self._prepared = lru_cache(maxsize=1)(partial(_prepare, fit))

    def _executor_for(self, problem: Problem, members: int) -> Executor:
        return self._executor if members * len(problem.sites) >= FEWEST_CELLS_FOR_THREADS else SERIAL

    def start(self, problem: Problem) -> Arrays:
        block, draws = self._prepared(problem)
        states = [block.start(prepared.system, self._particles, trace=True) for prepared in draws]
        past = np.zeros((len(QUANTILES), 0, len(problem.sites)), np.float32)
        return _pack(states) | {"step": np.array(-1), "past": past}

    def _advance_draw(
        self, problem: Problem, state: Arrays, step: int, draw: int
    ) -> tuple[BlockState, Callable[[], list[Array]]]:
        """Return a draw's new state, and a function for [member, site] at each new step of `past`."""
        block, draws = self._prepared(problem)
        now, first = _unpack(state, draw), int(state["step"]) + 1
        rng, seen = stream(self._seed, "field update", step, draw), []

        def members(shown: int) -> Array:
            found = draw_members(block, draws[draw], now, shown, 0, PAST_MEMBERS_A_DRAW, rng)
            return found.concentration[:, 0]

        for shown in range(max(first, step - _past_steps(problem)), step + 1):
            found = block.run_with_outbreaks(draws[draw], now, first, draw_seeds(rng, shown + 1 - first))
            now, first = found.state, shown + 1
            if shown < step:  # these cannot wait: they take from `rng` before the next run does
                seen.append(members(shown))
        if now.blooms.source.max() >= IN_DOUBT:
            visited = in_window(problem.observed, step, step + 1).site
            settle_doubts(now.blooms, step, visited, found.surges.borne_out, rng)
        return now, lambda: [*seen, members(step)]

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        advanced = [self._advance_draw(problem, state, step, draw) for draw in range(DRAWS)]
        states, kept = [now for now, _ in advanced], _past_steps(problem) + 1
        by_step = np.array([members() for _, members in advanced]).transpose(1, 3, 0, 2)
        ranked = np.sort(np.minimum(by_step, LARGEST_CONCENTRATION).reshape(*by_step.shape[:2], -1))
        latest = ranked[..., (np.array(QUANTILES) * ranked.shape[-1]).astype(int)].transpose(2, 0, 1)
        past = np.concatenate([state["past"], latest], axis=1, dtype=np.float32)[:, -kept:]
        return _pack(states) | {"step": np.array(step), "past": past}

    def score(self, problem: Problem, state: Arrays, step: int, floor: float) -> Array:
        block, draws = self._prepared(problem)
        new = censored_below(in_window(problem.observed, step, step + 1), floor)
        first, fits = int(state["step"]) + 1, []
        for draw, prepared in enumerate(draws):
            levels, log_slopes = prepared.observation.as_levels(new)
            seeds = draw_seeds(stream(self._seed, "field score", step, draw), step + 1 - first)
            censored = prepared._replace(observed=levels, log_slopes=log_slopes)
            fits.append(block.run(censored, _unpack(state, draw), first, seeds).by_sample)
        return visit_scores(new.site, np.array(fits))

    def predict(
        self, problem: Problem, state: Arrays, horizon: int, bloom: SupposedBloom | None = None
    ) -> Ensemble:
        block, draws = self._prepared(problem)
        origin = problem.steps - 1
        if state["step"] < origin:
            state = self.advance(problem, state, origin)

        each = MEMBERS_A_DRAW * (2 if len(problem.sites) <= MOST_SITES_DOUBLED else 1)

        def members_of(draw: int) -> tuple[Array, Array]:
            rng = stream(self._seed, "field forecast", origin, draw)
            found = draw_members(block, draws[draw], _unpack(state, draw), origin, horizon, each, rng, bloom)
            return np.minimum(found.concentration, LARGEST_CONCENTRATION).astype(np.float32), found.source

        # The draws take turns along the member axis, so that any leading run of members is a fair sample.
        found = zip(*self._executor_for(problem, each).map(members_of, range(DRAWS)), strict=True)
        concentration, source = (np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:]) for parts in found)
        source_step, source_site = np.where(source < 0, -1, np.divmod(source, len(problem.sites)))
        turns = np.arange(len(concentration)) % DRAWS
        observation = members_model(joined_models([each.observation for each in draws], 1), turns)
        unexplained = unexplained_results(problem, state["past"][-1], observation)
        return Ensemble(
            origin=origin,
            concentration=concentration,
            observation=observation,
            past=state["past"][:, :-1],
            source_site=source_site,
            source_step=source_step,
            diagnostics=self._diagnostics(problem, unexplained_warnings(problem, unexplained)),
            unexplained=unexplained,
            batches=in_turns(len(concentration), DRAWS),
        )

    def _state_before(
        self, problem: Problem, checkpoints: Sequence[Arrays], first: int, count: int
    ) -> Arrays:
        """Return the first `count` draws' state after all the samples before step `first`."""
        state, steps = [each for each in checkpoints if each["step"] < first][-1], problem.observed.step
        for step in np.unique(steps[(steps > state["step"]) & (steps < first)]).tolist():
            states = [self._advance_draw(problem, state, step, draw)[0] for draw in range(count)]
            state = _pack(states) | {"step": np.array(step)}
        return state

    def retrace(self, problem: Problem, checkpoints: Sequence[Arrays], request: RetraceRequest) -> Retraced:
        block, draws = self._prepared(problem)
        count = QUICK_DRAWS if request.quick else DRAWS
        state, each = self._state_before(problem, checkpoints, request.first, count), request.members // count
        known, lag = int(state["step"]) + 1, bloom_lag(problem)
        rounds = QUICK_ROUNDS if request.quick else ROUNDS
        scores = ndtri((np.arange(request.members) + 0.5) / request.members)
        scores = stream(self._seed, "field history scores").permuted(scores.reshape(each, count), axis=1)

        def members_of(draw: int, span: range) -> Array:
            rng, prepared = stream(self._seed, "field history", draw), draws[draw]
            start = _unpack(state, draw)
            if known == 0 and not request.quick:
                start = block.start(prepared.system, max(self._particles, PARTICLES_A_MEMBER * each))
            if known < request.first:
                start = block.run(prepared, start, known, draw_seeds(rng, request.first - known)).state
            shuffled = rng.permutation(scores[:, draw])
            return smooth(block, prepared, start, request.first, span, shuffled, lag, rounds, rng)

        def draw_all(first: int, stop: int) -> Array:
            members = np.empty((count, each, stop - first, len(problem.sites)), np.float32)
            executor = self._executor_for(problem, each)
            found = executor.map(lambda draw: members_of(draw, range(first, stop)), range(count))
            for draw, part in enumerate(track(found, "Smoothing", count)):
                members[draw] = part
            return members.reshape(-1, *members.shape[2:])

        return Retraced(draw_all, "block smoother", approximate=True)

    def _diagnostics(self, problem: Problem, warnings: list[str]) -> dict[str, Any]:
        fit = self._fit
        if fit and (problem.observed.censor == COUNTED).any() and (fit.samples["censor"] != COUNTED).all():
            warnings.append("The fit saw no positive count, and now there are some. Run `fit` again.")
        warnings += ended_covariates(problem, self._prepared(problem)[0].setting.model.covariates_in_use)
        return {
            "method": "block filter",
            "approximate": True,
            "particles": DRAWS * self._particles,
            "parameters": parameter_ranges(fit) if fit else {},
            "warnings": warnings,
        }
