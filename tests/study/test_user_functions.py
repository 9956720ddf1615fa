"""A model's fingerprint changes with what its functions do, and with nothing else."""

import os
import subprocess
import sys
from types import ModuleType

import pytest

from habsmc.study.user_functions import UserFunctions

PROGRAM = '''
import dataclasses, functools, logging
import numba, numpy as np, pandas as pd
from scipy import stats

RATE, TABLE, FRAME = 0.5, np.arange(2000.0), pd.DataFrame({"depth": [1, 2]})
OPTIONS, NOISE, LOG = {"cap": 7}, stats.norm(0, 1.5), logging.getLogger("model")

@dataclasses.dataclass
class Light:
    half: float
    def __call__(self, x):
        return x / (x + self.half)

@numba.njit
def compiled(x):
    return x - 11

def again(x, depth):
    return again(x, depth - 1) if depth else np.sqrt(x)

def make(scale):
    light, power = Light(13.0), functools.partial(pow, exp=17)
    def step(theta, x, rng, now, floor=19):
        """Grow."""
        LOG.debug("a step")
        kind = [name for name in theta if name in {"a", "b", "c"}]  # a remark
        extra = TABLE[1000] + FRAME.depth[0] + OPTIONS["cap"] + NOISE.std() + library.LOSS
        return scale * RATE * light(compiled(power(again(x, 2)))) + extra + floor
    return step

step = make(23)
'''
EDITS = [
    ("RATE * light", "RATE / light"),
    ("0.5, np", "0.6, np"),
    ("np.arange(2000.0)", "np.arange(2000.0) + np.eye(2000)[1000]"),
    ("[1, 2]", "[3, 2]"),
    ('"cap": 7', '"cap": 8'),
    ("0, 1.5", "0, 1.6"),
    ("x + self.half", "x - self.half"),
    ("13.0", "14.0"),
    ("x - 11", "x - 12"),
    ("np.sqrt", "np.cbrt"),
    ("exp=17", "exp=18"),
    ("floor=19", "floor=20"),
    ('"b", "c"', '"b", "d"'),
    ("make(23)", "make(24)"),
    ("RATE, TABLE", "library.LOSS = 2\nRATE, TABLE"),
]


def fingerprint(program):
    library = ModuleType("library")
    library.LOSS = 1
    names = {"__name__": "__main__", "library": library}
    exec(program, names)
    return UserFunctions(print, names["step"], None, "auto").fingerprint()


@pytest.mark.parametrize(("old", "new"), EDITS)
def test_an_edit_is_noticed_wherever_it_is(old, new):
    assert fingerprint(PROGRAM.replace(old, new)) != fingerprint(PROGRAM)


def test_comments_and_positions_do_not_count():
    reworded = "\n\n" + PROGRAM.replace("a remark", "another").replace("Grow.", "Let the cells grow.")
    assert fingerprint(reworded) == fingerprint(PROGRAM)


@pytest.mark.slow
def test_another_process_finds_the_same_fingerprint():
    code = "from tests.study.test_user_functions import *; print(fingerprint(PROGRAM))"
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    found = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert found.stdout.strip() == fingerprint(PROGRAM), found.stderr
