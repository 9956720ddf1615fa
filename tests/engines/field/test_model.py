import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from habsmc.engines.field.scaling import FieldModel, scale_model
from habsmc.engines.field.simulation import World, run_forward, simulate_at, simulate_field
from habsmc.model.crowding import Crowding
from habsmc.model.dynamics import forward
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.priors import PARAMETERS
from habsmc.model.terms import TERMS
from habsmc.model.whole_cells import find_count_unit, least_level
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ModelChoices
from habsmc.study.covariates import covariate_grid
from habsmc.study.distributions import Prior, fixed
from habsmc.study.problem import make_problem
from tests.field_cases import CALM, DRIFTING, day, normal_covariance, setting_of, up_to, weekly_study

ROWS = [(0, 0, 50.0), (1, 1, 200.0), (2, 2, 800.0), (3, 0, 10.0, -1)]


def design_of(weeks, sites):
    week, site = np.indices((weeks, sites)).reshape(2, -1)
    return pd.DataFrame({"step": week, "site": site, "error": 0.0})


def many_worlds(problem, members, rng, growth_left=0.0):
    setting, values = setting_of(problem)
    system, nothing = setting.system(values), np.zeros((members, len(problem.sites)))
    shared = rng.standard_normal((members, len(system.shared.keep)))
    own = rng.standard_normal((members, *system.own.weight.shape))
    start = World(shared, own, nothing, nothing + growth_left, nothing)
    return list(run_forward(setting, system, setting.forcing(values, 0, problem.steps), start, rng))


def test_with_every_term_off_it_is_the_base_model():
    weights, volume = [1, 2, 5], [1.0, 2.0, 4.0]
    study = weekly_study(3, volume=volume, weights=weights, alpha=0.4, beta=0.7, tau=4.0, onset_rate=0.8)
    problem, design = up_to(study, 1000), design_of(1000, 3).assign(error=1.2)
    truth, events, concentration, log_results, _ = simulate_field(
        problem, design, None, np.random.default_rng(1)
    )
    assert tuple(truth) == PARAMETERS
    np.testing.assert_allclose(concentration, forward(problem.flow, 0.4, 0.7, events, 1000) / volume, 1e-12)
    expected = 800 * np.array(weights) / 8
    assert np.all(np.abs(np.bincount(events[:, SITE].astype(int)) - expected) < 4 * expected**0.5)
    assert events[:, [DURATION, SIZE]].mean(axis=0) == pytest.approx([2, 1], rel=0.15)
    assert np.std(log_results - np.log(1e-10 + concentration.ravel())) == pytest.approx(1.3, rel=0.05)
    replayed = simulate_field(problem, design, events, np.random.default_rng(2))
    np.testing.assert_allclose(replayed[2], concentration, 1e-12)


def test_suitability_has_the_covariance_that_its_terms_define():
    members, steps = 4000, [0, 1, 8, 26]
    worlds = many_worlds(up_to(weekly_study(3, **CALM, **DRIFTING), 27), members, np.random.default_rng(1))
    drawn = np.hstack([worlds[step][0].suitability for step in steps])
    expected = normal_covariance(np.repeat(steps, 3), np.tile(range(3), 4), DRIFTING)
    assert np.abs(np.cov(drawn.T) - expected).max() < 4 * expected.max() * (2 / members) ** 0.5


def test_a_shutdown_ends_growth_at_every_site_at_once():
    problem = up_to(weekly_study(4, **CALM, shutdown=0.3), 1)
    stopped = many_worlds(problem, 2000, np.random.default_rng(1), growth_left=5.0)[0][0].growth_left == 0
    assert np.all(stopped == stopped[:, :1])
    assert stopped.mean() == pytest.approx(0.3, abs=0.04)


def test_onsets_follow_suitability():
    terms = CALM | {"onset_rate": 2.0, "onset_response": 0.5, "covariate_effect_warmth": 2.0}
    study = weekly_study(2, covariates=np.tile([-1.0, 1.0], 400), **CALM, covariate_effect=2.0)
    setting, values = setting_of(up_to(study, 800))
    events = simulate_at(setting, values | terms, design_of(1, 1), None, np.random.default_rng(1))[0]
    expected = 800 * np.exp([-1, 1])
    assert np.all(np.abs(np.bincount(events[:, ONSET].astype(int) % 2) - expected) < 4 * expected**0.5)


