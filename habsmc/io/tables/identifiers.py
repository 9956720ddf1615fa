"""Columns of numbers that label a row and measure nothing, such as a licence number or a year."""

import re

import numpy as np

from habsmc.io.tables.names import BRACKETED, column_stem, column_words
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import Table

LABEL_WORDS = frozenset(
    ("id", "ids", "identifier", "fid", "gid", "oid", "uid", "uuid", "code", "key", "ref", "reference", "nr")
    + ("licence", "license", "lic", "permit", "consent", "serial", "zip", "postcode", "phone", "fips")
    + ("flag", "qc", "qa", "unnamed", "year", "yr", "date")
)
# These label only as a heading's last word: "licence no" does, but not "no of farms" or "day length".
LAST_WORDS = frozenset(("no", "num", "number", "month", "week", "day", "hour", "time"))
WHOLE_HEADING = re.compile(
    r"(object|site|station|farm|sample|record|row|event|cruise|lease|zone|feature|global)(id|no|num)?\d*"
    r"|index|doy|jday|yday|year.*"
)
FEWEST_IN_A_RUN = 5


def has_label_heading(heading: str) -> bool:
    words = column_words(BRACKETED.sub("", heading))
    if "per" in words or re.search(r"\w ?/ ?(d|day|h|hour|yr?|year|week|month)\b", heading.lower()):
        return False  # a rate
    return bool(
        LABEL_WORDS.intersection(words)
        or LAST_WORDS.intersection(words[-1:])
        or heading.endswith("#")
        or WHOLE_HEADING.fullmatch(column_stem(heading))
    )


def is_identifier(table: Table, column: int) -> bool:
    """Return whether a column identifies rows: by its heading, or by years, row numbers or leading zeros."""
    heading = table.header[column]
    if has_label_heading(heading):
        return True
    if BRACKETED.search(heading) or table.units[column]:
        return False
    texts = [text.removesuffix(".0") for text in table.cells(column) if not is_blank(text)]
    if not texts or not all(re.fullmatch("[0-9]{1,18}", text) for text in set(texts)):
        return False
    numbers = np.array(list(map(int, texts)))
    counts_rows = len(numbers) >= FEWEST_IN_A_RUN and numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    are_years = ((numbers >= 1850) & (numbers <= 2100)).all()
    return bool(counts_rows or are_years or any(len(text) > 1 and text[0] == "0" for text in texts))
