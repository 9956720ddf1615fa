"""Both filters against brute force: paths drawn from the model as the docs write it, and weighed."""

import numpy as np
import pytest
from scipy.stats import norm

from habsmc.engines.toxin.gaussian_sum import smooth_log_likelihood
from habsmc.engines.toxin.parameters import ToxinModel
from habsmc.engines.toxin.particle_filter import Movers, catch_up_moves, first_state, step_filter
from habsmc.engines.toxin.simulation import draw_log_toxin
from habsmc.engines.toxin.system import ToxinSetting
from habsmc.model.crowding import Crowding
from habsmc.study.problem import make_problem
from habsmc.study.stocks import toxin_series
from tests.toxin_cases import LIMIT, START, TRUTH, day, toxin_study

pytestmark = pytest.mark.slow

STEPS, PATHS = 5, 600_000
# (step, value, censor) at each site. They include a gap, replicates and both kinds of bound.
# The last step has none, because a filter hears of a neighbour's result only in the step after it.
RESULTS = {"A": [(0, 40, -1), (2, 60, 0), (2, 85, 0), (3, 120, 1)], "B": [(1, 50, 0), (3, 90, 0)]}
COUNTS = [(1, "A", 600), (2, "A", 0)]
MODEL = ToxinModel(("mussel",), 0.0, 100.0, 0.5)
VALUES = TRUTH | {"loss_1": 0.08, "uptake_1": 0.05, "cells_effect": 0.8, "cells_days": 9.0, "cells_km": 8.0}
VALUES["result_sd"] = 0.4
EXACT = VALUES | {
    "site_effect": 1e-6,
    "site_season": 1e-6,
    "sharing": 0.0,
    "region_sd": 1e-6,
    "region_gain": 0.0,
}


def prepared(values, days=7):
    rows = [
        (days * step, site, "mussel", f"{('<', '', '>')[censor + 1]}{value}")
        for site, results in RESULTS.items()
        for step, value, censor in results
    ]
    counts = [(days * step, site, count) for step, site, count in COUNTS]
    setting = ToxinSetting(
        MODEL,
        make_problem(toxin_series(toxin_study(rows, counts, time__step_days=days)), day(days * STEPS - 1)),
    )
    return setting.system(values, STEPS), setting.results(values)


def prior_paths(v, rng, days=7):
    """[step, site, path] log toxin as a share of the limit."""
    sd = np.array([v["spell_sd"], v["site_effect"], v["site_season"], v["site_season"], v["region_sd"]])[
        :, None, None
    ]
    keep = np.exp(-days / np.array([v["spell_days"], *3 * [v["site_days"]], v["region_days"]]))[:, None, None]
    effects, shock = sd * rng.standard_normal((5, 2, PATHS)), np.zeros((5, 2, PATHS))
    weight = v["sharing"] * (1 + (5 / v["sharing_km"]) ** 2) ** -1.5
    reach = (1 + (5 / v["region_km"]) ** 2) ** -1.5
    toxin, paths, kept = np.exp(rng.normal(-2, 2, (2, PATHS))), [], np.exp(-days * v["loss_1"])
    for step in range(STEPS):
        effects[0] += weight / (1 + weight) * shock[0, ::-1]
        effects[4] += v["region_gain"] * reach / (1 + reach) * shock[0, ::-1]
        shock = sd * np.sqrt(1 - keep**2) * rng.standard_normal(shock.shape)
        effects = keep * effects + shock
        angle = 2 * np.pi * (START.timestamp() / 86400 + days * (step + 0.5)) / 365.25
        waves = np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)
        season = np.dot(waves, [v["season_sin"], v["season_cos"], v["season_sin2"], v["season_cos2"]])
        near = (1 + (np.array([0, 5]) / v["cells_km"]) ** 2) ** -1.5
        earlier = [
            (np.exp(days * (then + 1 - step) / v["cells_days"]), n) for then, _, n in COUNTS if then < step
        ]
        total = sum(fade * (np.log1p(count / 100) - 0.5) for fade, count in earlier)
        cells = near * total / (near * sum(fade for fade, _ in earlier) + 0.25)
        anomaly = effects[0] + effects[1] + waves[0] * effects[2] + waves[1] * effects[3] + effects[4]
        rate = v["uptake_1"] * np.exp(season + v["cells_effect"] * cells[:, None] + anomaly)
        noise = np.exp(v["carry_noise"] * np.sqrt(days) * rng.standard_normal(toxin.shape))
        toxin = kept * toxin * noise + rate * (1 - kept) / v["loss_1"]
        paths.append(np.log(toxin))
    return np.array(paths)


