"""Which columns hold the date on which a sample was taken, among the several dates that exports have."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.tables.date_spellings import date_readings, without_clock
from habsmc.io.tables.dates import read_dates
from habsmc.io.tables.names import column_key, column_stem
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import DATE, Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

DATE_PARTS = ("year", "month", "day")
PART_NAMES = ("year|yr|yyyy|yy", "month|mon|mth|mo|mm", "day|dy|dd|date")
# What a heading says of its date: when the sample was taken, what the laboratory did next, or bookkeeping.
TAKEN = re.compile("sampl|coll|event|harvest|visit|obs|taken|survey|field|activitystart")
LATER = re.compile(
    "analy|rece?i?e?v|rcvd|recd|report|identif|prep|extract|(?<!da)test|process|counted|result|lab(?!el)|"
    "submit|ship|arriv|enddate|dateend|authori|approv|issue|valid"
)
CLERICAL = re.compile("modif|updat|creat|edit|chang|enter|entry|load|publi|export|insert|print|interpret")
ROWS_TO_JUDGE = 2000


def _is_of_sampling(heading: str) -> bool:
    key = column_key(heading)
    return not (LATER.search(key) or CLERICAL.search(key))


def _holds_dates(table: Table, column: int, *, figures: bool = True) -> bool:
    """Return whether a column holds dates.

    Without `figures`, a bare number does not count, since any count of five digits is a date serial.
    """
    texts = [text for text in pd.unique(table.cells(column)[:ROWS_TO_JUDGE]) if not is_blank(text)][:30]
    dated = [text for text in texts if (figures or not re.fullmatch(r"[\d.,]\d+[.,]?\d*", text))]
    return sum(bool(date_readings(text)) for text in dated) * 2 > len(texts)


def _split_date(table: Table) -> list[int]:
    """Return year, month and day columns whose headings are otherwise alike, such as `yearcollected`."""
    groups: dict[str, dict[int, int]] = {}
    for column, name in enumerate(table.header):
        for part, spellings in enumerate(PART_NAMES):
            for pattern in (f"(?:{spellings})(.*)", f"(.*?)(?:{spellings})"):
                found = re.fullmatch(pattern, column_stem(name))
                # "Harvest Date" beside "Harvest Month" is the day only if it holds no more than that.
                is_whole = found and "date" in found[0] and _holds_dates(table, column)
                if found and _is_of_sampling(name) and not is_whole:
                    groups.setdefault(found[1], {}).setdefault(part, column)
    whole = [rest for rest, parts in groups.items() if len(parts) == len(PART_NAMES)]
    whole.sort(key=lambda rest: (rest != "", not TAKEN.search(rest)))
    return [groups[whole[0]][part] for part in range(len(PART_NAMES))] if whole else []


def _guessed(table: Table, columns: list[int], why: str, *, warn: bool = True) -> list[int]:
    key = table.options.key("date")
    names = listed(table.header[column] for column in columns)
    table.notes.guess(key, f"{table.name}: took {names} for the date of sampling, {why} ({key}).", warn=warn)
    return columns


def _by_usual_name(table: Table, taken: list[int]) -> list[int]:
    """Return the column of dates that has a usual name.

    A date that says it is the sample's goes before one that does not say, unless it has more gaps.
    """
    sound = replace(table, header=tuple(name if _is_of_sampling(name) else "" for name in table.header))
    column = sound.first_filled(DATE[:-1], "date")
    if column is None or (table.cells(column) == "").all() and len(table):
        return []
    if taken and not TAKEN.search(column_key(table.header[column])):
        plain, better = table.cells(column), table.cells(taken[0])
        if (plain != better).any() and not ((better == "") & (plain != "")).any():
            return _guessed(table, taken[:1], f"and not {quoted(table.header[column])}")
    return [column]


def _one_of_several(table: Table, columns: list[int]) -> list[int]:
    """Return the first of several columns that all give the same days. Raises `InputError` if they do not."""
    days = ([without_clock(text) for text in table.cells(column)] for column in columns)
    for first, *others in set(zip(*days, strict=True)):
        if any(date_readings(other) != date_readings(first) for other in others):
            raise InputError(
                f"{table.name}: {listed(table.header[column] for column in columns)} could each be the date "
                f"of sampling, and they differ. Set {table.options.key('date')} to the right one."
            )
    return columns[:1]


def _last_resort(table: Table, dated: list[int]) -> list[int]:
    sound = [column for column, name in enumerate(table.header) if _is_of_sampling(name)]
    unnamed = [column for column in sound if _holds_dates(table, column, figures=False)]
    if unnamed:
        return _guessed(
            table,
            _one_of_several(table, unnamed) if unnamed[1:] else unnamed,
            "since it holds dates",
            warn=False,
        )
    if len(dated) == 1 and not unnamed:
        if CLERICAL.search(column_key(table.header[dated[0]])):
            raise InputError(
                f"{table.name}: its only date is {quoted(table.header[dated[0]])}, which is not when a "
                f"sample was taken. Export the date of sampling, or name its columns in "
                f"{table.options.key('date')}."
            )
        return _guessed(table, dated, "which its heading says it is not, since there is no other")
    if not dated and (usual := table.find(DATE, "date")) is not None:
        return [usual]  # reading it says what is wrong with it
    raise InputError(
        f"{table.name} has no one date column among {listed(table.header, 40)}. Set "
        f"{table.options.key('date')} to the right one, or to a list of the year, month and day columns."
    )


def date_columns(table: Table, given: Sequence[str] | None) -> list[int]:
    """Return the column of dates, or those of the year, month and day."""
    if given and all(given):
        return [table.require((), "date", name) for name in given]
    headed = [column for column, name in enumerate(table.header) if "date" in column_key(name)]
    dated = [column for column in headed if _holds_dates(table, column) or not len(table)]
    sound = [column for column in dated if _is_of_sampling(table.header[column])]
    taken = [column for column in sound if TAKEN.search(column_key(table.header[column]))]
    usual, split = _by_usual_name(table, taken), _split_date(table)
    if columns := split if usual and usual[0] in split else usual or split:
        return columns
    if len(likely := taken or sound) > 1:
        return _one_of_several(table, likely)
    if likely and (len(dated) > 1 or not taken):
        return _guessed(table, likely, "by its heading", warn=False)
    timed = [column for column in table.named("time") if _holds_dates(table, column)]
    return likely or timed[:1] or _last_resort(table, dated)


def table_dates(table: Table, columns: Sequence[int], advice: str = "Write it as 2024-01-31.") -> Array:
    """Return the dates [row], from one column or from those of the year, month and day."""
    if len(columns) == 1:
        return read_dates(table, columns[0], advice)
    parts = []
    for column in columns:
        codes, texts = pd.factorize(table.grid.cells[:, column])
        parts.append(np.array([re.sub(r"[.,]0+$", "", text) for text in texts], object)[codes])
    joined = replace(
        table,
        grid=replace(table.grid, cells=(parts[0] + "-" + parts[1] + "-" + parts[2])[:, None]),
        header=("-".join(table.header[column] for column in columns),),
    )
    return read_dates(
        joined, 0, f"The columns must be the year, month and day, in that order. {advice}", "ymd"
    )
