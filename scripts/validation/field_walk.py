"""Check the field fit's sampler against a very long plain random walk, on a small simulated study.

Both use the same block filter. The walk has no surrogate, draws new random numbers at every step, and takes
its priors' densities from scipy. The sampler runs twice: as it is, and with its surrogate made wrong.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from small_field import small_field_study

import habsmc
from habsmc.engines.field.pmmh import FieldSampler, warmed_sampler
from habsmc.engines.fit_job import FitJob, FitRequest
from habsmc.mcmc.chains import run_chains
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.runtime.executors import Threads
from habsmc.runtime.streams import stream
from habsmc.study.problem import make_problem

CHAINS, PARTICLES, MOST_GAP = 4, 32, 4.0


def walk(sampler: FieldSampler, covariance_root: np.ndarray, steps: int, task: tuple) -> np.ndarray:
    """[draw, parameter] on the log scale, or the logit scale for a share."""
    (point, rng), estimator, priors = task, sampler.estimator, sampler.model.priors
    share = np.array([priors[name].dist == "beta" for name in sampler.free])
    first, second = np.array([(priors[name].first, priors[name].second) for name in sampler.free]).T
    held = {name: prior.first for name, prior in priors.items()}
    normal, beta = stats.Normal(mu=first[~share], sigma=second[~share]), (first[share], second[share])

    def height(point: np.ndarray) -> float:
        values = np.where(share, special.expit(point), np.exp(point))
        prior = beta[0] @ np.log(values[share]) + beta[1] @ np.log1p(-values[share])  # with the Jacobian
        values = held | dict(zip(sampler.free, values, strict=True))
        found = estimator.block.whole_run(values, PARTICLES, estimator.draw_seeds(rng))
        return found.log_likelihood.sum() + prior + normal.logpdf(point[~share]).sum()

    draws, here = np.empty((steps, len(point)), np.float32), height(point)
    for draw in draws:
        proposed = point + 2.2 / np.sqrt(len(point)) * covariance_root @ rng.standard_normal(len(point))
        if np.log(rng.random()) < (there := height(proposed)) - here:
            point, here = proposed, there
        draw[:] = point
    return draws[steps // 20 :]


def unbounded(sampler: FieldSampler, draws: dict) -> np.ndarray:
    """[chain, draw, parameter] on the walk's scales."""
    scales = {"beta": special.logit, "lognormal": np.log}
    return np.stack([scales[sampler.model.priors[name].dist](draws[name]) for name in sampler.free], axis=-1)


def made_wrong(sampler: FieldSampler) -> FieldSampler:
    """The surrogate's likelihood is flattened by 30%, and moved by a quarter of an SD along each axis."""
    proposal = sampler.warmed.proposal
    right, spread = proposal.surrogate, np.sqrt((proposal.covariance_root**2).sum(axis=1))
    wrong = right._replace(
        centre=right.centre + 0.25 * spread, linear=0.7 * right.linear, quadratic=0.7 * right.quadratic
    )
    return replace(sampler, warmed=sampler.warmed._replace(proposal=proposal._replace(surrogate=wrong)))


def gaps(draws: np.ndarray, walked: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
    """Of each parameter's mean and mean absolute deviation: in Monte Carlo standard errors, and in SDs."""
    rows = {}
    for k, name in enumerate(names):
        pair = draws[..., k], walked[..., k].astype(float)
        for label, (a, b) in {"mean": pair, "spread": [np.abs(x - pair[1].mean()) for x in pair]}.items():
            error = np.sqrt(sum(x.var() / r_hat_and_ess(x)[1] for x in (a, b)))
            rows[f"{name}'s {label}"] = abs(a.mean() - b.mean()) / np.array([error, pair[1].std()])
    return pd.DataFrame.from_dict(rows, orient="index", columns=["errors", "sds"])


def least_ess(draws: np.ndarray) -> float:
    return min(r_hat_and_ess(values)[1] for values in np.moveaxis(draws, -1, 0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000, help="in each of the walk's chains")
    parser.add_argument("--draws", type=int, default=5000, help="in each of the sampler's chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()

    problem = make_problem(habsmc.simulate(small_field_study(), seed=options.seed).study)
    request, executor = FitRequest("auto", PARTICLES, None, "numba", None, None), Threads(options.threads)
    sampler = warmed_sampler(
        FitJob(problem, request, CHAINS, options.draws, options.seed, executor, None, True)
    )
    runs = {
        label: unbounded(each, run_chains(each, options.seed, executor, draws=options.draws).draws)
        for label, each in {"The sampler": sampler, "With a wrong surrogate": made_wrong(sampler)}.items()
    }
    shape = runs["The sampler"]
    covariance_root = np.linalg.cholesky(np.cov(np.concatenate(shape).T))
    tasks = [(shape[chain, -1], stream(options.seed, "plain walk", chain)) for chain in range(CHAINS)]
    walked = np.array(list(executor.map(partial(walk, sampler, covariance_root, options.steps), tasks)))
    print(f"{len(sampler.free)} parameters. The walk's least ESS is {least_ess(walked):.0f}.")
    largest = 0.0
    for label, draws in runs.items():
        found = gaps(draws, walked, sampler.free)
        largest = max(largest, found["errors"].max())
        print(
            f"{label}: least ESS {least_ess(draws):.0f}. It differs from the walk by "
            f"{np.sqrt((found['errors'] ** 2).mean()):.2f} standard errors (RMS), and at most by "
            f"{found['errors'].max():.2f} ({found['errors'].idxmax()}) or {found['sds'].max():.2f} SDs."
        )
    sys.exit(0 if largest < MOST_GAP else 1)
