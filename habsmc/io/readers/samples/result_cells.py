"""What one cell of a laboratory's table says: a result, or a qualifier that describes a result."""

import re

import numpy as np

from habsmc.io.tables.grid import Stored
from habsmc.io.tables.names import column_key
from habsmc.io.tables.numbers import is_blank, is_spoilt, plain_form, readings
from habsmc.io.tables.table import Table
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

# More kinds of cell, beside the model's three kinds of result. The last three are only qualifiers.
BLANK, NOT_COUNTED, PRESENT, UNQUANTIFIED, REJECTED = range(2, 7)
# A row of another taxon, where the laboratory lists only those that it saw.
UNLISTED = 7

# These match a cell's letters and digits alone.
LIMIT = (
    r"(the)?([mpl]?[drq]l|l?lo[dqr]|ld|lq|limit(of(detection|reporting|quanti[a-z]+))?"
    r"|(method|lower|upper)?(detection|reporting|quanti(fic|t)ation)(limit|level)?)"
)
NON_DETECTS = re.compile(
    r"nd|(not|non|none|un)detect(ed|able|ion|s)?|absent|not(present|observed|seen|found)|none(seen|found)"
    rf"|bd|b[drq]l|bld|blo[dqr]|(present|detected)?(below|under|lessthan|inf(erieure?a?|ala)?){LIMIT}"
    r"|notdetectedat[a-z]+limit|below[a-z]+limit|between[a-z]*detect[a-z]*quant[a-z]*limit"
)
ABOVE_LIMIT = re.compile(rf"(present|detected)?(above|over|greaterthan|sup){LIMIT}|above[a-z]*range")
NO_RESULTS = re.compile(
    r"ns|not(sampled|counted|tested|reported|analy[sz]ed|measured|collected)|no(sample|data|result)"
    r"|missing|pending|unabletomeasure|notest"
)
RESULT = re.compile(
    r"(?:nd ?\(? ?(?=<))?(<=?|≤|>=?|≥|[~≈=])? ?(.*?)((?<=\d) ?(?:±|\+/?-).*)?( ?cells ?/ ?l)?"
)
SIGNS = {"<": NON_DETECT, "≤": NON_DETECT, ">": ABOVE, "≥": ABOVE}
# Qualifiers that are never results, so that a column which holds one can only describe another column.
SIGN_WORDS = {
    **dict.fromkeys(("<", "<=", "=<", "≤", "<<", "&lt;", "less than", "*present <ql"), NON_DETECT),
    **dict.fromkeys((">", ">=", "=>", "≥", ">>", "&gt;", "greater than", "more than", "*present >ql"), ABOVE),
}
QUALIFIER_WORDS = {
    **dict.fromkeys(("lt", "le", "u", "uj", "below"), NON_DETECT),
    **dict.fromkeys(("gt", "ge", "above", "tntc"), ABOVE),
    **dict.fromkeys(("present", "detected", "detect", "presence"), PRESENT),
    **dict.fromkeys(("detectednotquantified", "dnq", "trace"), UNQUANTIFIED),
    **dict.fromkeys(("rejected", "invalid", "systematiccontamination"), REJECTED),
    "absence": NON_DETECT,
}


def split_result(text: str) -> tuple[int, str]:
    """Return the kind of a cell, and the text of its number; "0" where it needs none."""
    if isinstance(text, Stored) or text.replace(".", "").replace(",", "").isdigit():
        return COUNTED, text
    if is_spoilt(text):
        return NOT_COUNTED, "0"
    plain = plain_form(text)
    if is_blank(plain):
        return BLANK, "0"
    word = column_key(plain)
    if NON_DETECTS.fullmatch(word) or (
        re.match(r"(\*?present )?<", plain) and re.fullmatch(f"(present)?{LIMIT}", word)
    ):
        return NON_DETECT, "0"
    if NO_RESULTS.fullmatch(word):
        return NOT_COUNTED, "0"
    parts = RESULT.fullmatch(plain)
    assert parts is not None  # its middle matches anything
    number = parts[2].removesuffix(")") if plain.startswith("nd") else parts[2]
    return SIGNS.get((parts[1] or " ")[0], COUNTED), number


def result_kind(text: str) -> int:
    """Return the kind of a cell, with 0 as a non-detect."""
    kind, number = split_result(text)
    return NON_DETECT if kind == COUNTED and readings(number)[0] == 0 else kind


def is_sign(text: str) -> bool:
    """Say whether a cell can only be a qualifier. "<LOD" could also be another column's result."""
    plain = plain_form(text)
    return plain in SIGN_WORDS or (plain[:1] in SIGNS and split_result(text)[1].isalpha() and len(plain) > 5)


def qualifier_kind(text: str) -> int:
    """Return what a cell says of a result in another column; `COUNTED` if it says nothing that is known."""
    plain = plain_form(text)
    word = column_key(plain)
    if plain in SIGN_WORDS or word in QUALIFIER_WORDS:
        return SIGN_WORDS.get(plain) or QUALIFIER_WORDS[word]
    if ABOVE_LIMIT.fullmatch(word) or (plain.startswith(">") and re.fullmatch(f"u?{LIMIT}", word)):
        return ABOVE
    if re.fullmatch(r"[<>≤≥]=? ?[^\W\d][^\d]*", plain):  # such as "< valeur"
        return SIGNS[plain[0]]
    if len(codes := re.split("[;,] ?", plain)) > 1 and max(map(len, codes)) <= 4:  # such as "U;H"
        return next((kind for kind in map(qualifier_kind, codes) if kind in (NON_DETECT, ABOVE)), COUNTED)
    kind, number = split_result(text)
    return COUNTED if kind == BLANK or np.isnan(readings(number)).all() else kind


def holds_results(table: Table, column: int) -> bool:
    """Return whether most of the column's filled cells are results."""
    cells = [split_result(text) for text in table.distinct(column)[1][:200] if not is_blank(text)]
    return sum(not np.isnan(readings(number)).all() for _, number in cells) * 2 > len(cells)
