"""The scripts behind the manual's figures are too slow to run here, but each must at least start."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import habsmc

SCRIPTS = Path(__file__).parents[1] / "scripts"
COMMANDS = [SCRIPTS / "benchmark.py", *sorted(SCRIPTS.glob("validation/*.py"))]
COMMANDS = [path for path in COMMANDS if path.stem not in ("small_field", "oceantracker_driver")]


@pytest.mark.slow
@pytest.mark.parametrize("path", COMMANDS, ids=lambda path: path.name)
def test_a_script_gives_its_help(path, tmp_path):
    """Each has a process of its own, where no module that another imported can stand in for a missing one."""
    assert b"usage:" in subprocess.check_output([sys.executable, path, "--help"], cwd=tmp_path)


@pytest.mark.parametrize("name", ["california", "tampa"])
def test_the_published_files_give_the_studies_that_were_scored(name, reference_data, tmp_path):
    prepare = runpy.run_path(str(SCRIPTS / "validation/prepare_studies.py"))["prepare"]
    prepare(name, reference_data / "files", tmp_path / name)
    made, scored = (habsmc.load_study(folder / name) for folder in (tmp_path, reference_data / "studies"))
    pd.testing.assert_frame_equal(made.samples, scored.samples)
    assert made.sites.names == scored.sites.names and np.array_equal(made.sites.xy, scored.sites.xy)
    assert (made.start, made.step_days, made.forecast) == (scored.start, scored.step_days, scored.forecast)
