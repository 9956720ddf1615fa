"""habsmc must run where it can write no compile cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import habsmc

pytestmark = pytest.mark.slow

PROGRAM = """
import habsmc.model.censored_normal as observation
print(observation.__file__, observation.log_normal_cdf(0.0))
"""


def test_kernels_run_without_a_cache_folder(tmp_path):
    package, blocked = tmp_path / "habsmc", tmp_path / "blocked"
    shutil.copytree(Path(habsmc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in each cache folder's place stops anyone.
    for path in [blocked, *(marker.parent / "__pycache__" for marker in package.rglob("__init__.py"))]:
        path.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "LOCALAPPDATA"), str(blocked))
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=tmp_path,
        env=os.environ | folders,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout == f"{package / 'model' / 'censored_normal.py'} -0.6931471805599453\n"
    assert not list(tmp_path.rglob("*.nbi"))
