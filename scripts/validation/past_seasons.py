"""Measure what habsmc learns from past seasons.

    planted [STUDY]   recovery of planted hotspots and of a covariate effect
    next-season       the gain in next season's forecasts

`planted` uses the sites of STUDY, by default those of the built-in fjord system.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from habsmc.engines.ensemble import probability
from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.engines.simulating import simulate
from habsmc.forecasting.tracking import catch_up
from habsmc.io.readers.study_file import load_study
from habsmc.model.priors import BASE_PRIORS
from habsmc.runtime.executors import Threads
from habsmc.runtime.progress import track
from habsmc.seasons.hotspots import find_hotspots
from habsmc.seasons.onsets import onsets_of_fit, onsets_of_table
from habsmc.seasons.pooling import pool, season_estimates
from habsmc.simulation.fjords import fjord_study
from habsmc.study.distributions import fixed
from habsmc.study.problem import make_problem
from habsmc.study.samples import NON_DETECT

ONSETS, SCATTER_KM, NEAR_KM, STRAYS = 60, 1.2, 3.5, 0.1
DEPTH_EFFECT = -0.1  # per metre, where depths have an SD of 10 m

SITES, DAYS, ONSET_RATE, PAST_SEASONS, AHEAD = 120, 71, 0.06, 4, 7
SITES_A_STATION, DETECTION_LIMIT = 6, 100.0
ORIGINS = range(21, DAYS - AHEAD, 14)
# The mean and SD of each parameter over seasons, and the spread scale with which it is pooled.
SEASONS = {"alpha": (0.4, 0.04, 0.1), "beta": (0.9, 0.015, 0.05), "tau": (4.0, 0.5, 1.0)}


def plant(sites, rng):
    """The onset weights [site] of three hotspots and some strays, and which sites are near a hotspot."""
    km = np.linalg.norm(sites.xy[rng.choice(len(sites), 3, replace=False), None] - sites.xy, axis=2) / 1000
    scatter = softmax(-0.5 * (km / SCATTER_KM) ** 2, axis=1).mean(axis=0)
    return (1 - STRAYS) * scatter + STRAYS / len(sites), km.min(axis=0) <= NEAR_KM


def planted_figures(sites, seed, executor):
    rng, count = np.random.default_rng(seed), len(sites)

    def learn(truth, method="mixture", covariates=None):
        seasons = [onsets_of_table(rng.choice(count, ONSETS, p=truth), count)]
        region = replace(sites, covariates=covariates)
        return find_hotspots(region, seasons, method=method, seed=seed, executor=executor)

    truth, near = plant(sites, rng)
    depth, even = rng.normal(30, 10, count), np.full(count, 1 / count)
    found, flat = learn(truth), learn(even).weight
    effect = learn(softmax(DEPTH_EFFECT * depth), covariates={"depth": depth}).effects["depth"]
    return {
        f"planted: true weight within {NEAR_KM} km": truth[near].sum(),
        f"planted: learned weight within {NEAR_KM} km": found.weight[near].sum(),
        "planted: the same by site rates": learn(truth, "rates").weight[near].sum(),
        "planted: likeliest number of hotspots": np.argmax(found.count),
        f"covariate: estimate of {DEPTH_EFFECT}": effect["mean"],
        "covariate: 90% interval holds it": float(effect["q05"] < DEPTH_EFFECT < effect["q95"]),
        "uniform: share of weight misplaced": np.abs(flat - even).sum() / 2,
        "uniform: largest weight over even": count * flat.max(),
        "uniform: misplaced by site rates": np.abs(learn(even, "rates").weight - even).sum() / 2,
    }


def planted(options, executor):
    sites = (load_study(options.study) if options.study else fjord_study()).sites
    table = pd.DataFrame(
        [planted_figures(sites, options.seed + k, executor) for k in range(options.repeats or 5)]
    )
    print(f"{len(sites)} sites, {ONSETS} onsets, {len(table)} repeats")
    print(table.agg(["mean", "min", "max"]).T.round(3).to_string())


def with_choices(study, weight=None, priors=None):
    sites = study.sites if weight is None else replace(study.sites, onset_weight=weight)
    return replace(
        study, sites=sites, model=replace(study.model, priors={**study.model.priors, **(priors or {})})
    )


def sampled_weekly(study):
    """With a sample at each station on one day a week, for the simulator to fill in."""
    weeks = pd.date_range(study.start, periods=DAYS // 7 + 1, freq="7D")
    visits = pd.MultiIndex.from_product([weeks, range(0, SITES, SITES_A_STATION)], names=["date", "site"])
    samples = visits.to_frame(index=False).assign(censor=NON_DETECT, value=DETECTION_LIMIT, error=0.0)
    return replace(study, samples=samples)


def brier_score(study, truth, seed, executor):
    """Of `p_exceed` a week ahead, over all sites and origins, against the truth [step, site]."""
    state, errors = None, []
    for origin in ORIGINS:
        problem = make_problem(study, study.start + np.timedelta64(origin, "D"))
        engine = online_filter(problem, None, seed, executor)
        state, _ = catch_up(engine, problem, None, seed, state)
        members = engine.predict(problem, state.checkpoints[-1], AHEAD).concentration[:, AHEAD]
        errors.append(
            probability(members >= problem.threshold) - (truth[origin + AHEAD] >= problem.threshold)
        )
    return np.mean(np.square(errors))


def next_season(options, executor):
    seed, rng = options.seed, np.random.default_rng(options.seed)
    defaults = {name: BASE_PRIORS[name] for name in SEASONS} | {"onset_rate": fixed(ONSET_RATE)}
    region = with_choices(sampled_weekly(fjord_study(SITES, seed)), priors=defaults)
    truth, near = plant(region.sites, rng)

    def season():
        """Simulated with the true weights, and handed over with even ones."""
        values = {name: rng.normal(mean, sd) for name, (mean, sd, _) in SEASONS.items()}
        found = simulate(
            with_choices(region, truth), seed=int(rng.integers(2**31)), steps=DAYS, parameters=values
        )
        return replace(found.study, sites=region.sites), found.concentration

    problems = [make_problem(season()[0]) for _ in range(PAST_SEASONS)]
    fits = [
        fit_problem(problem, "rjmcmc", seed=seed, executor=executor, chains=2, draws=400)
        for problem in problems
    ]
    onsets = [onsets_of_fit(*pair) for pair in zip(fits, problems, strict=True)]
    hotspots = find_hotspots(region.sites, onsets, covariates=[], seed=seed, executor=executor)
    print(hotspots.text)
    shares = (weight[near].sum() for weight in (region.sites.onset_weight, hotspots.weight, truth))
    print("Weight near the true hotspots: even {:.2f}, learned {:.2f}, true {:.2f}".format(*shares))
    posteriors = {f"Season {number}": fit for number, fit in enumerate(fits, 1)}
    pooled = {name: pool(season_estimates(posteriors, name), SEASONS[name][2], name) for name in SEASONS}
    print(*(result.prior_line for result in pooled.values()), sep="\n", flush=True)

    priors = {name: result.prior for name, result in pooled.items()}
    variants = {
        "defaults": (),
        "weights": (hotspots.weight,),
        "both": (hotspots.weight, priors),
    }
    scores = pd.DataFrame(
        {
            name: brier_score(with_choices(study, *choices), actual, seed, executor)
            for name, choices in variants.items()
        }
        for study, actual in (season() for _ in track(range(options.repeats or 16), "New seasons"))
    )
    gains = scores.rsub(scores["defaults"], axis=0) / scores["defaults"].mean()
    columns = {
        "Brier": scores.mean(),
        "gain": gains.mean(),
        "its SE": gains.sem(),
        "seasons better": (gains > 0).sum(),
    }
    print(f"{len(scores)} new seasons, {SITES} sites, {AHEAD} days ahead")
    print(pd.DataFrame(columns).round(4).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["planted", "next-season"])
    parser.add_argument("study", nargs="?")
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options, started = parser.parse_args(), time.process_time()
    (planted if options.part == "planted" else next_season)(options, Threads(options.threads))
    print(f"{time.process_time() - started:.0f} CPU seconds")


if __name__ == "__main__":
    main()
