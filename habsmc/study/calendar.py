"""Dates to steps and back. Steps count from 0 in code."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from habsmc.runtime.arrays import Array


def as_days(dates: Any) -> Array:
    return np.asarray(dates).astype("datetime64[D]")


@dataclass(frozen=True)
class Calendar:
    """Step k covers `step_days` days from `start + k * step_days`."""

    start: np.datetime64
    step_days: int

    def step_of(self, dates: Any) -> Array:
        return (as_days(dates) - as_days(self.start)).astype(np.int64) // self.step_days

    def date_of(self, steps: Any) -> Array:
        """The first day of each step."""
        return as_days(self.start) + np.asarray(steps, dtype=np.int64) * self.step_days
