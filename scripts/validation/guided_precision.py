"""Measure the precision of the guided filter's log-likelihood on the simulated reference studies."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from habsmc.engines.events.filters.guided import GuidedFilter, whole_domain
from habsmc.engines.events.filters.guided_clusters import split_into_clusters
from habsmc.engines.events.filters.guided_pilot import study_pilot
from habsmc.engines.events.filters.guided_proposal import make_onset_proposal
from habsmc.engines.events.samplers.guiding import guided_filter, run_pilot
from habsmc.engines.resampling import log_mean_exp
from habsmc.io.readers.study_file import load_study
from habsmc.model.priors import draw_theta
from habsmc.runtime.executors import Threads
from habsmc.runtime.streams import stream
from habsmc.study.problem import make_problem

SMALL = ["tiny", "small-1", "small-2", "small-3", "small-hidden"]
SEASONS = [f"season-{number}" for number in range(1, 5)]


def at_true_parameters(path):
    problem = make_problem(load_study(path))
    return problem, draw_theta(problem.model, stream(0, "fixed"), 1)[0]


def precision(estimator, theta, particles, repeats, seed):
    estimator(theta, 1, stream(seed, "compiling"))
    rng, started = stream(seed, "repeats"), time.process_time()
    values = np.array([estimator(theta, particles, rng).log_likelihood for _ in range(repeats)])
    return (
        f"{particles:,} particles: SD {values.std(ddof=1):.2f}, log of the mean {log_mean_exp(values):.3f}, "
        f"{(time.process_time() - started) / repeats:.4f} CPU s each in {repeats} runs"
    )


def filters(name, options, executor):
    """The guided filter at the true parameters."""
    folder = options.data / "studies" / name
    problem, theta = at_true_parameters(folder / "study-fixed.toml")
    expected = json.loads((folder / "expected.json").read_text())
    estimator = guided_filter(problem, options.seed, executor, theta)
    print(
        f"{name} (reference {expected.get('log_likelihood')}),",
        precision(estimator, theta, 1000, 300, options.seed),
    )


def designs(name, options, executor):
    """One filter for the whole region, and one for each cluster, from the same pilot."""
    problem, theta = at_true_parameters(options.data / f"studies/sounds/{name}-fixed.toml")
    started = time.process_time()
    sightings, centre = study_pilot(problem, *run_pilot(problem, options.seed, executor, theta), executor)
    whole = GuidedFilter(whole_domain(problem, make_onset_proposal(problem, sightings, centre)))
    clustered = split_into_clusters(problem, sightings, centre)
    print(f"{name}: set-up {time.process_time() - started:.0f} CPU s, {len(clustered.parts) - 1} clusters")
    print("  whole region,", precision(whole, theta, 2000, 30, options.seed))
    print("  by cluster,", precision(clustered, theta, 2000, 30, options.seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("what", choices=["filters", "designs"])
    parser.add_argument("--studies", nargs="+", choices=SMALL + SEASONS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    measure = {"filters": filters, "designs": designs}[options.what]
    for name in options.studies or (SEASONS if measure is designs else SMALL):
        measure(name, options, Threads(options.threads))


if __name__ == "__main__":
    main()
