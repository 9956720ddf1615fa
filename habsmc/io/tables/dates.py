"""Dates in any common spelling. The order of day and month is inferred from the whole column."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import plain_form
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array

Readings = dict[str, datetime.date]

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# pandas cannot hold dates far outside these years.
FIRST_YEAR, LAST_YEAR = 1700, 2260
SPREADSHEET_EPOCH, UNIX_EPOCH = datetime.date(1899, 12, 30), datetime.date(1970, 1, 1)

# How each month's name starts in English, German, French, Spanish, Portuguese, Dutch and Norwegian.
MONTHS = (
    *("jan|ene", "feb|f[eé]v", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei", "jun|juin"),
    *("jul|juil", "aug|ao[uû]|ago", "sep|set", "oct|okt|out", "nov", "d[eé]c|dez|dic|des"),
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
UNIX_TIME = re.compile(r"(1[0-8]\d{8})(\d{3})?(\.\d*)?")


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) in (2, 4) and max(len(month), len(day)) <= 2:
        full = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 69 else 1900)
        with suppress(ValueError):
            return datetime.date(full, int(month), int(day)) if FIRST_YEAR <= full <= LAST_YEAR else None
    return None


def _candidates(text: str) -> dict[str, datetime.date | None]:
    if compact := COMPACT.fullmatch(text):
        return dict.fromkeys(ORDERS, _date(*compact.group(1, 2, 3)))
    if serial := SERIAL.fullmatch(text):
        return dict.fromkeys(ORDERS, SPREADSHEET_EPOCH + datetime.timedelta(int(serial[1])))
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


def date_readings(text: str) -> Readings:
    """The date under each order of day, month and year that makes one. A time of day is ignored."""
    candidates = _candidates(CLOCK.sub(" ", plain_form(text)).strip())
    return {order: date for order, date in candidates.items() if date is not None}


def _all_readings(texts: Iterable[str]) -> list[Readings]:
    known: dict[str, Readings] = {}  # timestamps are many, but their days are few
    days = [CLOCK.sub(" ", text.lower()) for text in texts]
    return [known[day] if day in known else known.setdefault(day, date_readings(day)) for day in days]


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
        everything = _all_readings(pd.unique(table.grid.cells[:, column]))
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


def read_dates(table: Table, column: int, advice: str = "Write it as 2024-01-31.") -> Array:
    """[row] datetime64[D]. A timestamp gives its date as written, in its own time zone."""
    codes, texts = table.distinct(column)
    dates = _all_readings(texts)
    table.refuse(
        np.array([not date for date in dates], bool)[codes], column, f"{{cell}} is not a date. {advice}"
    )
    order = table.options.date_order or _settle_order(table, column, codes, dates)
    misfit = (
        f'{{cell}} does not fit {table.options.section}.date_order = "{order}". Correct one or the other.'
    )
    table.refuse(np.array([order not in date for date in dates], bool)[codes], column, misfit)
    for text, date in zip(texts, dates, strict=True):
        if len(date) < len(ORDERS) or len(set(date.values())) > 1 or SERIAL.fullmatch(text):
            tell = table.notes.say if "ymd" not in date or SERIAL.fullmatch(text) else table.notes.caution
            if not table.options.date_order:
                tell(f"{table.name}: dates such as {quoted(text)} were read as {date[order]}.")
            break
    ordinals = np.array([date[order].toordinal() for date in dates], np.int64) - UNIX_EPOCH.toordinal()
    return ordinals.astype("datetime64[D]")[codes]
