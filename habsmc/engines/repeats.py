"""Independent runs of one filter."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from habsmc.engines.estimate import Estimate
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream

Run = Callable[[int, np.random.Generator], Estimate]


def _timed_run(run: Run, particles: int, seed: int, repeat: int) -> tuple[Estimate, float]:
    rng, started = stream(seed, "filter", repeat), time.perf_counter()
    estimate = run(particles, rng)
    return estimate, time.perf_counter() - started


def repeat_filter(
    run: Run, particles: int, repeats: int, seed: int, executor: Executor
) -> list[tuple[Estimate, float]]:
    """Return each run's estimate and its seconds.

    Call the filter once beforehand to keep compiling out of them.
    """
    runs = executor.map(partial(_timed_run, run, particles, seed), range(repeats))
    return list(track(runs, "Filtering", repeats))
