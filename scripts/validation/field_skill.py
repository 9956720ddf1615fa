"""Backtest the default model on the real studies, and print its Brier scores beside the baselines'."""

import argparse
import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from habsmc.engines.fitting import fit_problem
from habsmc.forecasting.backtest.origins import first_problem
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.io.readers.study_file import load_study
from habsmc.runtime.executors import Threads

STUDIES = ("scotland-alexandrium", "scotland-dinophysis", "california", "tampa")
BASELINES = ("climatology", "persistence", "regression", "boosting")
HORIZON = 2


def study_rows(path: Path, seed: int, threads: int | None) -> list[dict]:
    """A row for each horizon. The baselines' scores are the reference values that come with the study."""
    folder = path.parent
    expected = json.loads((folder / "expected.json").read_text())
    study, executor = load_study(path), Threads(threads)
    started, cpu = time.perf_counter(), time.process_time()
    fit = fit_problem(
        first_problem(study, expected["from"], HORIZON), seed=seed, executor=executor, short=True
    )
    fitted = time.process_time()
    scores = run_backtest(study, expected["from"], HORIZON, seed=seed, executor=executor, fit=fit).scores
    print(
        f"{folder.name}: {time.perf_counter() - started:.0f} s; CPU s: {fitted - cpu:.0f} for the short fit, "
        f"and {time.process_time() - fitted:.0f} for the backtest",
        flush=True,
    )
    rows = []
    for horizon, found in scores.set_index("score").groupby("horizon"):
        reference, brier = expected[f"horizon_{horizon}"], found.loc["brier", "habsmc"]
        if found.loc["brier", "samples"] != reference["samples"]:
            sys.exit(f"{folder.name}: the backtest and the baselines scored different samples.")
        row = {"study": folder.name, "weeks": horizon, "habsmc": brier}
        row |= {name: reference[name] for name in BASELINES}
        row |= {"ratio": brier / reference["regression"], "in_80": found.loc["coverage_80", "habsmc"]}
        rows.append(row)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--file", default="study.toml", help="such as with-matrix.toml")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()

    paths = [options.data / "studies" / name / options.file for name in options.only]
    table = pd.DataFrame(row for path in paths for row in study_rows(path, options.seed, options.threads))
    print(table.round(4).to_string(index=False))
    mean_ratio = np.exp(np.log(table["ratio"]).mean())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"Geometric mean of the ratios to the regression: {mean_ratio:.3f}. Peak memory: {peak:.2f} GB.")
    targets = {
        "beats climatology and persistence": table["habsmc"] < table[list(BASELINES[:2])].min(axis=1),
        "mean ratio at most 1.00": mean_ratio <= 1,
        "no ratio above 1.05": table["ratio"] <= 1.05,
        "80% intervals hold 75% to 85%": table["in_80"].between(0.75, 0.85),
    }
    missed = [name for name, met in targets.items() if not np.all(met)]
    print(f"Missed: {'; '.join(missed)}." if missed else "Every target was met.")
