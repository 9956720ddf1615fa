"""The classic sampler against plain numpy, and chains on two cores against one."""

import time
from functools import partial

import numpy as np

from benchmarks.baseline_sampler import PlainClassic
from benchmarks.measuring import in_new_process, note, timed, verdict
from habsmc.engines.events.samplers.classic import SWEEPS, Classic
from habsmc.engines.events.samplers.guiding import filter_from_pilot, run_pilot
from habsmc.engines.events.samplers.pmmh import ParticleMarginal, tune_particles
from habsmc.engines.events.samplers.rjmcmc import ReversibleJump
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv
from habsmc.mcmc.chains import CHAINS, run_chains
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.runtime.streams import stream
from habsmc.study.problem import make_problem

PLAIN_SWEEPS = 100


def _small_study(data, name):
    folder = data / "studies" / name
    return make_problem(load_study(folder)), len(read_csv(folder / "study-true-events.csv"))


def _compiled_rate(data, name):
    sampler = Classic(*_small_study(data, name))
    run_chains(sampler, 0, SERIAL, chains=1, draws=1)
    kept = sampler.plan.most * SWEEPS
    _, seconds = timed(partial(run_chains, sampler, 0, SERIAL, draws=kept))
    return CHAINS * (sampler.plan.warmup * SWEEPS + kept) / seconds


def _plain_rate(data, name):
    sampler = PlainClassic(*_small_study(data, name), stream(0, "benchmark"))
    _, seconds = timed(lambda: [sampler.sweep() for _ in range(PLAIN_SWEEPS)])
    return PLAIN_SWEEPS / seconds


def classic(options):
    """The classic sampler's sweeps a second, against plain numpy and scipy."""
    for name in ("small-1", "small-2", "small-3"):
        (compiled, peak), (plain, plain_peak) = (
            in_new_process(rate, options.data, name) for rate in (_compiled_rate, _plain_rate)
        )
        note(f"{name}: {compiled:,.0f} ({peak:.0f} MB) against {plain:.0f} ({plain_peak:.0f} MB)")
        yield verdict("times the speed", compiled / plain, least=200)


def _one_core_and_two(data, method):
    """The median seconds of three runs on each, taken in turns."""
    problem, event_count = _small_study(data, "small-1")
    if method == "pmmh":
        pilot = run_pilot(problem, 0, Threads())
        estimator = filter_from_pilot(problem, pilot, Threads())
        tuning = tune_particles(estimator, 1000, pilot.theta, 0, Threads())
        sampler, draws = ParticleMarginal(problem, estimator, tuning, pilot.theta), 200
    elif method == "rjmcmc":
        sampler, draws = ReversibleJump(problem), 100
    else:
        sampler, draws = Classic(problem, event_count), 20_000
    sampler.advance(sampler.start(0, stream(0, "warm-up")), stream(1, "warm-up"), True)
    runs = [partial(run_chains, sampler, 0, Threads(count), draws=draws) for count in (1, 2)]
    return np.median([[timed(run, clock=time.perf_counter)[1] for run in runs] for _ in range(3)], axis=0)


def chains(options):
    """Four chains on two cores against one, on small-1."""
    for method in ("pmmh", "rjmcmc", "mh"):
        (one, two), peak = in_new_process(_one_core_and_two, options.data, method)
        note(f"{method}: {two:.1f} s against {one:.1f} s, {peak:.0f} MB")
        yield verdict("times the speed", one / two, least=1.7)
