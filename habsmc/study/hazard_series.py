"""The series of one hazard: their results, and each as a study that an engine can track."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from habsmc.study.calendar import Calendar, as_days
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.study.stocks import toxin_series
from habsmc.study.study import Study

# Each takes the hazard's study, the calendar of an earlier series if there is one, and the last day to use.
_SERIES_STUDIES: dict[SeriesKind, Callable[[Study, Calendar | None, Any], Study]] = {
    CELLS: lambda study, calendar, until: study,
    TOXIN: toxin_series,
}


def series_study(
    study: Study, kind: SeriesKind, calendar: Calendar | None = None, until: Any = None
) -> Study:
    """Return one series of a hazard as a study of its own. A later series shares the first's `calendar`."""
    return _SERIES_STUDIES[kind](study, calendar, until)


def results_by_kind(study: Study) -> dict[SeriesKind, pd.DataFrame]:
    """Return the results of each series that the study has a section for. Counts have an empty `species`."""
    return {CELLS: study.samples.assign(species="")} | ({TOXIN: study.toxin.results} if study.toxin else {})


def last_date(study: Study) -> np.datetime64 | None:
    """Return the date of the last result of any series, if there is one."""
    tables = results_by_kind(study).values()
    return max((as_days(table["date"]).max() for table in tables if len(table)), default=None)
