"""Toxin through the public interface."""

import json
import re
from dataclasses import replace

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import habsmc
from habsmc.io.tables.csv_output import read_csv
from tests.made_forecasts import AWKWARD_NAMES
from tests.toxin_cases import day, simulated, toxin_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]
BASE = {"model__preset": "base", "model__alpha": 0.3, "model__beta": 0.7, "model__tau": 2}


def with_results(study, results):
    return replace(study, toxin=replace(study.toxin, results=results))


def test_updates_and_late_results_repeat_an_unbroken_run(tmp_path):
    study = simulated(20, "AB").study
    results, fit = study.toxin.results, habsmc.fit(study, until=day(70), out=tmp_path)
    habsmc.Tracker(tmp_path).update(with_results(study, results.drop(index=57)), until=day(119))
    resumed = habsmc.forecast(study, out=tmp_path)
    assert resumed.as_dict()["toxin"]["rewound_to"] == f"{results['date'][57]:%Y-%m-%d}"
    assert 0 < resumed.as_dict()["toxin"]["samples_taken_in"] < 40
    unbroken = habsmc.Tracker(fit=fit).forecast(study)
    assert_frame_equal(resumed.toxin_table, unbroken.toxin_table, check_exact=True)
    assert habsmc.load_fit(tmp_path).toxin.summary.equals(fit.summary)
    assert habsmc.run_filter(study, out=tmp_path, particles=50).approximate

    other_limit = replace(study, toxin=replace(study.toxin, threshold=80))
    with pytest.warns(habsmc.HabsmcWarning, match="toxin fit is not used"):
        habsmc.Tracker(tmp_path).update(other_limit)


def test_nothing_later_reaches_a_backtest(tmp_path):
    """The later results even bring a new site and a new species."""
    rows = [(7 * week, site, "mussel", 30 + 13 * (week % 9)) for week in range(16) for site in "BC"]
    counts = [(7 * week, "B", 200 * (week % 3)) for week in range(16)]
    later = [(98, "A", "clam", 900), (98, "B", "mussel", 700)], [(98, "A", 9000), (99, "B", 5000)]

    def scored(rows, counts, **options):
        study = toxin_study(rows, counts, "ABC", **BASE)
        table = habsmc.backtest(study, day(84), threads=1, **options).toxin.table
        return table.drop_duplicates(["horizon", "date", "site"]).set_index(["origin", "horizon", "site"])

    before, after = scored(rows, counts, out=tmp_path), scored(rows + later[0], counts + later[1])
    same = before["p_sample_exceed"] == after["p_sample_exceed"].reindex(before.index)
    assert same[same.index.get_level_values("origin") < day(98)].all()
    assert not same[day(98)].any()
    assert after.loc[(day(91), 1, "A"), "species"] == "clam"
    cells, toxin = (read_csv(tmp_path / name) for name in ("backtest.csv", "toxin-backtest.csv"))
    assert list(toxin.columns.drop("species")) == list(cells)


def test_files_page_and_figures_with_counts(tmp_path):
    first, second, third = AWKWARD_NAMES[:3]
    rows = [(7 * week, first, second, 40 * week) for week in range(1, 7)] + [(42, second, "<i>", 0)]
    counts = [(7 * week + 9, site, 50 * week) for week in range(5) for site in (first, third)]
    study = toxin_study(rows, counts, AWKWARD_NAMES, toxin__unit="<u>", **BASE)
    result = habsmc.forecast(study, out=tmp_path)
    cells, toxin = (read_csv(tmp_path / name) for name in ("forecast.csv", "toxin-forecast.csv"))
    assert list(toxin.columns.drop("species")) == list(cells)
    assert set(toxin["date"]) == set(cells["date"])
    assert toxin[["site", "species"]][:2].to_numpy().tolist() == [[first, second], [second, "<i>"]]
    assert result.as_dict()["toxin"]["closed_by_result"] == [first]
    assert first in set(read_csv(tmp_path / "test-next.csv")["site"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search('<b>Bay|<u>|<i>"x"|<small><i>', page)
    assert all(f'id="{name}"' in page for name in ("toxin-map", "toxin-charts", "next-tests", "map"))
    assert page.count(' data-site="') == 4  # the script steps through the map of cells alone
    for figure in (result.toxin_map(), result.toxin_charts(), result.toxin_charts([second])):
        figure.savefig(tmp_path / "figure.png")
    assert habsmc.overview([tmp_path], date=day(42)).table.set_index("zone").loc[first, "advice"] == "close"

    alone = habsmc.forecast(replace(study, toxin=None), until=day(42))
    assert_frame_equal(alone.table, result.table, check_exact=True)
    assert list(alone.closures) == list(result.closures)[: alone.closures.shape[1]]
    assert "basis" not in alone.closures


def test_a_simulated_study_without_counts_is_written_and_forecast(tmp_path):
    design = toxin_study([(7 * week, "A", "clam", 0) for week in range(8)], toxin__unit="mg/kg")
    made = habsmc.simulate(design, out=tmp_path, parameters={"toxin_uptake": 0.05})
    study = habsmc.load_study(tmp_path)
    assert_frame_equal(study.toxin.results, made.study.toxin.results, check_dtype=False)
    assert list(made.toxin) == ["date", "A (clam)"]
    result = habsmc.forecast(study, out=tmp_path / "results")
    assert not (tmp_path / "results" / "forecast.csv").exists()
    untested = result.closures.set_index("zone").loc["B"]
    assert untested["advice"] == "unknown"
    assert pd.isna(untested["risk"])
    result.save_geojson(tmp_path / "layer.geojson")
    (feature,) = json.loads((tmp_path / "layer.geojson").read_text(encoding="utf-8"))["features"]
    assert feature["properties"]["basis"] == "toxin"
