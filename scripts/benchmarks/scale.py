"""How the default model's time, memory and skill change with ten times the sites, or ten times the steps."""

import io
import pickle
import tempfile
import time
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import in_new_process, note, peak_memory, verdict
from benchmarks.studies import with_default_model
from habsmc.engines.ensemble import probability
from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.engines.simulating import simulate
from habsmc.forecasting.tracking import catch_up
from habsmc.io.readers.study_file import load_study
from habsmc.io.writers.study_output import write_simulation
from habsmc.runtime.executors import Threads
from habsmc.simulation.fjords import THRESHOLD, fjord_study
from habsmc.study.problem import make_problem

SITES, SEASON, HORIZON = 386, 182, 7
FORECASTS, LEAST_GAP = 13, 7  # in the second half of a season of any length; days
MOST_TIMES = 12
WARM_UP = 12, 28, 0  # the sites, days and seed of a run that only loads the code
TRUTH = {"alpha": 0.4, "beta": 0.9, "tau": 5.0}  # of the base model, which makes the seasons
SMALL_SEASONS = 5  # one holds only a dozen blooms, on which both its time and its skill depend
SKILL_TOLERANCE = 0.1  # for chance


class Season(NamedTuple):
    seconds: float
    cpu_seconds: float
    fit_seconds: float
    added_memory: float
    brier: float
    exceeded: float  # the share of the forecasts
    dense_arrays: int

    @property
    def skill(self) -> float:
        return 1 - self.brier / (self.exceeded * (1 - self.exceeded)) if self.exceeded else np.nan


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
    """Fit in mid-season, and update from then on. Each time, an untimed forecast is scored a week ahead."""
    study, state, fit, chances, outcomes = load_study(path), None, None, [], []
    wall = cpu = fit_seconds = 0.0
    for day in range(days - 1, days // 2 - 1, -max(LEAST_GAP, days // (2 * FORECASTS)))[::-1]:
        started = time.perf_counter(), time.process_time()
        problem = make_problem(study, study.start + np.timedelta64(day, "D"), fit.defaults if fit else None)
        if fit is None:
            fit = fit_problem(problem, seed=0, executor=Threads(), short=True)
            fit_seconds = time.perf_counter() - started[0]
        engine = online_filter(problem, fit, 0, Threads())
        state, _ = catch_up(engine, problem, fit, 0, state)
        wall, cpu = wall + time.perf_counter() - started[0], cpu + time.process_time() - started[1]
        ensemble = engine.predict(problem, state.checkpoints[-1], HORIZON)
        chances.append(probability(ensemble.concentration[:, HORIZON] >= THRESHOLD))
        outcomes.append(exceeds[day + HORIZON])
        dense = _dense_arrays((study, problem, state, ensemble), len(study.sites))
        del ensemble
    return wall, cpu, fit_seconds, np.mean(np.subtract(chances, outcomes) ** 2), np.mean(outcomes), dense


def _write(folder: str, sites: int, days: int, seed: int):
    simulation = simulate(fjord_study(sites), steps=days + HORIZON, parameters=TRUTH, seed=seed)
    path = write_simulation(with_default_model(simulation), f"{folder}/{sites}-{days}")
    return path, days, simulation.concentration >= THRESHOLD


def _measure(warm_up, season) -> Season:
    _track(*warm_up)
    before = peak_memory()
    wall, cpu, fit_seconds, *scores = _track(*season)
    return Season(wall, cpu, fit_seconds, peak_memory() - before, *scores)


def _describe(season: Season) -> str:
    return (
        f"{season.seconds:.1f} s ({season.cpu_seconds:.1f} s of CPU), of which the fit took "
        f"{season.fit_seconds:.1f} s; {season.added_memory:.0f} MB more than at 12 sites; "
        f"{season.exceeded:.2%} exceeded, Brier skill {season.skill:.2f}"
    )


@cache
def _compile() -> None:
    """In a process of its own, so that compiling takes no memory from a run that is measured."""
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_track, *_write(folder, *WARM_UP))


def _season(sites: int, days: int, seed: int = 0) -> Season:
    _compile()
    with tempfile.TemporaryDirectory() as folder:
        season, peak = in_new_process(_measure, _write(folder, *WARM_UP), _write(folder, sites, days, seed))
    note(f"{sites:,} sites, {days:,} days, seed {seed}: {_describe(season)}; {peak:.0f} MB in all")
    return season


@cache
def _usual_season(days: int) -> Season:
    mean = Season(*np.mean([_season(SITES, days, seed) for seed in range(SMALL_SEASONS)], axis=0))
    note(f"their mean: {_describe(mean)}")
    return mean


def _compare(small: Season, large: Season):
    yield verdict("times the time", large.seconds / small.seconds, most=MOST_TIMES)
    yield verdict("times the added memory", large.added_memory / max(small.added_memory, 1), most=MOST_TIMES)
    yield verdict("Brier skill lost, a week ahead", small.skill - large.skill, most=SKILL_TOLERANCE)


def more_sites(options):
    """A season's fit and updates with ten times the sites, stations and blooms."""
    small, large = _usual_season(options.days), _season(10 * SITES, options.days)
    yield from _compare(small, large)
    yield verdict("sites-by-sites arrays in the study, state and ensemble", large.dense_arrays, most=0)


def more_steps(options):
    """Those of a season ten times as long."""
    yield from _compare(_usual_season(options.days), _season(SITES, 10 * options.days))
