"""Saved runs with awkward contents, and exact comparisons of them."""

from dataclasses import fields

import numpy as np
import pandas as pd

from habsmc.engines.posterior import Fit
from habsmc.forecasting.tracking import TrackerState
from habsmc.study.problem import make_problem
from tests.builders import build_study


def awkward_arrays(step=3):
    return {
        "step": np.array(step),
        "flag": np.array(True),
        "mask": np.array([[True, False]]),
        "hashes": np.array([0, 2**64 - 1, 2**53 + 1], np.uint64),
        "no_events": np.empty((5, 0, 4)),
        "nothing": np.empty(0, np.int32),
        "extremes": np.array([np.nan, -np.inf, 5e-324, 9.969209968386869e36]),
        "chain/0/N per P %2F": np.arange(6, dtype=np.float32).reshape(2, 3).T,
        "small": np.array([-128, 127], np.int8),
    }


def awkward_state(steps=(-1, 2, 3)):
    inputs = np.arange(steps[-1] + 1, dtype=np.uint64) + np.uint64(2**63)
    return TrackerState({"model": "a1", "seed": "0"}, inputs, tuple(map(awkward_arrays, steps)))


def awkward_fit(rows=((0, 0, 2.0), (1, 2, 0.1, -1)), with_events=True):
    rng = np.random.default_rng(0)
    problem = make_problem(build_study(np.eye(3), rows), "2024-01-05")
    events = rng.random((2, 7, 3, 4))
    events[:, :, 2] = np.nan
    return Fit(
        method="pmmh",
        reason="",
        approximate=False,
        draws={name: rng.random((2, 7)) for name in ("alpha", "beta", "tau", "effect N/P")}
        | {"background": rng.random((2, 7, 3))},
        free=("tau", "alpha"),
        stats={"log_likelihood": -rng.random((2, 7)), "accepted": rng.random((2, 7)) < 0.5},
        events=events if with_events else None,
        site_names=("Ōkiwi", "007", "=1+1"),
        defaults=problem.defaults,
        samples=problem.samples,
        steps=problem.steps,
        model_digest="m",
        network_digest="n",
        seed=2**70,
        details={"particles": 500, "acceptance": {"alpha": 0.1 + 0.2}},
    )


def assert_same(found, expected):
    """Equal in type, order, dtype, shape and every bit."""
    assert type(found) is type(expected)
    if isinstance(expected, Fit | TrackerState):
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_same(tuple(found.items()), tuple(expected.items()))
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)
    elif isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape, found.tobytes()) == (
            expected.dtype,
            expected.shape,
            expected.tobytes(),
        )
    else:
        assert found == expected
