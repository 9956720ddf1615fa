"""The dates that one cell could mean, under each order of day, month and year."""

import datetime
import re
from contextlib import suppress

from dateutil import parser

from habsmc.io.tables.grid import EPOCH_1900
from habsmc.io.tables.names import plain_form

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
    r" ?(z\b|(?!o[cku]t|sept|[ms]et|mrt|ott)([a-z]{1,3}[sd]?t\b)|utc)? ?([+-]\d\d?:?(\d\d)?)?"
)
NUMERIC = re.compile(r"([0-9]+)[\s,./_'年년-]+([0-9]+)[\s,./_'月월-]+([0-9]+)[\s,.日일-]*")
COMPACT = re.compile(r"((?:19|2\d)\d\d)(\d\d)(\d\d)(\.0|t\d{4,6}z?|\d{4}|\d{6})?")
SERIAL = re.compile(r"([1-9]\d{4})([.,]\d*)?")
UNIX_TIME = re.compile(r"(1[0-8]\d{8})(\d{3})?(\.\d*)?")
# Darwin Core dates a sample by an ISO 8601 interval, whose end can leave out what it shares with its start.
INTERVAL = re.compile(r"(\d{4}-\d\d(?:-\d\d)?) ?/((?:(?:\d{4}-)?\d\d-)?\d\d)")
LONGEST_INTERVAL_DAYS = 7


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


class _Words(parser.parserinfo):
    """Teaches dateutil the months of other languages, and years of two digits that do not move with today."""

    JUMP = [*parser.parserinfo.JUMP, "de", "del", "_"]

    def month(self, name: str) -> int | None:
        return next((k + 1 for k, start in enumerate(MONTHS) if re.match(start, name)), None)

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified else _full_year(year)


_PARSER = parser.parser(_Words())


def _from_figures(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) in (2, 4) and max(len(month), len(day)) <= 2:
        with suppress(ValueError):
            return datetime.date(int(year) if year[2:] else _full_year(int(year)), int(month), int(day))
    return None


def _from_words(text: str, year_first: bool) -> datetime.date | None:
    """Return a date that is written with words.

    dateutil fills in what a date lacks, so a date is whole only if two fillings give the same.
    """
    with suppress(ValueError, OverflowError):
        one, other = (
            _PARSER.parse(text, datetime.datetime(year, part, part), True, yearfirst=year_first).date()
            for year, part in ((2000, 1), (2004, 3))
        )
        return one if one == other else None
    return None


def _interval_start(first: str, last: str) -> datetime.date | None:
    with suppress(ValueError):
        start, end = map(datetime.date.fromisoformat, (first, first[: len(first) - len(last)] + last))
        return start if 0 <= (end - start).days <= LONGEST_INTERVAL_DAYS else None
    return None


def _candidates(text: str, epoch: datetime.date) -> dict[str, datetime.date | None]:
    if interval := INTERVAL.fullmatch(text):
        return dict.fromkeys(ORDERS, _interval_start(interval[1], interval[2]))
    if compact := COMPACT.fullmatch(text):
        return dict.fromkeys(ORDERS, _from_figures(*compact.group(1, 2, 3)))
    if serial := SERIAL.fullmatch(text):
        return dict.fromkeys(ORDERS, epoch + datetime.timedelta(int(serial[1])))
    if seconds := UNIX_TIME.fullmatch(text):
        return dict.fromkeys(ORDERS, UNIX_EPOCH + datetime.timedelta(int(seconds[1]) // 86400))
    figures = re.findall("[0-9]+", text)
    if len(figures) == 2 and len(text) < 60 and re.search(r"[^\W\d_]{3}", text):
        usual = _from_words(text, False)
        return {"dmy": usual, "mdy": usual, "ymd": _from_words(text, True)}
    if not NUMERIC.fullmatch(re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*|\bat\b", "", text)):
        return {}
    # dateutil would swap a day and a month that do not fit the order, and so hide a column of mixed orders.
    first, second, third = figures
    if len(first) == 4:
        return dict.fromkeys(ORDERS, _from_figures(*figures))
    parts = (third, second, first), (third, first, second), figures
    return {order: _from_figures(*each) for order, each in zip(ORDERS, parts, strict=True)}


def without_clock(text: str) -> str:
    """Return the text in lower case, without any time of day."""
    return CLOCK.sub(" ", text.lower())


def date_readings(text: str, epoch: datetime.date = EPOCH_1900) -> Readings:
    """Return the date under each order of day, month and year that makes one. A time of day is ignored."""
    candidates = _candidates(without_clock(plain_form(text)).strip(" ,"), epoch)
    return {
        order: date for order, date in candidates.items() if date and FIRST_YEAR <= date.year <= LAST_YEAR
    }
