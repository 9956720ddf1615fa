"""Forecast a study week by week for a year, and count the weeks in which each kind of caution appears."""

import argparse
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import habsmc

# Every replay leaves out later results, and says so. A forecast for today would not.
OF_REPLAYS = ("later", "replayed", "ended")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", type=Path)
    parser.add_argument("year", type=int)
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    study, weeks = habsmc.load_study(options.study), pd.date_range(str(options.year), periods=52, freq="W")
    tracker, kinds = habsmc.Tracker(threads=options.threads), []
    for day in weeks:
        with tempfile.TemporaryDirectory() as out:
            tracker.forecast(study, until=day.date()).save(out)
            found = pd.read_csv(Path(out, "cautions.csv"))
        kinds += set(found["check"].fillna(found["kind"]).fillna("other")) - set(OF_REPLAYS)
    print(
        f"{options.study}: weeks of {len(weeks)} with each kind: {pd.Series(kinds).value_counts().to_dict()}"
    )
