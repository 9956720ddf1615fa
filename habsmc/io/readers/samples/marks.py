"""A column read as qualifiers: what its heading and cells say, and whether some results bear that out."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from habsmc.io.readers.samples.result_cells import (
    PRESENT,
    holds_results,
    is_sign,
    qualifier_kind,
    split_result,
)
from habsmc.io.tables.names import column_key, column_words
from habsmc.io.tables.numbers import is_blank, readings
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

QUALIFIER_HEADING = re.compile(
    r"\b(q|qual\w*|\w*qualifiers?|op|operator|sign|mod|modifier|prefix|symbol|censor\w*|\w*flags?|remark|rmk"
    r"|remarkcode|(non)?detect(ed)?|detection ?condition|\w*detectioncondition\w*|occurrence ?status)\b"
)
# Words of a heading that do not tell one analyte from another.
COMMON_WORDS = frozenset(
    ("result", "results", "value", "measure", "code", "cd", "text", "lab", "laboratory", "data", "sample")
    + ("qc", "qa", "is", "not", "non", "left", "detection", "status", "final", "reported", "yn", "of", "spp")
    + ("sp", "cells", "per", "l", "ml", "kg", "g", "mg", "ug", "μg")
)
# Headings of a column of yes and no, and what a yes and a no mean.
YES_OR_NO = {
    re.compile(r".*(rightcensored|above(lo[dq]|limit))(flag)?"): (ABOVE, COUNTED),
    re.compile(r"(nd|.*(censored|no[nt]detect(ed)?|bdl|below(lo[dqr]|m?dl|detection|limit)))(flag)?"): (
        NON_DETECT,
        COUNTED,
    ),
    re.compile(r".*detect(ed)?(flag|yn)?"): (PRESENT, NON_DETECT),
}
YES, NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
# A quick sieve: a cell that could be a qualifier has a sign at its start, or is a few words without figures.
COULD_MARK = re.compile(r"[<>≤≥＜＞#]|nd ?\(? ?<|err:|\D{1,45}$", re.IGNORECASE)
MANY_ROWS, FIGURES = 1000, list(b"0123456789\n")  # a blank cell ends in the line break before it
HARMLESS = (
    "=",
    "==",
    "~",
    "≈",
    "eq",
    "ok",
    "none",
    "j",
    "e",
    "est",
    "estimated",
    "actual",
    "final",
    "good",
    *NO,
)
FIGURE, BOUNDS = re.compile(r"\d"), (NON_DETECT, ABOVE)


@dataclass(frozen=True, eq=False)
class Marks:
    """A column's kind of qualifier for each code of `Table.distinct`, and each row's code."""

    column: int
    codes: Array
    texts: Array
    kinds: Array
    is_yes_or_no: bool

    @property
    def rows(self) -> Array:
        return self.kinds[self.codes]

    @property
    def censored(self) -> Array:
        return np.isin(self.kinds, BOUNDS)[self.codes]

    @cached_property
    def has_signs(self) -> bool:
        return any(map(is_sign, self.texts[self.kinds != COUNTED]))

    @property
    def unknown_words(self) -> list[str]:
        texts = [] if self.is_yes_or_no else self.texts[self.kinds == COUNTED]
        return [text for text in texts if not is_blank(text) and text.lower() not in HARMLESS]

    @property
    def unknown_codes(self) -> list[str]:
        return [text for text in self.unknown_words if len(text) <= 5]

    @property
    def may_be_letters(self) -> bool:
        """Return whether the column's marks may be mere letters.

        `U` can mean "unchecked" too, and `LT` among other pairs of letters may be someone's initials.
        """
        marks = {text.lower() for text in self.texts[np.isin(self.kinds, BOUNDS)]}
        short = all(mark.isalpha() and len(mark) < 3 for mark in marks)
        return marks == {"u"} or bool(marks and short and not self.is_yes_or_no and self.unknown_codes)


def spaced_words(heading: str) -> str:
    return " ".join(column_words(heading))


def has_qualifier_heading(heading: str) -> bool:
    return QUALIFIER_HEADING.search(spaced_words(heading)) is not None


def own_words(heading: str) -> set[str]:
    """Return what a qualifier's heading says of its analyte."""
    return set(QUALIFIER_HEADING.sub(" ", spaced_words(heading)).split()) - COMMON_WORDS


