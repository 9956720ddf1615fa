"""The filters against the bootstrap filter of `particles`."""

import time

import numpy as np

from benchmarks.measuring import in_new_process, note, timed, verdict
from benchmarks.studies import fixed_problem
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.samplers.guiding import guided_filter
from habsmc.runtime.executors import Threads
from habsmc.runtime.streams import stream

SMALL = ("small-1", "small-2", "small-3", "small-hidden")


def _estimator(kind, problem, theta):
    if kind.startswith("baseline"):
        from benchmarks.baseline_filter import ColumnModel, RowModel, baseline_estimate

        model = RowModel if kind == "baseline by rows" else ColumnModel
        return lambda count, rng: baseline_estimate(model(problem, theta, rng), count)
    run = guided_filter(problem, 0, Threads(), theta) if kind == "guided" else BootstrapFilter(problem)
    return lambda count, rng: run(theta, count, rng).log_likelihood


def _repeat(data, name, kind, count, repeats):
    """The estimates, the mean CPU seconds of one, and the wall seconds of the set-up."""
    problem, theta = fixed_problem(data, name)
    estimate, setup = timed(_estimator, kind, problem, theta, clock=time.perf_counter)
    estimate(100, stream(0, "warm-up"))
    runs = [timed(estimate, count, stream(0, "benchmark", repeat)) for repeat in range(repeats)]
    return np.array([value for value, _ in runs]), np.mean([seconds for _, seconds in runs]), setup


def bootstrap(options):
    """The bootstrap filter against both baselines: one thread, the same number of particles."""
    in_new_process(_repeat, options.data, "tiny", "bootstrap", 10, 1)
    for name, sites, count, repeats, target in [
        ("small-1", 10, 1000, 50, 4),
        ("small-1", 10, 100_000, 1, 4),
        ("season-1", 386, 1000, 4, 15),
        ("season-1", 386, 10_000, 1, 15),
    ]:
        (_, ours, _), peak = in_new_process(_repeat, options.data, name, "bootstrap", count, 4 * repeats)
        note(f"{sites} sites, {count:,} particles: {ours:.4f} s, {peak:.0f} MB")
        for kind in ("baseline by rows", "baseline by columns"):
            (_, theirs, _), peak = in_new_process(_repeat, options.data, name, kind, count, repeats)
            yield verdict(f"times the {kind} ({theirs:.4f} s, {peak:.0f} MB)", theirs / ours, least=target)


def guided(options):
    """Variance times seconds: the guided filter with 1,000 particles, the baseline with 100,000."""
    ratios = []
    for name in SMALL:
        costs = []
        for kind, count, repeats in (("guided", 1000, 100), ("baseline by columns", 100_000, 10)):
            (values, seconds, setup), peak = in_new_process(_repeat, options.data, name, kind, count, repeats)
            costs.append(values.var(ddof=1) * seconds)
            pilot = f"; pilot and any compiling {setup:.0f} s, not counted" if kind == "guided" else ""
            spread = f"SD {values.std(ddof=1):.2f} in {repeats} runs"
            note(f"{name}, {kind}: {spread} of {seconds:.4f} s, {peak:.0f} MB{pilot}")
        ratios.append(costs[1] / costs[0])
    note("ratios: " + ", ".join(f"{ratio:,.0f}" for ratio in ratios))
    yield verdict("their geometric mean", np.exp(np.mean(np.log(ratios))), least=3000)
