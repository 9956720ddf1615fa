"""Results that were written in another column, such as a remark, beside a blank."""

import re
from collections.abc import Collection
from functools import partial

import numpy as np

from habsmc.io.readers.samples.cells import only, per_cell
from habsmc.io.readers.samples.marks import spaced_words
from habsmc.io.readers.samples.qualifiers import PARTICULARS
from habsmc.io.readers.samples.result_cells import holds_results
from habsmc.io.tables.notes import counted, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import Table
from habsmc.io.tables.units import find_unit
from habsmc.runtime.arrays import Array

NUMBER = r"(?P<result>(?:[<>≤≥~]=? ?)?(?:\d+(?:[.,]\d+)*|\.\d+))"
ALONE, WITH_UNIT = re.compile(rf"{NUMBER}\.?"), re.compile(rf"(?<![\w.,]){NUMBER}\.?[ /]*(?=(?P<rest>.+))")


def _result_in(text: str, *, alone: bool) -> str:
    """Return the first number in a text that a unit follows. With `alone`, a bare number will do."""
    if whole := ALONE.fullmatch(text):
        return whole["result"] if alone else ""
    for found in WITH_UNIT.finditer(text):
        if (unit := find_unit(found["rest"])) and found["rest"].startswith(unit.text):
            return found["result"]
    return ""


def results_in_remarks(table: Table, column: int, used: Collection[int]) -> tuple[Array, Array]:
    """Return [row] the result that another column gives where `column` is blank, and that column's heading.

    Both are empty where there is none. A column of measurements, such as of temperature, gives none.
    """
    found, headings = np.full((2, len(table)), "", object)
    blank = per_cell(table, column, is_blank)
    for other in range(len(table.header)) if blank.any() else ():
        if other in used or PARTICULARS.search(spaced_words(table.header[other])):
            continue
        filled = table.cells(other) != ""
        if not (wanted := blank & filled & (found == "")).any():
            continue
        alone = not holds_results(table, other) or filled[~blank].mean() < 0.05 if not blank.all() else False
        found[wanted] = per_cell(only(table, wanted), other, partial(_result_in, alone=alone), object)
        if (own := wanted & (found != "")).any():
            headings[own], row = table.header[other], int(np.argmax(own))
            table.notes.caution(
                f"{table.name}: {quoted(table.header[other])} may hold {counted(int(own.sum()), 'result')} "
                f"where {quoted(table.header[column])} is blank, such as {quoted(table.cells(other)[row])} "
                f"in row {table.grid.numbers[table.rows[row]]}. None is used, or taken for a non-detect, but "
                f"a high one keeps its zone from opening. Copy them across."
            )
    return found, headings
