"""Fit the real studies with the defaults, from each of several seeds, and say how well the chains mixed."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import habsmc

# The highest R-hat and the lowest bulk ESS that a fit should reach.
TARGETS = {
    "tampa": (1.01, 400),
    "california": (1.01, 400),
    "scotland-alexandrium": (1.05, 100),
    "scotland-dinophysis": (1.05, 100),
}


def timed_fit(options, name: str, seed: int) -> pd.DataFrame:
    study = habsmc.load_study(options.data / "studies" / name / "study.toml")
    started, cpu = time.perf_counter(), time.process_time()
    fitted = habsmc.fit(study, seed=seed, threads=options.threads)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        fitted.save(options.out / f"{name}-{seed}.nc")
    table, details, (r_hat, ess) = fitted.summary, fitted.as_dict()["details"], TARGETS[name]
    met = table["r_hat"].max() < r_hat and table["ess"].min() >= ess
    print(
        f"{name}, seed {seed}: {seconds:.0f} s ({cpu:.0f} s of CPU), {details['particles']} particles, "
        f"noise {details['log_likelihood_sd']:.2f}, {fitted.draws['alpha'].size:,} draws, "
        f"R-hat {table['r_hat'].max():.3f} ({table['r_hat'].idxmax()}), ESS {table['ess'].min():.0f} "
        f"({table['ess'].idxmin()}), median ESS {table['ess'].median():.0f}: {'met' if met else 'MISSED'}",
        flush=True,
    )
    return table


def gaps(first: pd.DataFrame, second: pd.DataFrame) -> pd.Series:
    """Between two fits' means, in Monte Carlo standard errors."""
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess"] for table in (first, second)))
    return (first["mean"] - second["mean"]).abs() / error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--threads", type=int)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the fits")
    options = parser.parse_args()

    for name in options.only:
        first, *others = (timed_fit(options, name, seed) for seed in options.seeds)
        for gap in (gaps(first, other) for other in others):
            print(
                f"  The means differ by {np.sqrt((gap**2).mean()):.2f} standard errors (RMS), "
                f"and at most by {gap.max():.2f} ({gap.idxmax()})."
            )
