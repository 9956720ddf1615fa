"""The pool's weights, trials and mixing, with stand-in trackers whose scores are known."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats

from habsmc.engines.ensemble import QUANTILES, Ensemble
from habsmc.engines.pool.mixing import mixed
from habsmc.engines.pool.tracker import PoolTracker
from habsmc.engines.pool.weights import GRID, events_weight, with_scores
from habsmc.engines.retracing import Retraced, RetraceRequest
from habsmc.forecasting.forecast import Forecast
from habsmc.forecasting.tracking import catch_up
from habsmc.model.observation import ObservationModel
from habsmc.study.choices import ForecastChoices
from habsmc.study.problem import make_problem
from tests.builders import START, build_study
from tests.made_forecasts import decided


def constant(level, members, traced, origin=0, tau=1.0):
    """Two sites at one level. The first `traced` members name the origin as the time of their source."""
    sources = np.full((traced, 2), int(level)), np.full((traced, 2), origin)
    diagnostics = {"method": "", "particles": 1, "parameters": {}, "warnings": []}
    past = np.full((len(QUANTILES), min(origin, 20), 2), level)
    concentration = np.full((members, 1, 2), level, np.float32)
    return Ensemble(origin, concentration, ObservationModel(0.1, tau), past, *sources, diagnostics)


@dataclass
class Scripted:
    """Its score is a function of the day of the study. It records the days that it was scored on."""

    level: float
    skill: object
    days: list = field(default_factory=list)

    def start(self, problem):
        return {"step": np.array(-1)}

    def advance(self, problem, state, step):
        return {"step": np.array(step)}

    def score(self, problem, state, step, floor):
        self.days.append((problem.calendar.date_of(step) - START).astype(int))
        return np.array([self.skill(self.days[-1])])

    def predict(self, problem, state, horizon, bloom=None):
        return constant(self.level, 1000, 100, problem.steps - 1)

    def retrace(self, problem, checkpoints, request):
        """Its level plus the day of the study."""

        def draw(first, stop):
            days = (problem.calendar.date_of(np.arange(first, stop)) - START).astype(int)
            return np.tile(self.level + days[:, None], (request.members, 1, 2))

        return Retraced(draw, "", False)


def pooled(events, days, rows=()):
    rows = [*((day, 0, 5.0, -1) for day in range(0, days, 7)), *rows]
    problem = make_problem(build_study(np.eye(2), rows, threshold=100.0))
    tracker = PoolTracker(events, Scripted(1.0, lambda day: 0.0))
    return problem, tracker.predict(problem, catch_up(tracker, problem, None, 0)[0].checkpoints[-1], 0)


def test_the_weight_is_the_posterior_mean():
    """Where only one tracker at a time can have given a result, the posterior is a beta distribution."""
    events = np.array([0.0] * 7 + [-50.0] * 2)
    assert events_weight(with_scores(np.zeros(len(GRID)), 1, events, -50 - events)) == pytest.approx(
        stats.beta(3 + 7, 1 + 2).mean(), abs=1e-3
    )


def test_the_better_tracker_gets_the_members():
    _, ensemble = pooled(Scripted(2.0, lambda day: 1.0), 280)
    weight = ensemble.diagnostics["currents"]["weight"]
    assert weight > 0.9 and np.mean(ensemble.concentration == 2) == pytest.approx(weight, abs=1e-3)


def test_a_useless_tracker_rests_for_longer_each_time_and_then_counts_for_nothing():
    events = Scripted(2.0, lambda day: -5.0)
    _, ensemble = pooled(events, 1300)
    assert ensemble.diagnostics["currents"] == {"weight": 0.0} and np.all(ensemble.concentration == 1)
    rests = np.diff(events.days)[np.diff(events.days) > 7]
    assert rests.tolist() == [182, 364]  # 180 and 360 days, up to the next visit


def test_a_tracker_that_comes_good_after_a_rest_is_taken_back_with_its_sources_rightly_dated():
    problem, ensemble = pooled(Scripted(2.0, lambda day: 2.0 if day > 150 else -5.0), 1300)
    assert ensemble.diagnostics["currents"]["weight"] > 0.9
    assert ensemble.origin == problem.steps - 1 and np.all(ensemble.source_step == ensemble.origin)


@pytest.mark.parametrize("weight", [0.01, 0.3, 0.99])
def test_every_part_of_a_member_comes_from_the_same_ensemble(weight):
    both = mixed(constant(2.0, 4000, 256, 9, tau=2.0), constant(1.0, 1500, 1500, 5), weight)
    level = both.concentration[:, 0, 0]
    assert np.array_equal(both.observation.tau[:, 0], level) and len(level) >= 1500
    assert (
        np.array_equal(both.source_site[:, 0], level[: len(both.source_site)])
        and len(both.source_site) >= 256
    )
    assert np.mean(level[:200] == 2) == pytest.approx(weight, abs=0.01)
    assert both.past[:, 0, 0].tolist() == [1 + (quantile > 1 - weight) for quantile in QUANTILES]


@pytest.mark.parametrize(("level", "explained"), [(2.0, False), (5000.0, True)])
def test_a_high_result_that_neither_explains_is_named_and_its_zone_is_not_open(level, explained):
    rows = [(60, 1, 5000.0), (63, 1, 5.0, -1)]  # one clean count does not clear the high one
    problem, ensemble = pooled(Scripted(level, lambda day: 0.0), 64, rows)
    assert any("S2 on 2024-03-01" in words for words in ensemble.diagnostics["warnings"]) != explained
    advice = decided(Forecast(problem, ensemble, ForecastChoices(100.0), 0)).closures.set_index("zone")[
        "advice"
    ]
    assert advice.to_dict() == (
        {"S1": "close", "S2": "close"} if explained else {"S1": "open", "S2": "close"}
    )


@pytest.mark.parametrize(("good_from", "counts_from"), [(0, 0), (150, 203)])
def test_the_history_takes_each_good_trial_for_its_own_days(good_from, counts_from):
    """The first trial may be given up on day 49. The next then begins on day 231, with a lead of 56 days."""
    problem = make_problem(build_study(np.eye(2), [(day, 0, 5.0, -1) for day in range(0, 1300, 7)]))
    events = Scripted(1000.0, lambda day: 2.0 if day >= good_from else -5.0)
    tracker = PoolTracker(events, Scripted(0.0, lambda day: 0.0))
    checkpoints = catch_up(tracker, problem, None, 0)[0].checkpoints
    past = tracker.retrace(problem, checkpoints, RetraceRequest(0, 96))
    members = np.concatenate([past.draw(0, 500), past.draw(500, problem.steps)], axis=1)[..., 0]
    above = members - np.arange(problem.steps)
    share = (above == 1000).mean(axis=0)
    assert np.isin(above, [0, 1000]).all() and not share[:counts_from].any()
    assert share[counts_from:].min() > 0.9 and share.max() < 1
