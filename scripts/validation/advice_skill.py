"""Backtest the advice of the Scottish programme from 2019, and score it on June to August."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import habsmc
from habsmc.advice.scoring import joint_rules, replay_advice, score_table
from habsmc.study.series import CELLS

START = "2019-01-01"

SHOWN = [
    "tested",
    "exceedances",
    "closed_per_exceedance",
    "share_in_closed",
    "share_in_open",
    "share_of_clean_open",
]


def summer_scores(result, programme):
    """Return the scores of each rule, for each hazard of a programme's backtest and for all together."""
    replays = {}
    for name, hazard in result.hazards.items():
        series = {kind: own.found for kind, own in hazard._series.items()}
        calendar = series[CELLS].calendar
        days = hazard.advice["origin"].unique().to_numpy("datetime64[D]") + np.timedelta64(6, "D")
        days = days[pd.DatetimeIndex(days + np.timedelta64(1, "D")).month.isin([6, 7, 8])]
        risks = {
            int(calendar.step_of(day)): {kind: own.summaries[day] for kind, own in series.items()}
            for day in days
        }
        replays[name] = [replay_advice(name, programme.hazards[name], calendar, risks, (START, None), 7)]
    replays["all"] = [own[0] for own in replays.values()]
    return pd.concat(
        {name: score_table(joint_rules(own), 7).set_index("rule")[SHOWN] for name, own in replays.items()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    programme = habsmc.load_study(options.data / "studies/scotland-programme")
    print(summer_scores(habsmc.backtest(programme, START), programme).round(3).to_string())
