"""The toxin tracker's state: the filters of all draws as one set of arrays, and the steps that move it on.

The filters' arrays are [draw, stock, ...]. Beside them a state has:

    step   the last one that was taken in
    past   [quantile, step, stock] the toxin up to that step, with each step as it looked at the time
    keys   [stock] see `stock_keys`
    heard  [draw, visit] the news of every visit so far, from which a new stock can catch up alone
"""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from habsmc.engines.ensemble import LARGEST_CONCENTRATION, QUANTILES
from habsmc.engines.toxin.parameters import toxin_limit
from habsmc.engines.toxin.particle_filter import Movers, ToxinState, catch_up_moves, first_state, step_filter
from habsmc.engines.toxin.system import ToxinResults, ToxinSystem
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.records import from_arrays, to_arrays
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

DRAWS, PARTICLES = 8, 256
BULK = ("log_toxin", "score")
BESIDE_THE_FILTERS = ("step", "past", "keys", "heard")
PAST_DAYS, PAST_THINNING = 112, 4


def stock_keys(problem: Problem) -> Array:
    """Return [stock] a number that depends only on its name, and seeds its random numbers."""
    return np.array([zlib.crc32(name.encode()) for name in problem.sites.names], np.int64)


def _pack(filters: Sequence[ToxinState]) -> Arrays:
    """Stack the filters. The particles are rounded to single precision after every update, saved or not."""
    parts = [to_arrays(current) for current in filters]
    return {
        name: np.array([part[name] for part in parts], "f4" if name in BULK else None) for name in parts[0]
    }


def _thinned_copy(current: ToxinState, thinning: int) -> ToxinState:
    arrays = {name: values.copy() for name, values in to_arrays(current).items() if name not in BULK}
    bulk = {name: np.array(getattr(current, name)[:, ::thinning], float, order="C") for name in BULK}
    return from_arrays(ToxinState, arrays | bulk)


def unpack(state: Arrays, thinning: int = 1) -> list[ToxinState]:
    """Return a copy of each draw's filter, with every `thinning`th particle."""
    names = [name for name in state if name not in BESIDE_THE_FILTERS]
    return [
        _thinned_copy(from_arrays(ToxinState, {name: state[name][draw] for name in names}), thinning)
        for draw in range(DRAWS)
    ]


def toxin_of(problem: Problem, filters: Sequence[ToxinState], stocks: Array | slice = slice(None)) -> Array:
    """Return [stock, member] in the unit of the results. The draws take turns along the member axis."""
    log_toxin = np.stack([current.log_toxin[stocks] for current in filters], axis=-1)
    log_toxin = log_toxin.reshape(len(log_toxin), -1)
    log_toxin += math.log(toxin_limit(problem))
    return np.exp(np.minimum(log_toxin, math.log(LARGEST_CONCENTRATION)).astype(np.float32))


def seeded_movers(stocks: Array, keys: Array, rng: np.random.Generator) -> list[Movers]:
    """Return these stocks with their seeds, for each draw."""
    return [Movers(np.array(stocks, np.int64), keys ^ seed) for seed in rng.integers(2**63, size=DRAWS)]


class Stepper(NamedTuple):
    """Moves the state of some stocks on. `draws` has each draw's system and results, for just those."""

    problem: Problem
    draws: list[tuple[ToxinSystem, ToxinResults]]
    keys: Array
    seed: int

    def start(self) -> Arrays:
        rngs = [stream(self.seed, "toxin start", 0, key) for key in self.keys.tolist()]
        filters = [first_state(system, PARTICLES, rngs) for system, _ in self.draws]
        past = np.zeros((len(QUANTILES), 0, len(self.keys)), np.float32)
        return _pack(filters) | {"step": np.array(-1), "past": past}

    def advance(self, state: Arrays, step: int) -> Arrays:
        stocks = np.arange(len(self.keys))
        movers = seeded_movers(stocks, self.keys, stream(self.seed, "toxin update", step))
        filters, past = unpack(state), [state["past"]]
        kept = math.ceil(PAST_DAYS / self.problem.calendar.step_days) + 1
        for now in range(int(state["step"]) + 1, step + 1):
            for (system, observed), current, own in zip(self.draws, filters, movers, strict=True):
                step_filter(system, observed, current, now, own)
            if now > step - kept:
                some = [_thinned_copy(current, PAST_THINNING) for current in filters]
                for (system, _), current, own in zip(self.draws, some, movers, strict=True):
                    catch_up_moves(system, current, now, own)
                ranked = np.sort(toxin_of(self.problem, some))
                past.append(ranked[:, (np.array(QUANTILES) * ranked.shape[1]).astype(int)].T[:, None])
        return _pack(filters) | {"step": np.array(step), "past": np.concatenate(past, axis=1)[:, -kept:]}
