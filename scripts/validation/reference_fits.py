"""Measure the guided filter and the default fit on the simulated reference studies."""

import argparse
import time
from pathlib import Path

import numpy as np
from benchmarks.studies import SEASONS, fixed_problem, load

from habsmc.engines.convergence import summary_table
from habsmc.engines.events.filters.guided import GuidedFilter, whole_domain
from habsmc.engines.events.filters.guided_clusters import split_into_clusters
from habsmc.engines.events.filters.guided_pilot import study_pilot
from habsmc.engines.events.filters.guided_proposal import make_onset_proposal
from habsmc.engines.events.samplers.guiding import guided_filter, run_pilot
from habsmc.engines.fitting import fit_problem
from habsmc.engines.resampling import log_mean_exp
from habsmc.model.priors import draw_theta
from habsmc.runtime.executors import Threads
from habsmc.runtime.streams import stream

SMALL = ["tiny", "small-1", "small-2", "small-3", "small-hidden"]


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
    problem, expected = load(options.data, name, "-fixed")
    theta = draw_theta(problem.model, stream(0, "fixed"), 1)[0]
    estimator = guided_filter(problem, options.seed, executor, theta)
    print(
        f"{name} (reference {expected.get('log_likelihood')}),",
        precision(estimator, theta, 1000, 300, options.seed),
    )


def designs(name, options, executor):
    """One filter for the whole region, and one for each cluster, from the same pilot."""
    (problem, theta), started = fixed_problem(options.data, name), time.process_time()
    sightings, centre = study_pilot(problem, *run_pilot(problem, options.seed, executor, theta), executor)
    whole = GuidedFilter(whole_domain(problem, make_onset_proposal(problem, sightings, centre)))
    clustered = split_into_clusters(problem, sightings, centre)
    print(f"{name}: set-up {time.process_time() - started:.0f} CPU s, {len(clustered.parts) - 1} clusters")
    print("  whole region,", precision(whole, theta, 2000, 30, options.seed))
    print("  by cluster,", precision(clustered, theta, 2000, 30, options.seed))


def fits(name, options, executor):
    problem, expected = load(options.data, name)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = fit_problem(problem, options.method, seed=options.seed, executor=executor, draws=options.draws)
    seconds = f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} CPU s"
    print(f"{name}: {fit.method}, {fit.draws['alpha'].shape[1]} draws a chain, {seconds}. {fit.reason}")
    table = summary_table(fit).assign(truth=lambda table: table.index.map(expected["truth"]))
    if posterior := expected.get("posterior"):
        gaps = [(table["mean"][key] - posterior[key]["mean"]) / posterior[key]["sd"] for key in table.index]
        table["SDs from reference"] = gaps
    print(table.round(4).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("what", choices=["filters", "designs", "fits"])
    parser.add_argument("--studies", nargs="+", choices=SMALL + SEASONS)
    parser.add_argument("--method", choices=["auto", "pmmh", "rjmcmc"], default="auto")
    parser.add_argument("--draws", type=int, help="stop each chain after this many")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    measure = {"filters": filters, "designs": designs, "fits": fits}[options.what]
    for name in options.studies or (SEASONS if measure is designs else SMALL):
        measure(name, options, Threads(options.threads))


if __name__ == "__main__":
    main()
