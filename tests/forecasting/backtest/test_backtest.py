import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from habsmc.engines.ensemble import Ensemble
from habsmc.engines.fitting import fit_problem
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import network_fingerprint, online_filter
from habsmc.forecasting.backtest import rolling as backtest
from habsmc.forecasting.backtest.origins import first_problem
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.forecasting.forecast import Forecast
from habsmc.forecasting.tracking import catch_up
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.fingerprints import model_digest, step_digests
from habsmc.study.geography import with_sites
from habsmc.study.problem import make_problem
from tests.builders import START, build_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")]


def on_day(number):
    return START + np.timedelta64(number, "D")


FROM = on_day(56)


def everything_in(problem):
    return digest(
        model_digest(problem),
        network_fingerprint(problem, problem.steps),
        step_digests(problem, problem.steps).tolist(),
        problem.defaults.limits,
    )


@dataclass
class Telltale:
    """An engine whose forecast changes with every bit of its problem and its fit, so that any leak shows."""

    fit: Fit | None

    def start(self, problem):
        return {"step": np.array(-1)}

    def advance(self, problem, state, step):
        return {"step": np.array(step)}

    def predict(self, problem, state, horizon):
        rng = np.random.default_rng(int(digest(everything_in(problem), self.fit and self.fit.digest), 16))
        concentration = rng.lognormal(size=(20, horizon + 1, len(problem.sites)))
        return Ensemble(problem.steps - 1, concentration, ObservationModel(0.1, 1.0), *[None] * 3)


class Oracle(Telltale):
    """Knows that the log result at site j and step t is Normal(j + sin t, 1)."""

    def predict(self, problem, state, horizon):
        steps = problem.steps - 1 + np.arange(horizon + 1)
        concentration = np.tile(np.exp(np.arange(3) + np.sin(steps)[:, None]), (1000, 1, 1))
        return Ensemble(problem.steps - 1, concentration, ObservationModel(0.0, 1.0), *[None] * 3)


def telltale_fit(problem, seed=0, executor=SERIAL, short=True):
    draws = {"alpha": np.random.default_rng(int(everything_in(problem), 16)).random((4, 200))}
    seen = problem.sites.names, problem.defaults, problem.samples, problem.steps, model_digest(problem)
    return Fit("pmmh", "", True, draws, (), {}, None, *seen, "", seed, {"short": short})


@pytest.fixture
def telltale(monkeypatch):
    monkeypatch.setattr(backtest, "online_filter", lambda problem, fit, seed, executor: Telltale(fit))
    monkeypatch.setattr(backtest, "fit_problem", telltale_fit)


class Pickling:
    """Sends tasks through pickle, as a cluster does."""

    def map(self, function, items):
        return (pickle.loads(pickle.dumps(function))(pickle.loads(pickle.dumps(item))) for item in items)


def loose_study(rows, preset="field"):
    """Takes its sites, its steps and its detection limits from the samples."""
    study = build_study(np.eye(5), rows, preset=preset)
    study = replace(study, sites=replace(study.sites, from_samples=True), start=None, step_days=None)
    return with_sites(study, np.isin(np.arange(5), study.samples["site"]))


def weekly_rows(weeks, sites, seed=0):
    rng = np.random.default_rng(seed)
    results = [(7 * week, site, rng.lognormal()) for week in weeks for site in sites]
    return [(day, site, value, 0) if value > 0.6 else (day, site, np.nan, -1) for day, site, value in results]


def run(study, start=FROM, horizon=2, executor=SERIAL, **options):
    return run_backtest(study, start, horizon, seed=0, executor=executor, **options)


@pytest.mark.parametrize(("preset", "refit_every"), [("base", None), ("field", None), ("field", 2)])
@pytest.mark.parametrize("last_shared_week", [6, 9])
def test_nothing_after_an_origin_reaches_its_forecasts(telltale, preset, refit_every, last_shared_week):
    rows = weekly_rows(range(13), [1, 3]) + weekly_rows(range(last_shared_week + 2, 13), [2])
    # Later: other counts, smaller ones that would lower the limits, daily visits, and two more sites.
    cut = 7 * last_shared_week + 7
    changed = [row if row[0] < cut else (*row[:2], 50.0, 0) for row in rows]
    changed += [(day, site, 1e-3, 0) for day in range(cut + 1, 120) for site in (0, 1, 4) if day % 7]
    before, after = (
        run(loose_study(table, preset), until=on_day(90), refit_every=refit_every).forecasts
        for table in (rows, changed)
    )
    both = before.merge(after, on=["origin", "date", "horizon", "site"])
    assert len(both) == len(before)
    early = both["origin"] < on_day(cut)
    assert early.any()
    for column in ("p_sample_exceed", "climatology_p_sample_exceed", "persistence_p_sample_exceed"):
        same = both[f"{column}_x"] == both[f"{column}_y"]
        assert same[early].all()
        assert not same[~early].all()


