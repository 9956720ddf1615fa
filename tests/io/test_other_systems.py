"""What Windows and macOS do, simulated."""

import json
import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import shapely

from habsmc.io import atomic
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.workflow.forecast_result import ForecastResult
from tests.io.gis_files import write_layer
from tests.io.input_files import HEADER, write
from tests.made_forecasts import AWKWARD_NAMES, decided, made_forecast, moving_bloom


@pytest.fixture
def held(tmp_path, monkeypatch):
    """The names of the files that are open in Excel."""
    names = set()

    def refusing(function):
        def call(*paths, **options):
            if any(tmp_path / name == Path(paths[-1]) for name in names):
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return call

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr(atomic, "RETRY_SECONDS", (0,))
    return names


def save_forecast(folder, blooming):
    forecast = moving_bloom() if blooming else made_forecast(np.zeros((200, 3, 4)), names=AWKWARD_NAMES)
    ForecastResult(decided(forecast), None).save(folder)
    return (folder / "report.html").read_text(encoding="utf-8")


def closed(path):
    return (read_csv(path)["advice"] == "close").sum()


@pytest.mark.slow
def test_a_table_that_is_open_costs_nothing_and_is_announced(tmp_path, held):
    save_forecast(tmp_path, blooming=False)
    held.add("closures.csv")
    with pytest.warns(HabsmcWarning, match=r"closures\.csv is open.*closures\.NEWER-1\.csv"):
        page = save_forecast(tmp_path, blooming=True)
    assert "closures.csv was open" in page and "Newly advised to close (2)" in page
    assert [closed(tmp_path / name) for name in ("closures.csv", "closures.NEWER-1.csv")] == [0, 2]

    held.add("closures.NEWER-1.csv")
    with pytest.warns(HabsmcWarning) as warnings:
        page = save_forecast(tmp_path, blooming=False)
    assert "NEWER-2" in page and "May reopen" in page
    assert "NEWER-1.csv holds earlier results" in str(warnings[-1].message)

    os.utime(tmp_path / "closures.csv", (4e9, 4e9))  # as when Excel saves the old table
    assert atomic.newest(tmp_path / "closures.csv").name == "closures.NEWER-2.csv"

    held.remove("closures.csv")  # an old stand-in that cannot be removed must not pass for the newest
    with pytest.warns(HabsmcWarning, match="could not be removed"):
        save_forecast(tmp_path, blooming=False)
    assert closed(atomic.newest(tmp_path / "closures.csv")) == 0

    held.clear()
    assert "was open" not in save_forecast(tmp_path, blooming=True)
    assert closed(tmp_path / "closures.csv") == 2 and not list(tmp_path.glob("*NEWER*"))


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, held, monkeypatch):
    path = write(tmp_path, "state.nc", "old")
    held.add(path.name)
    with pytest.raises(InputError, match="close any program"), atomic.replacing(path) as temporary:
        temporary.write_text("new")
    monkeypatch.setattr("time.sleep", lambda seconds: held.clear())
    with atomic.replacing(path) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new"


def test_a_failure_among_the_files_says_that_they_may_disagree(tmp_path):
    (tmp_path / "sources.csv").mkdir()
    with pytest.raises(InputError, match=r"sources\.csv could not.*mix of earlier and new"):
        save_forecast(tmp_path, blooming=True)


def study_naming(folder, spelling):
    (folder / "lab").mkdir(exist_ok=True)
    for name in ("results.csv", unicodedata.normalize("NFD", "Ōpua é.csv")):
        write(folder / "lab", name, HEADER + "A,2024-01-01,5\n")
    return write(folder, "study.toml", f"\ufeff[samples]\r\nfile = {spelling}\r\n")


@pytest.mark.parametrize(
    "spelling",
    [
        r"'lab\results.csv'",
        r'"lab\\results.csv"',
        r"""'"lab\results.csv"'""",
        "'\u202alab/Ōpua é.csv'",
        "'lab/Ō*'",
    ],
)
def test_paths_as_they_are_typed_and_pasted(tmp_path, spelling):
    assert len(load_study(study_naming(tmp_path, spelling)).samples) == 1


@pytest.mark.parametrize("spelling", [r'"lab\results.csv"', r'"lab\new\tests.csv"', r'"C:\Users\me\a.csv"'])
def test_a_backslash_in_double_quotes_is_explained(tmp_path, spelling):
    with pytest.raises(InputError, match="backslash.*with / in place of") as raised:
        load_study(study_naming(tmp_path, spelling))
    assert spelling in str(raised.value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("study.toml.txt", "", "Notepad"),
        ("study.toml", r"{\rtf1\ansi [samples]}", "Make Plain Text"),
        ("study.toml", "a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
    ],
    ids=["Notepad", "TextEdit", "deep"],
)
def test_study_files_that_are_not_plain_toml(tmp_path, name, text, message):
    write(tmp_path, name, text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path)


def test_a_layer_in_a_folder_with_an_awkward_name(tmp_path):

    write_layer(tmp_path / "a.gpkg", [shapely.Point(174, -41)], {"site": ["A"]})
    folder = tmp_path / "Prøver [new]!" / "Ōpua; 100%"
    folder.mkdir(parents=True)
    (tmp_path / "a.gpkg").rename(folder / "områder!.gpkg")
    assert load_study(write(folder, "study.toml", "sites.file = 'områder!.gpkg'")).sites.names == ("A",)


@pytest.mark.slow
def test_commands_need_no_utf8_locale_or_console(tmp_path):
    write(tmp_path, "lab.csv", HEADER + "Ōpua,2024-01-01,5\nCafé,2024-01-08,7\n")
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}

    def run(*arguments):
        command = [sys.executable, "-m", "habsmc", *map(str, arguments)]
        return subprocess.run(command, env=os.environ | legacy, capture_output=True, check=True).stdout

    assert json.loads(run("init", tmp_path / "lab.csv", "--out", tmp_path, "--json"))["loads"]
    assert rb'"Caf' + "é".encode("cp1252") + rb'", "\u014cpua"' in run("check", tmp_path)
