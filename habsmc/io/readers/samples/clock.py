"""The time of day at which each sample was taken, where a table gives one."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array

CLOCK = re.compile(r"(\d\d?)[:h](\d\d)(?::\d\d(?:[.,]\d+)?)? ?(?:([ap])\.?m\b)?", re.IGNORECASE)
SERIAL = re.compile(r"\d{5}[.,](\d+)")
# Enough of a column to tell what it holds.
ROWS_TO_JUDGE = 500


def _minutes(text: str) -> int:
    """Return the minutes since midnight in a cell, or 0 if it has no time."""
    if clock := CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[3] in "pP") if clock[3] else int(clock[1])
        return (60 * hour + int(clock[2])) * (hour < 24)
    serial = SERIAL.fullmatch(text)
    return round(1440 * float("." + serial[1])) % 1440 if serial else 0


def _holds_times(table: Table, column: int) -> bool:
    texts = [text for text in table.grid.cells[:ROWS_TO_JUDGE, column] if text]
    return sum(CLOCK.match(text) is not None for text in texts) * 2 > len(texts)


def times_of_day(table: Table, dates: Sequence[int]) -> Array:
    """Return [row] the time since midnight as written, or NaT. Midnight itself is how software writes none.

    It comes from the date's own cell, or else from the first column of times after that.
    """
    order = [*range(dates[-1] + 1, len(table.header)), *range(dates[-1])]
    timed = next(([column] for column in order if _holds_times(table, column)), [])
    minutes = np.zeros(len(table), np.int64)
    for column in (dates[-1], *timed):
        # Many dates share a time of day, so each time is read once.
        tails = [text[max(text.find(":") - 2, 0) :] for text in table.cells(column)]
        codes, texts = pd.factorize(np.array(tails, object))
        minutes = np.where(minutes > 0, minutes, np.fromiter(map(_minutes, texts), np.int64)[codes])
    return np.where(minutes > 0, minutes.astype("timedelta64[m]"), np.timedelta64("NaT", "m"))
