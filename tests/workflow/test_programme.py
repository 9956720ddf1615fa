"""One study file with several hazards."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import habsmc
from habsmc.cli.commands import app
from habsmc.io.tables.csv_output import read_csv
from tests.toxin_cases import day

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

SHARED = """
sites.file = "sites.csv"
samples = { file = "counts.csv", detection_limit = 20 }
toxin = { file = "flesh.csv", detection_limit = 10 }
time = { start = 2024-01-01, step_days = 7 }
model = { preset = "base", alpha = 0.5, beta = 0.7, tau = 2, delta = 5, onset_rate = 0.005, size = 100 }
"""
DSP = {"samples.value": "Dinophysis", "forecast.threshold": 100, "toxin.value": "DSP", "toxin.threshold": 160}
HAZARDS = """
[hazards.dsp]
samples.value = "Dinophysis"
forecast.threshold = 100
toxin.value = "DSP"
toxin.threshold = 160

[hazards.psp]
samples = false
toxin.value = "PSP"
toxin.threshold = 800

[hazards.karenia]
toxin = false
samples.value = "Karenia"
forecast.threshold = 1000
time.step_days = 2
"""
WEEKS = range(14)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """DSP closes the clams of A from the twelfth week, and Karenia closes B in the last. D is a pier."""
    folder, rng = tmp_path_factory.mktemp("programme"), np.random.default_rng(0)
    sites = pd.DataFrame(
        {"site": list("ABCD"), "x": 3e4 * np.arange(4), "y": 0, "harvested": ["yes"] * 3 + ["no"]}
    )
    counts = [
        (day(7 * week), site, 20, 5000 * ((week, site) == (13, "B"))) for week in WEEKS for site in "ABCD"
    ]
    stocks = [("A", "clam"), ("A", "mussel"), ("B", "mussel"), ("C", "mussel")]
    flesh = [(day(7 * week), *stock, *rng.integers(12, 20, 2)) for week in WEEKS for stock in stocks]
    flesh = pd.DataFrame(
        [*flesh, (day(84), "C", "oyster", 12, 12)], columns=["date", "site", "species", "DSP", "PSP"]
    )
    flesh.loc[(flesh["species"] == "clam") & (flesh["date"] >= day(77)), "DSP"] = 400
    sites.to_csv(folder / "sites.csv", index=False)
    pd.DataFrame(counts, columns=["date", "site", "Dinophysis", "Karenia"]).to_csv(
        folder / "counts.csv", index=False
    )
    flesh.to_csv(folder / "flesh.csv", index=False)
    (folder / "study.toml").write_text(SHARED + HAZARDS)
    (folder / "alone.toml").write_text(SHARED)
    return folder


@pytest.fixture(scope="module")
def forecast(files):
    return habsmc.forecast(files, out=files / "results", threads=2)


@pytest.fixture
def folder(files, forecast, tmp_path):
    return shutil.copytree(files, tmp_path / "programme")


def run(*arguments, status=0):
    done = CliRunner().invoke(app, [*map(str, arguments), "--json"])
    assert done.exit_code == status, done.output
    return json.loads(done.stdout), done.stderr


def test_one_forecast_writes_every_report_and_the_overview(files, forecast):
    assert list(forecast.hazards) == ["dsp", "psp", "karenia"]
    table = read_csv(files / "results/overview.csv").set_index("zone")
    assert table.loc[["A", "B"], ["advice", "hazard"]].to_numpy().tolist() == [
        ["close", "dsp"],
        ["close", "karenia"],
    ]
    assert "D" not in table.index and "D" not in set(forecast.overview.next_visits["site"])
    species = read_csv(files / "results/species-advice.csv").set_index(["zone", "species"])
    assert species.loc[("A", "clam"), ["advice", "result", "tests_needed"]].tolist() == ["close", 400, 2]
    assert species.loc[("A", "mussel"), "advice"] != "close" == species.loc[("B", "mussel"), "advice"]
    page = (files / "results/overview.html").read_text(encoding="utf-8")
    assert all(f'href="{name}/report.html"' in page for name in forecast.hazards) and 'id="map"' in page
    notice = (files / "results/notice.html").read_text(encoding="utf-8")
    assert "<b>A</b>: clam" in notice and "<b>B</b> <small>" in notice
    assert habsmc.overview(files).table["advice"].equals(forecast.closures["advice"])


def test_a_hazard_gives_the_same_forecast_as_it_does_alone(files, forecast):
    alone = habsmc.forecast(habsmc.load_study(files / "alone.toml", DSP), threads=1)
    for name in ("table", "toxin_table", "closures", "species_advice", "next_tests"):
        assert_frame_equal(getattr(alone, name), getattr(forecast.hazards["dsp"], name), check_exact=True)


def test_without_a_folder_the_overview_is_the_same(files, forecast):
    in_memory = habsmc.Tracker(fit=habsmc.load_fit(files / "results")).forecast(files)
    for name in ("closures", "species_advice"):
        columns = ["zone", "advice", "hazard", "reason", "tests_needed"]
        assert_frame_equal(
            getattr(in_memory, name)[columns], getattr(forecast, name)[columns], check_dtype=False
        )


def test_one_hazards_failure_leaves_the_others_standing_and_itself_stale(folder):
    with (folder / "flesh.csv").open("a") as file:
        file.write(f"{day(92):%Y-%m-%d},C,mussel,900,see note\n")
    found, said = run("forecast", folder, status=2)
    assert "Error: psp: flesh.csv, row 59" in said and list(found["failures"]) == ["psp"]
    assert found["states"] == {"dsp": "current", "psp": "stale", "karenia": "current"}
    assert sorted(found["advice"]["close"]) == ["A", "B", "C"]
    assert "psp is stale: its last run failed" in (folder / "results/overview.html").read_text(
        encoding="utf-8"
    )


def test_when_the_whole_study_fails_its_overview_page_says_so(folder):
    (folder / "study.toml").write_text(SHARED + HAZARDS + "oops")
    with pytest.raises(habsmc.InputError, match="not valid TOML"):
        habsmc.forecast(folder, out=folder / "results")
    assert set(habsmc.overview(folder).as_dict()["hazards"].values()) == {"stale"}
    assert "karenia is stale" in (folder / "results/overview.html").read_text(encoding="utf-8")


def test_the_other_commands_take_a_programme(folder):
    assert run("check", folder)[0]["hazards"]["psp"]["toxin"]["results"] == 57
    assert run("update", folder)[0]["hazards"]["karenia"]["samples_taken_in"] == 0
    assert list(run("history", folder)[0]["hazards"]) == ["dsp", "karenia"]
    fits = run("fit", folder, "--chains", "2", "--draws", "20")[0]["hazards"]
    assert list(fits) == ["dsp", "psp", "karenia"] and (folder / "results/dsp/toxin/fit.png").exists()
    habsmc.Tracker(folder / "results").save(folder / "copy")
    assert (folder / "copy/psp/toxin/state.nc").exists()


def test_overrides_reach_every_hazard_or_one(files):
    overrides = ["forecast.close_risk=0.3", "toxin.clear_tests=3", "hazards.psp.toxin.threshold=400"]
    hazards = habsmc.load_study(files, overrides).hazards
    assert [study.forecast.close_risk for study in hazards.values()] == [0.3] * 3
    assert [study.toxin and study.toxin.threshold for study in hazards.values()] == [160, 400, None]
    with pytest.raises(habsmc.InputError, match="not a key of any hazard"):
        habsmc.load_study(files, ["hazards.asp.toxin.threshold=20"])


@pytest.mark.parametrize(
    "hazards", ["hazards = 1", "[hazards]", '[hazards."../up"]', "[hazards.a]\n[hazards.A]"]
)
def test_hazards_must_be_sections_that_can_name_folders(tmp_path, hazards):
    (tmp_path / "study.toml").write_text(hazards)
    with pytest.raises(habsmc.InputError, match="hazard"):
        habsmc.load_study(tmp_path)


def test_a_backtests_advice_is_that_of_forecasts_to_the_same_days(files, tmp_path):
    result = habsmc.backtest(files, day(77), out=tmp_path / "backtest", threads=1)
    advice = read_csv(tmp_path / "backtest/advice-backtest.csv")
    assert advice["origin"].nunique() == 4 and advice["advice"].nunique() > 1
    for origin, rows in advice.groupby("origin"):
        made = habsmc.forecast(
            files, until=pd.Timestamp(origin) + pd.Timedelta(days=6), out=tmp_path / "weekly"
        )
        columns = ["zone", "advice", "hazard", "reason"]
        assert rows[columns].to_numpy().tolist() == made.closures[columns].to_numpy().tolist()

    # Of three zones in three weeks, A exceeds in each and B in the last. Results alone miss the first of
    # each.
    scores = result.advice_scores.set_index("rule")
    assert scores.loc["results alone", ["tested", "exceedances", "close", "close_exceeded"]].tolist() == [
        9,
        4,
        2,
        2,
    ]
    assert result.hazards["psp"].advice_scores["exceedances"].eq(0).all()
    assert (tmp_path / "backtest/advice-scores.png").exists() and "all hazards" in repr(result)
