"""Tables that single commands take: events to replay, past onsets, and estimates to pool."""

from pathlib import Path

import numpy as np
import pandas as pd

from habsmc.io.tables.dates import read_dates
from habsmc.io.tables.names import NameIndex
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.numbers import read_numbers
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.table import DATE, SITE, Table, read_table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.defaults import take_defaults
from habsmc.study.limits import MAX_STEPS
from habsmc.study.sites import Sites
from habsmc.study.study import Study

ONSET = (*DATE, "onset", "onsetdate")
ESTIMATE = ("estimate", "mean")
STANDARD_ERROR = ("se", "standarderror", "stderr", "stderror", "sd")
LABEL = ("label", "season", "year", "region", "study", "name")


def _read(source: str | Path | pd.DataFrame, *expected: str) -> Table:
    source = source if isinstance(source, pd.DataFrame) else Path(source)
    return read_table(source, expected, TableOptions(), Notes())


def read_events(source: str | Path | pd.DataFrame, study: Study) -> Array:
    """Return an event list [event, 4] from a table of `site`, `date`, `duration` (steps) and `size`."""
    table = _read(source, *SITE, *ONSET, "duration", "size")
    calendar = take_defaults(study, study.samples).calendar
    site = table.sites(table.require(SITE), NameIndex(study.sites.names))
    date_column, duration_column, size_column = map(table.require, (ONSET, ("duration",), ("size",)))
    onset = calendar.step_of(read_dates(table, date_column))
    table.refuse(
        onset < 0,
        date_column,
        f"{{cell}} is before the first step, on {calendar.start}. Set an earlier time.start.",
    )
    duration, size = read_numbers(table, duration_column), read_numbers(table, size_column)
    bad = (duration < 0) | (duration > MAX_STEPS) | (duration % 1 != 0)
    table.refuse(
        bad, duration_column, f"{{cell}} is not a whole number of steps from 0 to {MAX_STEPS:,}. Correct it."
    )
    table.refuse(size <= 0, size_column, "{cell} is not above 0. Correct it, or remove the event.")
    table.notes.publish()
    return np.column_stack([site, onset, duration, size]).astype(np.float64)


def read_onsets(source: str | Path | pd.DataFrame, sites: Sites) -> pd.DataFrame:
    """Return `site` (an index into `sites`) and `date`, sorted by date."""
    table = _read(source, *SITE, *ONSET)
    site, date = (
        table.sites(table.require(SITE), NameIndex(sites.names)),
        read_dates(table, table.require(ONSET)),
    )
    table.notes.publish()
    return pd.DataFrame({"site": site, "date": date}).sort_values(["date", "site"], ignore_index=True)


def read_estimates(source: str | Path | pd.DataFrame) -> pd.DataFrame:
    """Return `label`, `estimate` and `se`. Without a column of labels, the rows are numbered from 1."""
    table = _read(source, *ESTIMATE, *STANDARD_ERROR, *LABEL)
    estimate, error, label = table.require(ESTIMATE), table.require(STANDARD_ERROR), table.find(LABEL)
    if not len(table):
        raise InputError(f"{table.name} has no estimates. Add a row for each season.")
    errors = read_numbers(table, error)
    table.refuse(errors < 0, error, "{cell} is negative, which no standard error can be. Correct it.")
    labels = [str(row + 1) for row in range(len(table))] if label is None else table.names(label)
    estimates = pd.DataFrame({"label": labels, "estimate": read_numbers(table, estimate), "se": errors})
    table.notes.publish()
    return estimates
