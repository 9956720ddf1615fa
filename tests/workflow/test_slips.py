"""The slips of an ordinary week, through the commands."""

import json
import shutil

import pandas as pd
import pytest
from typer.testing import CliRunner

import habsmc
from habsmc.cli.commands import app
from habsmc.io.tables.csv_output import read_csv
from habsmc.report.page import Report

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

TODAY = pd.Timestamp.now().normalize()
STUDY = """
samples = { file = "counts*.csv", detection_limit = 20, taxon = { taxon = "Karenia*" } }
time.step_days = 7
forecast = { threshold = 100, watch_risk = 0.2 }
model = { preset = "base", alpha = 0.5, beta = 0.7, tau = 2, delta = 5, onset_rate = 0.01, size = 100 }
"""


def date(days_ago):
    return f"{TODAY - pd.Timedelta(days=days_ago):%Y-%m-%d}"


def add(days_ago, site, count, taxon="Karenia brevis"):
    with open("counts.csv", "a") as file:  # noqa: PTH123
        file.write(f"{date(days_ago)},{site},{taxon},{count}\n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "counts.csv").write_text("date,site,taxon,count\n")
    for days_ago in (28, 21, 14, 7):
        add(days_ago, "Alder", 0)
        add(days_ago, "Birch", 20)
    return tmp_path


def run(*arguments, status=0):
    done = CliRunner().invoke(app, [*arguments, "--json"])
    assert done.exit_code == status, done.output
    return done.stderr if status else json.loads(done.stdout)


def top_of(path):
    return path.read_text(encoding="utf-8").split("<header>")[1].split("</header>")[0]


def test_a_row_that_was_left_out_heads_the_report_and_the_overview(folder):
    add(6, "Birch", 9000, "Alexandrium")
    assert run("forecast", ".")["cautions"] == []
    add(5, "Alder", 50_000, "K. brevis")
    assert (
        run("forecast", ".")["advice"]
        == run("overview", ".")["advice"]
        == {"open": ["Birch"], "watch": ["Alder"]}
    )
    for page in ("results/report.html", "overview/overview.html"):
        assert "50,000 at Alder" in top_of(folder / page) and "counts.csv, row 11" in top_of(folder / page)
    assert read_csv("overview/sample-and-test.csv").loc[0, ["site", "reason"]].tolist() == [
        "Alder",
        "doubtful",
    ]


def test_a_high_row_without_a_site_is_said_to_have_no_zone():
    add(7, "", 5000)
    (caution,) = run("forecast", ".", "--set", 'samples.where.site="?*"')["cautions"]
    assert "5,000" in caution and "Its zone cannot be told" in caution


def test_a_high_result_after_until_is_mentioned_and_changes_no_advice():
    add(0, "Alder", 900)
    found = run("forecast", ".", "--until", date(1))
    assert set(found["advice"]) == {"open"} and "900 at Alder" in found["cautions"][0]
    assert run("forecast", ".", "--until", "today")["advice"]["close"] == ["Alder"]


def test_a_high_result_that_vanishes_is_named_until_it_is_restored(folder):
    whole = (folder / "counts.csv").read_text()
    add(0, "Alder", 900)
    run("forecast", ".")
    assert "Needs 2 clean water samples" in (
        run("overview", ".") and (folder / "overview/overview.html").read_text("utf-8")
    )
    (folder / "counts.csv").write_text(whole)
    for _ in range(2):
        (caution,) = run("forecast", ".")["cautions"]
        assert "vanished" in caution and "900 at Alder" in caution
    assert "Ask the programme" in (
        run("overview", ".") and (folder / "overview/notice.html").read_text("utf-8")
    )
    add(0, "Alder", 900)
    assert not any("vanished" in caution for caution in run("forecast", ".")["cautions"])


def test_old_samples_open_nothing_whatever_the_step():
    found = run("forecast", ".", "--until", date(-8), "--set", "time.step_days=56")
    assert set(found["advice"]) == {"unknown"}


def test_a_date_well_after_today_is_refused(folder):
    add(-400, "Birch", 0)
    assert "counts.csv, row 10" in run("forecast", ".", status=2)
    assert not (folder / "results/issued").exists()


@pytest.mark.parametrize("slip", ["failed run", "new row", "new file", "new setting", "look back"])
def test_the_overview_trusts_nothing_out_of_date(folder, slip):
    add(5, "Alder", 0)
    run("forecast", ".")
    assert set(run("overview", ".")["advice"]) == {"open"}
    if slip == "failed run":
        run("forecast", ".", "--set", "forecast.threshold=-1", status=2)
    elif slip == "new row":
        add(5, "Birch", 0)
    elif slip == "new file":
        shutil.copy("counts.csv", "counts-more.csv")
    elif slip == "new setting":
        (folder / "study.toml").write_text(STUDY.replace("threshold = 100", "threshold = 90"))
    else:
        run("forecast", ".", "--until", date(6))
    found = run("overview", ".")
    assert set(found["hazards"].values()) == {"stale"} and set(found["advice"]) == {"unknown"}
    run("forecast", ".")
    assert set(run("overview", ".")["advice"]) == {"open"}


def test_a_results_folder_refuses_another_study_but_not_a_copy(folder, tmp_path_factory):
    run("forecast", ".")
    (folder / "other.toml").write_text(STUDY.replace("threshold = 100", "threshold = 40"))
    for command in (["forecast"], ["update"], ["history"], ["fit"], ["backtest", "--from", date(7)]):
        assert "holds the results of another study" in run(*command, "other.toml", status=2)
    assert set(run("overview", ".")["hazards"].values()) == {"current"}

    copy = shutil.copytree(folder, tmp_path_factory.mktemp("moved") / "study")
    assert set(run("overview", str(copy))["hazards"].values()) == {"current"}
    assert (
        run("forecast", str(copy))["samples_taken_in"]
        == run("forecast", str(copy), "--out", "results")["samples_taken_in"]
        == 0
    )


def test_changes_are_since_the_advice_that_was_last_issued(folder):
    add(6, "Alder", 900)
    run("forecast", ".")
    run("forecast", ".", "--until", date(14))
    run("overview", ".")
    add(0, "Alder", 900)
    run("forecast", ".")
    assert "The advice is the same" in top_of(folder / "results/report.html")
    run("overview", ".")
    assert "The advice is the same" in top_of(folder / "overview/overview.html")


def test_a_fresh_tracker_saves_what_its_folder_holds():
    habsmc.Tracker("results").update(".")
    habsmc.Tracker("results").save("other")
    assert habsmc.Tracker("other").update(".").as_dict()["samples_taken_in"] == 0


def test_a_page_that_fails_leaves_the_tables_as_they_were(folder, monkeypatch):
    for days_ago in (14, 7):
        habsmc.forecast(".", until=date(days_ago), out="results")
    before = {path: path.read_bytes() for path in (folder / "results").rglob("*.csv")}
    add(0, "Alder", 900)
    monkeypatch.setattr(Report, "render", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        habsmc.forecast(".", out="results")
    assert folder / "results/closures-previous.csv" in before
    assert {path: path.read_bytes() for path in (folder / "results").rglob("*.csv")} == before
