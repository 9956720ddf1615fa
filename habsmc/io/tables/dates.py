"""A column of dates. The order of day and month is inferred from the whole column."""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from habsmc.io.tables.date_spellings import ORDERS, SERIAL, UNIX_EPOCH, Readings, date_readings, without_clock
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.replacements import to_paste
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# What a spreadsheet makes of a date that it understands, and what it leaves as typed when it does not.
CONVERTED, TYPED = re.compile(r"(\d{4}-\d\d-\d\d|\d{5})\b"), re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
# This many days that are all among a month's first twelve come about by chance once in a hundred times.
FEWEST_BEYOND_CHANCE = 5


def _all_readings(texts: Iterable[str], epoch: datetime.date) -> list[Readings]:
    return [date_readings(day, epoch) for day in set(map(without_clock, texts))]


def _orders(dates: list[Readings]) -> list[str]:
    """Return the orders that fit every date; just one if they all agree."""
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


def _check_half_converted(table: Table, column: int) -> None:
    """Refuse dates that were typed in one order into a spreadsheet that expects the other.

    It converts those whose day could be a month, swapping the two, and leaves the rest as text.
    """
    converted: dict[str, datetime.date] = {}
    typed = []
    for text in pd.unique(table.grid.cells[:, column]):
        form = CONVERTED.match(without_clock(text)) or TYPED.match(text)
        dates = date_readings(text, table.grid.epoch) if form else {}
        if form and (date := dates.get("dmy") or dates.get("mdy")):
            if (date.day <= 12) != (form.re is CONVERTED):
                return
            if form.re is TYPED:
                typed.append(date)
            elif date.day != date.month:
                converted[form[0] + "*" * (form[0] != text)] = date
    if not (converted and typed):
        return
    swapped = {text: date.replace(month=date.day, day=date.month) for text, date in converted.items()}
    as_read, as_swapped = (
        sum(min(abs((date - other).days) for other in typed) for date in dates.values())
        for dates in (converted, swapped)
    )
    count, example = len(set(converted.values())), next(iter(converted))
    doubt = (
        f"{table.name}, column {quoted(table.header[column])}: every date with a day above 12 is still as "
        "typed, and all the others were converted, so a spreadsheet may have swapped their day and month: "
        f"{converted[example]} may be {swapped[example]}. Type them again, as 2024-01-31."
    )
    if table.options.section:
        spelt = {text: f"{date.day} {date.ctime()[4:7]} {date.year}" for text, date in swapped.items()}
        doubt += " Or paste this at the end of the study file, with each date as it should be:\n"
        doubt += to_paste(table.options, spelt, table.header[column])
    if count >= FEWEST_BEYOND_CHANCE or (count > 1 and as_swapped < as_read):
        raise InputError(doubt)
    if count > 1 or as_swapped < as_read:
        table.notes.caution(doubt)


def read_dates(table: Table, column: int, advice: str = "Write it as 2024-01-31.", order: str = "") -> Array:
    """Return [row] datetime64[D]. A timestamp gives its date as written, in its own time zone.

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
    if not order:
        _check_half_converted(table, column)
    order = table.options.date_order or _settle_order(table, column, codes, dates)
    misfit = (
        f'{{cell}} does not fit {table.options.section}.date_order = "{order}". Correct one or the other.'
    )
    table.refuse(np.array([order not in date for date in dates], bool)[codes], column, misfit)
    _say_how_read(table, texts, dates, order)
    ordinals = np.array([date[order].toordinal() for date in dates], np.int64) - UNIX_EPOCH.toordinal()
    return ordinals.astype("datetime64[D]")[codes]
