"""The scripts behind the manual's figures are too slow to run here, but each must at least start."""

import runpy
import sys
from pathlib import Path

import pytest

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
