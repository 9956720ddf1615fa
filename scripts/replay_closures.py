"""Replay the simulated 386-site seasons week by week, and score the closures and the sampling advice.

A decision is taken on each week's last sampling day and holds for the next seven days. The parameters are
unknown to the tracker. The truth serves only for scoring, and to give results for the extra samples.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from habsmc.engines.ensemble import probability
from habsmc.engines.registry import online_filter
from habsmc.forecasting.advice.closures import closure_table
from habsmc.forecasting.advice.next_samples import detection_limits, next_sample_table
from habsmc.forecasting.forecast import Forecast
from habsmc.forecasting.tracking import TrackerState, catch_up
from habsmc.io.readers.small_tables import read_events
from habsmc.io.readers.study_file import load_study
from habsmc.model.dynamics import forward
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU, draw_theta
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.runtime.streams import stream
from habsmc.study.problem import make_problem
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.study import Study

WEEK, TARGET = 7, 0.7
RISKS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
RADII_KM = (0, 2, 5, 10, 20)
MEMORIES = (1, 2, 3, 4)  # weeks for which a detect keeps its surroundings closed


@dataclass(frozen=True)
class Season:
    """`concentration` [day, site] is the truth, and `theta` the true parameters."""

    number: int
    study: Study
    concentration: Array
    theta: Array


def load_season(folder: Path, number: int) -> Season:
    known = load_study(folder / f"season-{number}-fixed.toml")
    problem, theta = make_problem(known), draw_theta(known.model, np.random.default_rng(0), 1)[0]
    events = read_events(folder / f"season-{number}-true-events.csv", known)
    mass = forward(problem.flow, theta[ALPHA], theta[BETA], events, problem.steps)
    return Season(number, load_study(folder / f"season-{number}.toml"), mass / known.sites.volume, theta)


def forecast_on(
    study: Study, day: int, horizon: int, seed: int, saved: TrackerState | None
) -> tuple[Forecast, TrackerState]:
    problem = make_problem(study, study.start + np.timedelta64(day, "D"))
    engine = online_filter(problem, None, seed, SERIAL)
    state, _ = catch_up(engine, problem, None, seed, saved)
    return Forecast(
        problem, engine.predict(problem, state.checkpoints[-1], horizon), study.forecast, seed
    ), state


def with_extra_samples(season: Season, day: int, sites: Array, limits: Array, seed: int) -> Study:
    """The study with a simulated result at each of `sites`. Every set of sites shares the day's errors."""
    error = stream(seed, "extra results", season.number, day).standard_normal(len(limits))
    result = (season.theta[DELTA] + season.concentration[day]) * np.exp(error / np.sqrt(season.theta[TAU]))
    censor, value = np.where(result < limits, NON_DETECT, COUNTED), np.maximum(result, limits)
    date = season.study.start + np.timedelta64(day, "D")
    extra = {"date": date, "site": sites, "censor": censor[sites], "value": value[sites]}
    samples = pd.concat([season.study.samples, pd.DataFrame(extra).assign(error=0.0)])
    return replace(season.study, samples=samples.sort_values(list(samples.columns), ignore_index=True))


def km_to_detects(forecast: Forecast, weeks: int) -> Array:
    """[site] the distance to the nearest station with a detect in that time; infinite if there is none."""
    samples, xy = forecast.problem.samples, forecast.problem.sites.xy
    recent = samples[
        (samples["censor"] != NON_DETECT) & (samples["step"] > forecast.ensemble.origin - weeks * WEEK)
    ]
    return cdist(xy, xy[recent["site"]]).min(axis=1, initial=np.inf) / 1000


