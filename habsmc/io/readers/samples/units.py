"""The unit of a column of results. Nothing is converted, so results in several units are refused."""

import re
from collections.abc import Collection

import numpy as np

from habsmc.io.readers.samples import water_quality_portal
from habsmc.io.readers.settings import SamplesSection, ToxinSection
from habsmc.io.tables.names import column_key, name_key
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import Table
from habsmc.runtime.errors import InputError

UNIT = ("unit", "units", "resultunit", "resultunits", "uom", *water_quality_portal.UNIT, "measurementunit")
IN_HEADING = re.compile(
    r"(?<![^\s(\[_])(cells?|#|no\.?|ind\w*|[mnuµμ]?g)( ?/ ?| per )"
    r"(100 ?)?([mk]?[lg]|m[3³]|(milli)?lit(re|er))(?![^\W_])",
    re.IGNORECASE,
)
# Toxin is often given as equivalents of one compound, as in "µg OA eq/kg", or in parts per million.
TOXIN_IN_HEADING = re.compile(
    r"(?<![^\s(（\[_])([mnuµμ]g[^/()\[\]]{0,24}?(/ ?| per | )(100 ?)?k?g|pp[mb])(?![^\W_])", re.IGNORECASE
)
MICROGRAMS = {"n": 1e-3, "u": 1.0, "m": 1e3}
SPELLINGS = {
    r"^(number of )?(cells?|#|no\b|n\b|numbers?|counts?|ind(ividuals?)?|organisms?)|\bper\b|[-−]1|\^": "",
    "lit(re|er)s?": "l",
    "grams?": "g",
    "micro|μ": "u",
    "milli": "m",
    "kilo": "k",
    "cubic met(re|er)": "m3",
}


def unit_key(unit: str) -> str:
    """The same for `cells/L`, `#/l` and `Cells per litre`."""
    text = name_key(unit)
    for spelling, plain in SPELLINGS.items():
        text = re.sub(spelling, plain, text)
    return column_key(text).strip("/ ")


def toxin_unit_key(unit: str) -> str:
    """The same for `mg/kg`, `ppm` and `µg STX eq/g`."""
    key = unit_key({"ppm": "mg/kg", "ppb": "ug/kg"}.get(name_key(unit), unit))
    if not (found := re.match(r"([num])g.*?(100)?(k?)g(?:flesh|tissue|meat|ww|wetweight)?$", key)):
        return key
    return f"{MICROGRAMS[found[1]] * (1 if found[3] else 1000) / int(found[2] or 1):g} ug/kg"


def _unit_column(table: Table, value: int) -> int | None:
    """Where each analyte has its own, it is the next after the results."""
    names = ("organismquantitytype",) if column_key(table.header[value]) == "organismquantity" else ()
    columns = next(filter(None, map(table.named, (*names, *UNIT))), [])
    return next((column for column in columns if column > value or len(columns) == 1), None)


def unit_in_heading(table: Table, column: int) -> str | None:
    pattern = TOXIN_IN_HEADING if isinstance(table.options, ToxinSection) else IN_HEADING
    found = pattern.search(f"{table.units[column]} {table.header[column]}")
    return found[0] if found else None


def units_of(table: Table, value: int) -> set[str]:
    """What the rows in use say, or else the heading. A non-detect may give only the unit of its limit."""
    cells = np.full(len(table), "", object)
    if (column := _unit_column(table, value)) is not None:
        cells = table.cells(column)
    if (column := table.find(water_quality_portal.LIMIT_UNIT)) is not None:
        cells = np.where(np.isin(table.cells(value), ("", "0")) | (cells == ""), table.cells(column), cells)
    units = {text for text in set(cells) if not is_blank(text) and text.lower() != "none"}
    headed = unit_in_heading(table, value)
    return units or ({headed} if headed and len(table) else set())


def check_units(
    units: Collection[str], headings: Collection[str], options: SamplesSection, notes: Notes
) -> None:
    keys = set(map(toxin_unit_key if isinstance(options, ToxinSection) else unit_key, units))
    if len(keys) > 1:
        raise InputError(
            f"The results are in several units: {listed(sorted(units))}. Keep one with "
            f"{options.key('where')} or {options.key('value')}, or convert them."
        )
    if units:
        notes.say(f"The results are in {listed(sorted(units)[:1])}.")
    per_ml = any(re.search(r"(?<![a-z])ml(?![a-z])", label.lower()) for label in (*headings, *units, *keys))
    if per_ml or "m3" in keys:
        notes.caution(
            f"The results seem to be per {'millilitre' if per_ml else 'cubic metre'}, and are not converted: "
            f"give the threshold and {options.key('detection_limit')} in the same unit."
        )
