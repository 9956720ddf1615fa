"""Dates in any common spelling. The order of day and month is inferred from the whole column."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import EPOCH_1900
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import plain_form
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array

Readings = dict[str, datetime.date]

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# pandas cannot hold dates far outside these years.
FIRST_YEAR, LAST_YEAR = 1700, 2260
UNIX_EPOCH = datetime.date(1970, 1, 1)

# How each month's name starts in English, German, French, Spanish, Portuguese, Italian, Dutch and Swedish.
MONTHS = (
    *("jan|ene|gen", "feb|f[eé]v", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "ma[yijg]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "o[ckut]t", "nov", "d[eé]c|dez|dic|des"),
)
CLOCK = re.compile(
    r"(t|\b|_)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\b\.?)?"
    r" ?(z\b|utc|gmt|[a-z]{1,3}[sd]?t\b)? ?([+-]\d\d?:?(\d\d)?)?"
)
FILLER = re.compile(
    r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|de|at)\b|[年月日년월일]"
)
COMPACT = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(\.0|t\d{4,6}z?|\d{4}|\d{6})?")
SERIAL = re.compile(r"([1-9]\d{4})([.,]\d*)?")
# Darwin Core dates a sample by an ISO 8601 interval, whose end can leave out what it shares with its start.
INTERVAL = re.compile(r"(\d{4}-\d\d-\d\d) ?/((?:(?:\d{4}-)?\d\d-)?\d\d)")
LONGEST_INTERVAL_DAYS = 7
UNIX_TIME = re.compile(r"(1[0-8]\d{8})(\d{3})?(\.\d*)?")


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) in (2, 4) and max(len(month), len(day)) <= 2:
        full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
        with suppress(ValueError):
            return datetime.date(full, int(month), int(day)) if FIRST_YEAR <= full <= LAST_YEAR else None
    return None


def _start(first: str, last: str) -> datetime.date | None:
    start, end = _date(*first.split("-")), _date(*(first[: len(first) - len(last)] + last).split("-"))
    return start if start and end and 0 <= (end - start).days <= LONGEST_INTERVAL_DAYS else None


def _candidates(text: str, epoch: datetime.date) -> dict[str, datetime.date | None]:
    if interval := INTERVAL.fullmatch(text):
        return dict.fromkeys(ORDERS, _start(interval[1], interval[2]))
    if compact := COMPACT.fullmatch(text):
        return dict.fromkeys(ORDERS, _date(*compact.group(1, 2, 3)))
    if serial := SERIAL.fullmatch(text):
        return dict.fromkeys(ORDERS, epoch + datetime.timedelta(int(serial[1])))
    if seconds := UNIX_TIME.fullmatch(text):
        return dict.fromkeys(ORDERS, UNIX_EPOCH + datetime.timedelta(int(seconds[1]) // 86400))
    parts = re.findall(r"[0-9]+|[^\W\d_]+|[^\s,./_'-]", FILLER.sub(" ", text))
    figures = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(figures) < 2:
        return {}
    if len(figures) == 3:
        first, second, third = figures
        if len(first) == 4:
            return dict.fromkeys(ORDERS, _date(first, second, third))
        return {
            "dmy": _date(third, second, first),
            "mdy": _date(third, first, second),
            "ymd": _date(*figures),
        }
    word, (first, last) = next(part for part in parts if part not in figures), figures
    month = next((str(k + 1) for k, start in enumerate(MONTHS) if re.match(start, word)), "0")
    day_first, year_first = _date(last, month, first), _date(first, month, last)
    if 4 in (len(first), len(last)):
        return dict.fromkeys(ORDERS, day_first or year_first)
    return {"dmy": day_first, "mdy": day_first, "ymd": year_first}


def date_readings(text: str, epoch: datetime.date = EPOCH_1900) -> Readings:
    """The date under each order of day, month and year that makes one. A time of day is ignored."""
    candidates = _candidates(CLOCK.sub(" ", plain_form(text)).strip(), epoch)
    return {order: date for order, date in candidates.items() if date is not None}


def without_clock(text: str) -> str:
    return CLOCK.sub(" ", text.lower())


def _all_readings(texts: Iterable[str], epoch: datetime.date) -> list[Readings]:
    return [date_readings(day, epoch) for day in set(map(without_clock, texts))]


def _orders(dates: list[Readings]) -> list[str]:
    """The orders that fit every date; just one if they all agree."""
    orders = [order for order in ORDERS if all(order in date for date in dates)]
    columns = {order: [date[order] for date in dates] for order in orders}
    if len(orders) > 1 and "ymd" in orders and dates:
        # 13/04/24 could be in 2013. Reading days as years scatters the dates, so the year is taken to come
        # last unless having it first draws them closer together.
        spans = {order: max(column) - min(column) for order, column in columns.items()}
        if spans["ymd"] >= min(spans[order] for order in orders[:-1]):
            orders.remove("ymd")
    return orders[:1] if all(columns[order] == columns[orders[0]] for order in orders) else orders


def _settle_order(table: Table, column: int, codes: Array, dates: list[Readings]) -> str:
    orders = _orders(dates)
    if len(orders) > 1:  # rows that are not in use may settle it
        everything = _all_readings(pd.unique(table.grid.cells[:, column]), table.grid.epoch)
        orders = _orders([date for date in everything if date]) or orders
    if not orders:
        misfits = {order: np.array([order not in date for date in dates])[codes] for order in ORDERS}
        order = min(ORDERS, key=lambda order: misfits[order].sum())
        advice = f"{{cell}} is not {ORDERS[order]}, as other dates are. Write them all one way."
        table.refuse(misfits[order], column, advice)
    if len(orders) > 1:
        differs = np.array([len({date[order] for order in orders}) > 1 for date in dates])
        if differs.any():
            date = dates[int(np.argmax(differs))]
            choices = " or ".join(f'"{order}" ({ORDERS[order]})' for order in orders)
            remedy = table.options.remedy("date_order", f"to {choices}", "Write dates as 2024-01-31.")
            either = " or ".join(dict.fromkeys(str(date[order]) for order in orders))
            table.refuse(differs[codes], column, f"{{cell}} could be {either}. {remedy}")
    return orders[0]


def _say_how_read(table: Table, texts: Array, dates: list[Readings], order: str) -> None:
    for text, date in zip(texts, dates, strict=True):
        how = f"{table.name}: dates such as {quoted(text)} were read as {date[order]}"
        if SERIAL.fullmatch(text):
            doubt = (
                " If the spreadsheet counts from 1904, format the column as dates there, and save it again."
            )
            # Only an xlsx workbook, which has no separator, says from which year it counts.
            if table.grid.opaque or table.grid.separator:
                table.notes.guess(table.options.key("date"), f"{how}.{doubt}", warn=table.grid.opaque)
            else:
                table.notes.say(f"{how}.")
            return
        if len(date) < len(ORDERS) or len(set(date.values())) > 1:
            if "ymd" in date and not table.options.date_order:
                table.notes.guess(table.options.key("date_order"), f"{how}.")
            elif not table.options.date_order:
                table.notes.say(f"{how}.")
            return


def read_dates(table: Table, column: int, advice: str = "Write it as 2024-01-31.", order: str = "") -> Array:
    """[row] datetime64[D]. A timestamp gives its date as written, in its own time zone.

    `order` is for a caller who knows the order of year, month and day.
    """
    codes, texts = table.distinct(column)
    days, bare = pd.factorize(np.array([without_clock(text) for text in texts], object))
    # Timestamps are many, but their days are few.
    codes, texts = days[codes], texts[np.unique(days, return_index=True)[1]]
    dates = [date_readings(day, table.grid.epoch) for day in bare]
    if order:
        dates = [dict.fromkeys(ORDERS, date[order]) if order in date else {} for date in dates]
    table.refuse(
        np.array([not date for date in dates], bool)[codes], column, f"{{cell}} is not a date. {advice}"
    )
    order = table.options.date_order or _settle_order(table, column, codes, dates)
    misfit = (
        f'{{cell}} does not fit {table.options.section}.date_order = "{order}". Correct one or the other.'
    )
    table.refuse(np.array([order not in date for date in dates], bool)[codes], column, misfit)
    _say_how_read(table, texts, dates, order)
    ordinals = np.array([date[order].toordinal() for date in dates], np.int64) - UNIX_EPOCH.toordinal()
    return ordinals.astype("datetime64[D]")[codes]