def replay(season: Season, seed: int, trial_every: int) -> Iterator[pd.DataFrame]:
    """Yield a table for each week, with a row per site."""
    study, state = season.study, None
    names, threshold = pd.Index(study.sites.names), study.forecast.threshold
    days = (study.samples["date"] - study.start).dt.days
    for week, day in enumerate(days.groupby(days // WEEK).max().iloc[:-1]):
        forecast, state = forecast_on(study, day, WEEK, seed, state)
        table = pd.DataFrame({"season": season.number, "day": day, "site": names})
        table["days_exceeded"] = (season.concentration[day + 1 : day + 1 + WEEK] >= threshold).sum(axis=0)
        table["risk"] = closure_table(forecast).set_index("zone").loc[names, "risk"].to_numpy()
        for weeks in MEMORIES:
            table[f"km_{weeks}"] = km_to_detects(forecast, weeks)

        # The trial: take more samples on the next day, rerun the tracker, and forecast the same seven days.
        if trial_every and (week + 1) % trial_every == 0:
            advised = names.get_indexer(next_sample_table(forecast)["site"])
            random = stream(seed, "random sites", season.number, day).permutation(len(names))[: len(advised)]
            limits = detection_limits(forecast.problem, threshold)
            table["none"] = probability((forecast.ensemble.concentration[:, 1:] >= threshold).any(axis=1))
            for name, sites in (("random", random), ("advised", advised)):
                fuller = with_extra_samples(season, day + 1, sites, limits, seed)
                ensemble = forecast_on(fuller, day + 1, WEEK - 1, seed, state)[0].ensemble
                table[name] = probability((ensemble.concentration >= threshold).any(axis=1))
        yield table


def replay_and_save(number: int, options: argparse.Namespace) -> pd.DataFrame:
    weeks, started = [], time.thread_time()
    for table in replay(
        load_season(options.data / "studies" / "sounds", number), options.seed, options.trial_every
    ):
        weeks.append(table)
        if options.save:
            pd.concat(weeks).to_csv(options.save / f"replay-{number}.csv", index=False)
    print(f"Season {number}: {len(weeks)} forecasts in {time.thread_time() - started:.0f} CPU s", flush=True)
    return pd.concat(weeks)


def shares(results: pd.DataFrame, closed: Array) -> tuple[float, float]:
    """Of site-days closed, and of the site-days that truly exceeded, those that were closed."""
    return closed.mean(), results["days_exceeded"][closed].sum() / results["days_exceeded"].sum()


def least_closure(results: pd.DataFrame, score: pd.Series) -> tuple[float, float]:
    """Closing where `score` is at most a cut-off: the least cut-off to cover `TARGET`, and the share closed.

    A radius that cannot reach the target comes out infinite: everything is closed, all the time.
    """
    covered = results["days_exceeded"].groupby(score).sum().cumsum() / results["days_exceeded"].sum()
    cut_off = covered.index[covered >= TARGET][0]
    return cut_off, (score <= cut_off).mean()


def print_closures(results: pd.DataFrame) -> None:
    rules = {f"habsmc, risk {risk:.0%}": results["risk"] >= risk for risk in RISKS}
    rules |= {f"{radius} km around each detect": results["km_1"] <= radius for radius in RADII_KM}
    rules["whole region on any detect"] = np.isfinite(results["km_1"])
    print(f"\nTruly exceeding: {results['days_exceeded'].mean() / WEEK:.1%} of site-days")
    print(f"{'rule':<32}{'closed':>8}{'covered':>9}")
    for name, closed in rules.items():
        print("{:<32}{:>8.1%}{:>9.1%}".format(name, *shares(results, closed)))

    print(f"\nAt {TARGET:.0%} covered")
    for name, part in [*results.groupby("season"), ("all", results)]:
        cut_off, closed = least_closure(part, -part["risk"])
        radii = {weeks: least_closure(part, part[f"km_{weeks}"]) for weeks in MEMORIES}
        weeks = min(radii, key=lambda weeks: radii[weeks][1])
        radius, by_radius = radii[weeks]
        print(
            f"season {name}: habsmc closes {closed:.1%} (risk {-cut_off:.1%}), "
            f"the best radius {by_radius:.1%} ({radius:.1f} km for {weeks} weeks); "
            f"ratio {closed / by_radius:.2f}"
        )


def print_trial(results: pd.DataFrame) -> None:
    trial = results.dropna(subset="advised")
    errors = trial[["none", "random", "advised"]].sub(trial["days_exceeded"] > 0, axis=0) ** 2
    brier = errors.groupby([trial["season"], trial["day"]]).mean()
    gain = brier["random"] - brier["advised"]
    print(f"\nBrier score of the week's site risks, by extra samples, over {len(brier)} weeks")
    print(pd.concat([brier.groupby("season").mean(), brier.mean().to_frame("all").T]).round(5).to_string())
    print(
        f"Random minus advised: {gain.mean():.5f}, standard error {gain.sem():.5f} if weeks are independent; "
        f"advised is better in {(gain > 0).sum()} of {len(gain)} weeks"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--seasons", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument(
        "--trial-every", type=int, default=3, help="weeks between sampling trials; 0 for none"
    )
    parser.add_argument("--save", type=Path, help="a folder for each season's results, written as they come")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
    seasons = Threads(options.threads).map(partial(replay_and_save, options=options), options.seasons)
    results = pd.concat(seasons, ignore_index=True)
    print_closures(results)
    if options.trial_every:
        print_trial(results)
