import json
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import habsmc
from habsmc.cli.commands import app

pytestmark = pytest.mark.slow

STUDY = """
[sites]
file = "sites.csv"
[transport]
file = "transport.csv"
[samples]
file = "samples.csv"
[time]
step_days = 1
[model]
preset = "base"
delta = 0.05
onset_rate = 0.3
[forecast]
threshold = 1
"""
FILES = {
    "study.toml": STUDY,
    "sites.csv": "site,lon,lat\nA,174.0,-41.0\nB,174.01,-41.0\n",
    "transport.csv": "0.6,0.3\n0.1,0.8\n",
    "samples.csv": "site,date,concentration\nA,2024-01-01,<0.1\nA,2024-01-02,1.4\nB,2024-01-03,0.5\n"
    "A,2024-01-04,2.5\nB,2024-01-05,1.1\nA,2024-01-06,0.8\n",
}
FIXED = "--set model.alpha=0.8 --set model.beta=0.7 --set model.tau=2"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def answer(command):
    """The JSON of a command that succeeds."""
    result = run(command + " --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_help_imports_nothing_heavy():
    code = "import sys, habsmc.cli.commands; print(*sorted(sys.modules))"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"numpy", "numba", "pandas", "matplotlib", "pydantic"} & set(loaded.split())


def test_every_public_name_resolves():
    assert [getattr(habsmc, name).__name__ for name in habsmc.__all__] == habsmc.__all__


def test_check():
    fields = answer("check study.toml --until 2024-01-03")
    assert (fields["sites"], fields["samples"], fields["non_detects"], fields["transport_links"]) == (
        2,
        3,
        1,
        4,
    )
    assert fields["concentration_sum"] == pytest.approx(1.9)


def test_forecast_writes_its_files(folder):
    assert answer("forecast study.toml --horizon 3 --geojson --efi trial")["origin"] == "2024-01-06"
    table = pd.read_csv("results/forecast.csv")
    assert ",".join(table) == "origin,date,horizon,site,p_exceed,p_sample_exceed,q05,q25,q50,q75,q95"
    assert list(table["horizon"]) == [0, 0, 1, 1, 2, 2, 3, 3] and table["date"].max() == "2024-01-09"
    names = "state.nc closures.csv sample-next.csv sources.csv report.html forecast.geojson forecast-efi.csv"
    assert set(names.split()) <= {path.name for path in (folder / "results").iterdir()}
    again = run("forecast study.toml")
    assert "Took in 0 of 6" in again.stdout and "forecast.geojson is from an earlier run" in again.stderr


def test_the_ensemble_table_takes_a_challenges_names_and_scale():
    answer("forecast study.toml --efi trial")
    usual = pd.read_csv("results/forecast-efi.csv")
    answer("forecast study.toml --efi trial --efi-model-id ours --efi-variable chla --efi-laboratory")
    named = pd.read_csv("results/forecast-efi.csv")
    labels = [
        table[["model_id", "variable"]].drop_duplicates().to_numpy().tolist() for table in (usual, named)
    ]
    assert labels == [[["habsmc", "concentration"]], [["ours", "chla"]]]
    assert (named["prediction"] != usual["prediction"]).all()
    assert "Add --efi" in run("forecast study.toml --efi-laboratory").stderr


@pytest.mark.parametrize("method", ["bootstrap", "guided", "block"])
def test_filter(method):
    fields = answer(f"filter study.toml --method {method} --particles 500 --repeats 3 {FIXED}")
    assert len(set(fields["log_likelihood"])) == len(fields["seconds"]) == 3 and fields["setup_seconds"] > 0
    assert fields["approximate"] == (method == "block")


def test_fit_then_update_hotspots_and_pool(folder):
    fields = answer("fit study.toml --method rjmcmc --draws 200 --until 2024-01-04")
    assert set(fields["parameters"]) == {"alpha", "beta", "tau"}
    assert habsmc.load_fit("results").draws["alpha"].shape == (4, 200)
    assert answer("update study.toml")["samples_taken_in"] == 2
    answer("hotspots study.toml --method rates")
    assert pd.read_csv("results/hotspots.csv")["weight"].sum() == pytest.approx(1)
    (folder / "seasons.csv").write_text("estimate,se\n0.4,0.1\n0.6,0.1\n")
    assert answer("pool seasons.csv --spread-scale 0.2")["mean"]["mean"] == pytest.approx(0.5, abs=0.02)


def test_a_fit_that_has_not_converged_says_so():
    result = run("fit study.toml --method mh --events 2 --draws 10")
    assert "NOT converged" in result.stdout and "DIC" in result.stdout


def test_simulate_replays_events(folder):
    (folder / "events.csv").write_text("site,date,duration,size\nA,2024-01-02,1,2\n")
    assert answer(f"simulate study.toml --events events.csv --out made {FIXED}")["events"] == 1
    truth = pd.read_csv("made/study-true-concentration.csv")
    assert list(truth["A"][:3]) == pytest.approx([0, 2, 2 * (0.8 + 0.7 * 0.6)])
    assert answer("check made/study.toml")["samples"] == 6


def test_init_drafts_a_study_that_loads():
    assert answer("init samples.csv --sites sites.csv --out new --set forecast.threshold=1")["loads"]
    assert answer("check new/study.toml")["samples"] == 6


def test_backtest():
    assert answer("backtest study.toml --from 2024-01-05 --horizon 1")["scores"]
    assert list(pd.read_csv("results/backtest.csv")["origin"]) == ["2024-01-04", "2024-01-05"]


@pytest.mark.parametrize(
    ("name", "text", "options", "words"),
    [
        (None, "", "--set samples.file=gone.csv", ["gone.csv", "samples.file"]),
        (None, "", "--set model.alhpa=1", ["alhpa", "alpha"]),
        (None, "", "--until soon", ["soon", "2024-01-31"]),
        (None, "", "--until 2204-01-01", ["2204", "limit"]),
        (None, "", "--horizon -1", ["horizon", "from 0"]),
        ("samples.csv", FILES["samples.csv"] + "Z,2024-01-07,1\n", "", ["samples.csv", "row 8", "Z"]),
        ("samples.csv", FILES["samples.csv"] + "A,2024-01-07,-4\n", "", ["samples.csv", "row 8", "-4"]),
        ("transport.csv", "0.5,0.1,0.1\n0.1,0.5,0.1\n0.1,0.1,0.5\n", "", ["transport.csv", "3", "2"]),
        ("study.toml", STUDY.replace("threshold = 1", ""), "", ["forecast.threshold"]),
    ],
)
def test_bad_input_is_named_and_leaves_the_state_untouched(folder, name, text, options, words):
    answer("update study.toml --until 2024-01-02")
    state = (folder / "results" / "state.nc").read_bytes()
    if name:
        (folder / name).write_text(text)
    result = run(f"forecast study.toml --json {options}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert all(word in result.stderr for word in words), result.stderr
    assert (folder / "results" / "state.nc").read_bytes() == state


def test_history_goes_on_from_the_forecasts_state(folder):
    answer(f"update study.toml {FIXED} --until 2024-01-03 --seed 4")
    found = answer(f"history study.toml {FIXED} --until 2024-01-05 --threads 1")
    assert (found["start"], found["steps"], found["samples_taken_in"]) == ("2024-01-01", 5, 2)
    assert not found["rebuilt"] and len(pd.read_csv(folder / "results/history.csv")) == 10
