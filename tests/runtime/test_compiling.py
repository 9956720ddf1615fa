"""Compiled code gives the same results from an empty cache and a full one, and under a changed numba."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run_python(program, *arguments, cache):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NUMBA_CACHE_LOCATOR_CLASSES": ""}
    command = [sys.executable, "-c", program, *arguments]
    run = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


JOBS = """
import json, sys
import habsmc

def simulate():
    return habsmc.simulate(classic=True, seed=1, out=sys.argv[1]).concentration.to_csv()

def forecast():
    return habsmc.forecast(sys.argv[1], 3).table["q50"].tolist()

print(json.dumps({job: globals()[job]() for job in sys.argv[2:]}))
"""


def test_a_full_cache_gives_the_first_runs_results_in_either_order(tmp_path):
    def run(*jobs):
        return json.loads(run_python(JOBS, tmp_path / "study", *jobs, cache=tmp_path).stdout)

    first = run("simulate", "forecast")
    assert max(first["forecast"]) > 0
    assert run("simulate", "forecast") == first
    assert run("forecast", "simulate") == first


COMMAND = """
import sys
from habsmc.cli.printing import printing
from habsmc.model.censored_normal import log_normal_cdf
with printing(sys.argv[1] == "json") as printer:
    log_normal_cdf(0.0), log_normal_cdf(0)
    printer.show({}, "done")
"""


def test_the_user_hears_of_compiling_once_and_not_in_json(tmp_path):
    first = run_python(COMMAND, "text", cache=tmp_path / "one")
    assert first.stdout == "done\n"
    assert len(first.stderr.splitlines()) == 1 and "only once" in first.stderr
    assert "Warning" not in first.stderr
    assert run_python(COMMAND, "text", cache=tmp_path / "one").stderr == ""
    quiet = run_python(COMMAND, "json", cache=tmp_path / "two")
    assert (quiet.stderr, json.loads(quiet.stdout)["warnings"]) == ("", [])


NEWER_NUMBA = """
import sys
import numba, numba.core.caching, numba.core.cpu
import numpy as np

numba.version_info = numba.version_info._replace(short=(9, 0))
exec(sys.argv[1])
from habsmc.runtime import plain_vectors, vectors
from habsmc.runtime.compiling import inplace_kernel

dot = vectors.dot
squares = inplace_kernel(lambda values: dot(3, values, values))
print(squares(np.arange(1.0, 5.0)), "plain" if dot is plain_vectors.dot else "vectors")
"""


@pytest.mark.parametrize(
    ("change", "operations"),
    [
        ("pass", "vectors"),
        ("numba.core.caching.FunctionCache.load_overload = None", "vectors"),
        ("del numba.core.cpu.CPUTargetOptions", "vectors"),
        ("sys.modules['habsmc.runtime.numba_internals.intrinsics'] = None", "plain"),
        ("from habsmc.runtime.numba_internals import intrinsics as i; i.copy = i.multiply", "plain"),
    ],
)
def test_a_newer_numba_can_only_make_kernels_slower(tmp_path, change, operations):
    assert run_python(NEWER_NUMBA, change, cache=tmp_path).stdout == f"14.0 {operations}\n"
