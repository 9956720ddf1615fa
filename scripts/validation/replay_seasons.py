"""Replay simulated seasons week by week with the default model, and score the advice.

The tracker makes its own short fits, as a user's would. A decision is taken at the end of each week and holds
for the next seven days. The truth serves only for scoring, and to give results for the extra samples.
"""

import argparse
import copy
import json
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import habsmc
from habsmc.runtime.arrays import Array
from habsmc.runtime.streams import stream
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.study import Study

WEEK, TARGET = 7, 0.7
RISKS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
RADII_KM = (0, 2, 5, 10, 20)
MEMORIES = (1, 2, 3, 4)  # weeks for which a detect keeps its surroundings closed
LIMIT, NOISE_SD = 100.0, 0.5  # of the extra samples


def date_of(study: Study, day: int) -> np.datetime64:
    """Day 1 is the study's start."""
    return study.start + np.timedelta64(day - 1, "D")


def with_extra_samples(study: Study, day: int, sites: Array, results: Array) -> Study:
    """`results` [site] are before the detection limit."""
    censor, value = np.where(results < LIMIT, NON_DETECT, COUNTED), np.maximum(results, LIMIT)
    extra = {"date": date_of(study, day), "site": sites, "censor": censor[sites], "value": value[sites]}
    samples = pd.concat([study.samples, pd.DataFrame(extra).assign(error=0.0)])
    return replace(study, samples=samples.sort_values(list(samples.columns), ignore_index=True))


def km_to_detects(study: Study, day: int, weeks: int) -> Array:
    """[site] the distance to the nearest station with a detect in that time; infinite if there is none."""
    samples, xy = study.samples, study.sites.xy
    recent = samples["date"].between(date_of(study, day - weeks * WEEK + 1), date_of(study, day))
    detects = samples[recent & (samples["censor"] != NON_DETECT)]
    return cdist(xy, xy[detects["site"]]).min(axis=1, initial=np.inf) / 1000


def sampling_trial(tracker, study: Study, day: int, forecast, truth: Array, seed: int) -> dict[str, Array]:
    """[site] the week's risks without extra samples, and with ten on the next day."""
    rng, threshold = stream(seed, "extra samples", day), study.forecast.threshold
    results = truth[day] * rng.lognormal(0, NOISE_SD, truth.shape[1])
    advised = pd.Index(study.sites.names).get_indexer(forecast.next_samples["site"])
    risks = {"none": (forecast.members[:, 1:] >= threshold).any(axis=1).mean(axis=0)}
    for name, sites in (("random", rng.permutation(len(results))[: len(advised)]), ("advised", advised)):
        fuller = with_extra_samples(study, day + 1, sites, results)
        members = copy.deepcopy(tracker).forecast(fuller, WEEK - 1, until=date_of(study, day + 1)).members
        risks[name] = (members >= threshold).any(axis=1).mean(axis=0)
    return risks


