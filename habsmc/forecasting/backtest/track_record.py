"""The forecasts that were really issued, beside the results that came in afterwards."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.forecasting.backtest.scores import exceeded
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import Calendar, as_days, up_to
from habsmc.study.hazard_series import results_by_kind
from habsmc.study.samples import NON_DETECT
from habsmc.study.series import CELLS, SeriesKind
from habsmc.study.study import Study

COLUMNS = ["origin", "date", "horizon", "site", "species", "observed", "p_sample_exceed", "exceeded", "brier"]
COLUMNS += ["revision", "zone", "advice"]


class Chances(NamedTuple):
    """What was forecast of cells, or of toxin. It has a row for each site, or for each species at a site.

    rows             the row of each (site, species). For cells the species is empty
    zones, advice    [row] its zone, and what was advised there
    p_sample_exceed  [row, horizon] the chance of a result at or above its threshold
    species_limits   the threshold of each species that had one other than `threshold`
    """

    threshold: float
    rows: Mapping[tuple[str, str], int]
    zones: Sequence[str]
    advice: Sequence[str]
    p_sample_exceed: Array
    species_limits: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Issue:
    """One forecast as it was issued. Revisions count the different forecasts from one origin, from 1.

    calendar  its steps, from its origin
    last_day  it saw no result from after this day
    replayed  whether the study already held later results, which were left out
    chances   of each series that was forecast
    folder    where it is kept
    made      when it was issued, by the computer's clock
    """

    calendar: Calendar
    revision: int
    last_day: np.datetime64
    replayed: bool
    chances: Mapping[SeriesKind, Chances]
    folder: Path
    made: datetime.datetime


def track_record(
    issues: Sequence[Issue], study: Study, kind: SeriesKind, until: np.datetime64
) -> pd.DataFrame:
    """Return a row for each issue and each result up to `until` that it forecast without having seen it.

    Rows keep the order of the issues. Beside `COLUMNS`, each has `result`, which numbers the results,
    `days_ahead` of the issue's last day, and `replayed`.
    """
    results = up_to(results_by_kind(study)[kind], until).sort_values("date", kind="stable")
    days, names = as_days(results["date"]), np.array(study.sites.names, object)[results["site"]]
    keys = list(zip(names.tolist(), results["species"].tolist(), strict=True))
    rows = []
    for number, issue in enumerate(issues):
        if (chances := issue.chances.get(kind)) is None:
            continue
        end = issue.calendar.date_of(chances.p_sample_exceed.shape[1])
        later: Array = np.arange(np.searchsorted(days, issue.last_day, "right"), np.searchsorted(days, end))
        for result, horizon in zip(later.tolist(), issue.calendar.step_of(days[later]).tolist(), strict=True):
            if (row := chances.rows.get(keys[result])) is not None:
                said = chances.p_sample_exceed[row, horizon], chances.zones[row], chances.advice[row]
                threshold = chances.species_limits.get(keys[result][1], chances.threshold)
                rows.append((number, result, horizon, threshold, *said))
    numbers = {"issue": int, "result": int, "horizon": int, "threshold": float, "p_sample_exceed": float}
    pairs = pd.DataFrame(rows, columns=[*numbers, "zone", "advice"]).astype(numbers)

    of_issue, of_result = pairs.pop("issue").to_numpy(), pairs["result"].to_numpy()
    seen = results.iloc[of_result]
    outcome = exceeded(seen, pairs.pop("threshold").to_numpy()).astype(int)
    last_days = as_days([issue.last_day for issue in issues])[of_issue]
    return pairs.assign(
        origin=as_days([issue.calendar.start for issue in issues])[of_issue],
        date=days[of_result],
        site=names[of_result],
        species=seen["species"].to_numpy(),
        observed=np.where(seen["censor"] == NON_DETECT, 0.0, seen["value"]),
        exceeded=outcome,
        brier=(pairs["p_sample_exceed"] - outcome) ** 2,
        revision=np.array([issue.revision for issue in issues], int)[of_issue],
        days_ahead=(days[of_result] - last_days).astype(int),
        replayed=np.array([issue.replayed for issue in issues], bool)[of_issue],
    )


def published(record: pd.DataFrame, kind: SeriesKind) -> pd.DataFrame:
    """Return the columns of `track-record.csv`."""
    return record[[name for name in COLUMNS if name != "species" or kind != CELLS]]
