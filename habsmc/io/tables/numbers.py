"""Numbers as they are written around the world. A column's decimal mark is inferred from all its cells."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import Stored
from habsmc.io.tables.names import plain_form
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

BLANKS = frozenset(("", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>", "-", "--", "–", "—", "."))
# Errors are spelt in the spreadsheet's language: #VALUE!, #WERT!, #¡VALOR!. "####" is a column too narrow.
SPOILT = re.compile(
    r"#\S{1,20}[!?]|#n[/.]?[avdb]\.?|##+|err:\d+|#getting_data|=[a-z($].*|=[\d.]+[*/][^^]+", re.IGNORECASE
)
MARK_NAMES = {".": "point", ",": "comma"}

SIMPLE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
GROUPED = re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+\.[0-9]+")
TIMES_TEN = re.compile(r" ?[x×*·] ?10 ?\^ ?")
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Groups are of three digits, or of two before the last three, as in India.
SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{other} '_])((\d{{3}}\2)*|(\d\d\2)+)\d{{3}})([{mark}]\d*)?(e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
DEGREES = re.compile(
    r"([nsew]?) ?([+-]?[\d.,]+) ?[°º]?(?:(?<=[°º ]) ?([\d.,]+) ?['′]?(?: ?([\d.,]+) ?\W{0,2})?)? ?([nsew]?)"
)


def is_blank(text: str) -> bool:
    return text.lower() in BLANKS


def is_spoilt(text: str) -> bool:
    """Return whether the cell shows a spreadsheet's error, or a formula in place of its value."""
    return SPOILT.fullmatch(text) is not None


def readings(text: str) -> tuple[float, float]:
    """Return the value with a point as the decimal mark, and with a comma; NaN for no number."""
    if isinstance(text, Stored):
        return float(text), float(text)
    if (simple := SIMPLE.fullmatch(text)) and not EITHER_WAY.fullmatch(text):
        return float(text), math.nan if simple[1] else float(text)
    if GROUPED.fullmatch(text):  # the commonest of the spellings below, read more quickly
        return float(text.replace(",", "")), math.nan
    text = TIMES_TEN.sub("e", plain_form(text))
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):  # accountants' negatives
        text = "-" + text.strip("()").removesuffix("-")
    values = []
    for mark, spelling in SPELLINGS.items():
        valid = spelling.fullmatch(text) and re.match(r"[+-]?[.,]?\d", text)
        digits = re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", ".")
        values.append(float(digits) if valid else math.nan)
    return values[0], values[1]


def _all_readings(texts: Sequence[str] | Array) -> Array:
    return np.array([readings(text) for text in texts], float).reshape(-1, 2)


def _evidence(values: Array) -> dict[str, int]:
    """Return each mark that some cell can only have as its decimal mark, and the first such cell."""
    only = np.isnan(values[:, ::-1]) & ~np.isnan(values)
    return {mark: int(np.argmax(only[:, k])) for k, mark in enumerate(MARK_NAMES) if only[:, k].any()}


def _mark_elsewhere(table: Table, column: int) -> str | None:
    """Return the mark that the unused rows show, or else that all other columns of numbers agree on."""
    marks = set(_evidence(_all_readings(pd.unique(table.grid.cells[:, column]))))
    if not marks:
        for cells in table.grid.cells[:2000].T:
            values = _all_readings([text for text in pd.unique(cells) if not is_blank(text)])
            if not np.isnan(values).all(axis=1).any():
                marks |= set(_evidence(values))
    return marks.pop() if len(marks) == 1 else None


def _settle(table: Table, column: int, text: str, place: str) -> str:
    """Return the decimal mark of a column in which no cell shows it, and `text` could be read both ways."""
    remedy = table.options.remedy("decimal", 'to "." or ","', "Write it without a thousands separator.")
    as_point, as_comma = readings(text)
    mark = _mark_elsewhere(table, column)
    usual = "." in text and table.grid.separator in (",", " ")
    if mark is None and not usual:
        raise InputError(f"{place}: {quoted(text)} could be {as_point:g} or {as_comma:g}. {remedy}")
    if "," in text or mark == "," or (mark is None and text.endswith("0")):
        why = f"the file has decimal {MARK_NAMES[mark]}s elsewhere" if mark else "is usual in such a file"
        value = as_comma if mark == "," else as_point
        doubt = f"{place}: read {quoted(text)} as {value:g}, as {why}. Is that wrong? {remedy}"
        table.notes.guess(table.options.key("decimal"), doubt)
    return mark or "."