def replay(season: str, days: list[int], options: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Yield a table for each week, with a row per site."""
    folder = options.data / "studies" / options.set
    own = {"sites.file": "sites.geojson", "transport.file": "transport.csv.gz"} if options.transport else {}
    own = {key: str(options.transport.resolve() / name) for key, name in own.items()}
    study = habsmc.load_study(folder / f"{season}.toml", own)
    study = replace(study, step_days=None) if options.default_step else study
    truth, threshold = pd.read_csv(folder / f"{season}-true-concentration.csv"), study.forecast.threshold
    names = [name for name in study.sites.names if name in truth]  # cells of open water come last
    truth = truth[names].to_numpy()
    tracker = habsmc.Tracker(seed=options.seed, threads=options.threads)
    for day in days:
        forecast = tracker.forecast(study, WEEK, until=date_of(study, day))
        table = pd.DataFrame({"season": season, "day": day, "site": names})
        table["weight"] = forecast.as_dict()["diagnostics"]["currents"]["weight"]
        ahead = forecast.table[forecast.table["date"] == date_of(study, day + WEEK)][: len(names)]
        table["p_exceed"], table["exceeded"] = (
            ahead["p_exceed"].to_numpy(),
            truth[day + WEEK - 1] >= threshold,
        )
        table["days_exceeded"] = (truth[day : day + WEEK] >= threshold).sum(axis=0)
        table[["risk", "advice"]] = (
            forecast.closures.set_index("zone").loc[names, ["risk", "advice"]].to_numpy()
        )
        table = table.assign(
            **{f"km_{weeks}": km_to_detects(study, day, weeks)[: len(names)] for weeks in MEMORIES}
        )
        if day in options.trial_days and season.startswith("sounds"):  # whose results are not whole cells
            table = table.assign(**sampling_trial(tracker, study, day, forecast, truth, options.seed))
        yield table


def season_results(season: str, days: list[int], options: argparse.Namespace) -> pd.DataFrame:
    if not (path := options.save / f"{season}.csv").exists():
        started = time.process_time()
        pd.concat(replay(season, days, options)).to_csv(path, index=False)
        print(f"{season}: {len(days)} forecasts in {time.process_time() - started:.0f} CPU s", flush=True)
    return pd.read_csv(path)


def print_skill(results: pd.DataFrame, expected: dict) -> None:
    """On the days for which the seasons come with the score of a rule that uses only distances."""
    rows = results[results["day"].isin(expected["from_days"])]
    rows = rows.assign(
        brier=(rows["p_exceed"] - rows["exceeded"]) ** 2 / len(rows) * rows["season"].nunique()
    )
    table = rows.groupby("season")[["brier", "p_exceed", "exceeded"]].sum()
    rule = "carrying_rule" if "carrying_rule" in expected["brier"][table.index[0]] else "distance_rule"
    table["rule"] = [expected["brier"][season][rule] for season in table.index]
    kinds = table.groupby(table.index.str.split("-").str[0]).sum()
    table = pd.concat([table, kinds, table.sum().to_frame("all").T]).rename(columns={"p_exceed": "expected"})
    weights = rows.groupby("season")["weight"].mean()
    print(table.assign(ratio=table["brier"] / table["rule"], weight=weights).round(4).to_string())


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
    rules = {"habsmc's advice": results["advice"] == "close"}
    rules |= {f"habsmc, risk {risk:.0%}": results["risk"] >= risk for risk in RISKS}
    rules |= {f"{radius} km around each detect": results["km_1"] <= radius for radius in RADII_KM}
    rules["whole region on any detect"] = np.isfinite(results["km_1"])
    print(f"\nTruly exceeding: {results['days_exceeded'].mean() / WEEK:.1%} of site-days")
    print(f"{'rule':<32}{'closed':>8}{'covered':>9}")
    for name, closed in rules.items():
        print("{:<32}{:>8.1%}{:>9.1%}".format(name, *shares(results, closed)))

    print(f"\nAt {TARGET:.0%} covered")
    for name, part in [*results.groupby(results["season"].str.split("-").str[0]), ("all", results)]:
        cut_off, closed = least_closure(part, -part["risk"])
        radii = {weeks: least_closure(part, part[f"km_{weeks}"]) for weeks in MEMORIES}
        weeks = min(radii, key=lambda weeks: radii[weeks][1])
        radius, by_radius = radii[weeks]
        print(
            f"{name}: habsmc closes {closed:.1%} (risk {-cut_off:.1%}), "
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
    parser.add_argument("--set", choices=("currents", "drift"), default="currents", help="which seasons")
    parser.add_argument("--transport", type=Path, help="a folder from `habsmc transport`, to use instead")
    parser.add_argument("--seasons", nargs="+", help="such as rough-1; by default all")
    parser.add_argument("--skill-only", action="store_true", help="forecast every fourth week only")
    parser.add_argument("--default-step", action="store_true", help="leave out time.step_days")
    parser.add_argument("--trial-days", type=int, nargs="*", default=[98, 126, 154], help="for extra samples")
    parser.add_argument("--save", type=Path, help="a folder of results, from which a rerun goes on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    expected = json.loads((options.data / "studies" / options.set / "expected.json").read_text())
    if options.set == "drift":  # it is scored on the same days
        expected = json.loads((options.data / "studies/currents/expected.json").read_text()) | {
            "brier": expected
        }
    origins = expected["from_days"]
    days = origins if options.skill_only else list(range(origins[0], origins[-1] + WEEK + 1, WEEK))
    with tempfile.TemporaryDirectory() as scratch:
        options.save = options.save or Path(scratch)
        options.save.mkdir(parents=True, exist_ok=True)
        results = pd.concat(
            season_results(name, days, options) for name in options.seasons or expected["brier"]
        )
    print_skill(results, expected)
    print_closures(results)
    if "advised" in results:
        print_trial(results)
