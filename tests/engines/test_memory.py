"""A backtest makes a tracker at every origin, and the command line seldom runs the garbage collector."""

import gc

import pytest

from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from habsmc.study.stocks import toxin_series
from tests.builders import build_study
from tests.toxin_cases import simulated

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

COUNTS = [(0, 0, 0.1, -1), (1, 0, 0.8), (2, 0, 1.9), (2, 1, 0.4), (4, 1, 0.9)]


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def trackers_alive():
    return sum(type(each).__name__.endswith("Tracker") for each in gc.get_objects())


def problem_of(model):
    if model == "toxin":
        return make_problem(toxin_series(simulated(4, "AB").study))
    return make_problem(build_study([[0.7, 0.2], [0.1, 0.8]], COUNTS, preset=model))


@pytest.mark.parametrize("model", ["base", "field", "auto", "toxin"])
def test_a_used_tracker_is_freed_without_the_collector(model, no_collector):
    problem = problem_of(model)
    fit = None if model == "base" else fit_problem(problem, seed=0, executor=SERIAL, short=True)

    def forecast():
        tracker = online_filter(problem, fit, 0, SERIAL)
        tracker.predict(problem, catch_up(tracker, problem, fit, 0)[0].checkpoints[-1], 1)

    forecast()  # if this one compiles, numba's exceptions can hold on to its tracker
    before = trackers_alive()
    forecast()
    assert trackers_alive() <= before