def parse_numbers(table: Table, column: int, codes: Array, texts: Sequence[str] | Array) -> Array:
    """Return the values [text], with NaN for what is no number.

    `texts[codes]` are the column's cells or parts of them.
    """

    def place(text: int) -> str:
        return f"{table.place(int(np.argmax(codes == text)))}, column {quoted(table.header[column])}"

    values = _all_readings(texts)
    evidence = _evidence(values)
    mark: str = table.options.decimal or ""
    if mark and (against := evidence.get("," if mark == "." else ".")) is not None:
        raise InputError(
            f"{place(against)}: {quoted(texts[against])} does not fit {table.options.section}.decimal = "
            f'"{mark}". Correct one or the other.'
        )
    if len(evidence) > 1:
        point, comma = evidence["."], evidence[","]
        raise InputError(
            f"{place(comma)}: {quoted(texts[comma])} needs a decimal comma, but {quoted(texts[point])} "
            f"({place(point)}) needs a decimal point. Correct one of them."
        )
    mark = mark or next(iter(evidence), "")
    doubtful = (values[:, 0] != values[:, 1]) & np.isfinite(values).all(axis=1)
    if not mark and doubtful.any():
        first = min(np.flatnonzero(doubtful), key=lambda text: "," not in texts[text])
        mark = _settle(table, column, texts[first], place(first))
    return values[:, int(mark == ",")]


def read_numbers(table: Table, column: int, *, blanks: bool = False) -> Array:
    """Return [row] finite numbers, or NaN for a blank if `blanks` are allowed."""
    codes, texts = table.distinct(column)
    values = parse_numbers(table, column, codes, texts)[codes]
    bad = ~np.isfinite(values)
    if blanks and bad.any():
        bad[bad] = [not is_blank(text) for text in table.cells(column)[bad]]
    table.refuse(bad, column, "{cell} is not a number. Correct it.")
    return values


def without_errors(table: Table, *columns: int) -> Table:
    """Return the table with a spreadsheet's errors made blank in these columns."""
    cells = table.grid.cells
    for column in columns:
        codes, texts = table.distinct(column)
        spoilt = np.array([text[:1] in "#=Ee" and is_spoilt(text) for text in texts], bool)[codes]
        if spoilt.any():
            table.tally(spoilt, "cell{s} spoilt by a spreadsheet error")
            cells = cells.copy() if cells is table.grid.cells else cells
            cells[table.rows[spoilt], column] = ""
    return replace(table, grid=replace(table.grid, cells=cells))


def is_numeric(table: Table, column: int) -> bool:
    """Return whether the column has some numbers, and otherwise only blanks or a spreadsheet's errors."""
    texts = [text for text in table.distinct(column)[1] if not (is_blank(text) or is_spoilt(text))]
    return bool(texts) and all(any(map(math.isfinite, readings(text))) for text in texts)


def small_number(text: str) -> float:
    """Return a number under a thousand, in which either mark is a decimal mark, or else NaN."""
    return min((value for value in readings(text) if not math.isnan(value)), key=abs, default=math.nan)


def _degrees(text: str, hemispheres: str) -> float:
    if not math.isnan(value := small_number(text)):
        return value
    parts = DEGREES.fullmatch(plain_form(text.replace("º", "°")))
    if parts is None or (side := parts[1] + parts[5]) not in ("", *hemispheres):
        return math.nan
    whole, minutes, seconds = (small_number(part or "0") for part in parts.group(2, 3, 4))
    size = abs(whole) + minutes / 60 + seconds / 3600 if max(minutes, seconds) < 60 else math.nan
    return -size if side == hemispheres[1] or parts[2].startswith("-") else size


def _column_degrees(table: Table, column: int, hemispheres: str) -> Array:
    try:
        return table.cells(column).astype(float)  # far quicker, for the usual case
    except ValueError:
        codes, texts = table.distinct(column)
        return np.array([_degrees(text, hemispheres) for text in texts], float)[codes]


def read_degrees(table: Table, lon: int, lat: int, *, blanks: bool = False, forgive: bool = False) -> Array:
    """Return [row, 2] longitude and latitude, from decimal degrees or from degrees, minutes and seconds.

    `blanks` and `forgive` are those of `check_positions`.
    """
    both = []
    for column, hemispheres, most in ((lon, "ew", 360), (lat, "ns", 90)):
        values = _column_degrees(table, column, hemispheres)
        advice = "Are longitude and latitude swapped? Columns in metres are named x and y."
        faults = "is not a position in degrees. Correct it.", f"is beyond {most} degrees. {advice}"
        both.append(check_positions(table, column, values, most, faults, blanks=blanks, forgive=forgive))
    positions = np.column_stack(both)
    return np.where(np.isnan(positions).any(axis=1, keepdims=True), np.nan, positions)


def check_positions(
    table: Table,
    column: int,
    values: Array,
    most: float,
    faults: Sequence[str],
    *,
    blanks: bool,
    forgive: bool,
) -> Array:
    """Return one coordinate [row], refusing a cell that is no number or beyond `most` with one of `faults`.

    With `blanks`, a blank is NaN. With `forgive`, so is a mistyped cell, with a warning, provided that most
    are sound: where they are not, the fault is the column's.
    """
    unread, beyond = np.isnan(values), np.abs(values) > most
    if blanks and unread.any():
        unread[unread] = [not is_blank(text) for text in table.cells(column)[unread]]
    if forgive and 0 < 2 * (bad := unread | beyond).sum() <= (np.abs(values) <= most).sum():
        table.tally(bad, f"mistyped position{{s}} in {quoted(table.header[column])}, but nothing else there")
        return np.where(bad, np.nan, values)
    table.refuse(unread, column, f"{{cell}} {faults[0]}")
    table.refuse(beyond, column, f"{{cell}} {faults[1]}")
    return values
