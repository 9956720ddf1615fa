"""Units of concentration, in the spellings that laboratories use.

No library of units reads "µg STX eq/100 g", "Number per litre" or "PSP_ug_100g", so this is one pattern.
"""

import re
from typing import NamedTuple

from habsmc.io.tables.names import column_key, name_key, remembered

COUNT, MASS, MOUSE_UNITS, VOLUME = "count", "mass", "mouse units", "volume"
# The kind and size of each word: as a number, or in µg above the line; in litres or kg below it.
GRAM, LITRE = r"(?:g|gm|gr|gram(?:me|o)?s?)", r"(?:l|lt|lit(?:re|er|ro)s?)"
ABOVE_THE_LINE = {
    r"c[eé]l[a-z]*|zell[a-z]*|#|no|n|nb|nr|numbers?|counts?|ind[a-z]*|org[a-z]*": (COUNT, 1.0),
    f"(?:n|nano){GRAM}": (MASS, 1e-3),
    f"(?:u|μ|mc|micro){GRAM}": (MASS, 1.0),
    f"(?:m|milli){GRAM}": (MASS, 1e3),
    r"mu|mouse units?": (MOUSE_UNITS, 1.0),
}
BELOW_THE_LINE = {
    f"(?:k|kilo){GRAM}": (MASS, 1.0),
    GRAM: (MASS, 1e-3),
    f"(?:m|milli){LITRE}|cm-?3|cc": (VOLUME, 1e-3),
    f"{LITRE}|dm-?3": (VOLUME, 1.0),
    r"m-?3|cubic met(?:re|er)s?": (VOLUME, 1e3),
}
PARTS = {"ppm": 1e3, "ppb": 1.0}
# Between the two there may be what is measured, as in "µg OA eq./kg". Words are parted by anything but
# letters.
POWER = r"(?:(?:x ?)?10\^?(?P<power>[1-9])[ _])?"
PER = r"(?:[ _.][^/()\[\]]{0,24}?)??(?: ?/ ?|[ _](?:per|par|por|pro)[ _])|[ _.·*]+(?:[a-z]+[ .]+){0,3}?"
UNIT = re.compile(
    rf"(?<![^\W_])(?:(?P<parts>pp[mb])|{POWER}(?P<above>{'|'.join(ABOVE_THE_LINE)})(?:{PER})"
    rf"(?P<amount>\d+(?:\.\d+)?)?[ _]?(?P<below>{'|'.join(BELOW_THE_LINE)})(?:\^?-1)?)(?![^\W_])"
)


class Unit(NamedTuple):
    """What is measured in what, such as (`MASS`, `VOLUME`), and its `size` in cells or µg a litre or kg."""

    kind: tuple[str, str]
    size: float
    text: str


def _meaning(word: str, words: dict[str, tuple[str, float]]) -> tuple[str, float]:
    return next(meaning for pattern, meaning in words.items() if re.fullmatch(pattern, word))


@remembered
def find_unit(text: str) -> Unit | None:
    """Return the first unit of concentration in a text, such as a heading."""
    plain = re.sub(r"(?<=m)\^", "", name_key(text).replace("−", "-"))
    plain = re.sub(r"^(?=/|per )", "cells ", plain)
    for found in UNIT.finditer(plain):
        # Keep the user's own spelling, unless making it plain has moved the letters.
        spelt = text[found.start() : found.end()] if len(text) == len(plain) else text
        if found["parts"]:
            return Unit((MASS, MASS), PARTS[found["parts"]], spelt)
        (what, size), (within, amount) = (
            _meaning(found["above"], ABOVE_THE_LINE),
            _meaning(found["below"], BELOW_THE_LINE),
        )
        if (what, within) != (COUNT, MASS) and (amount := amount * float(found["amount"] or 1)):
            return Unit((what, within), float(f"{size * 10 ** int(found['power'] or 0) / amount:.9g}"), spelt)
    return None


def unit_key(text: str) -> tuple[tuple[str, str], float] | str:
    """Return the same for all spellings of a unit, such as `mg/kg`, `ppm` and `µg STX eq/g`."""
    unit = find_unit(text)
    return unit[:2] if unit else column_key(text)


def conversion(text: str, wanted: str) -> float | None:
    """Return the factor that turns one unit into another, or None if none does."""
    one, other = find_unit(text), find_unit(wanted)
    if one and other and one.kind == other.kind:
        return one.size / other.size
    return 1.0 if unit_key(text) == unit_key(wanted) else None
