"""The scripts behind the manual's figures are too slow to run here, but each must at least start."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import habsmc

SCRIPTS = Path(__file__).parents[1] / "scripts"
COMMANDS = [SCRIPTS / "benchmark.py", *sorted(SCRIPTS.glob("validation/*.py"))]
COMMANDS = [path for path in COMMANDS if path.stem not in ("small_field", "oceantracker_driver")]


@pytest.mark.parametrize("path", COMMANDS, ids=lambda path: path.name)
def test_a_script_gives_its_help(path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [path.name, "--help"])
    with pytest.raises(SystemExit) as stopped:
        runpy.run_path(str(path), run_name="__main__")
    assert stopped.value.code == 0 and "usage:" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["california", "tampa"])
def test_the_published_files_give_the_studies_that_were_scored(name, reference_data, tmp_path):
    prepare = runpy.run_path(str(SCRIPTS / "validation/prepare_studies.py"))["prepare"]
    prepare(name, reference_data / "files", tmp_path / name)
    made, scored = (habsmc.load_study(folder / name) for folder in (tmp_path, reference_data / "studies"))
    pd.testing.assert_frame_equal(made.samples, scored.samples)
    assert made.sites.names == scored.sites.names and np.array_equal(made.sites.xy, scored.sites.xy)
    assert (made.start, made.step_days, made.forecast) == (scored.start, scored.step_days, scored.forecast)
