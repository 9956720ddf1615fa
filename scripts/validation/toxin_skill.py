"""Measure the toxin model: its backtest on the real studies, its dates of clearing, and its loss rates."""

import argparse
import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import habsmc
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.runtime.executors import Threads
from habsmc.study.stocks import toxin_series

STUDIES = ("scotland-dsp", "washington")
BASELINES = ("climatology", "persistence", "regression", "boosting")
STOCK, WEEK = ["site", "species"], pd.Timedelta(days=7)


def toxin_alone(study: habsmc.Study) -> habsmc.Study:
    return replace(study, samples=study.samples.iloc[:0])


def tested_days(study: habsmc.Study) -> pd.DataFrame:
    """A row per site, species and day, with whether any result was `high`."""
    results = study.toxin.results
    high = (results["value"] >= study.toxin.threshold) & (results["censor"] >= 0)
    days = results.assign(high=high, site=np.array(study.sites.names)[results["site"]])
    return days.groupby(["date", *STOCK], as_index=False)["high"].any()


def skill(name: str, study: habsmc.Study, expected: dict, options: argparse.Namespace) -> pd.DataFrame:
    """A row for each horizon. A result is `new` if the last day of tests by the origin had none high."""
    flesh, cpu = toxin_series(study), time.process_time()
    run = run_backtest(flesh, expected["from"], 2, seed=options.seed, executor=Threads(options.threads))
    print(f"{name}: {time.process_time() - cpu:.0f} CPU s", flush=True)
    table = run.forecasts
    table["known"] = (table["origin"] + WEEK - pd.Timedelta(days=1)).astype("datetime64[s]")
    days = tested_days(study).rename(columns={"date": "known"})
    table = pd.merge_asof(
        table.astype(dict.fromkeys(STOCK, str)), days.astype(dict.fromkeys(STOCK, str)), on="known", by=STOCK
    )
    rows = []
    for horizon, found in table.groupby("horizon"):
        reference, new = expected[f"horizon_{horizon}"], found[~found["high"].eq(True)]
        if len(found) != reference["results"]:
            sys.exit(f"{name}: the backtest and the baselines scored different results.")
        best, happened = min(reference[baseline] for baseline in BASELINES), new["exceeded"] == 1
        row = {"study": name, "weeks": horizon, "brier": found["brier"].mean(), "best baseline": best}
        row |= {"ratio": row["brier"] / best, "in 80%": found["pit"].between(0.1, 0.9).mean()}
        row |= {"expected": found["p_sample_exceed"].sum(), "exceeded": found["exceeded"].sum()}
        row |= {"new": happened.sum(), "new expected": new["p_sample_exceed"].sum(), "of": len(new)}
        for who, prefix in (("new", ""), ("persistence", "persistence_")):
            chance = new[f"{prefix}p_sample_exceed"]
            alarm = chance >= study.forecast.close_risk
            row |= {f"{who} brier": new[f"{prefix}brier"].mean(), f"{who} alarmed": (alarm & happened).sum()}
            row |= {f"{who} watched": (happened & (chance >= study.forecast.watch_risk)).sum()}
            row |= {f"{who} false alarms": (alarm & ~happened).sum()}
        rows.append(row)
    return pd.DataFrame(rows)


def clearing(name: str, study: habsmc.Study, expected: dict, options: argparse.Namespace) -> pd.DataFrame:
    """Every four weeks, for each site whose latest result is recent and high, from toxin results alone.

    It cleared between its last high result and the first of two days of tests in a row without one.
    """
    study, days, start = toxin_alone(study), tested_days(study), pd.Timestamp(expected["from"])
    fit = habsmc.fit(study, until=start - pd.Timedelta(days=1), seed=options.seed, threads=options.threads)
    tracker, rows = habsmc.Tracker(fit=fit, seed=options.seed, threads=options.threads), []
    for today in pd.date_range(start + pd.Timedelta(days=6), days["date"].max(), freq="28D"):
        latest = days[days["date"] <= today].groupby("site").last()
        latest = latest[latest["high"] & (latest["date"] > today - 2 * WEEK)]
        closures = tracker.forecast(study, until=today).closures.set_index("zone") if len(latest) else None
        for site, last in latest.iterrows():
            since, said = days[(days["site"] == site) & (days["date"] >= last["date"])], closures.loc[site]
            if len(clear := np.flatnonzero(~since["high"] & ~since["high"].shift(-1, fill_value=True))):
                after, by = since["date"].iloc[[clear[0] - 1, clear[0]]]
                error = (said["under_limit"] + WEEK / 2 - (after + (by - after) / 2)).days
                rows.append([by < said["under_limit_early"], after > said["under_limit_late"] + WEEK, error])
    sooner, later, error = np.array(rows, float).T
    row = {"study": name, "dates": len(rows), "cleared sooner": sooner.mean(), "cleared later": later.mean()}
    return pd.DataFrame([row | {"median error": np.nanmedian(error), "absolute": np.nanmedian(abs(error))}])


def loss_rates(studies: int, threads: int | None) -> None:
    """Two years of weekly tests of two species at six sites, with every parameter drawn from its prior.

    Uptake alone is set, so that there is toxin to see.
    """
    sites = pd.DataFrame({"site": list("ABCDEF"), "x": 5000 * np.arange(6), "y": 0})
    weeks = pd.DataFrame({"date": pd.date_range("2023-01-02", periods=104, freq="7D")})
    visits = (
        sites[["site"]].merge(weeks, how="cross").merge(pd.DataFrame({"species": ["a", "b"]}), how="cross")
    )
    keys = {"toxin.threshold": 160, "toxin.detection_limit": 10}
    design, rows = habsmc.make_study(sites=sites, toxin=visits.assign(result=0), settings=keys), []
    for seed in range(studies):
        made = habsmc.simulate(design, seed=seed, parameters={"toxin_uptake": 0.01})
        draws = habsmc.fit(made.study, threads=threads).draws
        for name in ("loss_1", "loss_2"):
            rows.append(
                np.log(np.quantile(draws[name], [0.05, 0.5, 0.95]) / made.parameters[f"toxin_{name}"])
            )
    low, middle, high = np.transpose(rows)
    print(
        f"Of {len(rows)} loss rates, the 90% range held {((low < 0) & (high > 0)).sum()}. The median ratio "
        f"to the truth was {np.exp(np.median(middle)):.2f}, and the median error "
        f"{np.expm1(np.median(abs(middle))):.0%}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("skill", "clearing", "loss"))
    parser.add_argument("data", type=Path, nargs="?", help="the folder that holds studies/")
    parser.add_argument("--without-counts", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    if options.measure == "loss":
        loss_rates(30, options.threads)
        sys.exit()
    if options.data is None:
        parser.error("give the folder that holds studies/")

    tables, measure = [], skill if options.measure == "skill" else clearing
    for name in STUDIES:
        folder = options.data / "studies" / name
        study, expected = habsmc.load_study(folder), json.loads((folder / "expected.json").read_text())
        tables.append(
            measure(name, toxin_alone(study) if options.without_counts else study, expected, options)
        )
    table = pd.concat(tables, ignore_index=True)
    print(table.round(4).T.to_string(header=False))
    if options.measure == "skill":
        print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}.")
