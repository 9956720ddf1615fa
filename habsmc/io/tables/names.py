"""Matching names of sites and columns, whatever their letter case, spacing and Unicode form."""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\u2060\ufeff]")
WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?")
# Word processors and phones curl quotes and lengthen hyphens as they are typed.
PLAIN_MARKS = str.maketrans("‘’ʼ´`“”‐‑–—", "'''''\"\"----")
SUPERSCRIPT = re.compile("[⁻⁰¹²³⁴-⁹]+")
BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")

# A header of thousands of sites is searched for each of many usual names.
remembered = lru_cache(maxsize=2**15)


@remembered
def clean_name(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", text)).split())


def plain_form(text: str) -> str:
    """Return the text in lower case, with ordinary digits, spaces and signs."""
    if not text.isascii():
        text = SUPERSCRIPT.sub(lambda power: "^" + power[0], text)
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").replace("’", "'")
    return " ".join(text.lower().split())


def name_key(text: str) -> str:
    """Return a key that is the same for all spellings of a name.

    Spreadsheets turn `007` into `7`, and pandas `7` into `7.0`.
    """
    key = unicodedata.normalize("NFKC", clean_name(text).translate(PLAIN_MARKS)).casefold()
    number = WHOLE_NUMBER.fullmatch(key)
    return number[1] if number else key


@remembered
def column_key(text: str) -> str:
    """Return a heading's letters and digits only, so that `Sample Date` and `sample_date` agree."""
    return re.sub(r"[\W_]+", "", name_key(text)) or text


@remembered
def column_stem(text: str) -> str:
    """Return the key without a unit in brackets."""
    return column_key(BRACKETED.sub("", text) or text)


def column_words(text: str) -> list[str]:
    """Return the words of a heading, such as `sample_date` or `SampleDate`, in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"[^\W_]+", name_key(spaced))


def matches(text: str, pattern: str) -> bool:
    """Return whether text matches a pattern in which `*` and `?` are wildcards.

    Brackets are not, since column names hold them.
    """
    return fnmatch.fnmatchcase(name_key(text), name_key(pattern).replace("[", "[[]"))


def natural_order(text: str) -> tuple[list[tuple[int, str]], str]:
    """Return a sort key that puts S2 before S10."""
    parts = re.split(r"([0-9]+)", name_key(text))
    return [(len(part) if position % 2 else 0, part) for position, part in enumerate(parts)], text


def nearest(text: str, choices: Iterable[str]) -> str | None:
    """Return the choice that is spelt most like the text, if any is close."""
    by_key = {name_key(choice): choice for choice in choices}
    return next((by_key[key] for key in difflib.get_close_matches(name_key(text), by_key, 1)), None)


def suggestion(text: str, choices: Iterable[str]) -> str:
    """Return a question that offers the nearest choice, with a space after it, or nothing."""
    choice = nearest(text, choices)
    return "" if choice is None else f'Did you mean "{choice}"? '


class NameIndex:
    """Finds a name as spelt, or else by its key where only one name has that key."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {name: position for position, name in enumerate(names)}
        self._loose: dict[str, int] = {}
        for position, key in enumerate(map(name_key, names)):
            self._loose[key] = -1 if key in self._loose else position

    def find(self, text: str) -> int:
        """Return the name's position, or -1."""
        exact = self._exact.get(clean_name(text))
        return self._loose.get(name_key(text), -1) if exact is None else exact

    def __contains__(self, text: str) -> bool:
        return self.find(text) >= 0

    def unknown(self, text: str) -> str:
        return f'"{clean_name(text)}" is not one of the sites. {suggestion(text, self.names)}'
