"""Rows that give the model nothing, but that are or may be results. Nothing in them is ever refused."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import read_positions
from habsmc.io.readers.samples.cells import joined_cells, only, per_cell
from habsmc.io.readers.samples.clock import times_of_day
from habsmc.io.readers.samples.columns import SampleColumns
from habsmc.io.readers.samples.result_cells import (
    BLANK,
    holds_results,
    qualifier_kind,
    result_kind,
    split_result,
)
from habsmc.io.tables.date_columns import table_dates
from habsmc.io.tables.dates import date_readings
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.numbers import parse_numbers, readings
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

# Blanks are a habit of the file, and no slip, once there are this many, on this many days, in this share.
HABIT_ROWS, HABIT_DAYS, HABIT_SHARE = 20, 5, 0.02


def has_date(table: Table, columns: Sequence[int]) -> Array:
    """Return [row] whether the row's date can be read in some way."""
    codes, texts = pd.factorize(joined_cells(table, columns, "-"))
    return np.array([bool(date_readings(text)) for text in texts], bool)[codes]


def untested(table: Table, column: int, layout: SampleColumns) -> Array:
    """Return [row] whether a blank only says that the row's sample was tested for other things.

    That is so in a table with a column for each analyte or site, if this column is often left blank.
    """
    blank = per_cell(table, column, lambda text: split_result(text)[0] == BLANK)
    days = len(pd.unique(table.cells(layout.dates[-1])[blank]))
    tested = np.zeros(len(table), bool)
    if blank.sum() >= max(HABIT_ROWS, HABIT_SHARE * len(table)) and days >= HABIT_DAYS:
        for other in set(range(len(table.header))) - {column, *layout.dates}:
            if holds_results(table, other):
                kinds = per_cell(table, other, result_kind, int)
                if other in layout.values or (kinds == NON_DETECT).mean() >= HABIT_SHARE:  # no temperature
                    tested |= kinds <= ABOVE
    return blank & tested


def _results(table: Table, column: int, qualifiers: Sequence[int]) -> tuple[Array, Array]:
    """Return [row] `censor` and `value`. Of two ways to read a number, the higher is taken."""
    codes, texts = table.distinct(column)
    numbers = [split_result(text)[1] for text in texts]
    values = np.array([np.fmax(*readings(number)) for number in numbers], float)
    with suppress(InputError):
        values = parse_numbers(table, column, codes, numbers)
    kind = per_cell(table, column, lambda text: qualifier_kind(text) or result_kind(text), int)
    for qualifier in qualifiers:
        mark = per_cell(table, qualifier, qualifier_kind, int)
        kind = np.where(np.isin(kind, (COUNTED, BLANK)) & (mark <= ABOVE) | (mark == ABOVE), mark, kind)
    return np.where(kind <= ABOVE, kind, COUNTED), np.where(values > 0, values, np.nan)[codes]


def unused_rows(table: Table, column: int, layout: SampleColumns, qualifiers: Sequence[int]) -> pd.DataFrame:
    """Return what can be read of each row's date, time and position, and of its result in `column`."""
    table = replace(table, notes=Notes())
    dates, dated = np.full(len(table), np.datetime64("NaT", "D")), has_date(table, layout.dates)
    with suppress(InputError):
        dates[dated] = table_dates(only(table, dated), layout.dates)
    censor, value = _results(table, column, qualifiers)
    rows = pd.DataFrame({"date": dates, "time": dates + times_of_day(table, layout.dates)})
    if layout.position is not None:
        rows[layout.axes] = np.nan
        with suppress(InputError):
            rows[layout.axes] = read_positions(
                table, layout.position, blanks=True, forgive=True, as_written=layout.in_sites_system
            )
    return rows.assign(censor=censor, value=value, row=table.grid.numbers[table.rows])