@pytest.mark.parametrize("strength", [0.0, 0.5, 20.0])
def test_crowding_inverts_and_keeps_its_pivot(strength):
    crowding, levels = Crowding(strength, 8.0, 6.0), np.linspace(-20, 30, 101)
    np.testing.assert_allclose(crowding.apply(crowding.undo(levels)), levels, atol=1e-9)
    rise = (crowding.undo(levels + 1e-5) - crowding.undo(levels - 1e-5)) / 2e-5
    np.testing.assert_allclose(crowding.slope(levels), rise, rtol=1e-6)
    assert (crowding.undo(6.0), crowding.slope(6.0)) == pytest.approx((6.0, 1.0))
    assert crowding.slope(1e4) / crowding.slope(-600.0) == pytest.approx(1 + strength, rel=1e-3)


def test_the_count_unit_is_found_only_where_counts_are_whole_cells():
    assert find_count_unit(np.array([333, 333, 667, 1000, 1333, 2000, 51234.0])) == 333
    assert find_count_unit(np.array([20, 40, 40, 40, 60, 100, 900.0])) == 20
    assert find_count_unit(np.random.default_rng(1).lognormal(5, 1, 200)) == 0
    assert find_count_unit(np.array([20.0] * 9)) == 0
    assert list(least_level(np.array([333, 400, 1000.0]), 333)) == [333, 666, 999]


def test_a_covariate_holds_until_its_next_value():
    table = [(7, -1, 10.0), (14, 1, 14.0), (15, 1, 16.0), (21, 0, np.nan), (28, -1, 20.0)]
    days, site, warmth = map(np.array, zip(*table, strict=True))
    covariates = pd.DataFrame({"date": pd.to_datetime(day(days)), "site": site, "warmth": warmth})
    study = replace(weekly_study(2), covariates=covariates)
    grid = covariate_grid(up_to(study, 6), {"warmth": 12.0})[:, :, 0]
    assert grid.tolist() == [[0, 0], [-2, -2], [-2, 3], [-2, 3], [8, 8], [8, 8]]
    assert covariate_grid(up_to(study, 1), {"warmth": 12.0}).tolist() == [[[0], [0]]]


def test_the_field_preset_turns_terms_on_and_the_study_has_the_last_word():
    own = Prior("gamma", 3, 2)
    choices = ModelChoices("field", {"season": own, "tau": fixed(2)}, {"regional": False})
    model = scale_model(make_problem(replace(weekly_study(3, ROWS), model=choices)))
    absent = {"mixing", "count_unit", "covariate_effect", "shutdown_effect"}
    assert set(TERMS) - set(model.priors) == absent | {name for name in TERMS if "regional" in name}
    assert model.priors["season"] == own
    assert "tau" not in model.free
    assert FieldModel.from_json(json.loads(json.dumps(model.as_json()))).as_json() == model.as_json()


def test_default_priors_follow_the_unit_of_the_counts_and_the_step():
    study = weekly_study(3, ROWS, preset="field")
    weekly = scale_model(make_problem(study))
    scaled = scale_model(make_problem(replace(study, samples=study.samples.eval("value = value * 1000"))))
    daily = scale_model(make_problem(replace(study, step_days=1)))
    assert scaled.priors["background"].first - weekly.priors["background"].first == pytest.approx(
        np.log(1000)
    )
    assert scaled.size.first == pytest.approx(1000 * weekly.size.first)
    assert weekly.priors["onset_rate"].first - daily.priors["onset_rate"].first == pytest.approx(np.log(7))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"covariate_effect": 1.0}, "no covariates"),
        ({"count_unit": Prior("gamma", 1, 1)}, "cannot be learned"),
    ],
)
def test_terms_that_cannot_work_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        scale_model(make_problem(weekly_study(3, ROWS, **settings)))
