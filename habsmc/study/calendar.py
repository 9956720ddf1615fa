"""Dates to steps and back. Steps count from 0 in code."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array

# A result speaks for the present for this many days, whatever the length of a step.
RECENT_DAYS = 14
YEAR_DAYS = 365


def as_days(dates: Any) -> Array:
    return np.asarray(dates).astype("datetime64[D]")


def up_to(table: pd.DataFrame, day: Any) -> pd.DataFrame:
    """Return the rows whose `date` is not after `day`, or all of them if `day` is None."""
    return table if day is None else table[as_days(table["date"]) <= as_days(day)]


@dataclass(frozen=True)
class Calendar:
    """Step k covers `step_days` days from `start + k * step_days`."""

    start: np.datetime64
    step_days: int

    def step_of(self, dates: Any) -> Array:
        return (as_days(dates) - as_days(self.start)).astype(np.int64) // self.step_days

    def date_of(self, steps: Any) -> Array:
        """Return the first day of each step."""
        return as_days(self.start) + np.asarray(steps, dtype=np.int64) * self.step_days

    def last_day_of(self, step: int) -> np.datetime64:
        """Return the last day of a step."""
        return np.datetime64(self.date_of(step + 1).item(), "D") - np.timedelta64(1, "D")
