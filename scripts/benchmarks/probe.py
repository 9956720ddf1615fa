"""Runs one job of the benchmark in whichever release of habsmc is on the path.

    probe.py JOB STUDY ARGUMENT

It prints the package's folder once the job is compiled. Then each line of input has it run the job again with
new random numbers, and print the CPU seconds and the result. So two releases can take turns.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import habsmc
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.samplers.classic import Classic
from habsmc.engines.events.samplers.guiding import guided_filter
from habsmc.engines.field.block_filter import block_estimator
from habsmc.engines.field.scaling import scale_model
from habsmc.runtime.executors import Threads
from habsmc.study.problem import make_problem


def block(problem, particles):
    """The field model's log-likelihood, with each parameter at its prior's median."""
    model = scale_model(problem)
    drawn = {name: prior.draw(np.random.default_rng(0), 1001) for name, prior in model.priors.items()}
    values = {name: float(np.median(each)) for name, each in drawn.items()}
    estimate = block_estimator(problem, model, values)
    return lambda rng: estimate(int(particles), rng).log_likelihood


def _fixed_theta(problem):
    names = ("alpha", "beta", "tau", "delta", "onset_rate")
    return np.array([problem.model.priors[name].first for name in names])


def bootstrap(problem, particles):
    run, theta = BootstrapFilter(problem), _fixed_theta(problem)
    return lambda rng: run(theta, int(particles), rng).log_likelihood


def guided(problem, particles):
    theta = _fixed_theta(problem)
    run = guided_filter(problem, 0, Threads(), theta)
    return lambda rng: run(theta, int(particles), rng).log_likelihood


def classic(problem, event_count):
    """A segment of sweeps, from a start of its own."""
    sampler = Classic(problem, int(event_count))
    return lambda rng: len(sampler.advance(sampler.start(0, rng), rng, False)[1]["alpha"])


def main(name, study, argument):
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    problem = make_problem(habsmc.load_study(study))
    jobs = {job.__name__: job for job in (block, bootstrap, guided, classic)}
    job = jobs[name](problem, argument)
    job(np.random.default_rng(0))
    print(Path(habsmc.__file__).resolve().parent, flush=True)
    for turn, _ in enumerate(sys.stdin):
        rng, started = np.random.default_rng(turn), time.process_time()
        result = job(rng)
        print(time.process_time() - started, result, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
