"""What was advised is kept as it was, and is scored only on results that it had not seen."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc import HabsmcWarning
from habsmc.io.tables.csv_output import read_csv
from habsmc.report.record import RecordPart
from tests.made_forecasts import AWKWARD_NAMES
from tests.toxin_cases import day, toxin_study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

FORMATS = Path(__file__).parents[1] / "io" / "issues"
MODEL = {"preset": "base", "alpha": 0.5, "beta": 0.7, "tau": 2, "delta": 5, "onset_rate": 0.05, "size": 100}
FIRST, SECOND = AWKWARD_NAMES[:2]
# The second site is sampled two days after the first, and blooms without warning in the fourth week.
ROWS = [(7 * week, FIRST, "<20") for week in range(5)]
ROWS += [(7 * week + 2, SECOND, "100" if week == 3 else "<20") for week in range(5)]


def study_to(last, rows=ROWS, threshold=100):
    samples = pd.DataFrame(
        [(day(k), *rest) for k, *rest in rows if k <= last], columns=["date", "site", "count"]
    )
    settings = {
        "model": MODEL,
        "time.start": "2024-01-01",
        "time.step_days": 7,
        "forecast": {"threshold": threshold, "watch_risk": 0.15},
    }
    return habsmc.make_study(samples, [FIRST, SECOND], np.eye(2), settings=settings)


def forecast(folder, study, until=None):
    return habsmc.forecast(study, 2, until=until, out=folder, threads=1)


def kept(folder):
    files = (path for path in (folder / "issued").rglob("*") if path.is_file())
    return {path.relative_to(folder / "issued").as_posix(): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def issued(tmp_path_factory):
    """A folder with one forecast, from the Monday of the third week, and that forecast."""
    folder = tmp_path_factory.mktemp("issued")
    return folder, forecast(folder, study_to(14))


@pytest.fixture
def folder(issued, tmp_path):
    return shutil.copytree(issued[0], tmp_path / "results")


def test_an_issue_is_scored_on_just_the_results_that_it_had_not_seen(issued, folder):
    assert kept(folder)["2024-01-15/closures.csv"] == (folder / "closures.csv").read_bytes()
    assert read_csv(folder / "track-record.csv").empty
    result = forecast(folder, study_to(30, threshold=500), day(23))
    record = read_csv(folder / "track-record.csv")
    assert record[["date", "horizon", "site", "observed", "exceeded"]].to_numpy().tolist() == [
        ["2024-01-17", 0, SECOND, 0, 0],
        ["2024-01-22", 1, FIRST, 0, 0],
        ["2024-01-24", 1, SECOND, 100, 1],  # by the threshold that held at the time
    ]
    said = record[["horizon", "site"]].merge(issued[1].table)["p_sample_exceed"]
    np.testing.assert_allclose(record["p_sample_exceed"], said, rtol=1e-5)
    np.testing.assert_allclose(record["brier"], (said - record["exceeded"]) ** 2, rtol=1e-4)
    np.testing.assert_allclose(result.track_record["brier"], record["brier"])
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "1 result exceeded where the advice was neither" in page and "<b>Bay" not in page


def test_no_rerun_correction_or_rebuild_changes_an_issue(folder):
    first = kept(folder)
    (folder / "state.nc").unlink()
    forecast(folder, study_to(14))
    assert kept(folder) == first

    corrected = [(14, FIRST, "900") if row[:2] == (14, FIRST) else row for row in ROWS]
    forecast(folder, study_to(14, corrected))
    forecast(folder, study_to(14))
    record, now = forecast(folder, study_to(21)).track_record, kept(folder)
    assert first.items() <= now.items()
    about = [json.loads(now[f"2024-01-15/{name}issue.json"]) for name in ("", "revision-2/", "revision-3/")]
    data = [each["cells"]["fingerprints"]["data"] for each in about]
    assert data[0] == data[2] != data[1] and about[0]["habsmc_version"] == habsmc.__version__
    at_first = record[record["site"] == FIRST]
    assert at_first[["revision", "advice"]].to_numpy().tolist() == [[1, "open"], [2, "close"], [3, "open"]]
    assert "Of 2 water samples since" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_look_back_is_no_issue_but_a_mistyped_date_does_not_end_the_record(folder):
    forecast(folder, study_to(23))
    before = kept(folder), (folder / "track-record.csv").read_bytes()
    with pytest.warns(HabsmcWarning, match="look back to 2024-01-09"):
        assert forecast(folder, study_to(23), day(8)).track_record.empty
    assert (kept(folder), (folder / "track-record.csv").read_bytes()) == before

    forecast(folder, study_to(23), day(70))
    forecast(folder, study_to(30))
    assert not json.loads(kept(folder)["2024-01-29/issue.json"])["replayed"]


@pytest.mark.parametrize(
    ("name", "was", "now", "words"),
    [
        ("chances.csv", "open", "close", "chances.csv has been changed"),
        ("issue.json", '"format_version": 1', '"format_version": 2', "format version 2"),
        ("issue.json", "{", "", "missing or damaged"),
    ],
)
def test_a_changed_issue_is_neither_scored_nor_replaced(folder, name, was, now, words):
    path = folder / "issued/2024-01-15" / name
    path.write_text(path.read_text(encoding="utf-8").replace(was, now), encoding="utf-8")
    before = kept(folder)
    with pytest.warns(HabsmcWarning, match=words):
        forecast(folder, study_to(14))
    assert before.items() < kept(folder).items()
    assert set(forecast(folder, study_to(21)).track_record["revision"]) == {2}


def test_an_issue_of_each_format_version_is_scored(tmp_path):
    """`tests/io/issues/` keeps one of cells and toxin in each version. They are never made again."""
    flesh = [(7 * week, "A", kind, 30) for week in range(4) for kind in ("clam", "mussel")]
    counts = [(7 * week, "B", 200 * (week // 4)) for week in range(5)]
    keys = {f"model__{name}": value for name, value in MODEL.items()}
    study = toxin_study([*flesh, (28, "A", "mussel", 160), (28, "A", "oyster", 900)], counts, **keys)
    shutil.copytree(FORMATS / "version-1", tmp_path / "issued/2024-01-22")
    result = forecast(tmp_path, study)
    said = read_csv(FORMATS / "version-1/toxin-chances.csv").set_index("species")["p_sample_exceed_1"]
    (row,) = read_csv(tmp_path / "toxin-track-record.csv").itertuples()
    assert (row.site, row.species, row.exceeded, row.p_sample_exceed) == ("A", "mussel", 1, said["mussel"])
    assert result.track_record[["site", "exceeded"]].to_numpy().tolist() == [["B", 1]]
    assert list(result.toxin_track_record.columns.drop("species")) == list(result.track_record)
    names = {path.name for path in (tmp_path / "issued/2024-01-29").iterdir()}
    assert names - {path.name for path in (FORMATS / "version-1").iterdir()} == {
        "high-results.csv",
        "species-advice.csv",
    }


@pytest.mark.parametrize(("exceeded", "state"), [(7, "note"), (8, "poor")])
def test_far_more_exceedances_than_expected_fail_the_check(exceeded, state):
    outcome = (np.arange(64) < exceeded).astype(int)
    record = pd.DataFrame({"result": range(64), "date": day(0), "p_sample_exceed": 1 / 64, "brier": 0.0})
    assert RecordPart(record.assign(exceeded=outcome), "sample").check.state == state
