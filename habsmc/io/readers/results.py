"""Laboratory results: counts, non-detects such as `<100` and `ND`, and lower bounds such as `>1e6`."""

import re

import numpy as np

from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.grid import Stored
from habsmc.io.tables.names import column_key
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import is_blank, parse_numbers, plain_form, read_numbers, readings
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

# Two more kinds of cell, beside the model's three kinds of result.
BLANK, NOT_COUNTED = 2, 3

NON_DETECTS = frozenset(
    ("nd", "notdetected", "nondetect", "nondetected", "nonedetected", "undetected", "absent", "notpresent")
    + ("notobserved", "bd", "bdl", "bld", "blod", "belowdetection", "belowdetectionlimit")
)
LIMIT_WORDS = ("dl", "lod", "loq", "mdl", "lor", "rl", "detectionlimit")
NO_RESULTS = frozenset(
    ("ns", "notsampled", "nosample", "notcounted", "nottested", "nodata", "missing", "pending")
)
SPREADSHEET_ERROR = re.compile(r"#(div/0|value|ref|num|null)!|#name\?")
RESULT = re.compile(
    r"(?:nd ?\(? ?(?=<))?(<=?|≤|>=?|≥|[~≈=])? ?(.*?)((?<=\d) ?(?:±|\+/?-).*)?( ?cells ?/ ?l)?"
)
SIGNS = {"<": NON_DETECT, "≤": NON_DETECT, ">": ABOVE, "≥": ABOVE}
QUALIFIER = (
    "qualifier",
    "resultqualifier",
    "operator",
    "sign",
    "censor",
    "censored",
    "remark",
    "remarkcode",
    "flag",
)

LARGEST_RESULT = 1e300
# A litre packed solid with the smallest cells holds about this many.
LARGEST_PLAUSIBLE = 1e15


def split_result(text: str) -> tuple[int, str]:
    """The kind of a cell, and the text of its number; "0" where it needs none."""
    if isinstance(text, Stored) or text.replace(".", "").replace(",", "").isdigit():
        return COUNTED, text
    plain = plain_form(text)
    if is_blank(plain):
        return BLANK, "0"
    word = column_key(plain)
    if word in NON_DETECTS or (plain.startswith("<") and word in LIMIT_WORDS):
        return NON_DETECT, "0"
    if word in NO_RESULTS or SPREADSHEET_ERROR.fullmatch(plain):
        return NOT_COUNTED, "0"
    parts = RESULT.fullmatch(plain)
    assert parts is not None  # its middle matches anything
    return SIGNS.get((parts[1] or " ")[0], COUNTED), parts[2].removesuffix(")") if plain[
        :2
    ] == "nd" else parts[2]


def holds_results(table: Table, column: int) -> bool:
    """Whether most of the column's filled cells are results."""
    cells = [split_result(text) for text in table.distinct(column)[1][:200] if not is_blank(text)]
    return sum(not np.isnan(readings(number)).all() for _, number in cells) * 2 > len(cells)


def _qualifiers(table: Table) -> Array:
    """[row] the kind of result that a separate column of `<`, `>` or `ND` gives."""
    kinds = np.full(len(table), COUNTED)
    for column in {column for name in QUALIFIER for column in table.named(name)}:
        codes, texts = table.distinct(column)
        marks = [
            SIGNS.get(text.rstrip("="), NON_DETECT if column_key(text) in NON_DETECTS else COUNTED)
            for text in texts
        ]
        if any(marks):
            table.notes.say(
                f"{table.name}: {quoted(table.header[column])} marks results below or above a limit."
            )
            kinds = np.where(kinds == COUNTED, np.array(marks)[codes], kinds)
    return kinds


def _limits(table: Table, options: SamplesSection) -> Array:
    """[row] the limit for a bare non-detect; NaN where it is to be taken from the data."""
    if not isinstance(options.detection_limit, str):
        return np.full(len(table), options.detection_limit or np.nan)
    column = table.require((), "detection_limit", options.detection_limit)
    limits = read_numbers(table, column, blanks=True)
    table.refuse(limits <= 0, column, "{cell} is no detection limit. Give one above 0, or leave it blank.")
    return limits


def read_results(
    table: Table, column: int, options: SamplesSection, *, qualified: bool
) -> tuple[Array, Array, Array]:
    """[row] whether each row has a result, and its `censor` and `value` as `Study.samples` has them.

    A separate column of qualifiers is heeded only if `qualified`, since it can describe only one column.
    """
    codes, texts = table.distinct(column)
    parts = [split_result(text) for text in texts]
    kind = np.array([part[0] for part in parts], np.int64)[codes]
    value = parse_numbers(table, column, codes, [part[1] for part in parts])[codes]
    skip = f'leave such rows out with samples.where = {{ {quoted(table.header[column])} = "!..." }}'
    unreadable = ~(np.abs(value) <= LARGEST_RESULT)
    table.refuse(
        unreadable, column, f"{{cell}} is not a result. Write a number, <100, >1e6 or ND, or {skip}."
    )
    table.refuse(value < 0, column, f"{{cell}} is negative, which no count can be. Correct it, or {skip}.")
    if qualified:
        marked = _qualifiers(table)
        kind = np.where((kind == COUNTED) | ((kind == BLANK) & (marked == NON_DETECT)), marked, kind)
    table.refuse(
        (kind == ABOVE) & (value == 0), column, "{cell} gives no bound. Write one above 0, as in >100."
    )

    if (value > LARGEST_PLAUSIBLE).any():
        row = int(np.argmax(value))
        table.notes.caution(
            f"{table.place(row)}: {value[row]:g} is more cells than a litre can hold. Check it."
        )
    if spread := next((text for text in texts if "±" in text or "+/-" in text), None):
        table.notes.say(f"{table.name}: in a result such as {quoted(spread)}, only the first number is used.")
    absent = (kind == NOT_COUNTED) | ((kind == BLANK) & (options.blank == "missing"))
    table.tally(kind == NOT_COUNTED, "result{s} marked as not counted, or spoilt by a spreadsheet error")
    table.tally(
        absent & (kind == BLANK),
        'blank result{s}; if blank means none were found, set samples.blank = "not_detected"',
    )
    return (
        ~absent,
        np.where(value == 0, NON_DETECT, kind),
        np.where(value == 0, _limits(table, options), value),
    )
