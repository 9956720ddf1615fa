"""Where and when a simulation takes samples, and what the laboratory then reports.

A design is a table with a row per sample: `step`, `date`, `site`, `limit` (cells/L; 0 for none) and
`error` (the known SD of the log result).
"""

import numpy as np
import pandas as pd

from habsmc.model.whole_cells import reaches
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import Calendar
from habsmc.study.defaults import WEEK
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, NON_DETECT

SITES_PER_STATION = 6
FEWEST_STATIONS = 10
LIMIT_AS_SHARE_OF_THRESHOLD = 0.1
LARGEST_LOG = 690.0  # keeps a result of very low precision positive and finite


def make_design(calendar: Calendar, step: Array, site: Array, limit: float = 0.0) -> pd.DataFrame:
    date = pd.to_datetime(calendar.date_of(step))
    return pd.DataFrame({"step": step, "date": date, "site": site, "limit": limit, "error": 0.0})


def own_design(problem: Problem) -> pd.DataFrame:
    """Return the sites, dates and errors of the problem's samples.

    A count does not show its detection limit, so it takes that of the site's latest non-detect, else of
    its first, else the study's lowest. A study without non-detects has no limit.
    """
    samples = problem.samples
    limit = samples["value"].where(samples["censor"] == NON_DETECT)
    limit = limit.groupby(samples["site"]).ffill().groupby(samples["site"]).bfill().fillna(limit.min())
    return samples[["step", "date", "site", "error"]].assign(limit=limit.fillna(0.0))


def default_design(problem: Problem) -> tuple[pd.DataFrame, str]:
    """Return evenly spread stations, each visited about weekly on its own day; and the same in words."""
    sites, calendar = len(problem.sites), problem.calendar
    count = min(sites, max(FEWEST_STATIONS, round(sites / SITES_PER_STATION)))
    stations = ((np.arange(count) + 0.5) * sites / count).astype(np.int64)
    gap = max(1, round(WEEK / calendar.step_days))
    step, station = np.nonzero(np.arange(problem.steps)[:, None] % gap == np.arange(count) % gap)
    limit = (problem.threshold or 0.0) * LIMIT_AS_SHARE_OF_THRESHOLD
    words = (
        f"The study has no samples, so {count} of its {sites} sites are sampled every "
        f"{gap * calendar.step_days} days, with "
        + (f"a detection limit of {limit:g}, a tenth of the threshold." if limit else "no detection limit.")
    )
    return make_design(calendar, step, stations[station], limit), words


def as_results(log_results: Array) -> Array:
    return np.exp(np.clip(log_results, -LARGEST_LOG, LARGEST_LOG))


def reported(design: pd.DataFrame, log_results: Array, count_unit: float = 0.0) -> pd.DataFrame:
    """Return a table like `Study.samples` from one log result for each row of the design."""
    value, limit = as_results(log_results), design["limit"].to_numpy()
    if count_unit:  # with no other limit, a count of no cells is still a non-detect
        value, limit = np.round(value / count_unit) * count_unit, np.where(limit > 0, limit, count_unit)
    detected = reaches(log_results, limit, count_unit)
    samples = design[["date", "site"]].assign(
        censor=np.where(detected, COUNTED, NON_DETECT),
        value=np.maximum(value, limit),
        error=design["error"],
    )
    return samples.sort_values(list(samples.columns), ignore_index=True)


def no_samples() -> pd.DataFrame:
    """Return an empty table like `Study.samples`."""
    nothing = np.zeros(0, np.int64)
    return reported(make_design(Calendar(np.datetime64(0, "D"), 1), nothing, nothing), np.zeros(0))
