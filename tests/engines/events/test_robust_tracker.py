import numpy as np
import pytest

from habsmc.engines.events.robust_tracker import RobustTracker
from habsmc.forecasting.tracking import catch_up
from habsmc.model.events import count_events
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from tests.builders import build_study

pytestmark = pytest.mark.slow

LINE = 0.8 * np.eye(12) + 0.1 * np.eye(12, k=1) + 0.1 * np.eye(12, k=-1)


def counted(level, days, seed=0):
    """Poisson counts in cells of 100 at every second site, each sampled every fourth day."""
    rng = np.random.default_rng(seed)
    visits = [(day, site) for day in range(0, days, 4) for site in range(0, 12, 2)]
    cells = [rng.poisson(level(day, site) / 100) for day, site in visits]
    return [
        (*visit, 100.0 * max(count, 1), -int(count == 0)) for visit, count in zip(visits, cells, strict=True)
    ]


def track(rows, scale=1.0):
    rows = [(day, site, scale * value, censor) for day, site, value, censor in rows]
    problem, tracker = make_problem(build_study(LINE, rows, threshold=1000 * scale)), RobustTracker(0, SERIAL)
    state = catch_up(tracker, problem, None, 0)[0].checkpoints[-1]
    return state, tracker.predict(problem, state, 0).concentration[:, 0]


def test_stray_cells_are_not_taken_for_blooms_and_do_not_hide_one():
    state, now = track(counted(lambda day, site: 12, 120))
    assert count_events(state["events"]).mean() < 3 and np.mean(now > 1000) < 0.01
    _, now = track(counted(lambda day, site: 12 + 4000 * np.exp(0.2 * (day - 116) - abs(site - 4)), 120))
    assert np.mean(now[:, 4] > 1000) > 0.9 and np.mean(now[:, 10] > 1000) < 0.05


def test_a_site_that_is_always_richer_gets_a_background_of_its_own():
    state, now = track(counted(lambda day, site: 150 if site == 6 else 10, 240))
    assert 75 < np.median(now[:, 6]) < 300 and np.median(now[:, 0]) < 50
    assert state["seen"][6] > 3 * state["seen"][0]


def test_the_unit_of_the_counts_does_not_matter():
    rows = counted(lambda day, site: 10 + 4000 * np.exp(0.2 * (day - 36) - abs(site - 4)), 40)
    plain, scaled = (np.median(track(rows, scale)[1][:, 4]) / scale for scale in (1.0, 1e-3))
    assert 0.5 < plain / scaled < 2 and 2000 < plain < 8000
