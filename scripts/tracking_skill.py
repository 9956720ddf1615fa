"""Score the online tracker against the truth of the simulated 386-site seasons, parameters unknown."""

import argparse
import time
from pathlib import Path

import numpy as np

from habsmc.engines.ensemble import probability
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import catch_up
from habsmc.io.readers.small_tables import read_events
from habsmc.io.readers.study_file import load_study
from habsmc.model.dynamics import forward
from habsmc.model.priors import ALPHA, BETA, draw_theta
from habsmc.runtime.executors import Threads
from habsmc.study.problem import make_problem

ORIGIN_DAYS, HORIZON = (84, 126, 168), 7  # day 1 is the study's start


def score_season(folder: Path, season: int, seed: int, threads: int | None) -> list[float]:
    study = load_study(folder / f"season-{season}.toml")
    true_study = load_study(folder / f"season-{season}-fixed.toml")
    whole, theta = make_problem(true_study), draw_theta(true_study.model, np.random.default_rng(0), 1)[0]
    events = read_events(folder / f"season-{season}-true-events.csv", study)
    mass = forward(whole.flow, theta[ALPHA], theta[BETA], events, max(ORIGIN_DAYS) + HORIZON)
    exceeds = mass / study.sites.volume >= study.forecast.threshold
    state, scores = None, []
    for day in ORIGIN_DAYS:
        started, problem = (
            time.process_time(),
            make_problem(study, study.start + np.timedelta64(day - 1, "D")),
        )
        engine = online_filter(problem, None, seed, Threads(threads))
        state, _ = catch_up(engine, problem, None, seed, state)
        ensemble = engine.predict(problem, state.checkpoints[-1], HORIZON)
        chance = probability(ensemble.concentration[:, HORIZON] >= study.forecast.threshold)
        scores.append(float(np.mean((chance - exceeds[day - 1 + HORIZON]) ** 2)))
        learned = ", ".join(
            f"{name} {summary['q05']:.3g} to {summary['q95']:.3g} (true {value:.3g})"
            for (name, summary), value in zip(ensemble.diagnostics["parameters"].items(), theta, strict=False)
        )
        seconds = time.process_time() - started
        print(
            f"season {season}, day {day}: Brier {scores[-1]:.4f}; {learned}; {seconds:.0f} CPU s", flush=True
        )
        for warning in ensemble.diagnostics["warnings"]:
            print("  warning:", warning)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--seasons", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    sounds = options.data / "studies" / "sounds"
    scores = [score_season(sounds, season, options.seed, options.threads) for season in options.seasons]
    print(f"Mean Brier score {HORIZON} days ahead: {np.mean(scores):.5f}")
