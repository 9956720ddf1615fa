"""`history` through the public interface."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import habsmc
from habsmc.forecasting import history as summaries
from habsmc.io.tables.csv_output import read_csv
from tests.builders import build_study, charted_past
from tests.field_cases import CALM, OWN, weekly_study
from tests.io.test_format_versions import FORMATS
from tests.made_forecasts import AWKWARD_NAMES
from tests.toxin_cases import toxin_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

QUANTILES = ["q05", "q25", "q50", "q75", "q95"]
SLOW = CALM | {"patchiness": 1.5, "patchiness_days": 60.0, "threshold": 1000.0}
# Nothing was sampled in weeks 12 to 14, during which the level rose.
ROWS = [(week, 0, 100.0 if week < 12 else 5000.0) for week in (*range(12), *range(15, 20))]


@pytest.fixture(scope="module")
def rising():
    study = weekly_study(2, ROWS, **SLOW | {"onset_rate": 0.02, "size": 300.0})
    tracker = habsmc.Tracker(seed=2, threads=1)
    return study, tracker, tracker.history(study)


def test_the_table_has_every_step_and_site_and_knows_what_came_later(rising):
    study, _, result = rising
    table = result.table
    assert list(table) == ["date", "site", "p_exceed", *QUANTILES]
    assert table["site"].tolist() == ["S1", "S2"] * 20
    assert table["date"].unique().tolist() == pd.date_range("2024-01-01", periods=20, freq="7D").tolist()
    at_the_time = habsmc.history(study, until="2024-04-14").table
    assert at_the_time["p_exceed"][2 * 14] < 0.1 and table["p_exceed"][2 * 14] > 0.6
    assert "at 1 of 2 sites" in repr(result) and "approximate" in repr(result)


def test_a_forecasts_past_weeks_are_the_historys(rising):
    study, tracker, result = rising
    past = pickle.loads(pickle.dumps(tracker.forecast(study))).fan_charts(["S1"]).axes[0].lines[0].get_ydata()
    assert np.log(past[1:13]) == pytest.approx(np.log(result.table["q50"][14:38:2].to_numpy()), abs=0.2)


def test_late_results_threads_and_spans_change_nothing(rising, tmp_path, monkeypatch):
    study, tracker, result = rising
    habsmc.Tracker(tmp_path, seed=2).update(replace(study, samples=study.samples.drop(index=9)))
    monkeypatch.setattr("habsmc.engines.field.tracker.FEWEST_CELLS_FOR_THREADS", 0)
    monkeypatch.setattr(summaries, "FEWEST_MEMBERS", summaries.MOST_MEMBERS)
    monkeypatch.setattr(summaries, "SPAN_CELLS", summaries.MOST_MEMBERS * 2 * 12)
    assert_frame_equal(habsmc.history(study, out=tmp_path, threads=2).table, result.table, check_exact=True)
    monkeypatch.undo()
    resumed, unbroken = (
        charted_past(each.forecast(study), study.sites.names[0])
        for each in (habsmc.Tracker(tmp_path), tracker)
    )
    assert np.array_equal(resumed, unbroken)


def test_a_high_result_that_it_discounts_is_named():
    rows = [(week, 0, 1e5 if week == 2 else 100.0) for week in range(5)]
    study = weekly_study(1, rows, threshold=1000.0, outliers=0.05, outlier_sd=3.0, **CALM, **OWN)
    with pytest.warns(habsmc.HabsmcWarning, match="1 result .* S1 on 2024-01-15"):
        assert "highest chance" in repr(habsmc.history(study))


def test_names_stay_text_in_the_table_and_the_figure(tmp_path):
    study = build_study(np.eye(len(AWKWARD_NAMES)) / 2, [(0, 0, 2.0)], delta=0.1)
    result = habsmc.history(
        replace(study, sites=replace(study.sites, names=tuple(AWKWARD_NAMES))), out=tmp_path
    )
    assert read_csv(tmp_path / "history.csv")["site"].tolist() == list(AWKWARD_NAMES)
    assert (tmp_path / "history.png").stat().st_size > 10_000
    assert result.figure(AWKWARD_NAMES[1:2]).axes[1].get_title("left") == f"{AWKWARD_NAMES[1]} (unsampled)"
    with pytest.raises(habsmc.InputError, match="no site named 'Nowhere'"):
        result.figure(["Nowhere"])


def test_toxin_is_left_out_and_it_says_so(tmp_path):
    flesh, base = [(0, "A", "mussel", 50)], {"model__preset": "base"}
    with pytest.raises(habsmc.InputError, match="only toxin results"):
        habsmc.history(toxin_study(flesh))
    with pytest.warns(habsmc.HabsmcWarning, match="not of toxin"):
        habsmc.history(toxin_study(flesh, [(0, "A", 2)], **base), out=tmp_path)
    assert (tmp_path / "history.csv").exists() and not (tmp_path / "toxin").exists()


def test_a_fits_events_have_names_and_dates():
    rows = [
        (day, site, 0.01, -1) for day in range(6) for site in range(2) if (day, site) < (3, 1) or site == 0
    ]
    model = {"alpha": 0.0, "beta": 0.5, "tau": 100.0, "delta": 0.001, "onset_rate": 0.02, "duration": 2}
    study = build_study(np.eye(2), [*rows, (3, 1, 2.0), (4, 1, 1.0), (5, 1, 0.5)], **model)
    events = habsmc.fit(study, "rjmcmc", chains=2, draws=50).events
    assert list(events) == ["chain", "draw", "site", "onset", "duration", "size"]
    seen = events[(events["site"] == "S2") & (events["onset"] == "2024-01-04")]
    seeded = seen.groupby(["chain", "draw"])["size"].sum()
    assert len(seeded) == 100 and seeded.mean() == pytest.approx(2.0, rel=0.05)
    assert (events["duration"] == 2).all()
    with pytest.raises(habsmc.InputError, match="no list of events"):
        _ = habsmc.load_fit(FORMATS / "field-posterior-1.nc").events
