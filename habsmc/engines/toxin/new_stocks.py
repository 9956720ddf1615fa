"""Adds a stock to saved states, exactly as if it had been tracked from the start.

Until its first result a stock tells the others nothing, and only hears their news. A state keeps all that
news, so the new stock can be run through the past alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from habsmc.engines.toxin.state import DRAWS, Stepper, stock_keys
from habsmc.runtime.arrays import Array, Arrays
from habsmc.study.problem import Problem
from habsmc.study.samples import in_window, make_observations
from habsmc.study.sites import Sites
from habsmc.study.transport import Transport, make_flow

NEWS = "effects_news"


def tested_in(problem: Problem, step: int) -> Array:
    """Return the stocks that have a result in this step."""
    observed = problem.observed
    return np.unique(observed.site[observed.first[step] : observed.first[step + 1]])


def with_only(problem: Problem, known: Array) -> Problem:
    """Return as much of the problem as fingerprints cover, for just the stocks that are `known` [stock]."""
    stocks, samples = problem.sites, problem.samples[known[problem.observed.site]]
    samples = samples.assign(site=(known.cumsum() - 1)[samples["site"]])
    names, xy = tuple(np.array(stocks.names)[known].tolist()), None if stocks.xy is None else stocks.xy[known]
    return replace(
        problem,
        sites=Sites(names, stocks.volume[known], stocks.onset_weight[known], xy),
        flow=make_flow(Transport((sparse.eye_array(len(names), format="csr"),)), problem.calendar),
        samples=samples,
        observed=make_observations(samples, problem.steps),
    )


def _merged(old: Arrays, new: Arrays, is_new: Array) -> Arrays:
    order = np.argsort(np.argsort(is_new, kind="stable"))
    axes = {name: 2 if name == "past" else 1 for name in new if name != "step"}
    return old | {
        name: np.concatenate([old[name], new[name]], axis).take(order, axis) for name, axis in axes.items()
    }


def with_new_stocks(everyone: Stepper, checkpoints: Sequence[Arrays]) -> list[Arrays]:
    """Return the states with every stock of the problem. The new ones must have no result in their steps."""
    problem, last = everyone.problem, checkpoints[-1]
    is_new = ~np.isin(everyone.keys, last["keys"])
    new = np.flatnonzero(is_new)
    draws = [
        (system.only(new), observed._replace(levels=in_window(observed.levels, 0, 0)))
        for system, observed in everyone.draws
    ]
    alone = everyone._replace(draws=draws, keys=everyone.keys[new])
    wanted = {int(each["step"]) for each in checkpoints}
    state, news, visits = alone.start(), np.full((DRAWS, len(is_new)), np.nan), 0
    states = {-1: state}
    for step in np.unique(in_window(problem.observed, 0, int(last["step"]) + 1).step).tolist():
        state = alone.advance(state | {NEWS: news}, step)
        if step in wanted:
            states[step] = state | {NEWS: np.full((DRAWS, len(new)), np.nan)}
        tested, news = tested_in(problem, step), np.full_like(news, np.nan)
        news[:, tested] = last["heard"][:, visits : visits + len(tested)]
        visits += len(tested)
    keys = {"keys": stock_keys(problem)}
    return [_merged(each, states[int(each["step"])], is_new) | keys for each in checkpoints]
