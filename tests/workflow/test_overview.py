import json
from html.parser import HTMLParser
from urllib.parse import unquote

import pandas as pd
import pytest
from typer.testing import CliRunner

from habsmc import HabsmcWarning, InputError, overview
from habsmc.advice.hazards import Caution
from habsmc.cli.commands import app
from habsmc.io.saved.cautions_file import cautions_table
from habsmc.io.tables.csv_output import read_csv, write_csv
from tests.made_forecasts import AWKWARD_NAMES, decided, moving_bloom, results_folder

LAST_WEEK, THIS_WEEK = "2024-03-04", "2024-03-11"
CLEAR = {"A": ("open", 0.01), "B": ("open", 0.02)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def verdicts(result):
    return {row.zone: (row.advice, row.hazard) for row in result.table.itertuples()}


def test_each_zone_takes_its_most_severe_advice_and_then_its_highest_risk():
    one = {
        "A": ("open", 0.04),
        "B": ("close", 0.3),
        "C": ("watch", 0.01),
        "D": ("open", 0.01),
        "007": ("open", 0),
    }
    two = {
        "a": ("unknown", 0.01),
        "B": ("close", 0.6),
        "C": ("open", 0.04),
        "D": ("open", 0.02),
        "7": ("watch", 0.1),
    }
    result = overview([results_folder("one", THIS_WEEK, one), results_folder("two", THIS_WEEK, two)])
    assert list(verdicts(result).items()) == [
        ("B", ("close", "two")),
        ("007", ("watch", "two")),
        ("C", ("watch", "one")),
        ("A", ("unknown", "two")),
        ("D", ("open", "two")),
    ]
    assert result.table.loc[0, ["one_risk", "two_risk"]].tolist() == [0.3, 0.6]


def test_a_stale_forecast_keeps_its_warnings_and_opens_nothing():
    old = results_folder("old", LAST_WEEK, CLEAR | {"B": ("close", 0.5)})
    result = overview([results_folder("new", THIS_WEEK, CLEAR), old])
    assert verdicts(result) == {"A": ("unknown", "old"), "B": ("close", "old")}
    assert result.table["old_risk"].isna().all() and (result.table["stale"] == "old").all()
    assert result.as_dict()["hazards"] == {"new": "current", "old": "stale"}
    assert "old is stale" in repr(result)


@pytest.mark.parametrize(
    ("step_days", "steps", "age", "advice"),
    [(7, 3, 6, "open"), (7, 3, 7, "unknown"), (1, 15, 6, "open"), (1, 2, 2, "unknown"), (14, 2, 13, "open")],
)
def test_a_forecast_is_current_for_a_week_or_a_step_unless_it_has_ended(step_days, steps, age, advice):
    folder = results_folder("one", LAST_WEEK, CLEAR, step_days=step_days, steps=steps)
    result = overview(folder, date=pd.Timestamp(LAST_WEEK) + pd.Timedelta(days=age))
    assert set(result.table["advice"]) == {advice}


def test_forecasts_that_have_all_ended_are_not_passed_off_as_todays():
    assert "not advice for today" in repr(overview(results_folder("old", LAST_WEEK, CLEAR)))
    assert overview(results_folder("new", pd.Timestamp.now().normalize(), CLEAR)).as_dict()["cautions"] == []


def test_a_zone_that_a_hazard_lacks_is_not_open():
    folders = [results_folder("all", THIS_WEEK, CLEAR), results_folder("some", THIS_WEEK, {"A": ("open", 0)})]
    result = overview(folders)
    assert verdicts(result) == {"A": ("open", "all"), "B": ("unknown", "some")}
    assert result.table["missing"].tolist() == ["some", ""]


@pytest.mark.parametrize(
    ("was", "now"),
    [(None, None), (THIS_WEEK, "11/03/2024"), ("open", "shut"), ("0.01", "1%"), (",B,", ",A,"), (",", ";")],
)
def test_a_folder_without_a_sound_forecast_is_missing(tmp_path, was, now):
    if was is not None:
        path = results_folder("bad", THIS_WEEK, CLEAR) / "closures.csv"
        path.write_text(path.read_text().replace(was, now))
    with pytest.warns(HabsmcWarning) as warned:
        result = overview([results_folder("good", THIS_WEEK, CLEAR), "bad"])
        with pytest.raises(InputError, match="No folder holds a forecast"):
            overview("bad")
    assert any("bad is missing" in str(warning.message) for warning in warned)
    assert verdicts(result) == dict.fromkeys("AB", ("unknown", "bad"))


def test_toxin_and_cells_are_told_apart(tmp_path):
    parts = {"basis": ["toxin", "cells"], "cells_risk": [0.1, 0.02], "toxin_risk": [0.7, None]}
    folder = results_folder("dsp", THIS_WEEK, CLEAR | {"A": ("close", 0.7)}, **parts)
    row = overview([folder, results_folder("other", THIS_WEEK, CLEAR)], out="all").table.iloc[0]
    assert row[["hazard", "basis", "dsp_risk_cells", "dsp_risk_toxin"]].tolist() == ["dsp", "toxin", 0.1, 0.7]
    text = " ".join(Parsed(tmp_path / "all/overview.html").text.split())
    assert (
        "dsp (toxin)" in text
        and "Close cells 10% toxin 70%" in text
        and "Open cells 2% toxin untested" in text
    )


def test_changes_come_from_the_folders_at_first():
    results_folder("one", LAST_WEEK, CLEAR | {"A": ("close", 0.4)})
    results_folder("two", LAST_WEEK, CLEAR)
    results_folder("one", THIS_WEEK, CLEAR)
    results_folder("two", THIS_WEEK, CLEAR | {"B": ("watch", 0.1)})
    text = repr(overview(["one", "two"]))
    assert "since 4 Mar 2024:\n  From open to watch (1): B.\n  From close to open (1): A." in text
    assert "no earlier advice" in repr(overview(["one", results_folder("new", THIS_WEEK, CLEAR)]))


def test_changes_since_last_week_outlast_reruns_within_the_week():
    overview(results_folder("one", LAST_WEEK, CLEAR), out="all")
    for advice in ("watch", "close", "close"):
        result = overview(results_folder("one", THIS_WEEK, CLEAR | {"B": (advice, 0.2)}), out="all")
        assert f"since 4 Mar 2024:\n  From open to {advice} (1): B." in repr(result)


@pytest.mark.filterwarnings("ignore")
def test_a_closure_does_not_vanish_with_its_hazard(tmp_path):
    results_folder("lost", LAST_WEEK, {"Z": ("close", 0.9)})
    overview([results_folder("one", LAST_WEEK, CLEAR), "lost"], out="all")
    (tmp_path / "lost/closures.csv").unlink()
    result = overview([results_folder("one", THIS_WEEK, CLEAR), "lost"], out="all")
    assert verdicts(result)["Z"][0] == "unknown" and "Do not reopen Z" in repr(result)


def test_hazards_are_named_by_their_folders():
    for path in ("psp/results", "north/dsp/results", "south/dsp"):
        results_folder(path, THIS_WEEK, CLEAR)
    names = overview(["psp", "north/dsp/results", "south/dsp"]).as_dict()["hazards"]
    assert list(names) == ["psp", "north/dsp", "south/dsp"]
    with pytest.raises(InputError, match="given twice"):
        overview(["psp", "psp/results"])
    with pytest.raises(InputError, match="is a file"):
        overview("south/dsp/closures.csv")


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.links, self.text = [], ""
        self.html = path.read_text(encoding="utf-8")
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        self.links += [value for key, value in attributes if key in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_names_as_text_and_links_to_each_report(tmp_path):
    name = "=Ōpua #1 & {{ x }}"
    write_csv(decided(moving_bloom()).closures, tmp_path / name / "closures.csv")
    (tmp_path / name / "report.html").touch()
    for folders in ([name], [name, "overview"]):
        done = CliRunner().invoke(app, ["overview", *folders, "--json"])
        assert json.loads(done.stdout)["hazards"] == {name: "current"}
    page = Parsed(tmp_path / "overview/overview.html")
    assert all(zone in page.text for zone in AWKWARD_NAMES) and 'i>"x' not in page.html
    assert [unquote(link) for link in page.links] == ["data:,", "notice.html", f"../{name}/report.html"]
    assert "#" not in page.links[2]
    table = read_csv("overview/overview.csv")
    assert sorted(table["zone"]) == sorted(AWKWARD_NAMES) and set(table["hazard"]) == {name}
    assert "\n'=1+1,close,'=Ōpua" in (tmp_path / "overview/overview.csv").read_text(encoding="utf-8")


def test_a_zone_is_dormant_only_if_no_hazard_is_sampled_there():
    zones = dict.fromkeys("ABCD", ("close", 0.5))
    one = results_folder("one", THIS_WEEK, zones, dormant=[True, True, True, False], last_sample="2020-01-01")
    last = ["2020-01-01", None, THIS_WEEK, None]
    two = results_folder("two", THIS_WEEK, zones, dormant=[True, False, False, False], last_sample=last)
    result = overview([one, two], out="all")
    assert result.as_dict()["dormant"] == ["A", "B"] and result.as_dict()["advice"] == {"close": list("ABCD")}
    assert "Close 2 of 2 zones." in repr(result) and "If harvested, close A and B." in repr(result)
    assert overview([one, results_folder("two", LAST_WEEK, zones)]).as_dict()["dormant"] == []


def test_a_reports_warnings_are_repeated_unless_they_are_another_forecasts(tmp_path):
    folder = results_folder("one", LAST_WEEK, CLEAR)
    write_csv(
        cautions_table(LAST_WEEK, [Caution(AWKWARD_NAMES[2]), Caution("Lost.", check="Filter")]),
        folder / "cautions.csv",
    )
    assert "Take care with one: its filter check gave a warning." in repr(overview(folder, out="all"))
    text = Parsed(tmp_path / "all/overview.html").text
    assert AWKWARD_NAMES[2] in text and "Filter. Lost." in text
    assert "Take care" not in repr(overview(results_folder("one", THIS_WEEK, CLEAR), out="all"))
    assert "warnings of one are not known" in Parsed(tmp_path / "all/overview.html").text
