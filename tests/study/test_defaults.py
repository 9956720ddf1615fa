from dataclasses import replace

import numpy as np
import pytest

from habsmc.study.problem import make_problem
from tests.builders import build_study


@pytest.mark.parametrize(
    ("preset", "interval", "weeks", "step"),
    [
        ("auto", 1.0, 20, 1),
        ("auto", 1 / 24, 20, 1),
        ("auto", 2.9, 20, 3),
        ("auto", 30.0, 20, 7),
        ("auto", None, 20, 7),
        ("auto", 1.0, 400, 3),
        ("field", 1.0, 20, 7),
        ("base", 1.0, 20, 7),
    ],
)
def test_the_default_step_suits_the_matrix(preset, interval, weeks, step):
    study = build_study(np.eye(2), [(7 * week, 0, 1.0) for week in range(weeks)], preset=preset)
    study = replace(study, step_days=None, transport=replace(study.transport, interval_days=interval))
    assert make_problem(study).calendar.step_days == step
