"""PMMH, rjmcmc and the classic sampler on the classic experiment, with and without samples at the sources."""

import argparse
import time

import numpy as np
import pandas as pd

from habsmc.engines.convergence import summary_table, verdict
from habsmc.engines.fitting import fit_problem
from habsmc.model.events import ONSET, SITE, count_events
from habsmc.runtime.executors import Threads
from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.study.problem import make_problem

METHODS = ("pmmh", "rjmcmc", "mh")
NEAR = 2  # steps; a drawn event matches a true one at its own site with an onset this close


def score(truth, method, seed, executor):
    """The classic sampler is told the true number of events. Seconds are CPU seconds, with any pilot."""
    problem, started = make_problem(truth.study), time.process_time()
    known = {"event_count": len(truth.events)} if method == "mh" else {}
    fit = fit_problem(problem, method, seed=seed, executor=executor, **known)
    seconds, table = time.process_time() - started, summary_table(fit)
    true_values = pd.Series(truth.parameters)[table.index]
    gap = fit.events[..., None, :] - truth.events  # [chain, draw, drawn event, true event, 4]
    matches = (gap[..., SITE] == 0) & (np.abs(gap[..., ONSET]) <= NEAR)
    return {
        **{f"{name} error": abs(table["mean"][name] / true_values[name] - 1) for name in table.index},
        "covered": true_values.between(table["q05"], table["q95"]).mean(),
        "events found": matches.any(axis=-2).mean(),
        "events false": 1 - matches.any(axis=-1).sum() / max(count_events(fit.events).sum(), 1),
        "R-hat": table["r_hat"].max(),
        "ESS": table["ess"].min(),
        "seconds": seconds,
        "ESS/s": table["ess"].min() / seconds,
        "converged": float(verdict(fit).converged),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="that of the first study")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    executor, rows = Threads(options.threads), []
    for method in METHODS:  # keeps compiling out of the timings
        fit_problem(
            make_problem(simulate_classic().study, np.datetime64("2024-01-03")),
            method,
            seed=0,
            executor=executor,
            chains=2,
            draws=1,
            event_count=1 if method == "mh" else None,
        )
    for seed in range(options.seed, options.seed + options.studies):
        for sources in ("sampled", "hidden"):
            truth = simulate_classic(seed=seed, hide_sources=sources == "hidden")
            for method in METHODS:
                figures = score(truth, method, seed, executor)
                rows.append({"sources": sources, "method": method} | figures)
                words = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
                print(f"study {seed}, {len(truth.events)} events, {sources}, {method}: {words}", flush=True)

    shares = ["covered", "events found", "events false", "converged"]
    how = {name: "mean" if name in shares else "median" for name in figures} | {"R-hat": "max"}
    print("\nOver the studies: means of the shares, the worst R-hat, and medians of the rest")
    print(pd.DataFrame(rows).groupby(["sources", "method"], sort=False).agg(how).round(3).to_string())


if __name__ == "__main__":
    main()
