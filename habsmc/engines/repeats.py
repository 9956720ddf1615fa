"""Independent runs of one filter."""

import time
from functools import partial

from habsmc.engines.estimate import Estimate, Filter
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream


def _timed_run(run: Filter, theta: Array, particles: int, seed: int, repeat: int) -> tuple[Estimate, float]:
    rng, started = stream(seed, "filter", repeat), time.perf_counter()
    estimate = run(theta, particles, rng)
    return estimate, time.perf_counter() - started


def repeat_filter(
    run: Filter, theta: Array, particles: int, repeats: int, seed: int, executor: Executor
) -> list[tuple[Estimate, float]]:
    """Each run's estimate and its seconds. Call the filter once beforehand to keep compiling out of them."""
    runs = executor.map(partial(_timed_run, run, theta, particles, seed), range(repeats))
    return list(track(runs, "Filtering", repeats))
