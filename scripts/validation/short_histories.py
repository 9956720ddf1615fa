"""Forecast from six months of history, cut from the real studies, and compare with regressions.

Each cut keeps a year of a study. The model and the regressions learn from its first half, and forecast each
sample of its second half.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import habsmc
from habsmc.forecasting.backtest.baselines import climatology_inputs, persistence_inputs, train_ladder
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.geography import with_sites
from habsmc.study.problem import make_problem
from habsmc.study.samples import NON_DETECT

YEARS = {
    "scotland-alexandrium": (2016, 2019),
    "scotland-dinophysis": (2016, 2019),
    "california": (2011, 2013, 2015, 2017, 2019),
    "tampa": (2012, 2014, 2016, 2018, 2020),
}
SEASON_INPUTS = 4  # the first of `climatology_inputs`
BASELINES = ["regression", "seasonless", "persistence"]
HALF, HORIZON = pd.Timedelta(weeks=26), 2
MEMORIES = (2.0, 8.0)  # in steps, of the fast and the slow average


def cut(study: habsmc.Study, first: pd.Timestamp) -> habsmc.Study:
    samples = study.samples[study.samples["date"].between(first, first + 2 * HALF, "left")]
    study = replace(study, samples=samples, start=np.datetime64(first, "D"))
    return with_sites(study, np.isin(np.arange(len(study.sites)), samples["site"]))


def averages(problem, horizon: int) -> np.ndarray:
    """[sample, input] Of the log counts known `horizon` steps before: the site's, and its neighbours'."""
    samples, xy = problem.samples, problem.sites.xy
    level = np.log(samples["value"] / problem.threshold) - (samples["censor"] == NON_DETECT)
    distance = np.hypot(*(xy[:, None] - xy).T)
    near = np.exp(-distance / np.quantile(distance[distance > 0], 0.1)) * (distance > 0)
    age = samples["step"].to_numpy()[:, None] - horizon - samples["step"].to_numpy()
    pairs, columns = np.ix_(samples["site"], samples["site"]), []
    for memory, weight in [*((memory, np.eye(len(xy))) for memory in MEMORIES), (MEMORIES[0], near)]:
        weight = weight[pairs] * np.exp(-np.abs(age) / memory) * (age >= 0)
        columns.append((weight @ level + 0.05 * level.min()) / (weight.sum(axis=1) + 0.05))
    return np.column_stack(columns)


def regression_scores(study: habsmc.Study, start: pd.Timestamp, horizon: int) -> dict[str, float]:
    """Of logistic regressions on the site, the last count and those averages: with the season, and without.

    Half a year cannot show the other half's season, so the second is often the better.
    """
    problem, scores = make_problem(study), {}
    samples, threshold = problem.samples, problem.threshold
    recent = [persistence_inputs(samples, samples, horizon, threshold), averages(problem, horizon)]
    inputs = sparse.hstack([climatology_inputs(samples, np.unique(samples["site"])), *recent], "csr")
    known, later = np.flatnonzero(samples["date"] < start), np.flatnonzero(samples["date"] >= start)
    values = samples["value"].to_numpy()[later]
    exceeded = (values >= threshold) & (samples["censor"].to_numpy()[later] != NON_DETECT)
    for name, used in {"regression": inputs, "seasonless": inputs[:, SEASON_INPUTS:]}.items():
        forecast = train_ladder(used[known], samples.iloc[known], threshold).predict(used[later], values)
        scores[name] = np.mean((forecast.p_exceed - exceeded) ** 2)
    return scores


def cut_rows(options: argparse.Namespace, task: tuple[str, habsmc.Study, pd.Timestamp]) -> list[dict]:
    name, study, first = task
    study, start = cut(study, first), first + HALF
    found = run_backtest(
        study, start, HORIZON, seed=options.seed, executor=SERIAL, refit_every=options.refit_every
    ).forecasts
    before = study.samples[study.samples["date"] < start]
    seen = ((before["value"] >= study.forecast.threshold) & (before["censor"] != NON_DETECT)).sum()
    return [
        {
            "study": name,
            "from": first.date(),
            "weeks": horizon,
            "exceedances before": seen,
            "exceedances after": rows["exceeded"].sum(),
            "expected": rows["p_sample_exceed"].sum(),
            "habsmc": ((rows["p_sample_exceed"] - rows["exceeded"]) ** 2).mean(),
            "persistence": rows["persistence_brier"].mean(),
            **regression_scores(study, start, horizon),
        }
        for horizon, rows in found.groupby("horizon")
    ]


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """habsmc's summed Brier score over each baseline's, and the cuts in which some baseline was better."""
    sums = (
        table.assign(lost=table["habsmc"] > table[BASELINES].min(axis=1), cuts=1).groupby("weeks").sum(True)
    )
    ratios = sums[BASELINES].rdiv(sums["habsmc"], axis=0)
    return ratios.join(sums[["lost", "cuts", "expected", "exceedances after"]]).round(3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--only", nargs="+", choices=YEARS, default=list(YEARS))
    parser.add_argument("--months", type=int, nargs="+", default=[1, 10], help="in which the cuts begin")
    parser.add_argument("--refit-every", type=int, help="in weeks")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)

    studies = {
        name: habsmc.load_study(options.data / "studies" / name / "study.toml") for name in options.only
    }
    tasks = [
        (name, study, pd.offsets.Week(weekday=0).rollforward(pd.Timestamp(year, month, 1)))
        for name, study in studies.items()
        for year in YEARS[name]
        for month in options.months
    ]
    cuts = Threads(options.threads).map(partial(cut_rows, options), tasks)
    table = pd.DataFrame(row for rows in cuts for row in rows)
    first_blooms = table[table["exceedances after"] >= np.maximum(10, 4 * table["exceedances before"])]
    print(table.round(4).to_string(index=False))
    print(f"\nAll the cuts:\n{summary(table).to_string()}")
    print(
        f"\nFirst blooms, with four times as many exceedances as before:\n{summary(first_blooms).to_string()}"
    )