def test_every_sample_is_forecast_from_each_horizon(telltale):
    rows = [
        *weekly_rows(range(12), [0, 1]),
        (57, 0, 3.0, 0),
        (59, 0, 4.0, 0),
        (59, 0, 9.0, 1),
        (75, 4, 0.7, 0),
    ]
    table = run(loose_study(rows), on_day(59), 3, until=on_day(75)).forecasts
    assert list(table.columns[:6]) == ["origin", "date", "horizon", "site", "observed", "p_sample_exceed"]
    expected = sorted(
        (day, f"S{site + 1}", np.nan_to_num(value)) for day, site, value, _ in rows if 59 <= day <= 75
    )
    for horizon in (1, 2, 3):
        found = table[table["horizon"] == horizon]
        days = (found["date"] - START).dt.days
        assert sorted(zip(days, found["site"], found["observed"], strict=True)) == expected
        assert ((found["origin"] - START).dt.days == 7 * (days // 7 - horizon)).all()
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize("error", [0.0, 0.75])
def test_the_true_model_is_calibrated_and_beats_the_baselines(error, monkeypatch):
    monkeypatch.setattr(backtest, "online_filter", lambda problem, fit, seed, executor: Oracle(fit))
    rng, limit, sd = np.random.default_rng(0), 2.0, np.hypot(1, error)
    cells = [(step, site) for step in range(80) for site in range(3) for _ in range(8)]
    results = [(step, site, rng.lognormal(site + np.sin(step), sd)) for step, site in cells]
    rows = [(step, site, max(value, limit), -int(value < limit)) for step, site, value in results]
    study = build_study(np.eye(3), rows, threshold=5.0)
    result = run(replace(study, samples=study.samples.assign(error=error)), on_day(40))

    table = result.forecasts
    mean = table["site"].str[1].astype(int) - 1 + np.sin((table["date"] - START).dt.days)
    assert table["p_sample_exceed"].to_numpy() == pytest.approx(
        stats.norm.sf(np.log(5.0), mean, sd), abs=1e-3
    )
    assert stats.kstest(table.loc[table["horizon"] == 2, "pit"], "uniform").pvalue > 0.01
    proper = result.scores[result.scores["score"].isin(["brier", "crps"])]
    assert (proper[["minus_climatology_high", "minus_persistence_high"]] < 0).all(axis=None)


@pytest.mark.parametrize("executor", [Threads(2), Pickling()])
def test_the_executor_changes_nothing(telltale, executor):
    study = loose_study(weekly_rows(range(12), [0, 1]) + weekly_rows([10], [2]))
    serial, other = run(study, refit_every=3), run(study, executor=executor, refit_every=3)
    for name in ("forecasts", "scores", "reliability"):
        pd.testing.assert_frame_equal(getattr(serial, name), getattr(other, name), check_exact=True)


def test_refits_follow_the_schedule_and_are_stated(telltale):
    notes = run(loose_study(weekly_rows(range(12), [0, 1])), refit_every=3).notes
    assert "Parameters were fitted to the samples up to 2024-02-18, then 2024-03-10." in notes


def test_a_short_fit_is_renewed_as_a_forecast_would_once_detections_have_doubled(telltale):
    rows = [(7 * week, site, 5.0, -1 * (week < 8)) for week in range(13) for site in range(5)]
    notes = run(loose_study(rows)).notes
    assert "Parameters were fitted to the samples up to 2024-02-18, then 2024-03-10." in notes


def test_a_ready_fit_is_used_unless_it_saw_past_the_first_origin(telltale):
    study = loose_study(weekly_rows(range(12), [0, 1]))
    in_time, earlier, late = (telltale_fit(first_problem(study, FROM, ahead)) for ahead in (2, 3, 1))
    assert run(study, fit=in_time).forecasts.equals(run(study).forecasts)
    assert not run(study, fit=earlier).forecasts.equals(run(study).forecasts)
    with pytest.raises(InputError, match="Fit with --until 2024-02-18"):
        run(study, fit=late)
    with pytest.raises(InputError, match="other model"):
        run(loose_study(weekly_rows(range(12), [0, 1]), "base"), fit=in_time)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": on_day(7)}, "Start it later"),
        ({"start": on_day(-30)}, "Start it later"),
        ({"start": on_day(300)}, "Start the backtest earlier"),
        ({"until": on_day(50)}, "no samples from 2024-02-26 to 2024-02-20"),
        ({"horizon": 0}, "1 or more"),
        ({"refit_every": 0}, "1 or more"),
    ],
)
def test_impossible_requests_are_explained(telltale, options, message):
    with pytest.raises(InputError, match=message):
        run(loose_study(weekly_rows(range(12), [0, 1])), **options)


def test_thin_evidence_and_unclear_results_are_flagged(telltale):
    with pytest.warns(HabsmcWarning) as caught:
        run(loose_study([*weekly_rows(range(12), [0, 1]), (70, 0, 5.0, -1)]))
    text = " ".join(str(warning.message) for warning in caught)
    assert "too few to trust" in text
    assert "1 results are only a bound" in text


@pytest.mark.parametrize("preset", ["base", "field"])
def test_real_engines_give_what_forecast_would_have_given_on_the_day(preset):
    # The second site first appears after the fit and after the first origin.
    study = loose_study(weekly_rows(range(5), [0]) + weekly_rows([3, 4], [1], seed=1), preset)
    fit = None
    if preset == "field":
        fit = fit_problem(first_problem(study, on_day(21), 1), seed=0, executor=SERIAL, chains=2, draws=10)
    table = run(study, on_day(21), 1, fit=fit).forecasts
    assert table["site"].tolist() == ["S1", "S2", "S1", "S2"]

    problem = make_problem(study, on_day(27), fit.defaults if fit else None)
    engine = online_filter(problem, fit, 0, SERIAL)
    ensemble = engine.predict(problem, catch_up(engine, problem, fit, 0)[0].checkpoints[-1], 1)
    expected = Forecast(problem, ensemble, study.forecast, 0).table.query("horizon == 1")
    assert table["p_sample_exceed"][2:].tolist() == pytest.approx(
        expected["p_sample_exceed"].tolist(), rel=1e-6
    )