def _yes_or_no(heading: str, texts: Array) -> list[int] | None:
    for pattern, (yes, no) in YES_OR_NO.items():
        if pattern.fullmatch(column_key(heading)):
            meanings = dict.fromkeys(YES, yes) | dict.fromkeys(NO, no)
            if all(is_blank(text) or text.lower() in meanings for text in texts):
                return [meanings.get(text.lower(), COUNTED) for text in texts]
    return None


def read_marks(table: Table, column: int) -> Marks:
    codes, texts = table.distinct(column)
    answers = _yes_or_no(table.header[column], texts)
    kinds = answers or [qualifier_kind(text) if COULD_MARK.match(text) else COUNTED for text in texts]
    return Marks(column, codes, texts, np.array(kinds, np.int64), answers is not None)


def is_measured(table: Table, column: int) -> bool:
    """Tell quickly whether a long column qualifies nothing: each cell ends in a figure, and has no sign."""
    cells = table.cells(column)
    if len(cells) < MANY_ROWS or len(set(cells[:MANY_ROWS])) < MANY_ROWS / 2:
        return False
    text = "\n".join(cells) + "\n"
    last = np.frombuffer(text.encode(), np.uint8)
    last = last[np.flatnonzero(last == ord("\n")) - 1]
    return not any(sign in text for sign in (*"<>≤≥＜＞#", "rr:", "RR:")) and bool(
        np.isin(last, FIGURES).all()
    )


def has_counts(table: Table, marks: Marks) -> bool:
    """Return whether the column has results of its own: some plain numbers, and little but results."""
    plain = not marks.is_yes_or_no and any(text[:1].isdigit() for text in marks.texts)
    return plain and holds_results(table, marks.column)


def is_qualifier(table: Table, column: int) -> bool:
    """Return whether the column is surely one, and so holds no results of its own. "Flag Point" is a site."""
    marks, words = read_marks(table, column), column_words(table.header[column])
    has_figures = any(map(FIGURE.search, marks.texts))
    headed = has_qualifier_heading(" ".join(words[-1:])) or any(word.startswith("qual") for word in words)
    return (
        marks.is_yes_or_no
        or (marks.has_signs and not has_counts(table, marks))
        or (headed and not has_figures)
    )


def _sizes(table: Table, column: int) -> tuple[Array, Array]:
    """Return [row] each result's own kind, and roughly its number; 0 where it has none."""
    codes, texts = table.distinct(column)
    parts = [split_result(text) for text in texts]
    sizes = np.nan_to_num([np.fmin(*readings(number)) for _, number in parts])
    return np.array([kind for kind, _ in parts])[codes], sizes[codes]


def bears_out(table: Table, marks: Marks, column: int, *, any_limits: bool = False) -> bool:
    """Return whether a column's marked rows look like limits: absent, or few values at one end.

    With `any_limits` they can all differ, and need only be low on the whole.
    """
    kind, size = _sizes(table, column)
    below, above, counts = marks.rows == NON_DETECT, marks.rows == ABOVE, size[~marks.censored & (size > 0)]
    if (~marks.censored & ((kind == NON_DETECT) | (kind == ABOVE))).any():
        return False  # the column carries its own signs
    limits, bounds = size[below & (size > 0)], size[above]
    few = len(np.unique(limits)) <= max(1, len(limits) / 2)
    if not len(counts):
        return few
    middle = np.median(counts)
    if np.ptp(size) == 0:
        return False
    if any_limits and below.any() and np.median(size[below]) <= middle:
        return True
    return bool(few and (limits <= middle).sum() >= 0.9 * len(limits) and (bounds >= middle).all())


def repeats_results(table: Table, marks: Marks, column: int) -> bool:
    """Return whether a column gives the same results as text, such as `<50` beside 50, 25 or nothing."""
    (_, own), (kind, size) = _sizes(table, marks.column), _sizes(table, column)
    plain = ~marks.censored & (own > 0)
    agree = (
        np.isclose(own[plain], size[plain], rtol=1e-3).all() and (size <= own)[marks.rows == NON_DETECT].all()
    )
    return bool(plain.any() and agree and (kind[marks.censored] != marks.rows[marks.censored]).any())
