"""The latest result at each site, as maps and lists show it."""

import numpy as np
import pandas as pd

from habsmc.study.calendar import RECENT_DAYS, as_days
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT


def latest_results(problem: Problem) -> pd.DataFrame:
    """Return a row of `problem.samples` for each sampled site, indexed by site: the highest of its last day.

    `recent` says whether that day is recent.
    """
    detected = problem.samples["censor"] != NON_DETECT
    ordered = problem.samples.assign(detected=detected).sort_values(["date", "detected", "value", "censor"])
    latest = (
        ordered.drop(columns="detected").drop_duplicates("site", keep="last").set_index("site").sort_index()
    )
    return latest.assign(
        recent=as_days(latest["date"]) >= problem.last_day - np.timedelta64(RECENT_DAYS, "D")
    )
