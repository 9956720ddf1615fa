"""How the tracker's time, memory and skill change with ten times the sites, or ten times the steps."""

import io
import pickle
import tempfile
import time
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import in_new_process, note, peak_memory, verdict
from habsmc.engines.ensemble import probability
from habsmc.engines.registry import online_filter
from habsmc.engines.simulating import simulate
from habsmc.forecasting.tracking import catch_up
from habsmc.io.readers.study_file import load_study
from habsmc.io.writers.study_output import write_simulation
from habsmc.runtime.executors import Threads
from habsmc.simulation.fjords import THRESHOLD, fjord_study
from habsmc.study.problem import make_problem

SITES, SEASON, HORIZON = 386, 182, 7
FORECASTS, LEAST_GAP = 13, 14  # in a season of any length; days
TRUTH = {"alpha": 0.4, "beta": 0.9, "tau": 5.0}  # the priors' means; the tracker has to learn them
SKILL_TOLERANCE = 0.1  # for chance: the smaller run holds only a dozen blooms


class Season(NamedTuple):
    seconds: float
    cpu_seconds: float
    added_memory: float
    skill: float
    dense_arrays: int


def _dense_arrays(held, sites: int) -> int:
    """The arrays, anywhere inside an object, with two axes as long as the sites, or that many cells flat."""
    found = []

    class Finder(pickle.Pickler):
        def persistent_id(self, part):
            if isinstance(part, np.ndarray):
                found.append(part.shape.count(sites) > 1 or sites**2 in part.shape)
                return id(part)
            return None

    Finder(io.BytesIO()).dump(held)
    return sum(found)


def _track(path, days: int, exceeds):
    """Update at even gaps, and score a forecast a week ahead each time. Only the updates are timed."""
    study, state, wall, cpu, chances, outcomes = load_study(path), None, 0.0, 0.0, [], []
    for day in range(days - 1, -1, -max(LEAST_GAP, days // FORECASTS))[::-1]:
        started = time.perf_counter(), time.process_time()
        problem = make_problem(study, study.start + np.timedelta64(day, "D"))
        engine = online_filter(problem, None, 0, Threads())
        state, _ = catch_up(engine, problem, None, 0, state)
        wall, cpu = wall + time.perf_counter() - started[0], cpu + time.process_time() - started[1]
        ensemble = engine.predict(problem, state.checkpoints[-1], HORIZON)
        chances.append(probability(ensemble.concentration[:, HORIZON] >= THRESHOLD))
        outcomes.append(exceeds[day + HORIZON])
        dense = _dense_arrays((study, problem, state, ensemble), len(study.sites))
        del ensemble
    skill = 1 - np.mean(np.subtract(chances, outcomes) ** 2) / max(np.var(outcomes), 1e-12)
    return wall, cpu, skill, dense


def _write(folder: str, sites: int, days: int):
    simulation = simulate(fjord_study(sites), steps=days + HORIZON, parameters=TRUTH)
    return (
        write_simulation(simulation, f"{folder}/{sites}-{days}"),
        days,
        simulation.concentration >= THRESHOLD,
    )


def _measure(warm_up, season) -> Season:
    _track(*warm_up)
    before = peak_memory()
    wall, cpu, skill, dense = _track(*season)
    return Season(wall, cpu, peak_memory() - before, skill, dense)


@cache
def _season(sites: int, days: int) -> Season:
    with tempfile.TemporaryDirectory() as folder:
        warm_up = _write(folder, 12, 28)
        in_new_process(_track, *warm_up)  # so that compiling takes no memory from the run that is measured
        season, peak = in_new_process(_measure, warm_up, _write(folder, sites, days))
    note(
        f"{sites:,} sites, {days:,} days: {season.seconds:.1f} s ({season.cpu_seconds:.1f} s of CPU), "
        f"{peak:.0f} MB ({season.added_memory:.0f} MB more than at 12 sites), Brier skill {season.skill:.2f}"
    )
    return season


def _compare(small: Season, large: Season):
    yield verdict("times the time", large.seconds / small.seconds, most=15)
    yield verdict("times the added memory", large.added_memory / max(small.added_memory, 1), most=15)
    yield verdict("Brier skill lost, a week ahead", small.skill - large.skill, most=SKILL_TOLERANCE)


def more_sites(options):
    """A season's updates with ten times the sites, stations and blooms."""
    small, large = _season(SITES, options.days), _season(10 * SITES, options.days)
    yield from _compare(small, large)
    yield verdict("sites-by-sites arrays in the study, state and ensemble", large.dense_arrays, most=0)


def more_steps(options):
    """The updates of a season ten times as long."""
    yield from _compare(_season(SITES, options.days), _season(SITES, 10 * options.days))