def brute_force(v, days):
    """The log-likelihood and each site's last mean log toxin, then their standard errors."""
    paths, weight = prior_paths(v, np.random.default_rng(0), days), np.ones(PATHS)
    crowding = Crowding(v["crowding"], np.log(v["capacity"]), 0.0)
    parts = (1 - v["outliers"], v["result_sd"]), (v["outliers"], v["result_sd"] * (1 + v["outlier_ratio"]))
    for site, results in enumerate(RESULTS.values()):
        for step, value, censor in results:
            level = np.log(value / LIMIT)
            gap = crowding.undo(paths[step, site]) - crowding.undo(level)
            weight *= sum(
                share
                * (norm.cdf(censor * gap / sd) if censor else norm.pdf(gap, 0, sd) * crowding.slope(level))
                for share, sd in parts
            )
    share = weight / weight.sum()
    means = paths[-1] @ share
    errors = np.sqrt([share @ share, *((paths[-1] - means[:, None]) ** 2 @ share**2)])
    return np.array([np.log(weight.mean()), *means]), errors


def filtered(values, days, runs=20):
    (system, seen), found = prepared(values, days), []
    for run in range(runs):
        rng = np.random.default_rng(run)
        current, movers = (
            first_state(system, 4000, [rng, rng]),
            Movers(np.arange(2), rng.integers(2**63, size=2)),
        )
        total = sum(step_filter(system, seen, current, step, movers)[0] for step in range(STEPS))
        catch_up_moves(system, current, STEPS - 1, movers)
        found.append([total, *current.log_toxin.mean(axis=1)])
    return np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / np.sqrt(runs)


@pytest.mark.parametrize(
    ("values", "days", "bias"),
    [(EXACT, 7, 0.0), (EXACT, 3, 0.0), (VALUES, 7, 0.05)],
    ids=["exact", "short steps", "all terms"],
)
def test_the_filters_match_brute_force(values, days, bias):
    """With site effects and sharing the particle filter is an approximation, as the smooth one always is."""
    (expected, error), (found, own_error) = brute_force(values, days), filtered(values, days)
    tolerance = 4 * np.hypot(error, own_error)
    assert (tolerance < 0.1).all()
    assert (np.abs(found - expected) < tolerance + bias).all()
    assert smooth_log_likelihood(*prepared(values, days)).sum() == pytest.approx(expected[0], abs=0.25)


def test_the_simulator_draws_from_the_same_model():
    values = VALUES | {"sharing": 20.0, "region_gain": 1.0}
    system, rng, draws = prepared(values)[0], np.random.default_rng(1), 4000
    found = np.array([draw_log_toxin(system, rng)[-1] for _ in range(draws)]).T
    expected = prior_paths(values, rng)[-1]
    sd = expected.std(axis=1)
    assert (np.abs(found.mean(axis=1) - expected.mean(axis=1)) < 4 * sd / np.sqrt(draws)).all()
    assert found.std(axis=1) == pytest.approx(sd, rel=4 / np.sqrt(2 * draws))
    assert np.corrcoef(found)[0, 1] == pytest.approx(np.corrcoef(expected)[0, 1], abs=4 / np.sqrt(draws))
    assert np.corrcoef(expected)[0, 1] > 0.15
