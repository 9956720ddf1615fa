"""The signs and words that an xlsx number format puts on a cell, such as the < of `"<"0`.

A format has up to three sections for numbers: positive, negative and zero, unless they state conditions.
"""

import operator
import re
from xml.etree import ElementTree

LITERAL = r'"[^"]*"|\\.'
SECTION = re.compile(rf"((?:{LITERAL}|[^;])*)(?:;|$)")
TOKEN = re.compile(rf"{LITERAL}|\[.*?\]|[_*].|general|.", re.IGNORECASE)
CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) ?(-?[\d.]*\d)\]")
COMPARE = {
    **{"<": operator.lt, "<=": operator.le, "=": operator.eq},
    **{">": operator.gt, ">=": operator.ge, "<>": operator.ne},
}
SIGN = re.compile("[<>≤≥]")


def style_formats(styles: bytes) -> dict[str, str]:
    """Return the format of each cell style, by its number, where that format can show a sign or a word."""
    root = ElementTree.fromstring(styles)
    codes = {item.get("numFmtId"): item.get("formatCode", "") for item in root.iterfind("{*}numFmts/*")}
    used = [codes.get(style.get("numFmtId"), "") for style in root.iterfind("{*}cellXfs/*")]
    return {str(k): code for k, code in enumerate(used) if re.search(r'[<>≤≥]|(^|;|\])"[^"]+"(;|$)', code)}


def _section(value: float, code: str) -> str:
    sections = SECTION.findall(code)[:-1][:3] or [code]
    usual = {1: [], 2: [value >= 0], 3: [value > 0, value < 0]}[len(sections)]
    for position, section in enumerate(sections):
        if stated := CONDITION.search(section):
            if COMPARE[stated[1]](value, float(stated[2])):
                return section
        elif position >= len(usual) or usual[position]:
            return section
    return "General"


def as_shown(value: float, code: str) -> str | None:
    """Return the cell's text with the format's sign or word, or None if the format shows only the number."""
    before = ""
    for token in TOKEN.findall(_section(value, code)):
        if token.lower() in ("0", "#", "?", "@", "general"):
            # A fourth decimal keeps 1.125 from looking like a number of thousands.
            figures = re.sub(r"(\.\d{3})$", r"\g<1>0", f"{abs(value):.15g}")
            return before.strip() + figures if SIGN.search(before) else None
        if token[0] not in "[_*":
            before += token.strip('"').removeprefix("\\")
    return before.strip() if re.search(r"\w", before) else None
