"""A column of results: counts, non-detects such as `<100` and `ND`, and lower bounds such as `>1e6`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.marks import FIGURE, Marks
from habsmc.io.readers.samples.result_cells import (
    BLANK,
    NOT_COUNTED,
    PRESENT,
    REJECTED,
    UNQUANTIFIED,
    split_result,
)
from habsmc.io.readers.samples.water_quality_portal import LIMITS, is_upper_limit
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import is_spoilt, parse_numbers, read_numbers, readings, without_errors
from habsmc.io.tables.replacements import TO_FILL, to_paste
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

LARGEST_RESULT, MOST_LISTED = 1e300, 100
# A litre packed solid with the smallest cells holds about this many.
LARGEST_PLAUSIBLE = 1e15


class Results(NamedTuple):
    """[row] whether each row has a result, and its `censor` and `value` as `Study.samples` has them."""

    present: Array
    censor: Array
    value: Array


def _cells(table: Table, column: int) -> tuple[Array, Array]:
    """Return [row] the kind of each cell, and its number: 0 if it needs none, NaN if it has none."""
    codes, texts = table.distinct(column)
    parts = [split_result(text) for text in texts]
    if spread := next((text for text in texts if "±" in text or "+/-" in text), None):
        table.notes.say(f"{table.name}: in a result such as {quoted(spread)}, only the first number is used.")
    kind = np.array([part[0] for part in parts], np.int64)[codes]
    return kind, parse_numbers(table, column, codes, [part[1] for part in parts])[codes]


def given_limits(table: Table, options: SamplesSection) -> Array:
    """Return [row] the study's limit for a bare non-detect; NaN where it is to be taken from the data."""
    if not isinstance(options.detection_limit, str):
        return np.full(len(table), options.detection_limit or np.nan)
    column = table.require((), "detection_limit", options.detection_limit)
    limits = read_numbers(without_errors(table, column), column, blanks=True)
    table.refuse(limits <= 0, column, "{cell} is no detection limit. Give one above 0, or leave it blank.")
    return limits


def _own_limits(table: Table, options: SamplesSection) -> tuple[Array, Array]:
    """Return [row] the lower and the upper limit that a row gives for itself, if any."""
    lower, upper = np.full((2, len(table)), np.nan)
    if isinstance(options.detection_limit, str):
        return given_limits(table, options), upper
    for name in LIMITS:
        if (column := table.find([name])) is not None:
            limits, is_upper = _cells(table, column)[1], is_upper_limit(table, name)
            limits = np.where((limits > 0) & (limits <= LARGEST_RESULT), limits, np.nan)
            lower, upper = (
                np.where(np.isnan(old) & mine, limits, old)
                for old, mine in ((lower, ~is_upper), (upper, is_upper))
            )
    return lower, upper


def _qualified(
    table: Table, kind: Array, value: Array, marks: Marks, limit: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the results as their qualifiers change them.

    A sign in the result's own cell stands. Beside a qualifier, 0 or less is only a placeholder.
    """
    mark, empty = marks.rows, (kind == BLANK) | ((kind == COUNTED) & (value <= 0))
    mark = np.where(mark == UNQUANTIFIED, np.where(empty & (limit > 0), NON_DETECT, PRESENT), mark)
    censored = np.isin(mark, (NON_DETECT, ABOVE)) & (empty | (kind == COUNTED))
    value = np.where(
        censored & empty, np.where(mark == ABOVE, np.nan_to_num(np.fmax(limit, upper)), 0.0), value
    )
    numbers = [
        split_result(text)[1] if mark in (NON_DETECT, ABOVE) and FIGURE.search(text) else "0"
        for text, mark in zip(marks.texts, marks.kinds, strict=True)
    ]
    if any(max(readings(number)) > 0 for number in numbers):  # a qualifier such as "<50" has the limit too
        stated = parse_numbers(table, marks.column, marks.codes, numbers)[marks.codes]
        value = np.where(censored & (stated > 0), stated, value)
    # An error in place of a qualifier may have been a "<", so the number beside it cannot be trusted.
    errors = np.array([is_spoilt(text) for text in marks.texts], bool)[marks.codes]
    void = (
        (mark == REJECTED) | errors | ((mark == NOT_COUNTED) & empty) | ((mark == PRESENT) & (kind == BLANK))
    )
    return np.select([void, censored], [NOT_COUNTED, mark], kind), np.where(void, 0.0, value)


def _check(table: Table, column: int, kind: Array, value: Array, options: SamplesSection) -> None:
    faulty = ~(np.abs(value) <= LARGEST_RESULT) | (value < 0)
    texts = dict.fromkeys(pd.unique(table.cells(column)[faulty])[:MOST_LISTED], TO_FILL)
    fault = (
        "is negative, which no count can be" if faulty.any() and value[faulty][0] < 0 else "is not a result"
    )
    table.refuse(
        faulty,
        column,
        f"{{cell}} {fault}. Write a number, <100, >1e6 or ND.",
        ' Or paste this at the end of the study file, and give each its meaning in that form, or "not '
        'counted":\n' + to_paste(options, texts, table.header[column]),
    )
    table.refuse(
        (kind == ABOVE) & (value == 0),
        column,
        "{cell} gives no bound for a result that is above a limit. Write one above 0, as in >100.",
    )
    if (value > LARGEST_PLAUSIBLE).any():
        row = int(np.argmax(value))
        table.notes.caution(
            f"{table.place(row)}: {value[row]:g} is more cells than a litre can hold. Check it."
        )


def read_results(
    table: Table, column: int, qualifiers: Sequence[Marks], options: SamplesSection, factor: Array
) -> Results:
    """Return a column's results, each multiplied by its `factor` [row] into the study's unit."""
    (kind, value), (own, upper) = _cells(table, column), _own_limits(table, options)
    for marks in qualifiers:
        kind, value = _qualified(table, kind, value, marks, own, upper)
    _check(table, column, kind, value, options)
    blank = kind == BLANK
    table.tally(kind == NOT_COUNTED, "result{s} marked as not counted, or spoilt by a spreadsheet error")
    if options.blank == "missing":
        remedy = f'if blank means none were found, set {options.key("blank")} = "not_detected"'
        table.tally(blank, f"blank result{{s}}; {remedy}")
    elif table.grid.opaque and blank.any():
        table.notes.caution(
            f"{table.name}: in this kind of workbook an error cell looks blank, and so reads as not "
            "detected. Save it as xlsx."
        )
    given = given_limits(table, options)
    is_own = np.isnan(given) | ((kind == NON_DETECT) & (own > 0)) | isinstance(options.detection_limit, str)
    limit = np.where(is_own, own * factor, given)
    return Results(
        (kind != NOT_COUNTED) & ~(blank & (options.blank == "missing")),
        np.where(value == 0, NON_DETECT, kind),
        np.where(value == 0, limit, value * factor),
    )
