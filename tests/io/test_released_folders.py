"""Whole results folders, as a release wrote them, carry on.

`released/version-1` holds two simulated studies, each forecast to 12 and then 19 February 2024: one with
toxin, and one whose transport matrix gives it a pooled state. These files are never made again.
"""

import shutil
from pathlib import Path

import pytest

import habsmc

RELEASED = Path(__file__).with_name("released") / "version-1"

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]


def kept_files(folder):
    paths = [*folder.rglob("posterior.nc"), *(folder / "issued").rglob("*.*")]
    return {path: path.read_bytes() for path in paths}


@pytest.mark.parametrize("name", ["toxin", "pooled"])
def test_the_next_week_goes_on_from_the_saved_state_fit_and_record(tmp_path, name):
    study = shutil.copytree(RELEASED / name, tmp_path / name)
    before = kept_files(study / "results")
    assert habsmc.overview(study, date="2024-02-19").as_dict()["hazards"] == {name: "current"}

    # With no result over the trigger, there is no reason to take any in again.
    calm = habsmc.load_study(study, {"forecast.threshold": 1e9})
    resumed = habsmc.Tracker(shutil.copytree(study / "results", study / "copy")).update(
        calm, until="2024-02-26"
    )
    done = resumed.as_dict().get("toxin", resumed.as_dict())
    assert 0 < done["samples_taken_in"] < done["samples"]

    result = habsmc.forecast(study, until="2024-02-26", out=study / "results")
    fields = result.as_dict()
    last = fields.get("toxin", fields)
    assert not fields["rebuilt"] and not last["rebuilt"] and last["samples_taken_in"] > 0
    assert before.items() < kept_files(study / "results").items()
    assert set(result.track_record["origin"].astype(str)) == {"2024-02-12", "2024-02-19"}
    assert "since the forecast of 19\xa0Feb" in (study / "results/report.html").read_text(encoding="utf-8")
    if name == "toxin":
        assert len(result.toxin_track_record) == 3
        assert habsmc.load_fit(RELEASED / "toxin/results/toxin/posterior.nc").toxin is not None
