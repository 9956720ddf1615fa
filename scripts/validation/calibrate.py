"""Simulation-based calibration of PMMH, rjmcmc and the field fit on studies drawn from the prior.

If a sampler is right, the truth's rank among its draws is uniform, and its 90% intervals cover 90%. The field
fit's likelihood is approximate, so there the check also measures the bias of that approximation.

Talts and others (2018), "Validating Bayesian inference algorithms with simulation-based calibration",
arXiv:1804.06788.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from small_field import small_field_study

from habsmc.engines.events.samplers.guiding import PilotDraws, filter_from_pilot
from habsmc.engines.events.samplers.pmmh import ParticleMarginal, tune_particles
from habsmc.engines.events.samplers.rjmcmc import ReversibleJump, pilot_draws
from habsmc.engines.fitting import fit_problem
from habsmc.engines.simulating import simulate
from habsmc.io.readers.in_memory import make_study
from habsmc.mcmc.chains import run_chains
from habsmc.model.dynamics import forward
from habsmc.model.events import count_events
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.executors import SERIAL
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.problem import make_problem

SITES, STEPS = ["A", "B", "C"], 12
SHARES = [[0.6, 0.3, 0.05], [0.05, 0.7, 0.2], [0.1, 0.0, 0.8]]
DRAWS = {"pmmh": 800, "rjmcmc": 400, "field": 1000}
COVERAGE = {"pmmh": (0.85, 0.95), "rjmcmc": (0.85, 0.95), "field": (0.83, 0.96)}
MOST_PARTICLES = 1000
RANKED, BINS = 39, 10  # draws are thinned to be nearly independent, which gives 40 possible ranks
PARAMETERS = ("alpha", "beta", "tau")


def design():
    """Every other cell of the grid is sampled, with a detection limit. The other priors are the defaults."""
    step, site = np.nonzero(np.add.outer(np.arange(STEPS), np.arange(len(SITES))) % 2)
    dates = np.datetime64("2024-01-01") + step * np.timedelta64(1, "D")
    samples = pd.DataFrame({"site": np.array(SITES)[site], "date": dates, "concentration": "<0.04"})
    sites = pd.DataFrame({"site": SITES, "volume": [1.0, 2.0, 0.5]})
    model = {"preset": "base", "delta": 0.05, "onset_rate": 0.25}
    settings = {"sites": {"volume_unit": "L"}, "time": {"step_days": 1}, "model": model}
    return replace(make_study(samples, sites, np.array(SHARES), settings=settings), notes=())


def short_chain(problem, method, seed):
    """One chain, and for PMMH one half-length pilot chain: less than a fit has, so a harder test."""
    if method == "pmmh":
        pilot = PilotDraws(*pilot_draws(problem, stream(seed, "pilot"), effort=0.5))
        estimator = filter_from_pilot(problem, pilot, SERIAL)
        tuning = tune_particles(estimator, MOST_PARTICLES, pilot.theta, seed, SERIAL)
        sampler = ParticleMarginal(problem, estimator, tuning, pilot.theta)
    else:
        sampler = ReversibleJump(problem)
    return run_chains(sampler, seed, SERIAL, chains=1, draws=DRAWS[method])


def base_draws(problem, method, seed):
    run = short_chain(problem, method, seed)
    draws = {name: run.draws[name][0] for name in PARAMETERS} | {"events": count_events(run.latent[0])}
    histories = zip(draws["alpha"], draws["beta"], run.latent[0], strict=True)
    last_mass = np.array([forward(problem.flow, *history, STEPS)[-1] for history in histories])
    return draws | {"last level": np.sum(last_mass / problem.sites.volume, axis=1)}


def field_draws(problem, seed):
    """From four short chains: less than a default fit has."""
    fit = fit_problem(problem, seed=seed, executor=SERIAL, chains=4, draws=DRAWS["field"] // 4)
    return {name: fit.draws[name].ravel() for name in fit.free}


def place_truth(study, method, seed):
    """For each quantity: the truth's rank, and the share of the draws below it."""
    truth = simulate(study, seed=seed)
    problem, rng, rows = make_problem(truth.study), stream(seed, "ties"), []
    true_values = truth.parameters | {
        "events": len(truth.events),
        "last level": truth.concentration[-1].sum(),
    }
    draws = field_draws(problem, seed) if method == "field" else base_draws(problem, method, seed)
    for name, values in draws.items():
        value, thinned = true_values[name], values[np.linspace(0, len(values) - 1, RANKED).astype(int)]
        rank = np.sum(thinned < value) + rng.integers(np.sum(thinned == value) + 1)
        # Counts tie with the truth, so it takes a random place among its equals.
        rows.append((name, rank, np.mean(values < value) + rng.random() * np.mean(values == value)))
    return rows


def uniformity(ranks):
    return stats.chisquare(np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)).pvalue


def calibrated(method, seeds, executor):
    """In the table, `truth_at` is the mean share of draws below the truth, which should be a half."""
    study = small_field_study() if method == "field" else design()
    results = executor.map(partial(place_truth, study, method), seeds)
    rows = [row for result in track(results, "Calibrating", len(seeds)) for row in result]
    table = (
        pd.DataFrame(rows, columns=["quantity", "rank", "below"])
        .groupby("quantity", sort=False)
        .agg(
            coverage=("below", lambda below: below.between(0.05, 0.95).mean()),
            truth_at=("below", "mean"),
            uniformity_p=("rank", uniformity),
        )
    )
    # The 5% level is shared out among the tests.
    table["passed"] = table["coverage"].between(*COVERAGE[method]) & (
        table["uniformity_p"] > 0.05 / len(table)
    )
    print(f"{method}: {len(seeds)} studies of {len(study.sites)} sites, with {DRAWS[method]} draws each")
    print(table.round(3).to_string(), flush=True)
    return table["passed"].all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--methods", nargs="+", choices=DRAWS, default=list(DRAWS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args()
    seeds = stream(options.seed, "calibration").integers(2**31, size=options.studies).tolist()
    with open_executor(options.threads, options.scheduler) as executor:
        passed = [calibrated(method, seeds, executor) for method in options.methods]
    print(f"A right sampler's coverage is 0.9 with a standard error of {np.sqrt(0.09 / len(seeds)):.3f}.")
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
