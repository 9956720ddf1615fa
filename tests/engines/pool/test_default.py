"""The default model from end to end, on a channel whose water runs one way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc.engines.events.robust_tracker import RobustTracker
from habsmc.engines.field.tracker import FieldTracker
from habsmc.engines.fitting import fit_problem
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from habsmc.workflow.arguments import as_horizon
from tests.builders import charted_past

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

NAMES = [f"S{site:02d}" for site in range(12)]
MATRIX = 0.8 * np.eye(12) + 0.18 * np.eye(12, k=1)
DAYS, STATIONS = 84, (0, 4, 7, 10)
EVENTS = np.array([[2, 10, 14, 2000.0], [2, 58, 25, 2000.0]])


def study_and_truth():
    """Two blooms begin at S02, which has no station. Counts are Poisson, over a thin background."""
    sites, rng = (
        pd.DataFrame({"site": NAMES, "x": 2000.0 * np.arange(12), "y": 0.0}),
        np.random.default_rng(1),
    )
    truth, mass = np.zeros((DAYS, 12)), np.zeros(12)
    for day in range(DAYS):
        mass[2] *= 1 + 0.45 * any(onset < day <= onset + duration for _, onset, duration, _ in EVENTS)
        mass = 0.92 * mass @ MATRIX
        mass[2] += sum(size for _, onset, _, size in EVENTS if onset == day)
        truth[day] = mass + 8
    rows = [
        (NAMES[site], pd.Timestamp("2024-01-01") + pd.Timedelta(days=day), truth[day, site])
        for site in STATIONS
        for day in range(6, DAYS, 7)
    ]
    samples = pd.DataFrame(rows, columns=["site", "date", "concentration"])
    cells = rng.poisson(samples["concentration"] / 100 * rng.lognormal(0, 0.3, len(rows)))
    samples["concentration"] = [f"{100 * count}" if count else "<100" for count in cells]
    settings = {"forecast.threshold": 1000, "transport.interval_days": 1, "time.start": "2024-01-01"}
    return habsmc.make_study(samples, sites, MATRIX, settings=settings), truth


@pytest.fixture(scope="module")
def tracked():
    study, truth = study_and_truth()
    return habsmc.Tracker(fit=habsmc.fit(study, chains=2, draws=50)).forecast(study, 3), truth


def test_a_sample_corrects_the_bloom_upstream_and_downstream_of_its_station(tracked):
    result, truth = tracked
    risk = result.table.query("horizon == 0")["p_exceed"].to_numpy()
    assert truth[-1, [3, 5]].min() > 1500 and risk[[3, 5]].min() > 0.7
    assert truth[-1, 0] < 100 and risk[0] < 0.1
    assert result.as_dict()["diagnostics"]["currents"]["weight"] > 0.5


def test_the_past_weeks_follow_a_bloom_at_a_site_without_a_station(tracked):
    result, truth = tracked
    low, median, high = charted_past(result, NAMES[3])
    assert np.mean((low < truth[-29:-1, 3]) & (truth[-29:-1, 3] < high)) > 0.7
    assert median[0] < 300 and median[-7] > 1000
    assert result.sources["source"].iloc[0] in NAMES[1:5]


def test_a_horizon_meant_in_weeks_is_questioned_where_the_step_follows_the_matrix():
    study = study_and_truth()[0]
    with pytest.warns(habsmc.HabsmcWarning, match="only 2 of the 7 days between visits"):
        assert as_horizon(2, study, make_problem(study), least=0) == 2


def test_hotspots_lie_upstream_of_the_first_station_to_see_the_blooms():
    weight = habsmc.hotspots(study_and_truth()[0], method="rates").table["weight"].to_numpy()
    assert weight[1:5].mean() > weight[5:].mean()


def test_exports_and_laboratory_results_come_from_the_pool(tracked, tmp_path):
    tracked[0].save_efi(tmp_path / "efi.csv", "test", laboratory=True)
    results = pd.read_csv(tmp_path / "efi.csv")["prediction"]
    assert np.allclose(results, 100 * (results / 100).round()) and results.max() > 1000


@pytest.mark.parametrize("engine", ["field", "events"])
def test_a_score_is_a_log_probability_that_ignores_stray_cells(engine):
    """The chances of a result below the floor and of one above it add up to 1."""
    study = study_and_truth()[0]
    problem = make_problem(study, "2024-02-04")
    if engine == "field":
        tracker = FieldTracker(
            fit_problem(make_problem(study, "2024-01-28"), seed=0, executor=SERIAL, chains=2, draws=10),
            0,
            SERIAL,
        )
    else:
        tracker = RobustTracker(0, SERIAL)
    state = catch_up(tracker, make_problem(study, "2024-01-28"), None, 0)[0].checkpoints[-1]
    sample = problem.observed.first[34]  # the first of its step, so no other is taken in before it

    def chance(value, censor):
        log_value, censors = problem.observed.log_value.copy(), problem.observed.censor.copy()
        log_value[sample], censors[sample] = np.log(value), censor
        changed = replace(problem, observed=problem.observed._replace(log_value=log_value, censor=censors))
        return np.exp(tracker.score(changed, state, 34, 250.0)[0])

    assert chance(100, -1) == chance(200, 0)
    assert chance(100, -1) + chance(250, 1) == pytest.approx(1, abs=1e-6)
